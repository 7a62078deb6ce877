"""Whether an axis is a drive train, and of what kind: the search for the `Twin` that misses least."""

from collections.abc import Sequence
from dataclasses import dataclass, field, replace
from functools import partial
from itertools import count, product
from weakref import WeakKeyDictionary

import numpy as np
import torch
from scipy.optimize import differential_evolution, least_squares
from torch import Tensor

from gpsnap_torch.learning.recordings.design import Block, Design
from gpsnap_torch.learning.recordings.equations import ForceEquations
from gpsnap_torch.learning.recordings.friction import plain_friction
from gpsnap_torch.learning.recordings.misses import Effort, Misses
from gpsnap_torch.learning.recordings.pool import Pool
from gpsnap_torch.learning.recordings.rows import Rows
from gpsnap_torch.learning.recordings.twin import FIRMNESS, RANGES, SHAPE, Twin
from gpsnap_torch.learning.ridge import misfit, unconstrained
from gpsnap_torch.tensors import side_by_side
from gpsnap_torch.terms.backlash import Backlash
from gpsnap_torch.terms.friction import Friction
from gpsnap_torch.terms.train import Train

Range = tuple[float, float]
_LEAST, _LOW, _HIGH, _MOST, _STEP = np.transpose(list(RANGES.values()))
_FIRST_STARTS: list[dict[str, Range]] = [  # a loop around the motor can be tuned nearer to the mode
    {"sensor": (0, 0), "mode": (0.4, 1.6), "gap": (0.2, 2)},
    {"sensor": (1, 1), "mode": (0, 0.9), "gap": (0.5, 3)},
]
_STARTS: list[dict[str, Range]] = [
    *_FIRST_STARTS,
    {"sensor": (1, 1), "mode": (0.7, 1.4), "gap": (0.3, 2)},
    {"sensor": (1, 1), "mode": (-0.1, 0.6), "gap": (1.8, 4.5)},
    {"sensor": (0, 0), "mode": (0.4, 1.6), "gap": (0, 1)},
]
_PRESLIDING = [(0.02, 0.1), (0.3, 1.5)]  # friction sticks, or it yields; no slope leads from one to the other
_GENERATIONS = 8
_ROUGH, _FINE = Effort(40, 8000, 3.0), Effort(80, 30000, FIRMNESS)
# Of the misses' power, what a value must gain to leave its start by a change that matters. A few abrupt stops say
# little of friction at low speeds, and a wild guess at that would spoil the gentle stops to come.
_FIRM, _LOOSE = 1e-3, 3e-5
_USUAL = np.where([name in SHAPE for name in RANGES], _FIRM, _LOOSE * (_LOW == _HIGH))
_USUAL[1] = 3e-4  # without backlash, the response hardly tells how the mass is shared


@dataclass(frozen=True, eq=False)
class Fitted:
    """The best `point` of a `twin`, and its `term`. Given a recording's rows, it gives them as the twin sees them."""

    twin: Twin
    point: np.ndarray
    term: Train
    inner: Tensor | None
    _seen: WeakKeyDictionary[Rows, Rows] = field(default_factory=WeakKeyDictionary)

    def __call__(self, rows: Rows) -> Rows:
        if rows not in self._seen:
            self._seen[rows] = self.twin.observed(self.point, self.term, self.inner, rows)
        return self._seen[rows]

    def within(self, design: Design) -> Design:
        """The `design` with this train, which takes the place of its backlash and of the shape of its friction."""
        blocks = (block for block in design.blocks if not isinstance(block.term, Backlash | Train))
        plain = (plain_friction(block) if isinstance(block.term, Friction) else block for block in blocks)
        return design.with_blocks(*plain, replace(Block.of(self.term), answers=True, observed=self))


