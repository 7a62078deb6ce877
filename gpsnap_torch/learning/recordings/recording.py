"""What the estimator is told: a stretch of measured motion, and the force that caused it."""

from dataclasses import dataclass

import numpy as np

from gpsnap_torch.motion import Reference


@dataclass(frozen=True, eq=False)
class Recording:
    """Signals `(samples, axes)` on an even time grid, finite and in SI.

    Attributes:
        step: between samples, s.
        position: as measured, and absolute.
        force: all of it, feedback and feedforward.
        variables: the scheduling variables, `(d,)`. Those that an axis travels along are taken from `position`.
        impulse: each axis's error after a force of 1 for one sample, that is SG, `(any length, axes)`. The fit
            minimises the residual force through this filter. None if the controller is unknown.
        usable: False where the force is not known, as in a gap or in saturation. None if it is known throughout.
        setpoint: absolute.
        planned: the setpoint with exact derivatives, if a planner made it. It takes the place of `setpoint`.
        mass: `(axes, axes)`, roughly; goes with `planned`.
        builtin: the part of `force` that the drive derives from the setpoint by itself, and will go on deriving.
            It is taken off the result, so all recordings that give it must have had the same such terms.
        drifts: shapes `(samples, count)` that `force` may lack in unknown amounts, such as an integrator's start.
    """

    step: float
    position: np.ndarray
    force: np.ndarray
    variables: np.ndarray
    impulse: np.ndarray | None = None
    usable: np.ndarray | None = None
    setpoint: np.ndarray | None = None
    planned: Reference | None = None
    mass: np.ndarray | None = None
    builtin: np.ndarray | None = None
    drifts: np.ndarray | None = None
