"""The signals sₖ that one axis's force is explained by."""

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np

from gpsnap_torch.learning.recordings.equations import Equations
from gpsnap_torch.learning.recordings.motion import Motion
from gpsnap_torch.motion import Basis
from gpsnap_torch.terms.forces import Cogging, Friction

_LONGEST = 20.0  # the distance in which the axis reaches its top speed and stops again, over the longest presliding
_SHORTEST = 2000.0  # the longest presliding over the shortest, unless noise hides that
_SPACING = 2.5
_ABRUPT = 30.0  # one further length is this many times shorter still, for friction without presliding
_SPEEDS = (256.0, 64.0, 16.0, 4.0)  # the top speed over each
_BRAKING = (2.5, 4.5, 8.0, 15.0, 27.0)  # the time in which it stops from its top speed, over each
SLIPPING = ("state", "rate", "creep", "speed", "brake")
# Of the sliding force. Signals that act only briefly could otherwise take any size to fit a few reversals.
_USUAL = {"state": 0.5, "creep": 0.5, "size": 0.2, "speed": 0.5, "hold": 0.3, "brake": 0.5}
_USUAL_LEAD = 0.03  # the same for the rates, in periods of the cutoff
_NOISE = 3.0  # standard deviations


@dataclass(frozen=True, eq=False)
class Term:
    """A signal `(rows,)`, whose coefficient varies with position.

    Attributes:
        kind: says how freely it varies, and at which stage it joins.
        group: terms of one group have like units and sizes.
        dynamic: for snap, the jerk and the acceleration: the force is d²/dt² (δ r″), not δ r⁗.
        usual: the largest standard deviation that its coefficient's prior may have.
    """

    kind: str
    group: str
    signal: np.ndarray
    dynamic: np.ndarray | None = None
    usual: float = np.inf

    def times(self, coefficients: np.ndarray, step: float) -> np.ndarray:
        """The force `(..., rows)` for `coefficients` `(..., rows)`."""
        if self.dynamic is None:
            return coefficients * self.signal
        rate = np.gradient(coefficients, step, axis=-1)
        curvature = np.gradient(rate, step, axis=-1)
        return coefficients * self.signal + 2 * rate * self.dynamic[0] + curvature * self.dynamic[1]


def gain_terms(part: Equations, basis: Basis, held: Sequence[int]) -> list[Term]:
    """The columns of `basis` that drive this axis. Those whose indices are `held` do not vary with position."""
    motion, signals = part.motion, basis.signals(part.motion.reference).numpy().T
    return [
        Term(
            "constant" if k in held else "gain",
            column.name,
            motion.thin(signals[k]),
            motion.thin(motion.moved[[3, 2], :, column.axis]) if column.term == "snap" else None,
        )
        for k, column in enumerate(basis.columns)
        if column.input == part.axis
    ]


def coupling_terms(part: Equations, along: Sequence[int | None]) -> list[Term]:
    """Products of two axes' motion, such as Coriolis forces. No feedforward has them, but they must not bias it."""
    x, v, a = part.motion.smooth[:3].swapaxes(1, 2)
    axes = range(len(along) if len(along) > 1 else 0)
    products = [v[i] * v[j] for i in axes for j in axes if i <= j and not i == j == part.axis]
    products += [(x[i] - x[i, 0]) * a[j] for i in axes for j in axes if along[i] is None and i != j]
    return [Term("coupling", f"coupling {k}", part.motion.thin(product)) for k, product in enumerate(products)]


def cogging_terms(part: Equations, cogging: Cogging) -> list[Term]:
    """At the positions where the samples were really taken."""
    signals = part.motion.thin(cogging.signals(*part.motion.smooth[:3, :, part.axis]))
    return [Term(kind, f"{kind} {(k - 1) // 6}", signals[k]) for k, kind in enumerate(cogging.kinds)]


def friction_terms(part: Equations, friction: Friction) -> tuple[list[Term], list[Term]]:
    """The signals along the setpoint, and by how much those along the measured motion differ.

    Feedforward can only use the first. The second explain what the error did to friction in this recording, such
    as holding the axis back, and are then dropped. Without a setpoint the measured motion stands in for it.
    """
    from gpsnap_torch.terms.presliding import slip_states

    motion, axis, step = part.motion, part.axis, part.motion.recording.step
    x, play = np.array(motion.recording.position[:, axis], dtype=float), _NOISE * motion.noise[axis]
    steady = x - play * slip_states(x, np.array([play]))[0] if play else x
    velocity = motion.velocity[:, axis]
    measured = motion.thin(friction.signals(steady, velocity, np.gradient(velocity) / step, step))
    sliding = part.sliding
    usual = {kind: share * sliding for kind, share in _USUAL.items()}
    usual |= dict.fromkeys(["rate", "timing"], _USUAL_LEAD * sliding * step / motion.cutoff[axis])
    intended = measured
    if motion.intended is not None:
        r, v, a = motion.intended[:3, :, axis]
        intended = motion.thin(friction.signals(r, v, a, step))
    own, slips = [], []
    for kind, signal, slip in zip(friction.kinds, intended, measured - intended, strict=True):
        own.append(Term(kind, kind, signal, usual=usual.get(kind, np.inf)))
        if kind in SLIPPING and motion.intended is not None:
            slips.append(replace(own[-1], kind=f"{kind} slip", group=f"{kind} slip", signal=slip))
    return own, slips


def friction_for(motions: Sequence[Motion], axis: int) -> Friction | None:
    """Lengths and speeds that span what these motions can show; None if the axis hardly moves."""
    orders = np.hstack([(m.smooth if m.intended is None else m.intended)[:3, :, axis] for m in motions])
    span, speed, acceleration = np.ptp(orders[0]), *np.quantile(np.abs(orders[1:]), 0.995, axis=1)
    noise = _NOISE * max(motion.noise[axis] for motion in motions)
    longest = min(span / 2, speed**2 / max(acceleration, 1e-300)) / _LONGEST
    if span <= _LONGEST * noise or not longest:
        return None
    shortest = max(noise, longest / _SHORTEST)
    count = 1 + max(1, int(np.ceil(np.log(longest / shortest) / np.log(_SPACING))))
    lengths = np.geomspace(shortest, max(longest, _SPACING * shortest), count)
    lengths = np.append(shortest / _ABRUPT, lengths)
    speeds, braking = speed / np.array(_SPEEDS), speed / acceleration / np.array(_BRAKING)
    return Friction(
        tuple(lengths.tolist()), (1 / len(lengths),) * len(lengths), tuple(speeds.tolist()), tuple(braking.tolist())
    )
