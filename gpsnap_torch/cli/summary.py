"""Trials, their errors and what is predicted, as the commands print them. This module does not use torch."""

import shutil
import textwrap
from collections.abc import Sequence
from pathlib import Path
from typing import TYPE_CHECKING

from gpsnap_torch.cli.output import named, print_table, say, typed
from gpsnap_torch.errors import InputError
from gpsnap_torch.merit.assessment import Assessment
from gpsnap_torch.merit.figures import moves
from gpsnap_torch.merit.findings import Finding
from gpsnap_torch.merit.gauge import Figures, Gauge
from gpsnap_torch.merit.outlook import campaign_expectation, outlook, specification
from gpsnap_torch.merit.wording import counted, quantity

if TYPE_CHECKING:
    from gpsnap_torch import Campaign, Trial
    from gpsnap_torch.io.report.page import Verdict


def print_trial(campaign: "Campaign", trial: "Trial") -> None:
    """What the machine is about to do."""
    basis, units, step = campaign.basis, campaign.definition.gauge.units, campaign.config.sample_time
    setpoint, start = trial.reference.numpy(), trial.position.tolist()
    say(f"Trial {trial.number} of at most {campaign.config.learning.max_trials}")
    say(f"  position:   {named(start, units.variables)}")
    if touring := campaign.definition.touring:  # its force is in the file alone, since the parameters vary on the way
        for (axis, unit), track, k in zip(units.axes.items(), setpoint.T, touring.scope.along, strict=True):
            ends = (
                quantity(round(end + (0.0 if k is None else start[k]), 9), unit) for end in (track.min(), track.max())
            )
            count, relative = counted(len(moves(track, step)), "move"), " of its start" * (k is None)
            say(f"  tour:       {count} of {axis} between {' and '.join(ends)}{relative}")
    else:
        say(f"  parameters: {named(trial.parameters.tolist(), units.parameters(basis), 9)}")
    peaks = zip(basis.axes, trial.feedforward.abs().amax(0).tolist(), strict=True)
    say(f"  duration:   {quantity(len(setpoint) * step, 's')}")
    say(f"  peak force: {', '.join(f'{axis} = {quantity(peak, units.force(axis))}' for axis, peak in peaks)}")
    for position in trial.upcoming.tolist():
        say(f"  later:      {named(position, units.variables)}")


def print_figures(
    gauge: Gauge, headings: Sequence[str], entries: Sequence[tuple[Sequence[str], Figures]], *, text_columns: int = 0
) -> None:
    print_table(*gauge.table(headings, entries), text_columns=text_columns)
    say(gauge.conditions())


def in_brief(campaign: "Campaign") -> str:
    """The figures of the last trial that fit on its line."""
    gauge = campaign.definition.gauge
    figures = gauge.measure(*campaign.results[-1].scored)
    return f"RMS {gauge.each(figures.rms)}; peak {gauge.each(figures.peak)}"


def print_assessment(gauge: Gauge, assessment: Assessment, place: list[float] | None) -> None:
    """`place` is the position of the last short move, or None for tours."""
    for sentence in campaign_expectation(gauge, assessment, place):
        say(sentence)
    if gauge.limits and assessment.traces:
        say(f"The specification is predicted to be {specification(gauge, gauge.worst(assessment.traces))}")
    print_warnings(assessment.warnings)


def assessed(folder: Path, campaign: "Campaign | None" = None) -> Assessment:
    """An empty one, with a note, where a kernel of the user's own is missing."""
    from gpsnap_torch import Campaign

    try:
        return (campaign or Campaign.open(folder)).assess()
    except InputError as error:
        say(f"Note: the schedule is not checked: {error}", error=True)
        return Assessment()


def last_place(campaign: "Campaign") -> list[float] | None:
    return None if campaign.definition.touring else campaign.results[-1].position.tolist()


def print_next(folder: Path, ahead: Finding) -> None:
    """An `outlook`, and the command that follows from it."""
    if str(ahead):
        say(str(ahead))
    here = typed(folder)
    say(
        f"Next: gpsnap ask {here}"
        if ahead.kind == "go on"
        else f"Next: gpsnap report {here}, then gpsnap export {here}"
    )


def print_over(folder: Path, campaign: "Campaign") -> None:
    """Once `ask` has returned None."""
    told = len(campaign.results)
    gain = assessed(folder, campaign).gain if told else None
    print_next(folder, outlook(gain, campaign.config.learning, told, campaign.finished))


def print_verdict(verdict: "Verdict") -> None:
    """What a report opens with."""
    for headline in verdict.headlines:
        say(f"{' and '.join(headline.sources).capitalize()}: {'; '.join(headline.lines)}.")
        _say_wrapped(headline.detail, "  ")
    for question, sentences in verdict.findings.items():
        if sentences:
            _say_wrapped(f"{question}: {' '.join(sentences)}")
    print_warnings(verdict.warnings)


def print_warnings(warnings: Sequence[str]) -> None:
    for warning in warnings:
        say(f"Warning: {warning}")


def _say_wrapped(text: str, indent: str = "") -> None:
    for line in textwrap.wrap(
        text, shutil.get_terminal_size((120, 24)).columns - 1, initial_indent=indent, subsequent_indent="  "
    ):
        say(line)
