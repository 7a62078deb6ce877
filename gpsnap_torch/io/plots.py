"""Figures. Each function draws on the Matplotlib `Axes` that it is given."""

from collections.abc import Mapping

import numpy as np
import torch
from matplotlib.axes import Axes
from matplotlib.ticker import MaxNLocator
from torch import Tensor

from gpsnap_torch.campaign.campaign import Campaign
from gpsnap_torch.definition.records import visits
from gpsnap_torch.errors import InputError, suggest
from gpsnap_torch.schedule.schedule import Schedule
from gpsnap_torch.simulation.comparison import Comparison
from gpsnap_torch.systems import StateSpace
from gpsnap_torch.tensors import ArrayLike, as_tensor

__all__ = [
    "plot_bode",
    "plot_convergence",
    "plot_errors",
    "plot_leave_one_out",
    "plot_map",
    "plot_predicted_error",
    "plot_schedule",
    "plot_traces",
]

_UNITS = {"velocity": "N·s/m", "acceleration": "kg", "jerk": "kg·s", "snap": "kg·s²", "coulomb": "N", "offset": "N"}
_MOST_NUMBERED = 30  # further labels would only cover each other
_STYLES: dict[str, dict] = {
    "scheduled": {"color": "C0", "zorder": 3},
    "fixed": {"color": "C1"},
    "fixed snap": {"color": "C3", "linestyle": "--"},
    "acceleration only": {"color": "C2"},
    "diagonal": {"color": "C4"},
    "best": {"color": "black", "linestyle": ":", "zorder": 4},
}


def plot_schedule(ax: Axes, schedule: Schedule, parameter: str = "snap", variable: str | None = None) -> None:
    """A parameter with ±2σ along one variable, the others at mid-range. With one variable, also the visits in order."""
    k, v = _index(parameter, schedule.names), _index(variable, schedule.variables)
    rho = _line(schedule, v)
    prediction = schedule.predict(rho)
    x, mean, std = _host(rho[:, v]), _host(prediction.mean[:, k]), _host(prediction.std[:, k])
    ax.plot(x, mean, label="mean")
    ax.fill_between(x, mean - 2 * std, mean + 2 * std, alpha=0.25, linewidth=0, label="±2σ")
    if len(schedule.variables) == 1:
        _number(ax, _host(schedule.positions[:, 0]), _host(schedule.values[:, k]), "C3")
    ax.set(xlabel=_literal(schedule.variables[v]), ylabel=_with_unit(schedule.names[k]))
    ax.margins(y=0.1)
    ax.ticklabel_format(axis="y", scilimits=(-3, 4), useOffset=False)
    ax.legend()


def plot_map(ax: Axes, schedule: Schedule, parameter: str = "snap", *, std: bool = False) -> None:
    """A parameter's mean, or its σ with the visits in order, over the first two variables."""
    if len(schedule.variables) < 2:
        raise InputError("a map needs two scheduling variables; use plot_schedule for one.")
    k = _index(parameter, schedule.names)
    rho = _line(schedule, 0, 41).repeat(41, 1, 1)
    rho[..., 1] = _line(schedule, 1, 41)[:, 1, None]
    prediction = schedule.predict(rho)
    values = _host((prediction.std if std else prediction.mean)[..., k])
    mesh = ax.contourf(_host(rho[..., 0]), _host(rho[..., 1]), values, 12, cmap="Oranges" if std else "viridis")
    ax.figure.colorbar(mesh, ax=ax, pad=0.1).formatter.set_powerlimits((-3, 4))  # type: ignore[attr-defined]
    if std:
        _number(ax, _host(schedule.positions[:, 0]), _host(schedule.positions[:, 1]), "black")
    ax.set(xlabel=_literal(schedule.variables[0]), ylabel=_literal(schedule.variables[1]))
    ax.set_title("σ of " * std + _with_unit(schedule.names[k]), pad=14)


def plot_convergence(ax: Axes, campaign: Campaign) -> None:
    """The measured ‖e‖ of every trial; a line joins those at one position."""
    for visit in visits(campaign.results):
        norms = [campaign.definition.problem.norm(result.error).item() for result in visit]
        ax.semilogy([result.number for result in visit], norms, "o-", color="C0", markersize=4)
    if campaign.config.learning.method == "adaptive":
        positions = torch.stack([result.position for result in campaign.results])
        best = _host(campaign.schedule().tracking_error(positions)[1])
        ax.plot(np.arange(len(best)) + 1, best, "_", color="black", label="estimated best there, without noise")
        _legend_above(ax)
    ax.xaxis.set_major_locator(MaxNLocator(integer=True, min_n_ticks=1))
    ax.set(xlabel="trial", ylabel="measured ‖e‖")


def plot_errors(ax: Axes, comparison: Comparison, axis: str | None = None) -> None:
    """‖e‖ of one axis, or weighted over all, along the first variable; at the worst of any other variables."""
    k = None if axis is None else _index(axis, comparison.axes)
    for kind, errors in comparison.errors.items():
        norms = comparison.norm(kind) if k is None else errors[..., k].norm(dim=-1)
        _worst_along(ax, comparison.positions, norms, kind)
    ax.set(xlabel=_literal(comparison.variables[0]), ylabel="‖e‖" if axis is None else f"‖e‖ of {_literal(axis)}")
    _legend_above(ax)


