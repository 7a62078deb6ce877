"""Play between a motor and its load."""

from dataclasses import dataclass
from typing import ClassVar

import torch
from torch import Tensor

from gpsnap_torch.motion import Reference
from gpsnap_torch.terms.memory import pulse_code, pulses, slip_code, slip_states
from gpsnap_torch.terms.term import Code, Prior, Term


@dataclass(frozen=True)
class Backlash(Term):
    """The force that takes the motor across the gap, or that makes up for the load's blow at its end.

    The gap is crossed whenever the force on the load changes sign: at a reversal, and as hard braking begins and ends.
    With the direction z, which flips within `length`, the side in contact is s = clip(2 (a/μ + z), −1, 1), where μ is
    the `coasting` deceleration that the load's own friction gives it. The signals are s − z, and `pulses` of those
    `times` after each change of s.
    """

    name: ClassVar[str] = "backlash"
    on_setpoint: ClassVar[bool] = True
    length: float
    coasting: float
    times: tuple[float, ...]

    def signals(self, move: Reference, axis: int) -> Tensor:
        (way,) = slip_states(move.position[:, axis], [self.length])
        side = (2 * (move.acceleration[:, axis] / self.coasting + way)).clamp(-1, 1)
        return torch.vstack([side - way, pulses(side, self.times, move.sample_time)])

    def priors(self) -> list[Prior]:
        return [Prior("side", 0, brief=1.0), *[Prior("crossing", 0, brief=1.0)] * len(self.times)]

    def code(self, code: Code, axis: int) -> list[str]:
        number, way = code.number, slip_code(code, axis, self.length)[0]
        load = f"{number(2)} * ({code.setpoint('acceleration', axis)} * {number(1 / self.coasting)} + {way})"
        side = code.let("side", code("clip", load, number(1)))
        return [f"({side} - {way})", *pulse_code(code, side, self.times)]
