"""A motor that drives a load through a spring with backlash, with friction on both: a ball screw, or a belt."""

from dataclasses import dataclass
from typing import Any, ClassVar, NamedTuple

import numpy as np
from torch import Tensor

from gpsnap_torch.motion import Reference
from gpsnap_torch.motion.reference import DERIVATIVES
from gpsnap_torch.terms.memory import pulse_code, pulses, slip_code, slip_states
from gpsnap_torch.terms.term import Code, Prior, Term

ANYWHERE = (-1e15, 1e15)  # the ends of an axis whose position is not known
_SPREAD = (0.25, 1.0, 2.5)  # the length of each element of the friction, over the middle one's
_FADING = 0.01  # of the present speed, below which a later one fades into rest; a switch would hang on rounding


class Coupling(NamedTuple):
    """Forces are per unit of the whole mass, of which the load has the `share`. ξ runs from −1 to 1 over the travel.

    The spring has the `stiffness` over 1 + `softening` ξ, and a damper of `damping` seconds times that. Both are in
    series with the `gap`. Beside its friction, the load needs `bias` + `tilt` ξ + `drag` v. A dual loop pushes against
    the twist q with `inner_p` q + `inner_d` q̇, through a `lag`. The drive's force arrives after the `delay`.
    """

    share: float
    stiffness: float
    softening: float
    damping: float
    gap: float
    bias: float
    tilt: float
    drag: float
    inner_p: float
    inner_d: float
    lag: float
    delay: float

    def compliance(self, place: Tensor) -> Tensor:
        return (1 + self.softening * place) / self.stiffness

    def flex(self, s: Tensor, on_motor: bool) -> Tensor:
        """The response of the load or the motor in mid-travel over that of a rigid body, at Laplace's `s`."""
        spring = self.stiffness * (1 + self.damping * s) / self.share
        inner = (self.inner_p + self.inner_d * s) / (1 + self.lag * s)
        return (spring + on_motor * s**2) / (spring + (1 - self.share) * s**2 + inner)

    def compliance_code(self, code: Code, place: str) -> str:
        n = code.number
        return code.let("compliance", f"({n(1)} + {n(self.softening)} * {place}) / {n(self.stiffness)}")


class Rubbing(NamedTuple):
    """The friction sliding (1 + wear ξ + bow ξ²) (z + grip ż), where z is the mean of three Maxwell-slip elements.

    Their lengths lie around `presliding`, and they let go at 1 + extra (1 ± lean) E, by the direction. Stribeck's curve
    E is nearly exp(−shape u − (1 − shape) u²) with u = |v|/slow, and falls with a lag of `memory` seconds.
    """

    sliding: float
    wear: float
    bow: float
    extra: float
    slow: float
    shape: float
    presliding: float
    grip: float
    memory: float
    lean: float

    @property
    def lengths(self) -> list[float]:
        return [self.presliding * k for k in _SPREAD]

    def size(self, place: Tensor) -> Tensor:
        return self.sliding * (1 + (self.wear + self.bow * place) * place)

    def size_code(self, code: Code, axis: int, place: str) -> str:
        n = code.number
        varying = f"({n(1)} + ({n(self.wear)} + {n(self.bow)} * {place}) * {place})"
        return code.let("size", f"{n(self.sliding)} * {code.warmth(axis)} * {varying}")

    def limit_code(self, code: Code, v: str, way: str) -> str:
        n, one = code.number, code.number(1)
        u = code.let("ratio", code("clip", f"{code('sign', v)} * {v} * {n(1 / self.slow)}", n(100)))
        u = code.let("power", f"{u} * ({n(self.shape)} + {n(1 - self.shape)} * {u})")
        series = f"{one} + {u} * ({one} + {u} * ({n(1 / 2)} + {u} * ({n(1 / 6)} + {u} * {n(1 / 18)})))"
        fallen = code.let("fallen", f"{one} - {one} / ({series})")
        behind = code("max", *pulse_code(code, fallen, [self.memory]), n(0))
        return code.let(
            "limit", f"{one} + {n(self.extra)} * ({one} + {n(self.lean)} * {way}) * ({one} - {fallen} + {behind})"
        )

    def states(self, v: Tensor, way: Tensor, step: float, x: Tensor | None = None) -> tuple[Tensor, Tensor]:
        """z and its limit at the speed `v`, and along `x` or else the sum of that speed."""
        u = (v.abs() / self.slow).clamp_max(100)
        u = u * (self.shape + (1 - self.shape) * u)
        fallen = 1 - 1 / (1 + u * (1 + u * (1 / 2 + u * (1 / 6 + u / 18))))
        behind = pulses(fallen, [self.memory], step)[0].clamp_min(0)
        limit = 1 + self.extra * (1 + self.lean * way) * (1 - fallen + behind)
        x = v.cumsum(0) * step if x is None else x
        return slip_states(x, self.lengths, limit).mean(0), limit

    def states_code(self, code: Code, axis: int, v: str, way: str) -> tuple[str, str, str]:
        """z, its rate and its limit."""
        moved, limit = code.let("moved", f"{v} / {code.frequency()}"), self.limit_code(code, v, way)
        parts = zip(*(slip_code(code, axis, length, moved, limit) for length in self.lengths), strict=True)
        z, rate = (code.let("mean", f"({' + '.join(part)}) / {code.number(len(_SPREAD))}") for part in parts)
        return z, rate, limit

    def table(self, mass: Any, step: float) -> np.ndarray:
        """For the loops of `bodies`, `(13, candidates)`: the fields, with one over the body's `mass` as `presliding`,
        and then how far each element is stretched by a unit of speed, given that it slows the body too."""
        give = step * (step + self.grip) * self.sliding / len(_SPREAD) / mass
        rows = [*self._replace(presliding=1 / mass), *(step / (length + give) for length in self.lengths)]
        return np.array(rows).reshape(len(rows), -1)


