"""One self-contained HTML page about what was learned from a machine's own logs."""

import json
import math
from collections.abc import Iterator
from os import PathLike
from typing import Any

from gpsnap_torch.io.report import parts, verdict
from gpsnap_torch.io.report.page import Block, Table, Verdict, write_page
from gpsnap_torch.merit.wording import counted, listed, number, percent, quantity
from gpsnap_torch.tuning.result import Tuning

_ENOUGH = 1.2  # a stage is worth doing if the error without it is this many times larger
_FIRST_STAGES = {
    "constant gains": "Constant gains are enough",
    "with friction": "Constant gains with friction are enough",
}
_FIRST_STAGES["with cogging"] = "Constant gains with the cogging and any friction are enough"


def write_tuning(path: str | PathLike[str], tuning: Tuning) -> Verdict:
    """Write the page, and return the verdict that it opens with."""
    evidence, opening = tuning._evidence, _verdict(tuning)
    summary = f"Learned from {counted(len(evidence.logs), 'log')}, {quantity(evidence.seconds, 's')} in all: "
    sections = {
        "Error before and after": _before_and_after(tuning),
        "Gains and cogging": tables(tuning),
        "What was learned": parts.schedule_pictures(tuning.schedule, evidence.gauge.units),
    }
    loop = {name: tuning.campaign[name] for name in ("controller", "model")} if tuning.campaign else None
    listings = {"The controller and the model that the log shows": json.dumps(loop, indent=2)} if loop else {}
    write_page(
        path, "Feedforward from the machine's logs", f"{summary}{listed(evidence.logs)}.", opening, sections, listings
    )
    return opening


def tables(tuning: Tuning) -> Iterator[Table]:
    """The constant gains, and the periods of the cogging."""
    evidence = tuning._evidence
    units, several = evidence.gauge.units, len(evidence.gauge.axes) > 1
    gains, waves = [], []
    for k, (axis, motion) in enumerate(units.axes.items()):
        force = evidence.forecast.force_units[k] or units.force(axis)
        for order, (term, values) in enumerate(tuning.gains.items(), 1):
            per = f"{force}·{['s', 's²', 's³', 's⁴'][order - 1]}/{motion}" if order < 5 else force
            absent = not any(c.term == term and c.axis == k for c in tuning.schedule.drive.basis.columns)
            absent = absent if order < 5 else term == "coulomb" and "friction" in tuning.left_out and not several
            shown = "left out" if absent else f"{_of(values, k, several):.5g}"
            gains.append(
                [
                    *[axis] * several,
                    term,
                    per if evidence.forecast.force_units[k] else units.parameter(term, k, k),
                    shown,
                ]
            )
        for period, size in zip(_of(tuning.periods, k, several), _of(tuning.amplitudes, k, several), strict=True):
            turn = f" ({number(math.tau / period)} a turn)" * (motion == "rad")
            waves.append([*[axis] * several, quantity(period, motion) + turn, quantity(size, force)])
    yield Table([*["axis"] * several, "term", "unit", "constant gain"], gains, evidence.forecast.role, 2 + several)
    if waves:
        yield Table([*["axis"] * several, "cogging period", "amplitude"], waves, text_columns=int(several))


def _verdict(tuning: Tuning) -> Verdict:
    evidence = tuning._evidence
    errors, gauge, assessment = _errors(tuning), evidence.gauge, evidence.assessment
    limits, cures = [], []
    if evidence.loop:
        terms = [*tuning.schedule.drive.basis.terms, "cogging", "friction", "preview"]
        limits, cures = verdict.limits(errors[1 if tuning.improves else 0], evidence.loop, terms)
    sure = f"The prediction is for the moves of {evidence.logs[-1]}, each stretch from a fit to the others"
    findings = {
        "What is worth doing": [*_worth(tuning), *verdict.earned(gauge, assessment.stages if evidence.loop else {})],
        "How sure": [f"{sure}, give or take {percent(assessment.doubt or 0)}."] if evidence.loop else [],
        "What limits it": limits,
        "What to do next": [
            *evidence.advice,
            *_next(tuning),
            *(cure for cure in cures if "basis" not in cure and "`settle`" not in cure),
        ],
        "About the logs": tuning.notes,
    }
    headlines = [verdict.headline(errors[0], errors[1] if errors[1:] else None)] if errors else []
    return Verdict(headlines, findings, tuning.warnings)


def _errors(tuning: Tuning) -> list[verdict.Errors]:
    evidence = tuning._evidence
    if evidence.ran is None:
        return []
    label = "this schedule" if tuning.improves else "the best schedule found"
    predicted = verdict.Errors(label, "predicted", evidence.assessment.traces, evidence.gauge)
    return [verdict.Errors("what ran", "measured", [evidence.ran], evidence.gauge), predicted][
        : 1 + bool(evidence.loop)
    ]


def _worth(tuning: Tuning) -> Iterator[str]:
    evidence = tuning._evidence
    *earlier, (_, best) = stages = evidence.assessment.stages.items()
    if tuning.improves is None:
        for k, axis in enumerate(evidence.gauge.axes):
            unit = evidence.forecast.force_units[k] or evidence.gauge.units.force(axis)
            steps = [f"{quantity(sizes[k], unit)} with {name.removeprefix('with ')}" for name, sizes in stages]
            of_axis = f" of {axis}" * (len(best) > 1)
            yield f"On data left out of the fit, the RMS force{of_axis} that is not explained is {'; '.join(steps)}."
    elif not tuning.improves:
        yield "No change: nothing found is predicted to beat what ran. Keep the machine as it is."
    else:
        enough = [name for name, sizes in earlier if all(a < _ENOUGH * b for a, b in zip(sizes, best, strict=True))]
        yield f"{_FIRST_STAGES[enough[0]]}; the rest adds little." if enough else "Load the whole schedule."


def _next(tuning: Tuning) -> Iterator[str]:
    if tuning.left_out:
        moves = listed(list(dict.fromkeys(tuning.left_out.values())))
        yield f"The moves did not excite {listed(list(tuning.left_out))}, which is left out. Record {moves}."
    if tuning.improves is not False:
        yield "Load the result with `gpsnap export`. Then record again, feedforward included, and learn from both logs."
    if tuning.campaign:
        yield "If the drive can play a table of setpoints, `gpsnap ask` starts a campaign from campaign.toml."


def _before_and_after(tuning: Tuning) -> Iterator[Block]:
    evidence = tuning._evidence
    if errors := _errors(tuning):
        yield parts.figure_table(errors)
        yield from parts.stage_tables(evidence.gauge, evidence.assessment.stages if evidence.loop else {})
        yield from parts.error_pictures(errors)


def _of(values: Any, axis: int, several: bool) -> Any:
    return values[axis] if several else values
