"""A drive train with its sensor on the load, such as a belt with a scale, or a dual loop."""

from dataclasses import dataclass
from typing import Any, ClassVar, NamedTuple

from torch import Tensor

from gpsnap_torch.motion import Reference
from gpsnap_torch.terms.memory import pulse_code, pulses
from gpsnap_torch.terms.term import Code
from gpsnap_torch.terms.train import Coupling, Train, ahead, ahead_code, rate_of


class Manner(NamedTuple):
    """How the motor does what would take an infinite force.

    The load's friction turns through three lags of `ease` seconds, with a lead of `hurry` times one. The gap is crossed
    while the spring's force is within `crossing` of 0, and `widening` more for each unit of the last lag's pulse. The
    force that moves the motor against the load is cut at the `most`.
    """

    ease: float
    hurry: float
    crossing: float
    widening: float
    most: float


@dataclass(frozen=True)
class Motor(Train):
    """The inverse model. What the load needs gives the spring's force, and that the twist by which the motor must lead.

    So the motor crosses the gap as that force changes sign and lands softly, and its friction goes by its own speed.
    That never turns against the setpoint, lest a ripple in a derivative reverse the force at rest.

    Attributes:
        manner: the fields of a `Manner`.
    """

    name: ClassVar[str] = "motor"
    manner: tuple[float, ...]

    def signals(self, move: Reference, axis: int) -> Tensor:
        (p, load, _), manner, step = self.parts, Manner(*self.manner), move.sample_time
        (place, way), (v, a, going) = self._where(move, axis), ahead(move, axis, p.delay + step)
        z, limit = load.states(v, way, step)
        turning = pulses(z / limit, [manner.ease] * 3, step)
        on_load = load.size(place) * (z + limit * (manner.hurry * turning[-1] - turning.sum(0)))
        needed = p.share * a + p.drag * v + on_load
        width = manner.crossing + manner.widening * turning[-1].abs()
        side = ((needed + p.bias + p.tilt * place) / width).clamp(-1, 1)
        twist = needed * p.compliance(place)
        twist = twist - pulses(twist, [p.damping], step)[0] + p.gap / 4 * side * (3 - side * side)
        onward = v.sign() * (v.sign() * (v + rate_of(twist, step, steady=True))).clamp_min(0)
        on_motor = self._on_motor(onward, going, place, way, step)
        return self.force(twist, on_load + on_motor, move, axis)

    def _moving(self, twist: Tensor, move: Reference, axis: int, place: Tensor, way: Tensor) -> Tensor:
        (p, load, _), step = self.parts, move.sample_time
        twist = twist - p.share * move.acceleration[:, axis] * p.compliance(place)
        rate, most = rate_of(twist, step, steady=True), Manner(*self.manner).most
        inner = p.inner_p * twist + p.inner_d * rate
        moving = (1 - p.share) * rate_of(rate, step) + inner - pulses(inner, [p.lag], step)[0]
        return moving.clamp(-most, most) - p.inner_p * (load.sliding / p.stiffness + p.gap / 2) * way

    def code(self, code: Code, axis: int) -> list[str]:
        (c, load, _), n, let, one, begun = self.parts, code.number, code.let, code.number(1), code.memory()
        p: Any = Coupling(*map(n, c))  # type: ignore[arg-type]
        manner: Any = Manner(*map(n, self.manner))  # type: ignore[arg-type]

        def change(signal: str) -> str:
            rate = let("change", f"({signal} - {(memory := code.memory())}) * {code.frequency()} * {begun}")
            code.keep(memory, signal)
            return rate

        place, way = self._where_code(code, axis)
        v, a, going = ahead_code(code, axis, let("lead", f"{p.delay} + {one} / {code.frequency()}"))
        (z, _, limit), size = load.states_code(code, axis, v, way), load.size_code(code, axis, place)
        turning = pulse_code(code, let("held", f"{z} / {limit}"), [Manner(*self.manner).ease] * 3)
        on_load = let("rubbing", f"{size} * ({z} + {limit} * ({manner.hurry} * {turning[-1]} - {' - '.join(turning)}))")
        needed = let("needed", f"{p.share} * {a} + {p.drag} * {v} + {on_load}")
        width = f"({manner.crossing} + {manner.widening} * {code('sign', turning[-1])} * {turning[-1]})"
        side = let("side", code("clip", f"({needed} + {p.bias} + {p.tilt} * {place}) / {width}", one))
        soft = c.compliance_code(code, place)
        wound = let("wound", f"{needed} * {soft}")
        play = f"{n(c.gap / 4)} * {side} * ({n(3)} - {side} * {side})"
        twist = let("twist", f"{wound} - {pulse_code(code, wound, [c.damping])[0]} + {play}")
        sign = let("way", code("sign", v))
        onward = let("onward", f"{sign} * {code('max', f'{sign} * ({v} + {change(twist)})', n(0))}")
        on_motor = self._on_motor_code(code, axis, onward, going, place, way)

        rate = change(twist := let("twist", f"{twist} - {p.share} * {code.setpoint('acceleration', axis)} * {soft}"))
        inner = let("inner", f"{p.inner_p} * {twist} + {p.inner_d} * {rate}")
        moving = f"{n(1 - c.share)} * {change(rate)} + {inner} - {pulse_code(code, inner, [c.lag])[0]}"
        code.keep(begun, one)
        steady = f"{size} + {p.inner_p} * ({n(load.sliding / c.stiffness)} * {code.warmth(axis)} + {n(c.gap / 2)})"
        return [f"{n(self.mass)} * ({code('clip', moving, manner.most)} + {on_load} + {on_motor} - ({steady}) * {way})"]