def plot_predicted_error(ax: Axes, schedule: Schedule, positions: ArrayLike) -> None:
    """As `plot_errors`, but the ‖e‖ that the trials predict at `positions` `(points, d)`."""
    rho = as_tensor(positions, "positions", schedule.bounds).reshape(-1, len(schedule.variables))
    for kind, norms in zip(("scheduled", "best"), schedule.tracking_error(rho), strict=True):
        _worst_along(ax, rho, norms, kind)
    ax.set(xlabel=_literal(schedule.variables[0]), ylabel="predicted ‖e‖")
    ax.legend()


def plot_leave_one_out(ax: Axes, schedule: Schedule) -> None:
    """How far each position's parameters lie from what the other positions predict, in σ."""
    miss, std = schedule.leave_one_out()
    ax.axhspan(-2, 2, color="C0", alpha=0.15, linewidth=0)
    ax.plot(np.arange(len(miss)) + 1, _host(miss / std), "o", markersize=4, label=list(map(_literal, schedule.names)))
    ax.xaxis.set_major_locator(MaxNLocator(integer=True, min_n_ticks=1))
    ax.set(xlabel="position, in order of visit", ylabel="leave-one-out miss (σ)")
    if len(schedule.names) <= 6:
        ax.legend()


def plot_traces(ax: Axes, time: ArrayLike, traces: Mapping[str, ArrayLike]) -> None:
    """Errors `(samples,)` over `time`, by name."""
    for name, trace in traces.items():
        ax.plot(_host(time), _host(trace), linewidth=1, label=_literal(name), **_STYLES.get(name, {}))
    ax.set(xlabel="time (s)", ylabel="error")
    ax.ticklabel_format(axis="y", scilimits=(-2, 3))
    _legend_above(ax)


def plot_bode(
    ax: Axes,
    systems: Mapping[str, StateSpace],
    frequencies: ArrayLike,
    *,
    entry: tuple[int, int] = (0, 0),
    phase: bool = False,
) -> None:
    """The magnitude or the phase of one `entry` (output, input) of unbatched systems, at `frequencies` in Hz."""
    for name, system in systems.items():
        response = system.frequency_response(frequencies)[:, entry[0], entry[1]].detach().cpu().numpy()
        angle = np.unwrap(np.angle(response * 1j)) - np.pi / 2  # starts between −270° and 90°
        values = np.degrees(angle) if phase else 20 * np.log10(abs(response) + 1e-300)
        ax.semilogx(_host(frequencies), values, linewidth=1.2, label=_literal(name))
    ax.set(xlabel="frequency (Hz)", ylabel="phase (°)" if phase else "magnitude (dB)")
    ax.legend()


def _worst_along(ax: Axes, positions: Tensor, norms: Tensor, kind: str) -> None:
    first = _host(positions[:, 0])
    levels, group = np.unique(first, return_inverse=True)
    if len(levels) > 20 and positions.shape[1] > 1:  # scattered points: take the worst of each strip
        levels = np.linspace(first.min(), first.max(), 13)
        group = abs(first[:, None] - levels).argmin(1)
    worst = np.full(len(levels), np.nan)
    np.fmax.at(worst, group, _host(norms))
    ax.semilogy(levels, worst, marker="o" if len(levels) < 12 else "", label=kind, **_STYLES[kind])


def _legend_above(ax: Axes) -> None:
    ax.legend(loc="lower right", bbox_to_anchor=(1, 1), ncols=3, frameon=False, borderaxespad=0)


def _number(ax: Axes, x: np.ndarray, y: np.ndarray, color: str) -> None:
    ax.plot(x, y, "+", color=color, label="learned, in order", clip_on=False)
    for order, point in enumerate(zip(x[:_MOST_NUMBERED], y[:_MOST_NUMBERED], strict=True), 1):
        ax.annotate(str(order), point, xytext=(3, 3), textcoords="offset points", fontsize=7, color=color)


def _line(schedule: Schedule, variable: int, points: int = 241) -> Tensor:
    rho, (low, high) = schedule.bounds.mean(-1).repeat(points, 1), schedule.bounds[variable]
    rho[:, variable] = torch.lerp(low, high, rho.new_tensor(np.linspace(0, 1, points)))
    return rho


def _index(name: str | None, choices: tuple[str, ...]) -> int:
    if name is not None and name not in choices:
        raise InputError(f"cannot plot {name!r}; {suggest(name, choices)}")
    return 0 if name is None else choices.index(name)


def _with_unit(name: str) -> str:
    return f"{name} ({_UNITS[name]})" if name in _UNITS else _literal(name)


def _literal(text: str) -> str:
    """Text that Matplotlib neither typesets as a formula nor hides from a legend, and that SVG can hold."""
    printable = "".join(mark if mark.isprintable() else " " for mark in text)
    return " " * printable.startswith("_") + printable.replace("$", r"\$")


def _host(values: ArrayLike) -> np.ndarray:
    return values.detach().cpu().numpy() if isinstance(values, Tensor) else np.asarray(values)
