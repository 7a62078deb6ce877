"""The table that the dynamic form needs, and how far code that uses the tables can be from Python."""

import math

import numpy as np
import torch
from scipy.interpolate import CubicSpline

from gpsnap_torch.gp.designs import Box, covering
from gpsnap_torch.io.exports.grid import interpolator, scattered, trained_range
from gpsnap_torch.io.exports.job import Job
from gpsnap_torch.io.exports.lookup import Table
from gpsnap_torch.io.exports.statements import slope_orders
from gpsnap_torch.io.labels import on_host
from gpsnap_torch.motion import Reference
from gpsnap_torch.motion.reference import DERIVATIVES
from gpsnap_torch.schedule.paths import parameters_along

OTHER_RATES = (4.0, 40.0)  # ranges per s and per s², of a variable that no axis travels along
_MARGIN = 2.0  # for the worst point lying between those that are probed
_ROUNDINGS = 64  # that add up in the worst term


def slopes_of(table: Table, snaps: list[int]) -> tuple[list[tuple[int, ...]], np.ndarray]:
    """The `slope_orders`, and those derivatives of the parameters `snaps` at the nodes, `(nodes, snaps, orders)`."""
    orders = slope_orders(v for v, levels in enumerate(table.grid) if len(levels) > 1 and snaps)
    slopes = np.zeros((math.prod(table.values.shape[:-1]), len(snaps), len(orders)))
    for q, order in enumerate(orders):
        values = table.values[..., snaps]
        for v in set(order):
            values = CubicSpline(table.grid[v], values, axis=v)(table.grid[v], order.count(v))
        slopes[..., q] = values.reshape(-1, len(snaps))
    return orders, slopes


def force_accuracy(job: Job, table: Table, snaps: list[int], single: bool) -> tuple[np.ndarray, np.ndarray] | None:
    """Limits on velocity to snap `(4, axes)`, and the force's largest error `(axes,)` within them; None without a move.

    It adds up the errors of the table, of its slopes and of rounding, each at the limits.
    """
    drive, rehearsal = job.schedule.drive, job.rehearsal
    if rehearsal is None:
        return None
    basis, moves = drive.basis, [rehearsal.move, *([drive.reference.to("cpu")] if drive.reference else [])]
    limits = np.array([[getattr(m, name).abs().amax(0).numpy() for name in DERIVATIVES[1:]] for m in moves]).max(0)
    signals = np.max([basis.signals(move).abs().amax(0).numpy() for move in moves], axis=0)
    if "position" not in basis.custom:
        reach = np.abs([move.position.numpy() for move in rehearsal.placed]).max((0, 1))
        signals = np.maximum(signals, [reach[c.axis] * (c.term == "position") for c in basis.columns])
    rounding = _ROUNDINGS * np.finfo(np.float32 if single else float).eps
    errors = signals * (table.max_error + rounding * np.abs(table.values).reshape(-1, len(signals)).max(0))
    axes = [basis.columns[p].axis for p in snaps]
    first, second = _rate_errors(job, table, snaps, limits)
    errors[snaps] += _MARGIN * (2 * first * limits[2, axes] + second * limits[1, axes])
    total = np.bincount([column.input for column in basis.columns], errors, len(basis.axes))
    for forces in map(on_host, drive.forces):
        path, series = torch.from_numpy(rehearsal.path[0]), forces.coefficients
        sizes = forces.signals(path, rehearsal.placed[0]).abs().amax(1).clamp_min(1).numpy()
        steepness = 1 + np.square(series.features.degrees).sum(1) / _ROUNDINGS  # T(n) has slopes up to n²
        total[forces.axis] += rounding * steepness @ series.weights.abs().numpy() @ sizes
    return limits, total


def _rate_errors(job: Job, table: Table, snaps: list[int], limits: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The largest errors of δ̇ and δ̈, each `(snaps,)`, while the variables change as fast as they may."""
    schedule, bounds = job.schedule, trained_range(job.schedule)
    orders, slopes = slopes_of(table, snaps)
    if not orders:
        return np.zeros(len(snaps)), np.zeros(len(snaps))
    fastest = np.outer(OTHER_RATES, np.ptp(bounds, axis=1))
    for k, forces in enumerate(schedule.drive.forces):
        if forces.variable is not None:
            fastest[:, forces.variable] = limits[:2, k]
    rho = bounds[:, 0] + covering(torch.from_numpy(bounds[:, 0]), 512, 512).numpy() * np.ptp(bounds, axis=1)
    signs = np.sign(scattered(np.array([[-1.0, 1.0]] * fastest.size), len(rho))).reshape(len(rho), 2, -1)
    rate, bend = (signs * fastest).swapaxes(0, 1)
    x, v, a = (schedule.bounds.new_tensor(signal) for signal in (rho, rate, bend))
    _, exact = parameters_along(schedule.predict_mean, Reference(x, v, a, a, a, 1.0), Box(schedule.bounds).span, True)
    assert exact is not None
    first, second = (signal[:, snaps].detach().cpu().numpy() for signal in exact)
    tabled = interpolator(table.grid, slopes)(rho).reshape(len(rho), len(snaps), -1)
    for slope, (u, *other) in zip(np.moveaxis(tabled, -1, 0), orders, strict=True):
        if other:
            second = second - (1 + (u != other[0])) * slope * rate[:, [u]] * rate[:, other]
        else:
            first, second = first - slope * rate[:, [u]], second - slope * bend[:, [u]]
    return np.abs(first).max(0), np.abs(second).max(0)
