"""One self-contained HTML page about a campaign."""

import base64
import io
import json
import warnings
from collections.abc import Callable, Iterator
from dataclasses import dataclass
from functools import partial
from os import PathLike
from typing import Any

import matplotlib
import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from torch import Tensor

from gpsnap_torch.campaign.campaign import Campaign
from gpsnap_torch.campaign.placement import survey
from gpsnap_torch.definition.records import visits
from gpsnap_torch.files import write_text
from gpsnap_torch.io import plots
from gpsnap_torch.io.writers import render
from gpsnap_torch.schedule.schedule import Schedule
from gpsnap_torch.simulation.comparison import Comparison, compare
from gpsnap_torch.simulation.machine import SimulatedMachine

_STYLE: Any = {
    "svg.fonttype": "none",
    "svg.hashsalt": "gpsnap",
    "font.size": 9,
    "legend.fontsize": 8,
    "text.usetex": False,
}


@dataclass(frozen=True)
class _Picture:
    caption: str
    svg: str  # in base64


def write_report(
    path: str | PathLike[str], campaign: Campaign, machine: SimulatedMachine | None = None
) -> Comparison | None:
    """Write the report. It rests on measured data alone, unless a `machine` is given to `compare` on."""
    schedule, results = campaign.schedule(), campaign.results
    comparison = compare(campaign, machine) if machine else None
    sections = {"Parameters over position": _parameters(schedule), "Learning": _learning(campaign)}
    if machine and comparison:
        sections["Tracking error on the simulated machine"] = _tracking(campaign, comparison)
        sections["Frequency response"] = _responses(campaign, machine)
    else:
        sections["Measured errors"] = _measured(campaign)
    miss, std = schedule.leave_one_out()
    page = render(
        "report.html.jinja",
        campaign=campaign,
        schedule=schedule,
        comparison=comparison,
        trials=len(results),
        visits=[[campaign.definition.problem.norm(r.error).item() for r in visit] for visit in visits(results)],
        within=(miss.abs() <= 2 * std).double().mean().item(),
        untrained=schedule.predict(survey(campaign.definition)).outside.double().mean().item(),
        sections={title: list(pictures) for title, pictures in sections.items()},
        config=json.dumps(campaign.config.model_dump(exclude_defaults=True), indent=2, ensure_ascii=False),
    )
    write_text(path, page)
    return comparison


def _parameters(schedule: Schedule) -> Iterator[_Picture]:
    """Snap comes first. The preview parameters are many, and are left to the table."""
    columns = sorted(schedule.drive.basis.columns, key=lambda column: column.term != "snap")
    for name in (column.name for column in columns if column.term != "preview"):
        if len(schedule.variables) == 2:
            yield _picture(f"{name}: mean.", partial(plots.plot_map, schedule=schedule, parameter=name))
            draw = partial(plots.plot_map, schedule=schedule, parameter=name, std=True)
            yield _picture(f"{name}: σ, and the positions; the early ones are numbered in order.", draw)
            continue
        for variable in schedule.variables:
            draw = partial(plots.plot_schedule, schedule=schedule, parameter=name, variable=variable)
            others = ", the other variables at mid-range" * (len(schedule.variables) > 1)
            typical = schedule.predict(schedule.positions).std[:, schedule.names.index(name)].median()
            yield _picture(f"{name} over {variable}{others}. At the learned positions σ is about {typical:.2g}.", draw)


def _learning(campaign: Campaign) -> Iterator[_Picture]:
    schedule = campaign.schedule()
    yield _picture(
        "Convergence. A line joins the trials at one position; a probing trial raises the error on purpose.",
        partial(plots.plot_convergence, campaign=campaign),
    )
    if len(schedule.positions) > 2:
        yield _picture(
            "Each position predicted from the others. If σ is honest, about 95% of the points lie in the band.",
            partial(plots.plot_leave_one_out, schedule=schedule),
        )


