"""From recordings to θ(ρ), cogging and friction, with the error to expect of them."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from gpsnap_torch.errors import InputError
from gpsnap_torch.learning.recordings.axis import AxisModel
from gpsnap_torch.learning.recordings.design import HIGHEST_ORDER, Scope
from gpsnap_torch.learning.recordings.equations import places_of
from gpsnap_torch.learning.recordings.motion import Motion
from gpsnap_torch.learning.recordings.recording import Recording
from gpsnap_torch.terms.forces import AxisForces
from gpsnap_torch.terms.surface import Features

_NODES = (17, 48)  # at most, over one variable and over several
_FEWEST_SAMPLES = 64


@dataclass(frozen=True, eq=False)
class Estimate:
    """What the recordings say.

    Attributes:
        nodes: positions that stand for everywhere that was recorded, `(nodes, d)`.
        values: θ there, `(nodes, parameters)`.
        covariance: of those, `(nodes, parameters, parameters)`.
        metric: R, such that a step Δθ changes the errors by ‖R Δθ‖ times their noise.
        forces: cogging and friction, for each axis, as are the next two.
        gains: the best constant value of each term, and of "coulomb" and "offset". Cross terms have their full names.
        unlearned: "cogging" and "friction", where the axis shows them and they were not asked for.
        held_out: by stage, the error `(samples, axes)` to expect in the last recording, each stretch of it from a
            fit to the others. If the controller is unknown, it is the unexplained force.
        scored: the samples of that recording that count, `(samples,)`.
        removable: the fraction of the last stage's error that more data of the same kind would remove.
    """

    nodes: np.ndarray
    values: np.ndarray
    covariance: np.ndarray
    metric: np.ndarray
    forces: tuple[AxisForces, ...]
    gains: list[dict[str, float]]
    unlearned: list[list[str]]
    held_out: dict[str, np.ndarray]
    scored: np.ndarray
    removable: float

    @property
    def stages(self) -> dict[str, list[float]]:
        """The RMS of `held_out`, for each axis."""
        return {name: np.sqrt(np.mean(trace[self.scored] ** 2, 0)).tolist() for name, trace in self.held_out.items()}


def estimate(recordings: Sequence[Recording], scope: Scope) -> Estimate:
    """Fit all `recordings` together, each weighted by how well it turns out to fit. Each axis is fitted on its own."""
    if min(len(recording.force) for recording in recordings) < _FEWEST_SAMPLES:
        raise InputError(f"a recording needs at least {_FEWEST_SAMPLES} samples; record for longer.")
    motions = [Motion(recording) for recording in recordings]
    places = [places_of(motion, scope.along) for motion in motions]
    features = _features(places, scope)
    nodes, count = _nodes(places, features.bounds), len(scope.basis.columns)
    phi = features(nodes)
    values, covariance = np.zeros((len(nodes), count)), np.zeros((len(nodes), count, count))
    metric, forces, gains, unlearned, traces, removable = np.eye(count), [], [], [], [], []
    scored = np.ones(len(places[-1]), bool)
    for axis in range(len(scope.along)):
        model = AxisModel(motions, places, features, scope, axis)
        fit, own, last = model.fit, model.columns, model.fit.parts[-1]
        if last.usable.sum() * last.motion.block < _FEWEST_SAMPLES / 4:
            raise InputError(
                "too little of the last recording is usable beside the loop's settling; record for longer."
            )
        values[:, own] = phi @ model.weights[: len(own)].T
        reading = phi[:, None, fit.feature] * (fit.term == np.arange(len(own))[:, None])
        covariance[np.ix_(range(len(nodes)), own, own)] = reading @ fit.posterior.covariance @ reading.swapaxes(1, 2)
        means = np.flatnonzero(fit.feature == 0)[: len(own)]
        metric[np.ix_(own, own)] = _root(fit.gram[np.ix_(means, means)])
        forces.append(model.forces)
        gains.append(model.constant_gains())
        unlearned.append(model.unlearned)
        residuals = {name: fit.held_out(columns) for name, columns in model.stages().items()}
        traces.append({name: last.as_error(residual) for name, residual in residuals.items()})
        scored &= last.usable.repeat(last.motion.block)[: len(scored)] > 0.5
        # The fit's own residual is too small by as much as that of data left out is too large.
        ratio = np.sum(fit.left() ** 2) / max(np.sum(residuals["with scheduling"] ** 2), 1e-300)
        removable.append(1 - np.sqrt((1 + min(ratio, 1)) / 2))
    absent = {"with friction": not any(f.friction for f in forces), "with cogging": not any(f.cogging for f in forces)}
    held_out = {name: np.column_stack([t[name] for t in traces]) for name in traces[0] if not absent.get(name)}
    return Estimate(
        nodes, values, covariance, metric, tuple(forces), gains, unlearned, held_out, scored, float(max(removable))
    )


def _features(places: Sequence[np.ndarray], scope: Scope) -> Features:
    """Over the positions that were visited. A variable that was set to n values gets degrees below n."""
    ends = np.vstack([end for rho in places for end in (rho.min(0), rho.max(0))])
    order = HIGHEST_ORDER
    most = [order if k in scope.along else len(np.unique(levels)) - 1 for k, levels in enumerate(ends.T)]
    varying = sum(highest > 0 for highest in most)
    bounds = np.column_stack([ends.min(0), ends.max(0)])
    return Features.up_to(bounds, most, order if varying < 3 else 7 if varying == 3 else 3)


def _nodes(places: Sequence[np.ndarray], bounds: np.ndarray) -> np.ndarray:
    """Visited positions, each the most remote from those before, and closer together towards the ends."""
    span = np.ptp(bounds, axis=1)
    visited = np.vstack(
        [rho[[*rho.argmin(0), *rho.argmax(0), *range(0, len(rho), 1 + len(rho) // 1000)]] for rho in places]
    )
    warped = np.arccos(1 - 2 * (visited - bounds[:, 0]) / np.where(span > 0, span, 1))
    chosen = list(dict.fromkeys([*visited.argmin(0), *visited.argmax(0)]))
    chosen = [chosen[k] for k in np.sort(np.unique(visited[chosen], axis=0, return_index=True)[1])]
    gaps = np.linalg.norm(warped[:, None] - warped[chosen], axis=-1).min(-1)
    while len(chosen) < _NODES[int(np.count_nonzero(span) > 1)] and gaps.max() > 0.05:
        chosen.append(gaps.argmax())
        gaps = np.minimum(gaps, np.linalg.norm(warped - warped[chosen[-1]], axis=-1))
    return np.unique(visited[chosen], axis=0)


def _root(gram: np.ndarray) -> np.ndarray:
    """An upper triangular R with RᵀR ≈ `gram`, which is invertible even if a column is empty."""
    size = np.sqrt(np.where(gram.diagonal() > 0, gram.diagonal(), 1.0))
    return np.linalg.cholesky(gram / np.outer(size, size) + 1e-6 * np.eye(len(size))).T * size
