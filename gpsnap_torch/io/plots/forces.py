"""Cogging and friction, as a schedule from tours or logs has them. The other variables are at mid-range."""

import numpy as np
import torch
from matplotlib.axes import Axes

from gpsnap_torch.errors import InputError
from gpsnap_torch.io.labels import on_host, units_of
from gpsnap_torch.io.plots.dressing import host, index_of, label, legend_above
from gpsnap_torch.io.plots.parameters import line_along
from gpsnap_torch.merit.units import Units
from gpsnap_torch.motion import Reference
from gpsnap_torch.schedule.schedule import Schedule
from gpsnap_torch.terms.friction import Friction
from gpsnap_torch.terms.train import Train

_MOST_PERIODS = 60  # more would be a blur, so then only the middle of the range is shown
_POINTS = 200


def plot_cogging(ax: Axes, schedule: Schedule, axis: str | None = None, *, units: Units | None = None) -> None:
    """The force that cancels cogging and cables at standstill, over the travel, and its smooth part."""
    k, units = index_of(axis, schedule.drive.basis.axes), units_of(schedule, units)
    forces = on_host(schedule.drive.forces[k]) if schedule.drive.forces else None
    if forces is None or forces.cogging is None or forces.variable is None:
        raise InputError("this schedule has no cogging on that axis; it is learned from tours or logs.")
    path, periods = host(line_along(schedule, forces.variable, 12 * _POINTS)), np.array(forces.cogging.periods)
    x = path[:, forces.variable]  # a view
    if len(periods) and np.ptp(x) > _MOST_PERIODS * periods[0]:
        x[:] = x.mean() + (x - x.mean()) * (_MOST_PERIODS / 3 * periods[0] / np.ptp(x))
    whole = forces.at_standstill(torch.from_numpy(path)).numpy()
    waves = (forces.waves(torch.from_numpy(path)).numpy() * np.exp(2j * np.pi * x[:, None] / periods)).real.sum(1)
    ax.plot(x, whole, linewidth=1, label="whole")
    ax.plot(x, whole - waves, color="black", linewidth=1, linestyle="--", label="smooth part")
    name = schedule.variables[forces.variable]
    label(ax.xaxis, name, units.variables[name])
    label(ax.yaxis, "cogging", units.force(schedule.drive.basis.axes[k]))
    legend_above(ax)


def plot_friction(
    ax: Axes, schedule: Schedule, axis: str | None = None, *, presliding: bool = False, units: Units | None = None
) -> None:
    """Friction over a steady speed, the velocity term included; or over the slow travel after a reversal."""
    drive, units = schedule.drive, units_of(schedule, units)
    k = index_of(axis, drive.basis.axes)
    if not drive.forces or (friction := drive.forces[k].friction) is None:
        raise InputError("this schedule has no friction on that axis; it is learned from tours or logs.")
    trains = drive.forces[k].of_kind(Train)
    lengths = [*friction.lengths, *(max(body.lengths) for train in trains for body in train.parts[1:])]
    centre, far, name = schedule.bounds.mean(-1), 3 * max(lengths), drive.basis.axes[k]
    columns = zip(drive.basis.columns, schedule.predict_mean(centre).tolist(), strict=True)
    own = {column.term: value for column, value in columns if column.input == column.axis == k}
    top = drive.reference.velocity[:, k].abs().max().item() if drive.reference else 0.0
    top = top or 3 * max(friction.speeds, default=0.1)
    sizes = (
        np.geomspace(min(friction.lengths) / 3, far, _POINTS) if presliding else np.geomspace(top / 300, top, _POINTS)
    )
    for sign, direction in [(1, "forward"), (-1, "backward")]:
        # Two samples before the curve bring the contact to full slip: against the direction, or along it.
        x = np.r_[far, 0, sizes] if presliding else np.r_[0, np.full(_POINTS + 1, far)]
        speed = np.r_[0, 0, sizes * (not presliding)]
        along = (torch.from_numpy(sign * signal)[:, None].expand(-1, k + 1) for signal in (x, speed, 0 * x))
        position, velocity, none = along
        move = Reference(position, velocity, none, none, none, 1e30)  # so slow that no rate counts
        force = on_host(drive.forces[k]).only(Friction).force(centre.cpu()[None], move).numpy()
        force += sum(train.slow_friction(move, k).numpy() for train in trains)
        force += sign * (own.get("velocity", 0.0) * speed + own.get("coulomb", 0.0))
        ax.semilogx(sizes, force[2:], label=direction)
    ax.axhline(0, color="0.8", linewidth=0.8, zorder=0)
    motion = units.axes[name]
    label(ax.xaxis, *(("travel since the reversal", motion) if presliding else ("speed", f"{motion}/s")))
    label(ax.yaxis, "friction", units.force(name))
    legend_above(ax)
