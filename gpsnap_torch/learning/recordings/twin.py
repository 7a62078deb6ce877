"""A simulated drive train that runs beside a recording, so that its misses show how well it fits.

This is the prediction-error method with an observer of fixed gains as the predictor. It needs no
derivative of the position, and holds while an axis sticks or coasts in its backlash.
"""

import math
from collections.abc import Sequence
from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np
import torch
from torch import Tensor

from gpsnap_torch.learning import filters
from gpsnap_torch.learning.recordings.equations import ForceEquations
from gpsnap_torch.learning.recordings.pool import Pool
from gpsnap_torch.learning.recordings.rows import LATE, Rows
from gpsnap_torch.learning.recordings.sums import left
from gpsnap_torch.learning.ridge import unconstrained
from gpsnap_torch.motion.reference import differenced, stacked
from gpsnap_torch.terms.backlash import Backlash
from gpsnap_torch.terms.friction import Friction
from gpsnap_torch.terms.load import Load
from gpsnap_torch.terms.motor import Manner, Motor
from gpsnap_torch.terms.train import ANYWHERE, Coupling, Rubbing, Train, place_in

# In the units of `Twin.parts`: the least, the range in which to start, the most, and a change that matters.
_OWN = {
    "wear": (-0.4, 0, 0, 0.4, 0.1),
    "bow": (-0.4, 0, 0, 0.4, 0.1),
    "extra": (0, 0.2, 0.2, 1, 0.1),
    "slow": (-8, -5.3, -5.3, -3, 0.6),
    "lean": (-0.3, 0, 0, 0.3, 0.05),
}
SHAPE = {  # of the friction
    "ratio": (-3, 0, 0, 3, 0.5),
    "shape": (0, 0.3, 0.3, 1, 0.4),
    "grip": (0, 0.4, 0.4, 2, 0.3),
    "memory": (0, 0.1, 0.1, 4, 0.2),
} | {f"{body} {name}": values for body in ("load", "motor") for name, values in _OWN.items()}
RANGES = {
    "sensor": (0, 0, 0, 1, 0),
    "share": (0.15, 0.3, 0.9, 0.95, 0.05),
    "mode": (-0.6, 0, 1.6, 2.5, 0.05),
    "softening": (-0.8, 0.1, 0.1, 0.8, 0.1),
    "damping": (0.01, 0.1, 0.1, 0.5, 0.04),
    "gap": (0, 0.2, 3, 6, 0.1),
    "bias": (-20, 0, 0, 20, 0.05),
    "tilt": (-1, 0, 0, 1, 0.05),
    "drag": (0, 0.4, 0.4, 5, 0.2),
    "inner_d": (0, 0, 1, 3, 0.05),
    "replaced": (0, 0.5, 1, 1, 0.1),
    "inner_p": (0, 0.1, 0.1, 0.6, 0.05),
    "lag": (0, 0.1, 0.1, 0.6, 0.05),
    "delay": (-2, 0.3, 0.3, 4, 0.4),
    "mass": (0.7, 1, 1, 1.3, 0.01),
    "viscous": (-2, 0, 0, 2, 0.1),
    "friction": (0.5, 1, 1, 1.5, 0.03),
    "split": (0.05, 0.25, 0.75, 0.95, 0.05),
    "presliding": (0.003, 0.02, 1.5, 4, 0.1),
} | SHAPE
FIRMNESS = 1.8  # the observer's usual bandwidth, over the loop's cutoff
# Of the observer, in the first three powers of its bandwidth. The last acts through the spring, so with a sensor on
# the load a higher one would make a lightly damped mode unstable.
_GAINS = np.array([1.5, 1, 0.06])
_FAINT = 0.2  # of a rigid body's response; where the sensor sees less of the motor's force, that is not restored
_FEWEST = 4  # samples in which the gap is crossed
_CROSSING, _TURNING = 0.7, 0.4  # of the recorded moves' force: to cross the gap, and to wind the spring the other way
_SLACK = 10.0  # times its presliding; friction that winds the spring up by more than that, sticks
_MARGIN = 0.15  # of its sliding force, by which a motor that sticks is held below that at rest


