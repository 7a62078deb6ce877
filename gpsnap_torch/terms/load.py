"""A load that the sensor does not see: a mass on a spring with backlash, such as the table on a ball screw."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any, ClassVar, NamedTuple, NoReturn

import numpy as np
import torch
from torch import Tensor

from gpsnap_torch.errors import InputError
from gpsnap_torch.motion import Reference
from gpsnap_torch.terms.memory import slip_code, slip_states
from gpsnap_torch.terms.term import Code, Prior, Term

ANYWHERE = (-1e15, 1e15)  # the ends of an axis whose position is not known
_STIFFER = (4.0, 1.0, 0.4)  # than the middle one, each element of the friction


class Mechanics(NamedTuple):
    """Forces are per unit of the load's mass. ξ runs from −1 to 1 over the travel, and w is the load's speed.

    The spring has the `stiffness` over 1 + `softening` ξ, and `damping` beside it. Both are in series with the `gap`.
    z is the mean of three Maxwell-slip states around the `presliding` length, and the load's friction is

        friction ((1 + wear ξ + bow ξ²) (1 + extra/(1 + (w/slow)²)) z + grip ż + bias + tilt ξ) + drag w.
    """

    stiffness: float
    softening: float
    damping: float
    gap: float
    friction: float
    presliding: float
    grip: float
    drag: float
    bias: float
    tilt: float
    wear: float
    bow: float
    extra: float
    slow: float


@dataclass(frozen=True)
class Load(Term):
    """Simulates the load behind the motor, with each blow across the gap and the ringing that follows it.

    The first signal is the spring's force less what slow moves would need: mass, snap, drag, and friction that flips
    within `length`. So those gains keep their meaning, and its coefficient is the load's mass. The second is the rate
    of that force, which serves for delay.

    Attributes:
        ends: of the travel.
        mechanics: the fields of `Mechanics`.
    """

    name: ClassVar[str] = "load"
    on_setpoint: ClassVar[bool] = True
    length: float
    ends: tuple[float, float]
    mechanics: tuple[float, ...]

    def signals(self, move: Reference, axis: int) -> Tensor:
        x, v, load = move.position[:, axis], move.velocity[:, axis], Mechanics(*self.mechanics)
        (beyond,), (way,) = beyond_rigid(move, axis, self.ends, [load]), slip_states(x, [self.length])
        place = _place(x, self.ends)
        steady = load.friction * (way + load.bias + load.tilt * place) + load.drag * v
        steady = steady - move.snap[:, axis] * (1 + load.softening * place) / load.stiffness
        return torch.stack([beyond - steady, beyond.diff(prepend=0 * beyond[:1]) / move.sample_time])

    def priors(self) -> list[Prior]:
        return [Prior("load", 0, positive=True), Prior("lead", 0)]

    def code(self, code: Code, axis: int) -> list[str]:
        n, let, (low, high), hertz = code.number, code.let, self.ends, code.frequency()
        p: Any = Mechanics(*map(n, self.mechanics))  # type: ignore[arg-type]
        p = p._replace(friction=let("sliding", f"{p.friction} * {code.warmth(axis)}"))
        x, v, a = (code.setpoint(name, axis) for name in ("position", "velocity", "acceleration"))
        apart, twist, parting, last, *slips = (code.memory() for _ in range(4 + len(_STIFFER)))

        def least(first: str, second: str) -> str:
            return "-" + code("max", *(let("negative", f"-({one})") for one in (first, second)))

        one, square = n(1), let("square", f"{hertz} * {hertz}")
        place = let("place", code("clip", f"({x} - {n((low + high) / 2)}) * {n(2 / (high - low))}", one))
        damper = let("damper", least(f"{p.damping} * {hertz}", f"{n(0.5)} * {square}"))
        slope = let("slope", f"{damper} + ({least(f'{p.stiffness} / ({one} + {p.softening} * {place})', square)})")
        relaxed = let("relaxed", f"{twist} * {damper} / {slope}")
        now = let("apart", f"{apart} + {parting} / {hertz}")
        pressed = let("pressed", f"{now} - {relaxed} - {code('clip', f'{now} - {relaxed}', f'{n(0.5)} * {p.gap}')}")
        beyond = let("beyond", f"{slope} * {pressed} - {a}")
        w = let("speed", f"{v} - {n(0.5)} * {a} / {hertz} - {parting}")
        length = let("length", f"{p.presliding} + {n(4)} * {p.friction} / {square}")
        slid = let("slid", f"{w} / ({hertz} * {length})")
        states = [
            let("slip", code("clip", f"{z} + {slid} * {n(k)}", one)) for z, k in zip(slips, _STIFFER, strict=True)
        ]
        z, before = (let("mean", f"({' + '.join(part)}) / {n(len(part))}") for part in (states, slips))
        held = let("held", least(f"{p.grip} * {hertz} + {one}", f"{n(0.4)} * {length} * {square} / {p.friction}"))
        ratio, pull = let("ratio", f"{w} / {p.slow}"), let("pull", f"{p.bias} + {p.tilt} * {place}")
        size = f"({one} + ({p.wear} + {p.bow} * {place}) * {place}) * ({one} + {p.extra} / ({one} + {ratio} * {ratio}))"
        rubbing = let("rubbing", f"{p.friction} * ({size} * {z} + {held} * ({z} - {before}) + {pull}) + {p.drag} * {w}")
        rate = let("rate", f"({beyond} - {last}) * {hertz}")
        kept = [now, f"{relaxed} + {pressed}", f"{parting} + ({rubbing} - {beyond}) / {hertz}", beyond, *states]
        for memory, value in zip([apart, twist, parting, last, *slips], kept, strict=True):
            code.keep(memory, value)
        way = slip_code(code, axis, self.length)[0]
        bending = f"{code.setpoint('snap', axis)} * ({one} + {p.softening} * {place}) / {p.stiffness}"
        return [f"({beyond} + {bending} - {p.friction} * ({way} + {pull}) - {p.drag} * {v})", rate]


def beyond_rigid(move: Reference, axis: int, ends: tuple[float, float], loads: Sequence[Mechanics]) -> Tensor:
    """The spring's force on each of the `loads`, less the motor's acceleration; `(loads, samples)`."""
    a = move.acceleration[:, axis]
    motion = torch.stack([_place(move.position[:, axis], ends), move.velocity[:, axis], a])
    return _Pull.apply(motion, move.sample_time, loads) - a


class _Pull(torch.autograd.Function):
    @staticmethod
    def forward(ctx: Any, motion: Tensor, step: float, loads: Sequence[Mechanics]) -> Tensor:
        from gpsnap_torch.terms.recursions import pull_on_loads

        forces = pull_on_loads(motion.detach().cpu().double().numpy(), step, np.array(loads).T.copy(), _STIFFER)
        return torch.from_numpy(forces).to(motion).T

    @staticmethod
    def backward(ctx: Any, *gradients: Tensor) -> NoReturn:
        raise InputError(
            "this schedule simulates a load that rattles in its backlash, so its force has no useful gradient by the "
            'move; detach the move, or learn without "backlash".'
        )


def _place(x: Tensor, ends: tuple[float, float]) -> Tensor:
    return ((2 * x - sum(ends)) / (ends[1] - ends[0])).clamp(-1, 1)