def fit_train(
    pool: Pool, rows: Sequence[Rows], length: float, before: Fitted | None = None, most: float = np.inf
) -> Fitted | None:
    """The train that fits `rows` best; None if the rigid fit `pool` is too far off to start from.

    Ringing makes the misses full of local minima, so differential evolution finds the starts.

    Args:
        before: an earlier fit. It is a further start, and settles where the sensor is.
        most: the `force_left` by the best start, above which the search gives up. One that may do so is brief.
    """
    twin = Twin(pool, rows)
    if min(twin.mass, twin.sliding) <= 0 or not (rough := Misses(twin, rows[-1:], _ROUGH)).suffice:
        return None

    def fitted(point: np.ndarray) -> Fitted:
        inner = twin.inner_loop(point, rows)
        return Fitted(twin, point, twin.term(point, length, inner), inner)

    brief = most < np.inf
    kinds, finalists = (_FIRST_STARTS, 1) if brief else (_STARTS, 2)
    if before:
        kinds = [kind for kind in kinds if before.point[0] in kind["sensor"]]
    ranges = [kind | {"presliding": presliding} for kind, presliding in product(kinds, _PRESLIDING)]
    starts = _ranked(rough, side_by_side(partial(_evolved, rough), ranges, count()), 12)
    if brief and force_left(fitted(starts[0]).within(pool.design), rows) > most:
        return None
    # The rough misses may prefer the wrong sensor.
    rival = before.point if before else next(start for start in starts if start[0] != starts[0, 0])
    return fitted(_ranked(Misses(twin, rows, _FINE), [*starts[:finalists], rival], 40)[0])


def force_left(design: Design, rows: Sequence[Rows]) -> float:
    """The norm of what the best fit leaves. It is weighed in the rigid loop, so that designs can be compared."""
    parts = (ForceEquations(design.sees(one).answering(one.impulse), True, 1.0) for one in rows)
    matrix = torch.cat([part.matrix(design) for part in parts], -1)
    return misfit(gram := matrix @ matrix.T, unconstrained(gram)).sqrt().item()


def _evolved(misses: Misses, within: dict[str, Range], seed: int) -> np.ndarray:
    bounds = dict(zip(RANGES, zip(_LOW, _HIGH, strict=True), strict=True))
    return differential_evolution(
        lambda points: abs(misses(points.T)).mean(-1),
        list((bounds | within).values()),
        maxiter=_GENERATIONS,
        popsize=8,
        seed=seed,
        polish=False,
        init="sobol",
        updating="deferred",
        vectorized=True,
    ).x


def _ranked(misses: Misses, starts: Sequence[np.ndarray], rounds: int) -> np.ndarray:
    """The minima that the `starts` lead to, the lowest first."""
    points = np.array(side_by_side(partial(_descended, misses, rounds), starts))
    return points[abs(misses(points)).mean(-1).argsort()]


def _descended(misses: Misses, rounds: int, start: np.ndarray) -> np.ndarray:
    """The nearest minimum with the same sensor. A move whose blows come out quite wrong counts little."""
    least, middle, most, step, usual = (part[1:] for part in (_LEAST, (_LOW + _HIGH) / 2, _MOST, _STEP, _USUAL))
    scales = misses.scales(start)
    firmness = np.sqrt(usual * len(scales))

    def left(points: np.ndarray) -> np.ndarray:
        whole = np.insert(points, 0, start[0], 1)
        return np.hstack([misses(whole) / scales, firmness * (points - middle) / step])

    def slopes(point: np.ndarray) -> np.ndarray:
        probes = step / np.where(point + step / 5 > most, -5, 5)  # wide, since friction makes the misses rough
        found = left(np.vstack([point, point + np.diag(probes)]))
        return (found[1:] - found[0]).T / probes

    options = {"ftol": 1e-3, "x_scale": step, "loss": "soft_l1", "max_nfev": rounds}
    found = least_squares(lambda point: left(point[None])[0], start[1:], slopes, (least, most), **options)
    return np.append(start[0], found.x)
