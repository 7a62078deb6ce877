"""Whether the motor drives a load that the sensor does not see, and what that load is like.

The force is linear in everything but the load's own mechanics. So those are found by variable projection (Golub and
Pereyra, 1973): nonlinear least squares on what the best linear fit leaves. Ringing makes that full of local minima, so
differential evolution finds the start.
"""

import math
from collections.abc import Sequence

import numpy as np
import torch
from scipy.optimize import differential_evolution, least_squares
from torch import Tensor
from torch.nn.functional import normalize

from gpsnap_torch.learning import filters
from gpsnap_torch.learning.recordings.design import Design
from gpsnap_torch.learning.recordings.equations import ForceEquations
from gpsnap_torch.learning.recordings.rows import LATE, Rows
from gpsnap_torch.learning.ridge import root_of
from gpsnap_torch.terms.backlash import Backlash
from gpsnap_torch.terms.load import ANYWHERE, Load, Mechanics, beyond_rigid

# In the units of `_Search.mechanics`: the least, the range in which to start, the most, and a change that matters.
_RANGES = {
    "stiffness": (-1.5, -0.8, 1.2, 1.6, 0.1),
    "softening": (-0.8, -0.4, 0.4, 0.8, 0.1),
    "damping": (0.01, 0.1, 0.1, 0.3, 0.03),
    "gap": (0, 0, 1.2, 30, 0.2),
    "friction": (0.05, 0.3, 1.3, 5, 0.2),
    "presliding": (-7, -3, -3, 2, 1),
    "grip": (0.1, 0.7, 0.7, 2, 0.5),
    "drag": (0, 0.5, 0.5, 5, 0.5),
    "bias": (-0.7, -0.3, 0.3, 0.7, 0.2),
    "tilt": (-0.7, -0.3, 0.3, 0.7, 0.2),
    "wear": (-0.4, 0, 0, 0.4, 0.2),
    "bow": (-0.4, 0, 0, 0.4, 0.2),
    "extra": (0, 0.2, 0.2, 1, 0.3),
    "slow": (-7, -5.5, -5.5, -3, 1),
}
_LEAST, _LOW, _HIGH, _MOST, _STEP = np.transpose([_RANGES[name] for name in Mechanics._fields])
_LIFT, _HEAVY = 1.5, 0.25
_PROMISING, _SHOWS = 0.9, 0.6  # of the power that a rigid load leaves: after the search, and after the fit
_BEATS = 0.4  # of that which pulses for backlash leave


def find_load(design: Design, rows: Sequence[Rows]) -> Load | None:
    """The load that explains most of what the `design` leaves in `rows` with a known loop, if any does.

    It would take the place of the design's `Backlash`. Its signal holds all of its own friction.
    """
    search, rigid = _Search(rows), design.with_blocks(*(b for b in design.blocks if not isinstance(b.term, Backlash)))
    for one in reversed(rows):  # a recording that tracked well may not have set the load ringing
        start, share = search.best(left := _Left(rigid, [one]))
        if share >= _PROMISING:
            continue
        point, share = search.fitted(start, left)
        if share < _SHOWS and rows[1:]:
            point, share = search.fitted(point, left := _Left(rigid, rows))
        if (
            share < _SHOWS
            and search.heavy(point, left)
            and share * left.size**2 < _BEATS * _Left(design, rows).size ** 2
        ):
            return Load(math.inf, search.ends, tuple(search.mechanics(point)))
    return None


class _Left:
    """The equations of some recordings, less all that a design explains. What is `wanted` is over its `size`."""

    def __init__(self, design: Design, rows: Sequence[Rows]) -> None:
        self.parts = [ForceEquations(one, True, _LIFT) for one in rows]
        matrix = torch.cat([part.matrix(design) for part in self.parts], -1)
        matrix[-1] += torch.cat([part.weigh(part.rows.late) for part in self.parts])
        columns = normalize(matrix[:-1], eps=1e-300)
        self._known = torch.linalg.solve_triangular(root_of(columns @ columns.T, 1e-10), columns, upper=False)
        self.size = self.of(matrix[-1]).norm().clamp_min(1e-300)
        self.wanted = self.of(matrix[-1]) / self.size

    def of(self, signals: Tensor) -> Tensor:
        return signals - signals @ self._known.T @ self._known


