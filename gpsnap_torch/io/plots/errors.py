"""The size of the error over trials and over position: the 2-norm ‖e‖ or, given `units`, the RMS error."""

import numpy as np
import torch
from matplotlib.axes import Axes
from torch import Tensor

from gpsnap_torch.campaign.campaign import Campaign
from gpsnap_torch.campaign.definition.records import visits
from gpsnap_torch.io.plots.dressing import STYLES, count_along, host, index_of, label, legend_above
from gpsnap_torch.merit.units import Units
from gpsnap_torch.schedule.schedule import Schedule
from gpsnap_torch.simulation.comparison import Comparison
from gpsnap_torch.tensors import ArrayLike, as_tensor


def plot_convergence(ax: Axes, campaign: Campaign, axis: str | None = None, *, units: Units | None = None) -> None:
    """The measured error of every trial, of one axis or weighted over all; a line joins those at one position."""
    results, config, k = campaign.results, campaign.config, index_of(axis, campaign.basis.axes)
    touring = campaign.definition.touring
    for visit in [results] if touring else visits(results):
        errors = [result.error[result.run_in :] for result in visit]
        norms = [campaign.definition.problem.norm(error) if axis is None else error[:, k].norm() for error in errors]
        sizes = [_size(norm, len(error), units) for norm, error in zip(norms, errors, strict=True)]
        ax.semilogy([result.number for result in visit], sizes, "o-", color="C0", markersize=4)
    if config.learning.method == "adaptive" and axis is None and not touring:
        best = campaign.schedule().tracking_error(torch.stack([result.position for result in results]))[1]
        sizes = list(_size(best, len(results[0].error), units))
        ax.plot(np.arange(len(best)) + 1, sizes, "_", color="black", label="predicted best there, without noise")
        ax.lines[0].set_label("measured")
        legend_above(ax)
    count_along(ax.xaxis, "trial")
    _label_error(ax, "measured ", axis, units)


def plot_errors(ax: Axes, comparison: Comparison, axis: str | None = None, *, units: Units | None = None) -> None:
    """The error of one axis, or weighted over all, along the first variable; at the worst of any other variables."""
    k = None if axis is None else index_of(axis, comparison.axes)
    for kind, errors in comparison.errors.items():
        norms = comparison.norm(kind) if k is None else errors[..., k].norm(dim=-1)
        samples = np.array([len(reference) for reference in comparison.references] or errors.shape[-2])
        _worst_along(ax, comparison.positions, _size(norms, samples, units), kind)
    _label_error(ax, "simulated " * bool(units), axis, units)
    _label_position(ax, comparison.variables[0], units)


def plot_predicted_error(ax: Axes, schedule: Schedule, positions: ArrayLike, *, units: Units | None = None) -> None:
    """As `plot_errors`, but the error that the trials predict at `positions` `(points, d)`."""
    rho = as_tensor(positions, "positions", schedule.bounds).reshape(-1, len(schedule.variables))
    samples = len(schedule.drive.move(None).position) if units else 1
    for kind, norms in zip(("scheduled", "best"), schedule.tracking_error(rho), strict=True):
        _worst_along(ax, rho, _size(norms, samples, units), kind)
    _label_error(ax, "predicted ", None, units)
    _label_position(ax, schedule.variables[0], units)


def _size(norms: Tensor, samples: int | np.ndarray, units: Units | None) -> np.ndarray:
    return host(norms) / (samples**0.5 if units else 1.0)


def _label_error(ax: Axes, source: str, axis: str | None, units: Units | None) -> None:
    name = source + ("RMS error" if units else "‖e‖") + (f" of {axis}" if axis else "")
    if units:
        weighted = ", axes weighted" * (axis is None and len(units.axes) > 1)
        label(ax.yaxis, name + weighted, units.axes[axis or next(iter(units.axes))])
    else:
        label(ax.yaxis, name, "")


def _label_position(ax: Axes, variable: str, units: Units | None) -> None:
    label(ax.xaxis, variable, (units or Units.guess([], [variable])).variables[variable])
    legend_above(ax)


def _worst_along(ax: Axes, positions: Tensor, sizes: np.ndarray, kind: str) -> None:
    first = host(positions[:, 0])
    levels, group = np.unique(first, return_inverse=True)
    if len(levels) > 12 and np.ptp(np.diff(levels)) > 0.1 * np.diff(levels).mean():  # scattered: the worst per strip
        levels = np.linspace(first.min(), first.max(), 12)
        group = abs(first[:, None] - levels).argmin(1)
    worst = np.full(len(levels), np.nan)
    np.fmax.at(worst, group, sizes)
    seen = np.isfinite(worst)
    ax.semilogy(
        levels[seen],
        worst[seen],
        marker="o" if seen.sum() <= 12 else "",
        markersize=4,
        label=kind,
        **STYLES.get(kind, {}),
    )
