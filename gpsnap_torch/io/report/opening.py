"""The verdict on a campaign."""

from collections.abc import Iterator

import numpy as np

from gpsnap_torch.campaign.definition.positions import survey
from gpsnap_torch.io.report import verdict
from gpsnap_torch.io.report.evidence import Evidence
from gpsnap_torch.io.report.page import Headline, Verdict
from gpsnap_torch.merit.outlook import is_little, outlook
from gpsnap_torch.merit.wording import percent, times


def campaign_verdict(evidence: Evidence) -> Verdict:
    campaign = evidence.campaign
    # Once tours have little left to learn, the last one shows the schedule's error better than any prediction.
    now = evidence.recent if _has_run(evidence) else evidence.predicted or evidence.recent
    limits, advice = verdict.limits(now, campaign.model, campaign.config.learning.basis)
    measured = evidence.recent if evidence.touring or not evidence.predicted else None
    held = [evidence.simulated.get("scheduled"), measured, evidence.predicted]
    findings = {
        "Specification": [sentence for errors in held if errors for sentence in verdict.specification(errors)],
        "How sure": list(_sureness(evidence)),
        "What earned it": [*verdict.earned(evidence.gauge, evidence.assessment.stages), *_terms(evidence)],
        "What limits it": limits,
        "What to do next": [*_next(evidence), *([] if evidence.assessment.warnings else advice)],
    }
    return Verdict(list(_headlines(evidence)), findings, list(_warnings(evidence)))


def _has_run(evidence: Evidence) -> bool:
    return evidence.touring and evidence.assessment.gain is not None and len(evidence.results) > 2


def _headlines(evidence: Evidence) -> Iterator[Headline]:
    """What holds for the whole range comes first: a tour does, and a trial at one position does not."""
    first, predicted, simulated = evidence.first, evidence.predicted, evidence.simulated
    if simulated:
        yield verdict.headline(next(iter(simulated.values())), simulated["scheduled"], ", each at its worst position")
    elif predicted and not evidence.touring:
        yield verdict.headline(first, predicted, ", at its worst position")
    place = evidence.gauge.units.place(evidence.results[0].position.tolist())
    if evidence.again or not (predicted or simulated):
        yield verdict.headline(first, evidence.again, "" if evidence.touring else f", at {place} alone")
    if predicted and evidence.touring and not simulated:
        yield verdict.headline(first, predicted)


def _warnings(evidence: Evidence) -> Iterator[str]:
    yield from evidence.assessment.warnings
    if untrained := evidence.schedule.predict(survey(evidence.campaign.definition)).outside.double().mean().item():
        share = percent(untrained).capitalize()
        yield f"{share} of the range lies outside the trained positions. The schedule extrapolates there."


def _sureness(evidence: Evidence) -> Iterator[str]:
    assessment, schedule, comparison = evidence.assessment, evidence.schedule, evidence.comparison
    if assessment.stages:
        *_, error = assessment.stages.values()
        doubt = "" if assessment.doubt is None else f", give or take {percent(assessment.doubt)}"
        data = (
            "On data left out of the fit,"
            if evidence.touring
            else "Over all positions, each left out of the fit in turn,"
        )
        yield f"{data} the predicted RMS error is {evidence.gauge.each(error)}{doubt}."
        measured = evidence.latest.figures.rms
        if _has_run(evidence) and (measured > 2 * np.array(error)).any():
            yield f"But the last tour measured {evidence.gauge.each(measured)}, so expect about that on the machine."
    else:
        yield "The schedule's error has not been checked on data left out of the fit."
    if len(schedule.positions) > 2 and not evidence.touring:
        miss, std = schedule.leave_one_out()
        within = (miss.abs() <= 2 * std).double().mean().item()
        yield f"Of the learned values, {within:.0%} lie within ±2σ of what the others predict (95% should)."
    if comparison and "best" in comparison.errors:
        yield f"Simulated, it is within {times(comparison.worst_ratio())} of the best parameters' error everywhere."


def _terms(evidence: Evidence) -> Iterator[str]:
    if not evidence.touring:
        parts = [f"{term} {_bracketed(evidence.gauge.each(x))}" for term, x in evidence.removed_by_term().items()]
        yield f"Predicted from the nominal model, the RMS error that each term removes: {'; '.join(parts)}."


def _bracketed(text: str) -> str:
    return f"({text})" if ", " in text else text


def _next(evidence: Evidence) -> Iterator[str]:
    learning, finished = evidence.campaign.config.learning, evidence.campaign.finished
    gain, spent = evidence.assessment.gain, len(evidence.results) >= learning.max_trials
    enough = is_little(gain, learning.min_gain)
    if finished and not enough:
        yield f"The campaign is over: {finished}."
    if gain is not None or not (finished or learning.method == "paper"):
        yield outlook(gain, learning.min_gain)
    if evidence.assessment.warnings:
        yield f"Heed the warning{'s' * (len(evidence.assessment.warnings) > 1)} above before you use this schedule."
    elif spent and gain is not None and not enough:
        yield "For that, raise `max_trials`; or export the schedule as it is, with `gpsnap export`."
    elif finished or spent or enough:
        yield "Export the schedule with `gpsnap export`, and check it on the machine."
    else:
        yield "Go on with `gpsnap ask`."
