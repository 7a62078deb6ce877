"""A drive train with its sensor on the motor, such as a ball screw with an encoder."""

from dataclasses import dataclass
from typing import Any, ClassVar, NoReturn

import numpy as np
import torch
from torch import Tensor

from gpsnap_torch.errors import InputError
from gpsnap_torch.motion import Reference
from gpsnap_torch.terms.term import Code
from gpsnap_torch.terms.train import Coupling, Rubbing, Train, ahead, ahead_code, rate_of


@dataclass(frozen=True)
class Load(Train):
    """Simulates the load behind the motor, with each blow across the gap and the ringing that follows it."""

    name: ClassVar[str] = "load"

    def signals(self, move: Reference, axis: int) -> Tensor:
        (p, load, _), step = self.parts, move.sample_time
        (place, way), (v, a, going) = self._where(move, axis), ahead(move, axis, p.delay)
        twist, on_load = _Followed.apply(torch.stack([place, v, a], -1), step, p, load)
        return self.force(twist, on_load + self._on_motor(v, going, place, way, step), move, axis)

    def _moving(self, twist: Tensor, move: Reference, axis: int, place: Tensor, way: Tensor) -> Tensor:
        p, step = self.parts[0], move.sample_time
        bending = p.share * move.snap[:, axis] * p.compliance(place)
        return p.share * (bending - rate_of(rate_of(twist, step), step))

    def code(self, code: Code, axis: int) -> list[str]:
        """The steps of `bodies.follow`."""
        (c, load, _), n, let, hertz, one = self.parts, code.number, code.let, code.frequency(), code.number(1)
        p: Any = Coupling(*map(n, c))  # type: ignore[arg-type]
        (place, way), (v, a, going) = self._where_code(code, axis), ahead_code(code, axis, p.delay)
        apart, twist, parting, *slips = (code.memory() for _ in range(3 + len(load.lengths)))

        soft = c.compliance_code(code, place)
        damped = let("damped", f"{one} + {p.damping} * {hertz}")
        least = f"({n(2)} * {damped} - {one}) / ({n(2 * c.share * (1 - c.share))} * {hertz} * {hertz})"
        relaxed = let("relaxed", f"{twist} - {twist} / {damped}")
        pressed = let("pressed", f"{apart} - {relaxed} - {code('clip', f'{apart} - {relaxed}', n(c.gap / 2))}")
        before = let("before", f"{v} - {a} / ({n(2)} * {hertz}) - {parting}")
        spring = f"{pressed} * {damped} / {code('max', soft, least)}"
        beyond = let("beyond", f"{spring} - {p.bias} - {p.tilt} * {place} - {p.drag} * {before}")

        size, limit = load.size_code(code, axis, place), load.limit_code(code, before, code("sign", slips[0]))
        per_force, firm = (
            let("gain", f"{one} / ({p.share} * {hertz})"),
            let("firm", f"{one} + {n(load.grip)} * {hertz}"),
        )
        rubbing, third = (
            let("rubbing", f"{size} * ({' + '.join(slips)}) / {n(len(slips))}"),
            n(load.sliding / len(slips)),
        )
        for slip, own in zip(slips, load.lengths, strict=True):
            length = f"({n(own)} * {hertz} + {firm} * {third} * {code.warmth(axis)} * {per_force})"
            slid = f"{slip} + ({before} + ({beyond} - {rubbing}) * {per_force}) / {length}"
            state = let("slip", code("clip", slid, limit))
            rubbing = let("rubbing", f"{rubbing} + {size} * {firm} * ({state} - {slip}) / {n(len(slips))}")
            code.keep(slip, state)
        parted = let("parting", f"{parting} + {a} / {hertz} - ({beyond} - {rubbing}) * {per_force}")
        code.keep(twist, f"{relaxed} + {pressed}")
        code.keep(apart, f"{apart} + {parted} / {hertz}")
        code.keep(parting, parted)
        rigid = f"{p.share} * ({a} - {p.share} * {code.setpoint('snap', axis)} * {soft}) - {size} * {way}"
        on_motor = self._on_motor_code(code, axis, v, going, place, way)
        return [f"{n(self.mass)} * ({beyond} - {rigid} + {on_motor})"]


class _Followed(torch.autograd.Function):
    @staticmethod
    def forward(ctx: Any, motion: Tensor, step: float, coupling: Coupling, load: Rubbing) -> Tensor:
        from gpsnap_torch.terms.bodies import follow

        motor, table = motion.detach().cpu().double().numpy(), load.table(coupling.share, step)
        return torch.from_numpy(follow(motor, step, np.array(coupling, float)[:, None], table)).to(motion)

    @staticmethod
    def backward(ctx: Any, *gradients: Tensor) -> NoReturn:
        raise InputError(
            "this schedule simulates a load that rattles in its backlash, so its force has no useful gradient by the "
            'move; detach the move, or learn without "backlash".'
        )