def _measured(campaign: Campaign) -> Iterator[_Picture]:
    results, schedule, time = campaign.results, campaign.schedule(), campaign.reference.time
    if campaign.config.learning.method == "adaptive":
        yield _picture(
            "The error that the trials predict, without sensor noise, with this schedule and with the best parameters"
            + _worst_of_others(schedule.variables),
            partial(plots.plot_predicted_error, schedule=schedule, positions=survey(campaign.definition)),
        )
    first = visits(results)[0]
    least = min(first, key=lambda result: campaign.definition.problem.norm(result.error).item())
    for k, axis in enumerate(campaign.basis.axes):
        for shown, what in [([first[0], least], "The first and the best trial"), (results[-1:], "The last trial")]:
            traces = {f"trial {result.number}": result.error[:, k] for result in shown}
            caption = f"{what} at {_place(schedule, shown[0].position)}, axis {axis}."
            yield _picture(caption, partial(plots.plot_traces, time=time, traces=traces))


def _tracking(campaign: Campaign, comparison: Comparison) -> Iterator[_Picture]:
    worst = int((comparison.norm("fixed") / comparison.norm("best")).argmax())
    where = _place(campaign.schedule(), comparison.positions[worst])
    for k, axis in enumerate(comparison.axes):
        several = len(comparison.axes) > 1
        yield _picture(
            "Error against position" + f", axis {axis}" * several + _worst_of_others(comparison.variables),
            partial(plots.plot_errors, comparison=comparison, axis=axis if several else None),
        )
        traces = {kind: errors[worst, :, k] for kind, errors in comparison.errors.items()}
        caption = (
            f"Time traces{f' of axis {axis}' * several} at {where}, where fixed feedforward is farthest from the best."
        )
        yield _picture(caption, partial(plots.plot_traces, time=campaign.reference.time, traces=traces))
        if traces["fixed"].norm() > 20 * traces["scheduled"].norm():
            small = {kind: traces[kind] for kind in ("scheduled", "best")}
            yield _picture(
                "The same, enlarged.", partial(plots.plot_traces, time=campaign.reference.time, traces=small)
            )


def _responses(campaign: Campaign, machine: SimulatedMachine) -> Iterator[_Picture]:
    schedule, nyquist = campaign.schedule(), 0.5 / campaign.config.sample_time
    rho = survey(campaign.definition)
    places = rho[sorted({0, len(rho) // 5, len(rho) // 2})]
    systems = {_place(schedule, place): machine.loop(place).plant for place in places}
    systems["nominal model"] = campaign.model.plant
    hertz = np.geomspace(nyquist / 500, 0.98 * nyquist, 400)
    for k, axis in enumerate(campaign.basis.axes):
        for phase in (False, True):
            draw = partial(plots.plot_bode, systems=systems, frequencies=hertz, entry=(k, k), phase=phase)
            yield _picture(f"Bode {'phase' if phase else 'magnitude'} of the plant, axis {axis}.", draw)


def _place(schedule: Schedule, position: Tensor) -> str:
    return ", ".join(f"{name} = {x:.4g}" for name, x in zip(schedule.variables, position.tolist(), strict=True))


def _worst_of_others(variables: tuple[str, ...]) -> str:
    return f", at the worst {' and '.join(variables[1:])}." if len(variables) > 1 else "."


def _picture(caption: str, draw: Callable[[Axes], None]) -> _Picture:
    buffer = io.BytesIO()
    with matplotlib.rc_context(_STYLE), warnings.catch_warnings():
        warnings.filterwarnings("ignore", "Glyph")  # the browser draws the text, with its own fonts
        figure = Figure(figsize=(5.4, 3.4))  # fixed margins take half the time of an automatic layout
        draw(figure.subplots(gridspec_kw={"left": 0.16, "right": 0.97, "bottom": 0.13, "top": 0.88}))
        figure.savefig(buffer, format="svg", metadata={"Date": None})
    return _Picture(caption, base64.b64encode(buffer.getvalue()).decode())
