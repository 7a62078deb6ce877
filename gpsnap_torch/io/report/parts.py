"""Tables and pictures that any page about a schedule may have."""

import math
from collections.abc import Iterator, Mapping, Sequence
from itertools import pairwise, starmap

import numpy as np
from matplotlib.axes import Axes

from gpsnap_torch.io.labels import parameter_units, units_of, was_visited
from gpsnap_torch.io.plots import plot_cogging, plot_friction, plot_map, plot_schedule, plot_traces
from gpsnap_torch.io.plots.dressing import host
from gpsnap_torch.io.plots.parameters import line_along
from gpsnap_torch.io.plots.signals import plot_spectrum
from gpsnap_torch.io.report.page import Picture, Table, picture
from gpsnap_torch.io.report.verdict import Errors, change
from gpsnap_torch.merit.gauge import FIGURES, HEADINGS, Gauge
from gpsnap_torch.merit.units import Units
from gpsnap_torch.merit.wording import listed, quantity
from gpsnap_torch.schedule.schedule import Schedule
from gpsnap_torch.terms.load import Load
from gpsnap_torch.terms.train import Train

_LINES = {"measured": "-", "predicted": "--", "simulated": "-"}
_DWARFED = 10  # an error this many times smaller than another needs a picture of its own


def figure_table(entries: Sequence[Errors], note: str = "") -> Table:
    """Every figure of merit of each entry, and the specification's limits under them."""
    gauge = entries[0].gauge
    several, rows = len(gauge.axes) > 1, []
    for k, axis in enumerate(gauge.axes):
        rows += [[*[axis] * several, e.label, e.source, *gauge.cells(e.figures, k)] for e in entries]
        limits = [gauge.text(name, gauge.limits[name][k], k) if name in gauge.limits else "" for name in FIGURES]
        rows += [[*[axis] * several, "the specification", "", *limits]] * bool(gauge.limits)
    headings = [*["axis"] * several, "error with", "source", *HEADINGS]
    return Table(headings, rows, f"{note} {gauge.conditions()}".strip(), 2 + several)


def stage_tables(gauge: Gauge, stages: Mapping[str, Sequence[float]]) -> Iterator[Table]:
    """The predicted RMS error of each axis as terms are added; nothing if there are no `stages`."""
    several, rows = len(gauge.axes) > 1, []
    for k, axis in enumerate(gauge.axes):
        sizes = [errors[k] for errors in stages.values()]
        for name, size, step in zip(stages, sizes, ["", *starmap(change, pairwise(sizes))], strict=False):
            rows.append([*[axis] * several, name, "predicted", gauge.text("rms", size, k), step])
    headings = [*["axis"] * several, "feedforward", "source", "RMS error", "against the row above"]
    if rows:
        yield Table(
            headings,
            rows,
            "Each row adds to the one above it, and is checked on data left out of its fit.",
            2 + several,
        )


def error_pictures(entries: Sequence[Errors]) -> Iterator[Picture]:
    """For each axis, the worst trace of each entry over time and its cumulative spectrum. The first is "before"."""
    gauge = entries[0].gauge
    for k, axis in enumerate(gauge.axes):
        of_axis = f" of {axis}" * (len(gauge.axes) > 1)
        yield picture(f"The error{of_axis} over time.", _draw_traces, entries, k, 0)
        caption = f"The cumulative spectrum{of_axis}: the RMS of all that lies below each frequency. A step is a tone."
        yield picture(caption, _draw_spectra, entries, k, 0)
        if entries[1:] and entries[0].figures.rms[k] > _DWARFED * min(e.figures.rms[k] for e in entries[1:]):
            yield picture(f"The error{of_axis} that is left, enlarged.", _draw_traces, entries, k, 1)
            yield picture(f"The cumulative spectrum of the error{of_axis} that is left.", _draw_spectra, entries, k, 1)


