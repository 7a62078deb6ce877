"""Multilinear interpolation on an even grid, and the values that make it fit a function best."""

import itertools
import math
from collections.abc import Callable, Sequence

import numpy as np
from scipy import sparse
from scipy.sparse.linalg import splu
from scipy.stats import qmc

from gpsnap_torch.schedule.schedule import Schedule

Levels = Sequence[np.ndarray]


def trained_range(schedule: Schedule) -> np.ndarray:
    """`(d, 2)`. A tour stops a rounding error short of the bounds, which is not worth showing."""
    positions, bounds = schedule.positions.detach().cpu().numpy(), schedule.bounds.cpu().numpy()
    ends = np.column_stack([positions.min(0), positions.max(0)])
    return np.where(np.abs(ends - bounds) <= 1e-10 * np.ptp(ends, axis=1, keepdims=True), bounds, ends)


def mean_at(schedule: Schedule, points: np.ndarray) -> np.ndarray:
    """θ `(points, parameters)` on the host."""
    return schedule.predict_mean(np.array(points)).detach().cpu().numpy()


def nodes(grid: Levels) -> np.ndarray:
    """`(points, d)`, with the last variable changing fastest."""
    return np.stack(np.meshgrid(*grid, indexing="ij"), -1).reshape(-1, len(grid))


def scattered(bounds: np.ndarray, least: float) -> np.ndarray:
    """At `least` so many points `(points, d)` that fill `bounds` `(d, 2)` evenly, in step with no period."""
    unit = qmc.Sobol(len(bounds), rng=0).random_base2(math.ceil(math.log2(least)))
    return bounds[:, 0] + unit * np.ptp(bounds, axis=1)


def weights(grid: Levels, points: np.ndarray, period: float | None = None) -> sparse.csr_array:
    """W `(points, nodes)`, such that W @ values interpolates. The grid's edges hold, unless it has a `period`."""
    sides = []
    for levels, x in zip(grid, points.T, strict=True):
        count = len(levels)
        place = x / period % 1 * count if period else np.interp(x, levels, np.arange(count))
        cell = place.astype(int)
        sides.append([(cell % count, 1 - (place - cell)), ((cell + 1) % count, place - cell)][: 1 + (count > 1)])
    shape, corners = [len(levels) for levels in grid], list(itertools.product(*sides))
    columns = [np.ravel_multi_index([index for index, _ in corner], shape) for corner in corners]
    shares = [np.prod([share for _, share in corner], axis=0) for corner in corners]
    rows = np.tile(np.arange(len(points)), len(corners))
    return sparse.csr_array((np.concatenate(shares), (rows, np.concatenate(columns))), (len(points), math.prod(shape)))


def interpolator(grid: Levels, values: np.ndarray, period: float | None = None) -> Callable[[np.ndarray], np.ndarray]:
    """From positions `(..., d)` to `(..., columns)`, for `values` `(nodes, columns)` or shaped as the grid."""
    rows = values.reshape(math.prod(map(len, grid)), -1)
    return lambda rho: (weights(grid, rho.reshape(-1, len(grid)), period) @ rows).reshape(*rho.shape[:-1], -1)


def best_values(grid: Levels, points: np.ndarray, targets: np.ndarray, period: float | None = None) -> np.ndarray:
    """Least squares, `(nodes, columns)`. Unlike samples, these values do not alias what the grid cannot follow."""
    design, mean = weights(grid, points, period), targets.mean(0)
    gram = design.T @ design
    ridge = 1e-6 * gram.diagonal().mean() * sparse.eye_array(gram.shape[0])  # for nodes with no point near them
    return mean + splu(sparse.csc_array(gram + ridge)).solve(design.T @ (targets - mean))
