"""What an axis with friction needs in order to stop on its target, and to leave it without a jolt."""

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

    * for each of the `speeds` w, z exp(−|v|/w) while the axis slows down or rests;
    * the same while it speeds up. At a steady speed, both are half of that;
    * `pulses` of those `times` after each change of z, and then of m.
    """

    name: ClassVar[str] = "stops"
    on_setpoint: ClassVar[bool] = True
    length: float
    creep: float
    speeds: tuple[float, ...]
    times: tuple[float, ...]

    def signals(self, move: Reference, axis: int) -> Tensor:
        v, (way,) = move.velocity[:, axis], slip_states(move.position[:, axis], [self.length])
        moving, slow = (v / self.creep).clamp(-1, 1), way * (-v.abs() / v.new_tensor(self.speeds)[:, None]).exp()
        faster = (moving.abs() + moving * (move.acceleration[:, axis] * (self.times[-1] / self.creep)).clamp(-1, 1)) / 2
        after = [pulses(signal, self.times, move.sample_time) for signal in (way, moving)]
        return torch.cat([slow * (1 - faster), slow * faster, *after])

    def priors(self) -> list[Prior]:
        counts = dict.fromkeys(["stop", "start"], self.speeds) | dict.fromkeys(["reversal", "leave"], self.times)
        return [Prior(group, 2 * (group == "stop"), 0, brief=True) for group, each in counts.items() for _ in each]

    def code(self, code: Code, axis: int) -> list[str]:
        number, v, way = code.number, code.setpoint("velocity", axis), slip_code(code, axis, self.length)[0]
        moving = code.let("moving", code("clip", f"{v} * {number(1 / self.creep)}", number(1)))
        sign = code.let("way", code("sign", v))
        rate = code("clip", f"{code.setpoint('acceleration', axis)} * {number(self.times[-1] / self.creep)}", number(1))
        faster = code.let("faster", f"{moving} * ({sign} + {rate}) * {number(0.5)}")
        slow = [code.let("slow", f"{way} * {code('decay', f'{sign} * {v} * {number(1 / w)}')}") for w in self.speeds]
        after = [pulse for signal in (way, moving) for pulse in pulse_code(code, signal, self.times)]
        return [*(f"{one} * ({number(1)} - {faster})" for one in slow), *(f"{one} * {faster}" for one in slow), *after]
