"""What the estimator is told: a stretch of measured motion, and the force that caused it."""

import math
from collections.abc import Callable
from dataclasses import dataclass, replace

import torch
from torch import Tensor

from gpsnap_torch.learning.filters import bandwidth, fft_size, frequencies
from gpsnap_torch.motion import Reference
from gpsnap_torch.systems import Loop
from gpsnap_torch.systems.rigid_body import rigid_body


@dataclass(frozen=True, eq=False)
class Response:
    """What is roughly known of the loop that ran.

    Attributes:
        impulse: each axis's error after a force of 1 for one sample, that is SG, `(any length, axes)`.
        sensitivity: likewise of S, after a setpoint of 1 for one sample.
        mass, damping: `(axes, axes)`.
    """

    impulse: Tensor
    sensitivity: Tensor
    mass: Tensor
    damping: Tensor

    @classmethod
    def of(cls, loop: Loop, most: int) -> "Response":
        """With an `impulse` that lasts until it has died away, but for at `most` so many samples."""
        impulse = loop.process_sensitivity.impulse_response(most).diagonal(0, -1, -2)
        lasting = (impulse.abs() > 1e-3 * impulse.abs().amax(0)).any(-1).nonzero()
        impulse = impulse[: max(16, int(lasting.max()) + 1)]
        mass, damping, _ = rigid_body(loop.plant, bandwidth(impulse.T).min().item() / (loop.plant.sample_time or 1.0))
        sensitivity = loop.sensitivity.impulse_response(len(impulse)).diagonal(0, -1, -2)
        return cls(impulse, sensitivity, mass, damping.diagonal().clamp_min(0).diag())

    def impulse_with(self, impedance: Callable[[Tensor], Tensor], axis: int, step: float) -> Tensor:
        """One axis's `impulse` with the same controller around another plant, which is 1/`impedance`(s)."""
        size = fft_size(4 * len(self.impulse))
        pushed, sensitivity = (torch.fft.rfft(one[:, axis], size) for one in (self.impulse, self.sensitivity))
        inverse = impedance(2j * math.pi * frequencies(size, self.impulse) / step)
        return torch.fft.irfft(pushed / (pushed * inverse + 1 - sensitivity), size)[: len(self.impulse)]


@dataclass(frozen=True, eq=False)
class Recording:
    """Signals `(samples, axes)` on an even time grid, finite and in SI.

    Attributes:
        step: between samples, s.
        position: as measured, and absolute.
        force: all of it, feedback and feedforward.
        variables: the scheduling variables, `(d,)` or `(samples, d)`. Those that an axis travels along are not read.
        setpoint: absolute.
        loop: None if the controller is unknown. The fit then minimises the residual force in place of the error.
        usable: False where the force is not known, as in a gap or in saturation. None if it is known throughout.
        builtin: the part of `force` that the drive derives from the setpoint by itself, and will go on deriving.
            It is taken off the result, so all recordings that give it must have had the same such terms.
        drifts: shapes `(samples, count)` that `force` may lack in unknown amounts, such as an integrator's start.
        forward: the part of `force` that does not depend on the error: the feedforward, and `builtin`.
        inner: what a dual loop's inner loop added beside `force`, if it is known. It counts as a part of the plant.
    """

    step: float
    position: Tensor
    force: Tensor
    variables: Tensor
    setpoint: Reference | None = None
    loop: Response | None = None
    usable: Tensor | None = None
    builtin: Tensor | None = None
    drifts: Tensor | None = None
    forward: Tensor | None = None
    inner: Tensor | None = None

    def played(self, force: Tensor) -> "Recording":
        """The setpoint, as if `force` had made the axis follow it exactly."""
        assert self.setpoint is not None
        return replace(self, position=self.setpoint.position, force=force)
