"""The schedule as a table for multilinear interpolation."""

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass

import numpy as np
import torch

from gpsnap_torch.errors import InputError
from gpsnap_torch.gp.designs import covering
from gpsnap_torch.io.exports.gains import own_column
from gpsnap_torch.io.exports.grid import mean_at, nodes, scattered, trained_range
from gpsnap_torch.io.labels import drive_of, on_host
from gpsnap_torch.limits import MAX_TABLE_POINTS
from gpsnap_torch.motion.basis import Column
from gpsnap_torch.schedule.schedule import Schedule

DEFAULT_TOLERANCE = 1e-3
_MARGIN = 0.8  # for the worst point lying between those that are probed


@dataclass(frozen=True, eq=False)
class Table:
    """θ on an even grid over the trained range.

    Attributes:
        grid: the levels of each variable.
        values: `(levels of the first variable, ..., parameters)`.
        max_error: how far interpolation may be from the schedule's mean, `(parameters,)`.
    """

    grid: list[np.ndarray]
    values: np.ndarray
    max_error: np.ndarray

    def in_units(self, variables: Sequence[float], parameters: Sequence[float]) -> "Table":
        """The same in units of these sizes."""
        grid = [levels / size for levels, size in zip(self.grid, variables, strict=True)]
        return Table(grid, self.values / parameters, self.max_error / np.abs(parameters))


def force_columns(schedule: Schedule) -> list[Column]:
    """Of each axis that has them: the cogging at standstill, and the friction that goes with the velocity's sign."""
    drive = drive_of(schedule)
    return [
        own_column(drive.basis, name, term, axis)
        for name, term in [("cogging", "offset"), ("friction", "coulomb")]
        if drive
        for axis, forces in enumerate(drive.forces)
        if getattr(forces, name)
    ]


def tabulate(schedule: Schedule, tolerance: float, beside: Sequence[Column] = ()) -> Table:
    """θ, and `beside` it any of the `force_columns`."""
    if not 0 < tolerance < 1:
        raise InputError(f"tolerance: expected a fraction between 0 and 1, got {tolerance!r}.")
    bounds = trained_range(schedule)

    def row(rho: np.ndarray) -> np.ndarray:
        forces, points = [(c.term, on_host(schedule.drive.forces[c.input])) for c in beside], torch.from_numpy(rho)
        more = [f.at_standstill(points) if term == "offset" else f.gain(term, points) for term, f in forces]
        return np.column_stack([mean_at(schedule, rho), *more])

    probes = covering(torch.from_numpy(bounds[:, 0]), 1025 if len(bounds) == 1 else 49, 4096).numpy()
    if beside:  # an even grid could fall in step with a wave
        probes = np.vstack([probes, scattered(np.array([[0.0, 1.0]] * len(bounds)), 2048)])
    counts, allowed = _counts(lambda x: row(bounds[:, 0] + x * np.ptp(bounds, axis=1)), probes, bounds, tolerance)
    grid = [np.linspace(low, high, count) for (low, high), count in zip(bounds, counts, strict=True)]
    return Table(grid, row(nodes(grid)).reshape(*counts, -1), allowed)


def _counts(
    row: Callable[[np.ndarray], np.ndarray], probes: np.ndarray, bounds: np.ndarray, tolerance: float
) -> tuple[list[int], np.ndarray]:
    """The levels that each variable needs, and the error then allowed. `row` and `probes` are on the unit cube.

    The errors of interpolating along each variable add up, so each variable gets an equal share.
    """
    exact = row(probes)
    allowed = tolerance * np.ptp(exact, axis=0) + 1e-9 * np.abs(exact).max(0)

    def excess(variable: int, cells: int) -> float:
        """The error along one variable over its share: at the probes, and at the middle of their cells."""
        left, right = probes.copy(), probes.copy()
        left[:, variable] = np.minimum(np.floor(probes[:, variable] * cells), cells - 1) / cells
        right[:, variable] = left[:, variable] + 1 / cells
        start, fraction = row(left), (probes - left)[:, variable, None] * cells
        rise = row(right) - start
        misses = np.vstack([exact - start - fraction * rise, row((left + right) / 2) - start - rise / 2])
        return (np.abs(misses) / allowed.clip(1e-300)).max() * len(bounds) / _MARGIN

    counts = [2 if high > low else 1 for low, high in bounds]
    for variable in range(len(bounds)):
        while counts[variable] > 1 and (ratio := excess(variable, counts[variable] - 1)) > 1:
            counts[variable] = math.ceil((counts[variable] - 1) * min(1.02 * ratio**0.5, 8)) + 1
            if math.prod(counts) > MAX_TABLE_POINTS:
                raise InputError(
                    f"a tolerance of {tolerance:g} takes a table of over {MAX_TABLE_POINTS:,} points; allow more."
                )
    return counts, allowed
