"""A stretch of a log, ready to be learned from."""

from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any

import numpy as np
from scipy.interpolate import CubicSpline, make_interp_spline

from gpsnap_torch.errors import InputError
from gpsnap_torch.limits import MAX_PLANNED_SAMPLES
from gpsnap_torch.logs.channels.log import Array
from gpsnap_torch.logs.channels.units import format_seconds

ROLES = ("position", "reference", "force", "feedforward", "motor")
NEARLY = 0.9  # the ratio of two rates at which a PC may poll the same machine


@dataclass(frozen=True, eq=False)
class Run:
    """An unbroken stretch of one log. Signals are `(samples, axes)` in SI units, every `step` seconds.

    Attributes:
        feedforward: zero if it was not logged.
        known: `(samples,)`; false where the signals are not to be trusted.
        channels: by role, each axis's channel as the file names it.
        rotary: for each axis, whether its position is an angle.
        logged_step: the logger's own sample time.
        force_unit: for each axis, the unit of a force that stays as logged, such as A; None if it is in SI.
        variables: `(samples, count)`, further channels to schedule on, in SI where their unit is known.
        variable_names: as the user gave them.
        variable_units: of the values in `variables`; "" where the file names none.
        motor: the position at the motor's own encoder, in any unit, where a dual loop takes its speed from there.
        start: when it begins, in seconds from the start of its log.
        upset: `(samples,)`, those that are not `known` since no model explains them; False if there are none.
    """

    path: Path
    step: float
    position: Array
    reference: Array | None
    force: Array
    feedforward: Array
    known: np.ndarray
    channels: dict[str, list[str]]
    rotary: list[bool]
    logged_step: float
    force_unit: list[str | None]
    variables: Array
    variable_names: list[str]
    variable_units: list[str]
    motor: Array | None = None
    start: float = 0.0
    upset: np.ndarray | bool = False

    @property
    def setpoint(self) -> Array:
        """The reference, or the position where none was logged."""
        return self.position if self.reference is None else self.reference

    @property
    def error(self) -> Array:
        return self.setpoint - self.position

    def inputs(self, axis: int) -> Array:
        """What may drive the force of `axis`: the errors of all axes, and last how far its `motor` leads its load."""
        if self.motor is None:
            return self.error
        motor, load = (signal[:, axis] - signal[:, axis].mean() for signal in (self.motor, self.position))
        lead = motor * (motor @ load) / (motor @ motor + 1e-300) - load
        return np.column_stack([self.error, lead - lead[0]])

    def shifted(self, axis: int, **late: float) -> "Run":
        """With the named signals of one axis moved earlier by so many samples. The ends are then not `known`."""
        rows, known, moved = np.arange(len(self.known)), self.known.copy(), {}
        for role, samples in late.items():
            signal = moved[role] = getattr(self, role).copy()
            signal[:, axis] = np.interp(rows + samples, rows, signal[:, axis])
            known &= np.interp(rows + samples, rows, self.known, left=0, right=0) > 0.99
        return replace(self, known=known, **moved)

    def displaced(self, axis: int, shift: float) -> "Run":
        """With `shift` added to the position and the setpoint of one axis."""
        by = shift * (np.arange(self.position.shape[1]) == axis)
        reference = None if self.reference is None else self.reference + by
        return replace(self, position=self.position + by, reference=reference)

    def at_rate(self, step: float) -> "Run":
        """Interpolated to a servo's sample time, which may be shorter than the logger's but hardly longer."""
        if abs(step / self.step - 1) < 2e-3:
            return replace(self, step=step, logged_step=step)
        if not NEARLY < self.step / step < min(100, MAX_PLANNED_SAMPLES / len(self.known)):
            raise InputError(
                f"{self.path}: the log has a row every {format_seconds(self.step)}, which does not suit a servo at "
                f"{format_seconds(step)}; check --sample-time and --time-unit."
            )
        rows = np.arange(len(self.known))
        wanted = np.arange(0, rows[-1] + 1e-6, step / self.step)
        signals = {role: getattr(self, role) for role in ROLES if getattr(self, role) is not None}
        moved: dict[str, Any] = {role: CubicSpline(rows, signal)(wanted) for role, signal in signals.items()}
        moved["variables"] = make_interp_spline(rows, self.variables, 1)(wanted)
        return replace(self, step=step, known=np.interp(wanted, rows, self.known) > 0.99, **moved)