class Twin:
    """Candidates are points without units, in the order of `RANGES`. The loop and a rigid fit give their scale.

    Args:
        pool: that fit. Its forces over position, its drag and the other axes' forces are taken off the recorded force.
    """

    def __init__(self, pool: Pool, rows: Sequence[Rows]) -> None:
        last, design, x = rows[-1], pool.design, torch.cat([one.x for one in rows])
        columns = [last.scope.basis.columns[p] for p in last.scope.parameters(last.axis)]
        own = {k: column.term for k, column in enumerate(columns) if column.axis == last.axis}
        gains = [own.get(w.signal) or w.prior.gain for w in design.weights]
        simulated = design.flags(gain in ("acceleration", "jerk", "snap") for gain in gains)
        self._design, self._known = design, pool.weights * ~(simulated | design.of_kind(Friction, Backlash, Train))
        self.mass, self.sliding = (
            pool.weights[design.flags(g == name and not w.varies for g, w in zip(gains, design.weights, strict=True))]
            .sum()
            .item()
            for name in ("acceleration", "coulomb")
        )
        self._ends = ANYWHERE if last.scope.along[last.axis] is None else (x.min().item(), x.max().item())
        self._omega, self._step = math.tau / last.period / last.step, last.motion.recording.step
        inner = last.motion.recording.inner
        self._seen, self._single = inner is not None, inner is not None and not inner[:, last.axis].any()
        self._speed, self._acceleration, self._jerk = (
            max(one.peak(name) for one in rows) + 1e-30 for name in ("velocity", "acceleration", "jerk")
        )

    def parts(self, points: np.ndarray) -> tuple[Coupling, Rubbing, Rubbing]:
        """Each field is a number for one point, and `(count,)` for `points` `(count, RANGES)`."""
        p, omega, mu = _named(points), self._omega, self.sliding / self.mass
        share, mode, length = p["share"], omega * np.exp(p["mode"]), mu / omega**2
        inner = p["inner_d"] * (1 - p["sensor"]) * omega * (not self._single)
        coupling = Coupling(
            share,
            mode**2 * share * (1 - share),
            p["softening"],
            2 * p["damping"] / mode,
            p["gap"] ** 2 * length / (1 - share) / 2,
            p["bias"] * mu,
            p["tilt"] * mu,
            p["drag"] * mu / self._speed,
            inner * p["inner_p"] * omega,
            inner,
            p["lag"] / omega,
            (p["delay"] + LATE) * self._step,
        )

        def rubbing(body: str, mass: float, part: float, sign: int) -> Rubbing:
            wear, bow, extra, slow, lean = (p[f"{body} {name}"] for name in _OWN)
            sliding, presliding = (
                part * p["friction"] * mu,
                length * p["presliding"] ** 2 * np.exp(sign * p["ratio"] / 2),
            )
            grip, slow = p["grip"] * np.sqrt(presliding * mass / sliding / 2), np.exp(slow) * self._speed
            return Rubbing(sliding, wear, bow, extra, slow, p["shape"], presliding, grip, p["memory"] / omega, lean)

        return coupling, rubbing("load", share, p["split"], 1), rubbing("motor", 1 - share, 1 - p["split"], -1)

    def term(self, point: np.ndarray, length: float, inner: Tensor | None) -> Train:
        """Of one `point`, and with the gains of `inner_loop`."""
        (p, load, motor), named = self.parts(point), _named(point)
        if inner is not None:
            by_twist, by_rate, late = inner[:3].tolist()
            lag = np.clip(p.delay - late / by_rate, 0, 1 / self._omega) if by_rate > 0 else 0
            p = p._replace(inner_p=max(by_twist, 0), inner_d=max(by_rate, 0), lag=lag)
        release = float(_sticky(motor, p) * (motor.extra + _MARGIN) / (1 + motor.extra))
        coupling, loaded, driven = (tuple(map(float, part)) for part in (p, load, motor))
        shared = length, self.mass * float(named["mass"]), self._ends, coupling, loaded, driven, release
        return Load(*shared) if named["sensor"] else Motor(*shared, tuple(map(float, self._manner(p, load))))

    def inner_loop(self, point: np.ndarray, rows: Sequence[Rows]) -> Tensor | None:
        """If the recordings show a dual loop's inner loop, its gains on the signals of `_inner`."""
        if not self._seen or point[0]:
            return None
        parts = []
        for one in rows:
            signals = filters.thin(self._inner(point, one, self._traces(point, one)[0]), one.motion.block)
            parts.append(ForceEquations(one, False, 0.5).weigh(signals))
        matrix = torch.cat(parts, -1)
        return unconstrained(matrix @ matrix.T)

    def observed(self, point: np.ndarray, term: Train, inner: Tensor | None, rows: Rows) -> Rows:
        """With the signal of its `term`, as it was in the recording.

        What the gains of an `inner` loop leave comes from the misfit of the controller, and counts as a part of it.
        """
        move, lead = replace(rows.motion.moved, position=rows.crisp.position), term.parts[0].delay
        traces, block, loop = self._traces(point, rows), rows.motion.block, rows.motion.recording.loop
        twist, friction, misses = (_later(signal, lead / move.sample_time) for signal in traces)
        signal = term.force(twist, friction, move, rows.axis)
        if inner is not None:
            signal += term.mass * left(self._inner(point, rows, traces[0]), inner) * (1 - _named(point)["replaced"])

        def impedance(s: Tensor) -> Tensor:
            return term.mass * s**2 * (s * lead).exp() / term.parts[0].flex(s, bool(point[0]))

        assert loop
        unseen = filters.through(filters.thin(misses, block), partial(self._unseen, point, rows.step), 4 * rows.period)
        impulse = loop.impulse_with(impedance, rows.axis, move.sample_time)
        return rows.observing(term, filters.thin(signal, block) + term.mass * unseen).answering(impulse)

    def signals(self, rows: Rows, stride: int) -> np.ndarray:
        """For `bodies.observe`, at each `stride`-th sample."""
        recording, axis = rows.motion.recording, rows.axis
        known = self._known @ torch.cat([rows.columns(block, not block.observed) for block in self._design.blocks])
        inner = 0 * recording.force[:, axis] if recording.inner is None else recording.inner[:, axis]
        force = recording.force[:, axis] + inner - known[0]
        force = (force - filters.thicken(known - known[0], rows.motion.block)[: len(force)]) / self.mass
        forces = (_later(one, -LATE * self._step / recording.step) for one in (force, inner / self.mass))
        three = torch.stack([recording.position[:, axis], *forces])
        y, force, inner = filters.blur(three, 0.3 * stride) if stride > 1 else three
        signals = [place_in(y, self._ends), y, force, torch.gradient(force, spacing=recording.step)[0], inner]
        return torch.stack(signals, -1)[::stride].contiguous().cpu().numpy()

    def run(
        self, points: np.ndarray, signals: np.ndarray, step: float, block: int = 1, firmness: float = FIRMNESS
    ) -> tuple[np.ndarray, np.ndarray]:
        """`bodies.observe`, for these `points`, with a bandwidth of `firmness` times the loop's cutoff."""
        from gpsnap_torch.terms.bodies import observe

        (p, load, motor), named = self.parts(points), _named(points)
        drag = named["viscous"] * self.sliding / self.mass / self._speed
        more = 1 / named["mass"], drag, named["sensor"], named["replaced"]
        laws = load.table(p.share, step), motor.table(1 - p.share, step)
        candidates = np.vstack([*p._replace(delay=named["delay"] * self._step), *more, *laws])
        return observe(signals, step, block, _GAINS * (firmness * self._omega) ** np.arange(1, 4), candidates)

    def _unseen(self, point: np.ndarray, step: float, cycles: Tensor) -> Tensor:
        """From the misses to the force that their cause had beyond the observer's corrections.

        Those move both bodies alike, whereas a force on the motor reaches the sensor through the mode. Without this,
        cogging that passes near the mode would be learned with the wrong size, and beyond it with the wrong sign.
        """
        s, omega = 2j * math.pi * cycles / step, FIRMNESS * self._omega
        flex = self.parts(point)[0].flex(s, bool(point[0]))
        inverse = flex.conj() * (1 + _FAINT**2) / (flex.abs().square() + (_FAINT * flex[0].abs()).square())
        return (inverse - 1) * (s**2 + _GAINS[0] * omega * s + _GAINS[1] * omega**2)

    def _traces(self, point: np.ndarray, rows: Rows) -> tuple[Tensor, Tensor, Tensor]:
        """The twist, less that by forces over position; both bodies' friction; and the misses. Each `(samples,)`."""
        p, recording = self.parts(point)[0], rows.motion.recording
        misses, (twist, friction) = map(rows.x.new_tensor, self.run(point[None], self.signals(rows, 1), recording.step))
        place = place_in(recording.position[:, rows.axis], self._ends)
        return twist - (p.bias + p.tilt * place) * p.compliance(place), friction, misses[0]

    def _inner(self, point: np.ndarray, rows: Rows, twist: Tensor) -> Tensor:
        """The `twist` with two derivatives, the position with four, and the inner loop's force; `(9, samples)`."""
        recording, axis = rows.motion.recording, rows.axis
        inner = torch.zeros_like(recording.force) if recording.inner is None else recording.inner
        twist = stacked(differenced(twist[:, None], recording.step))[:3, :, 0]
        mass = self.mass * float(_named(point)["mass"])
        return torch.vstack([twist, stacked(rows.motion.smooth)[..., axis], -inner[:, axis] / mass])

    def _manner(self, p: Coupling, load: Rubbing) -> Manner:
        """As brisk as the force of the recorded moves allows. A lag on friction that yields is made up for."""
        per_force = (1 - p.share) / self._acceleration
        seconds = max(math.sqrt(6 * p.gap * per_force / _CROSSING), _FEWEST * self._step)
        ease = max(math.sqrt(load.sliding * (1 + load.extra) / p.stiffness * per_force / _TURNING / 2), seconds / 4)
        hurry, crossing = (1 - _sticky(load, p)) * (3 + load.grip / ease), p.share * self._jerk * seconds / 2
        widening = 0.8 * load.sliding * seconds / ease
        return Manner(ease, hurry, min(crossing, 0.9 * load.sliding), widening, self._acceleration)


def _named(points: np.ndarray) -> dict[str, Any]:
    return dict(zip(RANGES, points.T, strict=True))


def _sticky(body: Rubbing, coupling: Coupling) -> float:
    """From 0 for friction that yields, to 1 for friction that sticks."""
    return 1 / (1 + (_SLACK * body.presliding * coupling.stiffness / body.sliding) ** 2)


def _later(signal: Tensor, samples: float) -> Tensor:
    times = np.arange(len(signal))
    return signal.new_tensor(np.interp(times + samples, times, signal.cpu().numpy()))
