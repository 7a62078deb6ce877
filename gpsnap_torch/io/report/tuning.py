"""One self-contained HTML page about what was learned from a machine's own logs."""

import json
import math
from collections.abc import Iterator
from dataclasses import replace
from os import PathLike
from typing import Any

import numpy as np
from matplotlib.axes import Axes

from gpsnap_torch.identification.runs import Run
from gpsnap_torch.io.plots.dressing import label
from gpsnap_torch.io.report import parts, verdict
from gpsnap_torch.io.report.page import Block, Table, Verdict, picture, write_page
from gpsnap_torch.learning.logs.advice import excluded
from gpsnap_torch.learning.logs.result import Tuning
from gpsnap_torch.merit.findings import sentences
from gpsnap_torch.merit.outlook import expectation
from gpsnap_torch.merit.wording import counted, listed, number, quantity

_ENOUGH = 1.2  # a stage is worth doing if the error without it is this many times larger
_FIRST_STAGES = {
    "constant gains": "Constant gains",
    "with friction": "Constant gains with the friction",
    "with cogging": "Constant gains with the friction and cogging that were found",
}
_FILTERS = {"velocity_filter": "a velocity filter", "notches": "a notch", "low_pass": "a low-pass filter"}


def write_tuning(path: str | PathLike[str], tuning: Tuning) -> Verdict:
    """Write the page, and return the verdict that it opens with."""
    evidence, opening = tuning._evidence, _verdict(tuning)
    logs = list(dict.fromkeys(run.path.name for run in evidence.runs))
    seconds = sum(len(run.known) * run.step for run in evidence.runs)
    summary = f"Learned from {counted(len(logs), 'log')}, {quantity(seconds, 's')} in all: {listed(logs)}."
    sections = {
        "Error before and after": _before_and_after(tuning),
        "Gains and cogging": tables(tuning),
        "What was left out": _left_out(tuning) if tuning.excluded else [],
        "What was learned": parts.schedule_pictures(tuning.schedule, evidence.gauge.units),
    }
    loop = {name: tuning.campaign[name] for name in ("controller", "model")} if tuning.campaign else None
    listings = {"The controller and the model that the log shows": json.dumps(loop, indent=2)} if loop else {}
    write_page(path, "Feedforward from the machine's logs", summary, opening, sections, listings)
    return opening


def tables(tuning: Tuning) -> Iterator[Table]:
    """The constant gains, and the periods of the cogging."""
    evidence = tuning._evidence
    units, several = evidence.gauge.units, len(evidence.gauge.axes) > 1
    gains, waves = [], []
    for k, (axis, motion) in enumerate(units.axes.items()):
        for term, values in tuning.gains.items():
            unit = units.parameter(term, k, k) or units.force(axis)
            gain, sigma = _of(values, k, several), _of(tuning.uncertainty[term], k, several)
            absent = not gain and term.replace("coulomb", "friction") in tuning.left_out
            if gain or term not in ("position", "gravity"):
                gains.append([*[axis] * several, term, unit, "left out" if absent else f"{gain:.5g}", f"{sigma:.2g}"])
        for period, size in zip(_of(tuning.periods, k, several), _of(tuning.amplitudes, k, several), strict=True):
            turn = f" ({number(math.tau / period)} a turn)" * (motion == "rad")
            waves.append([*[axis] * several, quantity(period, motion) + turn, quantity(size, units.force(axis))])
    yield Table([*["axis"] * several, "term", "unit", "constant gain", "σ"], gains, evidence.role, 2 + several)
    if waves:
        yield Table([*["axis"] * several, "cogging period", "amplitude"], waves, text_columns=int(several))


def _verdict(tuning: Tuning) -> Verdict:
    evidence = tuning._evidence
    errors, gauge, assessment = _errors(tuning), evidence.gauge, evidence.assessment
    limited, sure = None, []
    if evidence.loop:
        terms = [*tuning.schedule.drive.basis.terms, "cogging", "friction", "preview"]
        left = errors[1 if tuning.improves else 0]
        if all(finding.kind != "disturbance" for finding in evidence.findings):  # which the predicted trace lacks
            found = verdict.limits(left, evidence.loop, terms)  # some remedies are for campaigns alone
            limited = left, [replace(f, remedy="") if f.kind in ("lacking term", "unclear") else f for f in found]
        moves = f"the moves of {evidence.runs[-1].path.name}"
        sure = expectation(gauge, assessment, "On data left out of the fit", moves)
    answers = {
        "What is worth doing": [*_worth(tuning), *verdict.earned(gauge, assessment.stages if evidence.loop else {})],
        "What the schedule holds": list(_kept(tuning)),
        "How sure": sure,
    }
    appendix = {"The controller": list(_controller(tuning)), "About the logs": tuning.notes}
    headlines = [verdict.headline(errors[0], errors[1] if errors[1:] else None)] if errors else []
    return verdict.compose(headlines, tuning.warnings, answers, limited, _next(tuning), appendix)


