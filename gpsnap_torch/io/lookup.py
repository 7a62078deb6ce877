"""The schedule as a table for multilinear interpolation."""

import math
from dataclasses import dataclass
from os import PathLike

import numpy as np
import torch
from torch import Tensor

from gpsnap_torch.errors import InputError
from gpsnap_torch.gp.designs import Box, covering
from gpsnap_torch.io.writers import checked_suffix, write_csv, write_json, write_mat
from gpsnap_torch.limits import MAX_TABLE_POINTS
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


def write_table(path: str | PathLike[str], schedule: Schedule, tolerance: float = DEFAULT_TOLERANCE) -> Table:
    """Write a lookup table as .csv, .json or .mat, and return it.

    Args:
        tolerance: the largest interpolation error, as a fraction of how much each parameter varies over the range.
    """
    suffix = checked_suffix(path, [".csv", ".json", ".mat"])
    table = tabulate(schedule, tolerance)
    if suffix == ".csv":
        rows = np.column_stack([_nodes(table.grid), table.values.reshape(-1, len(schedule.names))])
        write_csv(path, [*schedule.variables, *schedule.names], rows)
    else:
        content = {"variables": list(schedule.variables), "names": list(schedule.names), "tolerance": tolerance}
        (write_json if suffix == ".json" else write_mat)(path, content | vars(table))
    return table


def tabulate(schedule: Schedule, tolerance: float) -> Table:
    """The errors of interpolating along each variable add up, so each variable gets an equal share."""
    if not 0 < tolerance < 1:
        raise InputError(f"tolerance: expected a fraction between 0 and 1, got {tolerance!r}.")
    box = Box(torch.stack(schedule.positions.aminmax(dim=0), -1))
    variables = len(box.low)

    def mean(x: Tensor) -> Tensor:
        return schedule.predict(box.from_unit(x)).mean

    probes = covering(box.low, 1025 if variables == 1 else 49, 4096)
    exact = mean(probes)
    allowed = tolerance * (exact.amax(0) - exact.amin(0)) + 1e-9 * exact.abs().amax(0) + 1e-300

    def excess(variable: int, cells: int) -> float:
        """The error along one variable over its share: at the probes, and at the middle of their cells."""
        left, right = probes.clone(), probes.clone()
        left[:, variable] = (probes[:, variable] * cells).floor().clamp_max(cells - 1) / cells
        right[:, variable] = left[:, variable] + 1 / cells
        ends, fraction = (mean(left), mean(right)), (probes - left)[:, variable, None] * cells
        misses = torch.cat([exact - torch.lerp(*ends, fraction), mean((left + right) / 2) - torch.lerp(*ends, 0.5)])
        return (misses.abs() / allowed).max().item() * variables / _MARGIN

    counts = [2 if varies else 1 for varies in (box.high > box.low).tolist()]
    for variable in range(variables):
        while counts[variable] > 1 and (ratio := excess(variable, counts[variable] - 1)) > 1:
            counts[variable] = math.ceil((counts[variable] - 1) * min(1.02 * ratio**0.5, 8)) + 1
            if math.prod(counts) > MAX_TABLE_POINTS:
                raise InputError(
                    f"a tolerance of {tolerance:g} takes a table of over {MAX_TABLE_POINTS:,} points; allow more."
                )
    grid = [np.linspace(low, high, count) for (low, high), count in zip(box.bounds.tolist(), counts, strict=True)]
    values = schedule.predict(_nodes(grid)).mean.cpu().numpy()
    return Table(grid, values.reshape(*counts, -1), allowed.cpu().numpy())


def _nodes(grid: list[np.ndarray]) -> np.ndarray:
    """`(points, d)`, with the last variable changing fastest."""
    return np.stack(np.meshgrid(*grid, indexing="ij"), -1).reshape(-1, len(grid))