class _Search:
    """Over points without units, scaled by the loop and the moves."""

    def __init__(self, rows: Sequence[Rows]) -> None:
        last, x = rows[-1], torch.cat([one.x for one in rows])
        assert last.motion.recording.loop
        self.ends = ANYWHERE if last.scope.along[last.axis] is None else (x.min().item(), x.max().item())
        self._speed = last.v.abs().max().item()
        self._mass = abs(last.motion.recording.loop.mass[last.axis, last.axis].item())
        self._coasting = last.sliding / self._mass
        self._omega = math.tau / last.period / last.step
        self._length = last.motion.smooth.acceleration[:, last.axis].abs().max().item() / self._omega**2

    def mechanics(self, point: np.ndarray) -> Mechanics:
        p = Mechanics(*point.tolist())
        omega, presliding = self._omega * math.exp(p.stiffness), math.exp(p.presliding) * self._length
        return p._replace(
            stiffness=omega**2,
            damping=2 * p.damping * omega,
            gap=p.gap * self._length,
            friction=p.friction * self._coasting,
            presliding=presliding,
            grip=p.grip * math.sqrt(presliding / (p.friction * self._coasting)),
            drag=p.drag * self._coasting / self._speed,
            slow=math.exp(p.slow) * self._speed,
        )

    def residuals(self, points: np.ndarray, left: _Left) -> np.ndarray:
        """`(points, equations)`, with the best mass for each, which cannot be negative."""
        signals = normalize(self._signals(points, left), eps=1e-300)
        return (left.wanted - (signals @ left.wanted).clamp_min(0)[:, None] * signals).cpu().numpy()

    def heavy(self, point: np.ndarray, left: _Left) -> bool:
        """Whether the load would be a good part of the whole mass. A light one can mimic what a scale on it sees."""
        (signal,) = self._signals(point[None], left)
        return bool(signal @ left.wanted * left.size > _HEAVY * self._mass * signal @ signal)

    def best(self, left: _Left) -> tuple[np.ndarray, float]:
        """A rough global minimum, and the power that it leaves."""
        found = differential_evolution(
            lambda points: np.square(self.residuals(points.T, left)).sum(-1),
            list(zip(_LOW, _HIGH, strict=True)),
            maxiter=10,
            popsize=5,
            seed=0,
            polish=False,
            init="sobol",
            updating="deferred",
            vectorized=True,
        )
        return found.x, found.fun

    def fitted(self, start: np.ndarray, left: _Left) -> tuple[np.ndarray, float]:
        """The nearest minimum, and the power that it leaves. A move whose blows come out quite wrong counts little."""

        def slopes(point: np.ndarray) -> np.ndarray:
            found = self.residuals(np.vstack([point, point + np.diag(_STEP / 8)]), left)
            return (found[1:] - found[0]).T / (_STEP / 8)

        found = least_squares(
            lambda point: self.residuals(point[None], left)[0],
            start,
            slopes,
            (_LEAST, _MOST),
            ftol=5e-3,
            x_scale=_STEP,
            loss="soft_l1",
            f_scale=0.5 / math.sqrt(len(left.wanted)),
            max_nfev=30,
        )
        return found.x, found.fun @ found.fun

    def _signals(self, points: np.ndarray, left: _Left) -> Tensor:
        loads, pieces = list(map(self.mechanics, points)), []
        for part in left.parts:
            force = beyond_rigid(part.rows.crisp, part.rows.axis, self.ends, loads)
            late = force + LATE * torch.gradient(force, dim=-1)[0]
            pieces.append(part.weigh(filters.thin(late, part.rows.motion.block)))
        return left.of(torch.cat(pieces, -1))
