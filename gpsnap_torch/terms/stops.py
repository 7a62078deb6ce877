"""What an axis with friction needs in order to stop on its target, and to leave it without a jolt."""

import math
from dataclasses import dataclass
from typing import ClassVar

import torch
from torch import Tensor

from gpsnap_torch.motion import Reference
from gpsnap_torch.terms.memory import pulse_code, pulses, slip_code, slip_states
from gpsnap_torch.terms.term import Code, Prior, Term


@dataclass(frozen=True)
class Stops(Term):
    """Brief forces of any shape, which assume no law of friction. Only the measured error can say what they should be.

    The direction z flips within `length` of a reversal, and m = clip(v/`creep`, −1, 1) is 0 at rest. The signals are:

    * for each of the `speeds` w but the first and the last, z (|v|/w) exp(1 − |v|/w) while the axis slows down: a push
      that is over before the axis stops. Then −z (1 − |m|), which changes the force at rest;
    * for each w, z exp(−|v|/w) while the axis speeds up. At a steady speed, these and the pushes count half;
    * `pulses` of those `times` after each change of z, and then of m while the axis moves;
    * the pushes but the first, times z: friction is not the same both ways.
    """

    name: ClassVar[str] = "stops"
    on_setpoint: ClassVar[bool] = True
    length: float
    creep: float
    speeds: tuple[float, ...]
    times: tuple[float, ...]

    def signals(self, move: Reference, axis: int) -> Tensor:
        v, (way,) = move.velocity[:, axis], slip_states(move.position[:, axis], [self.length])
        moving, ratios = (v / self.creep).clamp(-1, 1), v.abs() / v.new_tensor(self.speeds)[:, None]
        faster = (moving.abs() + moving * (move.acceleration[:, axis] * (self.times[-1] / self.creep)).clamp(-1, 1)) / 2
        pushes = way * (ratios * (1 - ratios).exp())[1:-1] * (1 - faster)
        turned, left = (pulses(signal, self.times, move.sample_time) for signal in (way, moving))
        release, starting = way * (moving.abs() - 1), way * (-ratios).exp() * faster
        return torch.vstack([pushes, release, starting, turned, left * moving.abs(), way * pushes[1:]])

    def priors(self) -> list[Prior]:
        speeds, times = len(self.speeds), len(self.times)
        return [
            *[Prior("stop", 4, 0, brief=1.0)] * (speeds - 2),
            Prior("release", 0, brief=1.0),
            *[Prior("start", 0, brief=1.0)] * speeds,
            *[Prior("reversal", 0, brief=1.0)] * times,
            *[Prior("leave", 0, brief=1.0)] * times,
            *[Prior("lean", 2, 0, brief=1.0)] * (speeds - 3),
        ]

    def code(self, code: Code, axis: int) -> list[str]:
        number, v, way = code.number, code.setpoint("velocity", axis), slip_code(code, axis, self.length)[0]
        moving = code.let("moving", code("clip", f"{v} * {number(1 / self.creep)}", number(1)))
        sign = code.let("way", code("sign", v))
        rate = code("clip", f"{code.setpoint('acceleration', axis)} * {number(self.times[-1] / self.creep)}", number(1))
        faster = code.let("faster", f"{moving} * ({sign} + {rate}) * {number(0.5)}")
        ratios = [code.let("ratio", f"{sign} * {v} * {number(1 / w)}") for w in self.speeds]
        slow = [code.let("slow", code("decay", ratio)) for ratio in ratios]
        pushes = [f"{number(math.e)} * {u} * {e} * ({number(1)} - {faster})" for u, e in zip(ratios, slow, strict=True)]
        pushes = [code.let("push", f"{way} * {one}") for one in pushes[1:-1]]
        turned, left = (pulse_code(code, signal, self.times) for signal in (way, moving))
        return [
            *pushes,
            f"{way} * ({sign} * {moving} - {number(1)})",
            *(f"{way} * {one} * {faster}" for one in slow),
            *turned,
            *(f"{one} * {sign} * {moving}" for one in left),
            *(f"{way} * {one}" for one in pushes[1:]),
        ]