@dataclass(frozen=True)
class Train(Term):
    """The force that makes the sensor follow the setpoint, less what slow moves would need: mass, drag, snap, and
    friction that flips within `length`. So those gains keep their meaning, and its own coefficient is 1.

    Attributes:
        mass: of motor and load together.
        ends: of the travel.
        coupling, load, motor: the fields of a `Coupling` and of two `Rubbing`s.
        release: the share of the motor's friction that is let go at rest, lest it break loose.
    """

    on_setpoint: ClassVar[bool] = True
    length: float
    mass: float
    ends: tuple[float, float]
    coupling: tuple[float, ...]
    load: tuple[float, ...]
    motor: tuple[float, ...]
    release: float

    @property
    def parts(self) -> tuple[Coupling, Rubbing, Rubbing]:
        return Coupling(*self.coupling), Rubbing(*self.load), Rubbing(*self.motor)

    def priors(self) -> list[Prior]:
        return [Prior("train", 0)]

    def force(self, twist: Tensor, friction: Tensor, move: Reference, axis: int) -> Tensor:
        """The signal `(1, samples)`, from how far the motor leads the load and from the `friction` on both.

        They are a `delay` ahead of the `move`, and the `twist` a further sample, which its differences take back.
        """
        (_, load, motor), (place, way) = self.parts, self._where(move, axis)
        steady = (load.size(place) + motor.size(place)) * way
        return self.mass * (self._moving(twist, move, axis, place, way) + friction - steady)[None]

    def slow_friction(self, move: Reference, axis: int) -> Tensor:
        """The signal `(samples,)` in mid-travel, if both bodies moved as one."""
        x, v, way = move.position[:, axis], move.velocity[:, axis], self._where(move, axis)[1]
        load, motor = (body.sliding * (body.states(v, way, move.sample_time, x)[0] - way) for body in self.parts[1:])
        return self.mass * (load + motor)

    def _moving(self, twist: Tensor, move: Reference, axis: int, place: Tensor, way: Tensor) -> Tensor:
        """What it takes to move the body without the sensor by the `twist`, beyond what slow moves need."""
        raise NotImplementedError

    def _where(self, move: Reference, axis: int) -> tuple[Tensor, Tensor]:
        """ξ and the direction."""
        x = move.position[:, axis]
        return place_in(x, self.ends), slip_states(x, [self.length])[0]

    def _where_code(self, code: Code, axis: int) -> tuple[str, str]:
        n, (low, high) = code.number, self.ends
        place = f"({code.setpoint('position', axis)} - {n((low + high) / 2)}) * {n(2 / (high - low))}"
        return code.let("place", code("clip", place, n(1))), slip_code(code, axis, self.length)[0]

    def _on_motor(self, v: Tensor, going: Tensor, place: Tensor, way: Tensor, step: float) -> Tensor:
        """Its friction at the speed `v`. `going` is 0 once the setpoint rests, and else 1."""
        motor = self.parts[2]
        z = motor.states(v, way, step)[0]
        return motor.size(place) * ((1 - self.release * (1 - going)) * z + motor.grip * rate_of(z, step))

    def _on_motor_code(self, code: Code, axis: int, v: str, going: str, place: str, way: str) -> str:
        """The same, less its part of what slow moves need."""
        n, motor = code.number, self.parts[2]
        z, rate, _ = motor.states_code(code, axis, v, way)
        kept = f"({n(1 - self.release)} + {n(self.release)} * {going})"
        return f"{motor.size_code(code, axis, place)} * ({kept} * {z} + {n(motor.grip)} * {rate} - {way})"


def place_in(x: Tensor, ends: tuple[float, float]) -> Tensor:
    return ((2 * x - sum(ends)) / (ends[1] - ends[0])).clamp(-1, 1)


def rate_of(signal: Tensor, step: float, steady: bool = False) -> Tensor:
    """From 0 before the first sample, or from the first value if that was `steady`."""
    return signal.diff(prepend=signal[:1] * steady) / step


def ahead(move: Reference, axis: int, lead: float) -> tuple[Tensor, Tensor, Tensor]:
    """The speed and the acceleration `lead` seconds later, which never turn; and from 1 to 0, whether it moves then."""
    v, a, jerk, snap = (getattr(move, name)[:, axis] for name in DERIVATIVES[1:])
    speed = (v.sign() * (v + lead * (a + lead / 2 * (jerk + lead / 3 * snap)))).clamp_min(0)
    return v.sign() * speed, a + lead * (jerk + lead / 2 * snap), (speed / (_FADING * v.abs() + 1e-20)).clamp_max(1)


def ahead_code(code: Code, axis: int, lead: str) -> tuple[str, str, str]:
    n, (v, a, jerk, snap) = code.number, (code.setpoint(name, axis) for name in DERIVATIVES[1:])
    sign = code.let("way", code("sign", v))
    later = f"{v} + {lead} * ({a} + {lead} / {n(2)} * ({jerk} + {lead} / {n(3)} * {snap}))"
    speed = code.let("speed", code("max", f"{sign} * ({later})", n(0)))
    pace = code.let("pace", f"{a} + {lead} * ({jerk} + {lead} / {n(2)} * {snap})")
    going = code("clip", f"{speed} / ({n(_FADING)} * {sign} * {v} + {n(1e-20)})", n(1))
    return code.let("ahead", f"{sign} * {speed}"), pace, code.let("going", going)
