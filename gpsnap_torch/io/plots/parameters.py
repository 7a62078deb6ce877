"""A schedule's parameters over position. `units` states those that the names do not tell."""

import numpy as np
import torch
from matplotlib.axes import Axes
from torch import Tensor

from gpsnap_torch.errors import InputError
from gpsnap_torch.io.labels import parameter_units, units_of, was_visited
from gpsnap_torch.io.plots.dressing import count_along, host, index_of, label, legend_above, literal, number_points
from gpsnap_torch.merit.units import Units
from gpsnap_torch.schedule.schedule import Schedule


def plot_schedule(
    ax: Axes, schedule: Schedule, parameter: str = "snap", variable: str | None = None, *, units: Units | None = None
) -> None:
    """A parameter with ±2σ along one variable, the others at mid-range. With one variable, also the visits in order."""
    k, v = index_of(parameter, schedule.names), index_of(variable, schedule.variables)
    rho, units = line_along(schedule, v), units_of(schedule, units)
    prediction = schedule.predict(rho)
    x, mean, std = host(rho[:, v]), host(prediction.mean[:, k]), host(prediction.std[:, k])
    ax.plot(x, mean, label="mean")
    ax.fill_between(x, mean - 2 * std, mean + 2 * std, alpha=0.25, linewidth=0, label="±2σ")
    ax.margins(y=0.1)
    if len(schedule.variables) == 1 and was_visited(schedule):
        number_points(ax, host(schedule.positions[:, 0]), host(schedule.values[:, k]), "C3")
    label(ax.xaxis, schedule.variables[v], units.variables[schedule.variables[v]])
    label(ax.yaxis, schedule.names[k], parameter_units(schedule, units)[schedule.names[k]])
    legend_above(ax)


def plot_map(
    ax: Axes, schedule: Schedule, parameter: str = "snap", *, std: bool = False, units: Units | None = None
) -> None:
    """A parameter's mean, or its σ with the visits in order, over the first two variables."""
    if len(schedule.variables) < 2:
        raise InputError("a map needs two scheduling variables; use plot_schedule for one.")
    k, units = index_of(parameter, schedule.names), units_of(schedule, units)
    rho = line_along(schedule, 0, 41).repeat(41, 1, 1)
    rho[..., 1] = line_along(schedule, 1, 41)[:, 1, None]
    prediction = schedule.predict(rho)
    values = host((prediction.std if std else prediction.mean)[..., k])
    colours = {"cmap": "Oranges", "alpha": 0.7} if std else {"cmap": "viridis"}
    bar = ax.figure.colorbar(
        ax.contourf(host(rho[..., 0]), host(rho[..., 1]), values, 12, **colours), ax=ax, fraction=0.2
    )
    label(bar.ax.yaxis, "σ of " * std + schedule.names[k], parameter_units(schedule, units)[schedule.names[k]])
    ax.set_title(bar.ax.get_ylabel(), fontsize="medium")
    bar.set_label("")
    if std and was_visited(schedule):
        number_points(ax, host(schedule.positions[:, 0]), host(schedule.positions[:, 1]), "black")
    for axis, name in zip((ax.xaxis, ax.yaxis), schedule.variables, strict=False):
        label(axis, name, units.variables[name])


def plot_leave_one_out(ax: Axes, schedule: Schedule) -> None:
    """How far each position's parameters lie from what the other positions predict, in σ."""
    miss, std = schedule.leave_one_out()
    ax.axhspan(-2, 2, color="C0", alpha=0.15, linewidth=0)
    ax.plot(np.arange(len(miss)) + 1, host(miss / std), "o", markersize=4, label=list(map(literal, schedule.names)))
    count_along(ax.xaxis, "position, in order of visit")
    ax.set_ylabel("leave-one-out miss (σ)")
    if len(schedule.names) <= 6:
        legend_above(ax)


def line_along(schedule: Schedule, variable: int, points: int = 241) -> Tensor:
    """Positions `(points, d)` over the range of one variable, with the others at mid-range."""
    rho, (low, high) = schedule.bounds.mean(-1).repeat(points, 1), schedule.bounds[variable]
    rho[:, variable] = torch.lerp(low, high, rho.new_tensor(np.linspace(0, 1, points)))
    return rho
