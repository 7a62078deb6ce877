"""One self-contained HTML page about a campaign."""

import json
from collections.abc import Iterator
from os import PathLike

import numpy as np

from gpsnap_torch.campaign.definition.positions import survey
from gpsnap_torch.io import plots
from gpsnap_torch.io.labels import parameter_units
from gpsnap_torch.io.report import parts
from gpsnap_torch.io.report.evidence import Evidence
from gpsnap_torch.io.report.opening import campaign_verdict
from gpsnap_torch.io.report.page import Block, Table, Verdict, picture, write_page
from gpsnap_torch.merit.wording import counted, listed, quantity, uncertain

_LONGEST = 30  # rows of trials that are shown unfolded
_WIDEST = 4  # parameters in one table, so that it fits a printed page


def write_evidence(path: str | PathLike[str], evidence: Evidence) -> Verdict:
    """Write the page, and return the verdict that it opens with."""
    campaign, schedule, verdict = evidence.campaign, evidence.schedule, campaign_verdict(evidence)
    trials = counted(len(evidence.results), f"{'simulated' if evidence.machine else 'measured'} trial")
    where = ", each a tour," if evidence.touring else f" at {counted(len(schedule.positions), 'position')},"
    summary = f"{trials}{where} of a budget of {campaign.config.learning.max_trials}. "
    summary += f"Basis: {', '.join(campaign.config.learning.basis)}."
    sections = {
        "Error before and after": _before_and_after(evidence),
        "What was learned": [*parts.schedule_pictures(schedule, evidence.gauge.units), *_values(evidence)],
        "Error over the range": _over_the_range(evidence),
        "Learning": _learning(evidence),
        "Frequency response": _responses(evidence),
    }
    config = json.dumps(campaign.config.model_dump(exclude_defaults=True), indent=2, ensure_ascii=False)
    title = f"Feedforward over {listed(schedule.variables)}"
    write_page(path, title, summary, verdict, sections, {"Configuration: the keys that differ from defaults": config})
    return verdict


def _before_and_after(evidence: Evidence) -> Iterator[Block]:
    simulated = evidence.simulated
    measured = {errors.label: errors for errors in (evidence.first, evidence.again, evidence.latest) if errors}
    predicted = [evidence.predicted] if evidence.predicted else []
    remarks = evidence.legend()
    worst = ["simulated"] * (bool(simulated) and not evidence.tuned_drive)
    worst += ["predicted"] * (bool(predicted) and not evidence.touring)
    remarks += [f"{listed(worst).capitalize()} figures are the worst over the range."] * bool(worst)
    remarks += ["The prediction is for the last tour. A tour's slow first move is not scored."] * evidence.touring
    yield parts.figure_table([*measured.values(), *predicted, *simulated.values()], " ".join(remarks))
    yield from parts.stage_tables(evidence.gauge, evidence.assessment.stages)
    if simulated:
        yield from parts.error_pictures([next(iter(simulated.values())), simulated["scheduled"]])
    else:
        yield from parts.error_pictures([*list(measured.values())[:2], *predicted])


def _over_the_range(evidence: Evidence) -> Iterator[Block]:
    campaign, schedule, units = evidence.campaign, evidence.schedule, evidence.gauge.units
    others = f", at the worst {listed(schedule.variables[1:])}." if schedule.variables[1:] else "."
    if comparison := evidence.comparison:
        comparison = evidence.tuned_drive.by_move(comparison) if evidence.tuned_drive else comparison
        for axis in _each_axis(evidence):
            caption = f"The simulated error{f' of {axis}' * bool(axis)} with each kind of feedforward{others}"
            yield picture(caption, plots.plot_errors, comparison, axis, units=units)
    elif campaign.config.learning.method == "adaptive" and not evidence.touring and len(schedule.positions) > 1:
        caption = f"The error that the trials predict, without noise, with this schedule and at best{others}"
        yield picture(caption, plots.plot_predicted_error, schedule, survey(campaign.definition), units=units)


def _learning(evidence: Evidence) -> Iterator[Block]:
    gauge, units = evidence.gauge, evidence.gauge.units
    for axis in _each_axis(evidence) if evidence.results[1:] else ():
        caption = f"The measured error{f' of {axis}' * bool(axis)} in each trial. "
        caption += "Each is a different tour." if evidence.touring else "A line joins the trials at one position."
        yield picture(caption, plots.plot_convergence, evidence.campaign, axis, units=units)
    if len(evidence.schedule.positions) > 2 and not evidence.touring:
        caption = "Each position predicted from the others. If σ is honest, about 95% of the points lie in the band."
        yield picture(caption, plots.plot_leave_one_out, evidence.schedule)
    entries = [
        ([str(r.number), *map(quantity, r.position.tolist(), units.variables.values())], gauge.measure(*r.scored))
        for r in evidence.results
    ]
    headings, rows = gauge.table(["trial", *units.variables], entries)
    note = "Measured in each trial." + " A tour starts at the position given." * evidence.touring
    yield Table(headings, rows, note, folded="Every trial" * (len(rows) > _LONGEST))


def _responses(evidence: Evidence) -> Iterator[Block]:
    if evidence.machine is None:
        return
    campaign, units = evidence.campaign, evidence.gauge.units
    rho, nyquist = survey(campaign.definition), 0.5 / campaign.config.sample_time
    places = rho[sorted({0, len(rho) // 5, len(rho) // 2})]
    systems = {units.place(place.tolist()): evidence.machine.loop(place).plant for place in places}
    systems["nominal model"] = campaign.model.plant
    hertz = np.geomspace(nyquist / 500, 0.98 * nyquist, 400)
    for k, (axis, unit) in enumerate(units.axes.items()):
        per = f"{unit}/{units.force(axis).replace('N·m', '(N·m)')}"
        for phase in (False, True):
            caption = f"Bode {'phase' if phase else 'magnitude'} of the simulated plant, axis {axis}."
            yield picture(caption, plots.plot_bode, systems, hertz, entry=(k, k), phase=phase, unit=per)


def _values(evidence: Evidence) -> Iterator[Block]:
    if evidence.touring:
        return
    schedule, units = evidence.schedule, evidence.gauge.units
    places = [list(map(quantity, place, units.variables.values())) for place in schedule.positions.tolist()]
    spreads = schedule.predict(schedule.positions).std.tolist()
    cells = [list(map(uncertain, *pair)) for pair in zip(schedule.values.tolist(), spreads, strict=True)]
    names = [f"{name} ({unit})" if unit else name for name, unit in parameter_units(schedule, units).items()]
    for first in range(0, len(names), _WIDEST):
        shown = slice(first, first + _WIDEST)
        rows = [[str(k + 1), *place, *cells[k][shown]] for k, place in enumerate(places)]
        yield Table(
            ["order", *units.variables, *names[shown]],
            rows,
            folded=f"Learned values of {listed(schedule.names[shown])}",
        )


def _each_axis(evidence: Evidence) -> list[str | None]:
    """None stands for the only one."""
    return list(evidence.gauge.axes) if evidence.gauge.axes[1:] else [None]
