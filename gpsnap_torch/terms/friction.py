"""Friction, whatever its law."""

import math
from dataclasses import dataclass
from typing import ClassVar

import torch
from torch import Tensor

from gpsnap_torch.motion import Reference
from gpsnap_torch.terms.memory import slip_code, slip_states
from gpsnap_torch.terms.term import Code, Prior, Term

_LONGEST = 20.0  # the distance in which the axis reaches its top speed and stops again, over the longest presliding
_SHORTEST, _SPACING = 2000.0, 2.5  # the longest presliding over the shortest, unless noise hides that, and the next
_ABRUPT = 30.0  # one further length is this many times shorter still, for friction without presliding
_SPEEDS = (256.0, 64.0, 16.0, 4.0)  # the top speed over each
_LEADS = (2.5, 4.5, 8.0, 15.0, 27.0)  # the time in which the axis stops from its top speed, over each
_BREAKAWAY, _AT_REST = 0.12, 1 / 3  # of the sliding force: what to expect beyond it; and the share of that at rest


@dataclass(frozen=True)
class Friction(Term):
    """A Maxwell-slip model, whose elements add up to any curve after a reversal, and a curve over speed.

    Each of the `lengths` ℓ has a state z ← clip(z + Δx/ℓ, −1, 1), which starts at 0. Their mean with the `shares`
    as weights, z̄, stands for the direction of the friction. The signals are, in this order:

    * each z, and then each rate ż, which serves for the damping of the contact and for delay;
    * z̄ and its rate, through which the size and the timing of the friction vary with position;
    * for each of the `speeds` w, tanh(4 v/w): friction without memory, which lets the axis creep. Then the
      same of v + τ a with the lowest w, for each of the `leads` τ: such friction may turn before the axis does;
    * for each w, z̄ (|v|/w) exp(−|v|/w): the curve over speed, such as Stribeck's;
    * z̄ exp(−|v|/w) for the lowest w: what it takes to break away, beyond the sliding force. Below the speed
      `still` it fades to a third, since at rest all of it would push the axis on;
    * for each of the `braking` times τ, sign(v)/(1 + (v/(a τ))⁴) while the axis slows down. Only files of format 2
      have these;
    * |v|, for drag that differs with direction.
    """

    name: ClassVar[str] = "friction"
    on_setpoint: ClassVar[bool] = True
    lengths: tuple[float, ...]
    shares: tuple[float, ...]
    speeds: tuple[float, ...]
    braking: tuple[float, ...] = ()
    leads: tuple[float, ...] = ()
    still: float = 0.0

    @classmethod
    def spanning(cls, travel: float, speed: float, acceleration: float, noise: float) -> "Friction | None":
        """With lengths, speeds and times over all that such moves can show; None if they hardly leave the `noise`."""
        longest = min(travel / 2, speed**2 / max(acceleration, 1e-300)) / _LONGEST
        if travel <= _LONGEST * noise or not longest:
            return None
        shortest = max(noise, longest / _SHORTEST)
        count = 1 + max(1, math.ceil(math.log(longest / shortest, _SPACING)))
        ratio = max(longest / shortest, _SPACING) ** (1 / (count - 1))
        lengths = shortest / _ABRUPT, *(shortest * ratio**k for k in range(count))
        speeds, leads = (speed / n for n in _SPEEDS), (speed / acceleration / n for n in _LEADS)
        return cls(lengths, (1 / len(lengths),) * len(lengths), tuple(speeds), leads=tuple(leads))

    def signals(self, move: Reference, axis: int) -> Tensor:
        v, a, z = move.velocity[:, axis], move.acceleration[:, axis], slip_states(move.position[:, axis], self.lengths)
        rates, shares = z.diff(prepend=z[:, :1]) / move.sample_time, v.new_tensor(self.shares)
        mean, speeds = shares @ z, v.abs() / v.new_tensor(self.speeds)[:, None]
        ahead = (v + v.new_tensor(self.leads)[:, None] * a) / self.speeds[0]
        creep, fading = (4 * torch.cat([v.sign() * speeds, ahead])).tanh(), mean * (-speeds).exp()
        slowing = v * a < 0
        left = -v / a.where(slowing, 1.0) * slowing  # the time in which this braking would stop
        brakes = v.sign() * slowing / (1 + (left / v.new_tensor(self.braking)[:, None]).clamp_max(1e6) ** 4)
        hold = fading[0] * (_AT_REST + (1 - _AT_REST) * (v.abs() / self.still).clamp_max(1) if self.still else 1)
        return torch.vstack([z, rates, mean, shares @ rates, creep, speeds * fading, hold, brakes, v.abs()])

    def priors(self) -> list[Prior]:
        lengths, speeds = len(self.lengths), len(self.speeds)
        return [
            *[Prior("state", 0, positive=True, brief=1.0, gain="coulomb")] * lengths,
            *[Prior("rate", 0, positive=True, brief=1.0)] * lengths,
            Prior("size", 8, 2, positive=True, brief=1.0, gain="coulomb"),
            Prior("timing", 3, 0, positive=True, brief=1.0),
            *[Prior("creep", 0, positive=True, brief=1.0, gain="coulomb")] * (speeds + len(self.leads)),
            # A dip at the higher speeds would let the fit raise the force at rest, which no sample shows.
            *[Prior("speed", 0, positive=2 * k >= speeds, brief=1.0) for k in range(speeds)],
            Prior("hold", 0, brief=_BREAKAWAY),
            *[Prior("brake", 0, brief=1.0)] * len(self.braking),
            Prior("drag", 0),
        ]

    def code(self, code: Code, axis: int) -> list[str]:
        number, one, v = code.number, code.number(1), code.setpoint("velocity", axis)
        z, rates = zip(*(slip_code(code, axis, length) for length in self.lengths), strict=True)
        mean, mean_rate = (
            code.let("mean", " + ".join(f"{number(share)} * {x}" for share, x in zip(self.shares, part, strict=True)))
            for part in (z, rates)
        )
        way = code.let("way", code("sign", v))
        speed = code.let("speed", f"{way} * {v}")
        speeds = [code.let("ratio", f"{speed} * {number(1 / scale)}") for scale in self.speeds]
        a = code.setpoint("acceleration", axis)
        ahead = [
            code.let("ahead", f"({v} + {number(time)} * {a}) * {number(1 / self.speeds[0])}") for time in self.leads
        ]
        slowing = code("max", f"-{way} * {a}", number(1e-20))
        left = [
            code.let("stopping", code("clip", f"{speed} / {slowing} * {number(1 / time)}", number(1e6)))
            for time in self.braking
        ]
        kept = one
        if self.still:
            moving = code("clip", f"{speed} * {number((1 - _AT_REST) / self.still)}", number(1 - _AT_REST))
            kept = f"({number(_AT_REST)} + {moving})"
        return [
            *z,
            *rates,
            mean,
            mean_rate,
            *(_steep_code(code, way, u) for u in speeds),
            *(_steep_code(code, code("sign", u), f"{code('sign', u)} * {u}") for u in ahead),
            *(f"{mean} * {u} * {code('decay', u)}" for u in speeds),
            f"{mean} * {code('decay', speeds[0])} * {kept}",
            *(f"{way} / ({one} + {' * '.join([q] * 4)})" for q in left),
            speed,
        ]


def _steep_code(code: Code, sign: str, size: str) -> str:
    """tanh 4u = (1 − e)/(1 + e) with e = exp(−8u), from the `sign` and the `size` of u."""
    e, one = code.let("steep", code("decay", f"{code.number(8)} * {size}")), code.number(1)
    return f"{sign} * ({one} - {e}) / ({one} + {e})"