def schedule_pictures(schedule: Schedule, units: Units) -> Iterator[Picture]:
    """Cogging, friction, and each parameter over position, snap first.

    Preview terms, and the cross terms of more than two axes, are too many for a picture each.
    """
    units = units_of(schedule, units)
    yield from _forces(schedule, units)
    columns, symbols = schedule.drive.basis.columns, parameter_units(schedule, units)
    spread = schedule.predict(schedule.positions).std.median(0).values.tolist()
    where = "At the learned positions σ" if was_visited(schedule) else "Its σ"
    for k, column in sorted(enumerate(columns), key=lambda entry: entry[1].term != "snap"):
        name = "δ, the snap parameter," if column.name == "snap" else f"The {column.name} parameter"
        if column.term == "preview" or (column.input != column.axis and len(units.axes) > 2):
            continue
        if len(schedule.variables) == 2:
            yield picture(f"{name} over the range.", plot_map, schedule, column.name, units=units)
            caption = "Its σ" + ", and the positions, the early ones numbered in order" * was_visited(schedule)
            yield picture(f"{caption}.", plot_map, schedule, column.name, std=True, units=units)
            continue
        for variable in schedule.variables:
            others = ", the other variables at mid-range" * (len(schedule.variables) > 1)
            caption = f"{name} over {variable}{others}. {where} is about {quantity(spread[k], symbols[column.name])}."
            yield picture(caption, plot_schedule, schedule, column.name, variable, units=units)


def _forces(schedule: Schedule, units: Units) -> Iterator[Picture]:
    for (axis, unit), forces in zip(units.axes.items(), schedule.drive.forces, strict=False):
        of_axis = f" of {axis}" * (len(units.axes) > 1)
        if forces.cogging and forces.variable is not None:
            sizes = host(forces.waves(line_along(schedule, forces.variable)).abs().mean(0))
            waves = [
                f"{quantity(period, unit)} ({quantity(size, units.force(axis))})"
                for period, size in zip(forces.cogging.periods, sizes, strict=True)
            ]
            found = f"Periods, with their mean amplitudes: {listed(waves)}." if waves else "No period was found."
            yield picture(f"Cogging and cable force{of_axis}. {found}", plot_cogging, schedule, axis, units=units)
        if forces.friction:
            caption = f"Friction{of_axis} at a steady speed in mid-range, with the velocity term."
            yield picture(caption, plot_friction, schedule, axis, units=units)
            caption = f"Friction{of_axis} as it builds up after a slow reversal."
            caption += "".join(_mechanics(train, unit) for train in forces.of_kind(Train))
            yield picture(caption, plot_friction, schedule, axis, presliding=True, units=units)


def _mechanics(train: Train, unit: str) -> str:
    coupling, sensed = train.parts[0], "motor" if isinstance(train, Load) else "load"
    hertz = (coupling.stiffness / coupling.share) ** 0.5 / math.tau
    return (
        f" The axis acts as a motor and a load, with the sensor on the {sensed}. The load is {coupling.share:.0%} of "
        f"the inertia, and rings at {hertz:.3g} Hz in mid-range if the motor is held. The backlash is "
        f"{quantity(round(coupling.gap, 9), unit)}."
    )


def _style(entries: Sequence[Errors], index: int) -> dict[str, str]:
    """Before is orange and after is blue; what is predicted is dashed."""
    return {
        "color": ["tab:orange", "tab:blue", "tab:green", "tab:purple"][index % 4],
        "linestyle": _LINES[entries[index].source],
    }


def _draw_traces(ax: Axes, entries: Sequence[Errors], axis: int, first: int) -> None:
    gauge = entries[0].gauge
    traces = {f"{errors.label} ({errors.source})": errors.worst(axis) for errors in entries[first:]}
    ax.set_prop_cycle(color=[_style(entries, k)["color"] for k in range(first, len(entries))])
    time = np.arange(max(map(len, traces.values()))) * gauge.sample_time
    plot_traces(ax, time, traces, unit=gauge.units.axes[gauge.axes[axis]])


def _draw_spectra(ax: Axes, entries: Sequence[Errors], axis: int, first: int) -> None:
    gauge = entries[0].gauge
    for k, errors in enumerate(entries[first:], first):
        name, unit = f"{errors.label} ({errors.source})", gauge.units.axes[gauge.axes[axis]]
        plot_spectrum(ax, errors.worst(axis), gauge.sample_time, name, unit, linear=first > 0, **_style(entries, k))
