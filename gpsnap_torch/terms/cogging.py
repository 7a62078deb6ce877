"""Forces that depend on where the axis is."""

import math
from dataclasses import dataclass
from typing import ClassVar

import torch
from torch import Tensor

from gpsnap_torch.motion import Reference
from gpsnap_torch.terms.term import Code, Prior, Term


@dataclass(frozen=True)
class Offset(Term):
    """The signal 1: a cable, a weight, or a joint in the magnet track."""

    name: ClassVar[str] = "offset"

    def signals(self, move: Reference, axis: int) -> Tensor:
        return torch.ones_like(move.position[None, :, axis])

    def priors(self) -> list[Prior]:
        return [Prior("offset", 12, 2, gain="offset")]

    def code(self, code: Code, axis: int) -> list[str]:
        return [code.number(1)]


@dataclass(frozen=True)
class Wave(Term):
    """Cogging of one `period` P. The signals are c, s, c v, s v, c a, s a, where c + i s = exp(2πi x/P).

    Those with the velocity v make up for delay, and those with the acceleration a for ripple in the motor constant.
    The ripple acts on the force against friction too. So unless `sliding` is 0, there are also c d and s d, with the
    direction d = clip(v/`sliding`, −1, 1).
    """

    name: ClassVar[str] = "wave"
    period: float
    sliding: float = 0.0

    def signals(self, move: Reference, axis: int) -> Tensor:
        wave, v = _wave(move.position[:, axis], self.period), move.velocity[:, axis]
        factors = [v, move.acceleration[:, axis], *([(v / self.sliding).clamp(-1, 1)] if self.sliding else [])]
        return torch.cat([wave, *(wave * factor for factor in factors)])

    def priors(self) -> list[Prior]:
        priors = Prior("wave", 6, 0), Prior("delay", 2, 0), Prior("ripple", 2, 0), Prior("rubbing", 0)
        return [prior for prior in priors[: 3 + bool(self.sliding)] for _ in "cs"]

    def code(self, code: Code, axis: int) -> list[str]:
        wave, v = _wave_code(code, axis, self.period), code.setpoint("velocity", axis)
        factors = [v, code.setpoint("acceleration", axis)]
        if self.sliding:
            factors.append(code.let("way", code("clip", f"{v} * {code.number(1 / self.sliding)}", code.number(1))))
        return [*wave, *(f"{part} * {factor}" for factor in factors for part in wave)]


@dataclass(frozen=True)
class Gravity(Term):
    """The weight of an arm, or the unbalance of a table: cos and sin of the angle."""

    name: ClassVar[str] = "gravity"

    def signals(self, move: Reference, axis: int) -> Tensor:
        return _wave(move.position[:, axis], math.tau)

    def priors(self) -> list[Prior]:
        return [Prior("gravity", 0)] * 2

    def code(self, code: Code, axis: int) -> list[str]:
        return _wave_code(code, axis, math.tau)


def _wave(x: Tensor, period: float) -> Tensor:
    angle = math.tau / period * x
    return torch.stack([angle.cos(), angle.sin()])


def _wave_code(code: Code, axis: int, period: float) -> list[str]:
    phase = code.let("phase", code.phase(axis, period))
    return [code.let("wave", code(part, phase)) for part in ("cos", "sin")]