def _errors(tuning: Tuning) -> list[verdict.Errors]:
    evidence = tuning._evidence
    if evidence.ran is None:
        return []
    name = "this schedule" if tuning.improves else "the best schedule found"
    predicted = verdict.Errors(name, "predicted", evidence.assessment.traces, evidence.gauge)
    return [verdict.Errors("what ran", "measured", [evidence.ran], evidence.gauge), *[predicted] * bool(evidence.loop)]


def _worth(tuning: Tuning) -> Iterator[str]:
    evidence = tuning._evidence
    *earlier, (_, best) = stages = evidence.assessment.stages.items()
    if tuning.improves is None:
        for k, axis in enumerate(evidence.gauge.axes):
            unit = evidence.gauge.units.force(axis)
            steps = [f"{quantity(sizes[k], unit)} with {name.removeprefix('with ')}" for name, sizes in stages]
            of_axis = f" of {axis}" * (len(best) > 1)
            yield f"On data left out of the fit, the RMS force{of_axis} that is not explained is {'; '.join(steps)}."
    elif not tuning.improves:
        yield "No change: nothing found is sure enough to beat what ran. Keep the machine as it is."
    else:
        enough = [name for name, sizes in earlier if all(a < _ENOUGH * b for a, b in zip(sizes, best, strict=True))]
        near = f"will do: the error is less than {_ENOUGH - 1:.0%} above that with the whole schedule."
        yield f"{_FIRST_STAGES[enough[0]]} {near}" if enough else "Load the whole schedule."


def _kept(tuning: Tuning) -> Iterator[str]:
    axes = tuning._evidence.gauge.axes
    for k, axis in enumerate(axes):
        if terms := _of(tuning.terms, k, len(axes) > 1):
            over = listed(list(tuning.schedule.variables))
            yield f"{f'For {axis}, it' if axes[1:] else 'It'} has {listed(terms)}, scheduled over {over}."
    if "with cogging" in tuning._evidence.assessment.stages and not any(tuning.periods):
        yield "No period was found, so the stage 'with cogging' adds only a smooth force over position."


def _next(tuning: Tuning) -> Iterator[str]:
    yield from (advice := sentences(tuning._evidence.findings, "advice"))
    if tuning.improves is not False:
        channels = "feedforward" if tuning._evidence.ran else "setpoint and feedforward"
        write = "If you must leave the drive as it is, write" if advice else "Write"
        yield f"{write} the result out with `gpsnap export`, and load that."
        yield f"Then record again, {channels} included, and learn from both logs."
    if tuning.left_out:
        yield f"The logs show too little of {listed(list(tuning.left_out))}, so the schedule leaves that out."
    for moves in dict.fromkeys(tuning.left_out.values()):
        terms = [term for term, wanted in tuning.left_out.items() if wanted == moves]
        yield f"For {listed(terms)}, record {moves}."
    if tuning.campaign:
        yield "If the drive can play a table of setpoints, `gpsnap ask` starts a campaign from campaign.toml."


def _controller(tuning: Tuning) -> Iterator[str]:
    found = tuning.campaign["controller"] if tuning.campaign else []
    tables = found if isinstance(found, list) else [found]
    for axis, keys in zip(tuning._evidence.gauge.axes, tables, strict=False):
        kind = "a PID" if "kp" in keys else "a cascade" if "position_gain" in keys else "a linear system"
        parts = [f"{key} {number(value)}" for key, value in keys.items() if isinstance(value, float) and key != "gain"]
        parts += [words for key, words in _FILTERS.items() if key in keys]
        own = f" It adds {listed(list(keys['setpoint']))} terms of its own." if "setpoint" in keys else ""
        subject = f"That of {axis}" if tables[1:] else "It"
        yield f"{subject} is {kind}{f' with {listed(parts)}' * bool(parts)}.{own}"


def _before_and_after(tuning: Tuning) -> Iterator[Block]:
    evidence = tuning._evidence
    if errors := _errors(tuning):
        yield parts.figure_table(errors)
        yield from parts.stage_tables(evidence.gauge, evidence.assessment.stages if evidence.loop else {})
        yield from parts.error_pictures(errors)


def _left_out(tuning: Tuning) -> Iterator[Block]:
    rows = [[one["log"], f"{one['start']:.3f}", f"{one['end']:.3f}"] for one in tuning.excluded]
    yield Table(["log", "from, s", "to, s"], rows, "The rest of the log does not explain the force in these stretches.")
    units = tuning._evidence.gauge.units
    for run in (run for run in tuning._evidence.runs if np.any(run.upset)):
        for k, axis in enumerate(units.axes):
            force = f"The force{f' of {axis}' * bool(run.rotary[1:])} in {run.path.name}"
            yield picture(f"{force}; what was left out is shaded.", _draw_upsets, run, k, units.force(axis))


def _draw_upsets(ax: Axes, run: Run, axis: int, unit: str) -> None:
    time = run.start + run.step * np.arange(len(run.known))
    ax.plot(time, run.force[:, axis], linewidth=0.6)
    for one in excluded([run]):
        ax.axvspan(one["start"], one["end"], color="tab:orange", alpha=0.3)
    label(ax.xaxis, "time", "s")
    label(ax.yaxis, "force", unit)


def _of(values: Any, axis: int, several: bool) -> Any:
    return values[axis] if several else values
