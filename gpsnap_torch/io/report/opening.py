"""The verdict on a campaign."""

from collections.abc import Iterator

import numpy as np

from gpsnap_torch.campaign.placement import survey
from gpsnap_torch.io.report import verdict
from gpsnap_torch.io.report.evidence import Evidence
from gpsnap_torch.io.report.page import Headline, Verdict
from gpsnap_torch.merit.outlook import LITTLE, outlook
from gpsnap_torch.merit.wording import percent, times

_NOT_LINEAR = (
    "The trials do not fit a linear machine that repeats itself; friction is the usual cause. The predicted error and "
    "σ are then rough, so check the schedule on the machine."
)


def campaign_verdict(evidence: Evidence) -> Verdict:
    campaign = evidence.campaign
    # Once tours have little left to learn, the last one shows the schedule's error better than any prediction.
    now = evidence.recent if _has_run(evidence) else evidence.predicted or evidence.recent
    limits, advice = verdict.limits(now, campaign.model, campaign.config.learning.basis)
    held = [evidence.simulated.get("scheduled"), evidence.latest, evidence.predicted]
    findings = {
        "Specification": [sentence for errors in held if errors for sentence in verdict.specification(errors)],
        "How sure": list(_sureness(evidence)),
        "What earned it": [*verdict.earned(evidence.gauge, evidence.assessment.stages), *_terms(evidence)],
        "What limits it": limits,
        "What to do next": [*_next(evidence), *advice],
    }
    return Verdict(list(_headlines(evidence)), findings, list(_warnings(evidence)))


def _has_run(evidence: Evidence) -> bool:
    return evidence.touring and evidence.assessment.gain is not None and len(evidence.results) > 2


def _headlines(evidence: Evidence) -> Iterator[Headline]:
    if simulated := evidence.simulated:
        yield verdict.headline(next(iter(simulated.values())), simulated["scheduled"], ", each at its worst position")
    place = evidence.gauge.units.place(evidence.results[0].position.tolist())
    yield verdict.headline(evidence.first, evidence.again, "" if evidence.touring else f", at {place}")
    if evidence.predicted and not simulated:
        yield verdict.headline(evidence.first, evidence.predicted, ", at its worst" * (not evidence.touring))


def _warnings(evidence: Evidence) -> Iterator[str]:
    yield from evidence.assessment.warnings
    if not evidence.assessment.warnings and not evidence.touring and not evidence.campaign.linear:
        yield _NOT_LINEAR
    if untrained := evidence.schedule.predict(survey(evidence.campaign.definition)).outside.double().mean().item():
        share = percent(untrained).capitalize()
        yield f"{share} of the range lies outside the trained positions. The schedule extrapolates there."


def _sureness(evidence: Evidence) -> Iterator[str]:
    assessment, schedule, comparison = evidence.assessment, evidence.schedule, evidence.comparison
    if assessment.stages:
        *_, error = assessment.stages.values()
        doubt = "" if assessment.doubt is None else f", give or take {percent(assessment.doubt)}"
        yield f"On data left out of the fit, the predicted RMS error is {evidence.gauge.each(error)}{doubt}."
        measured = evidence.latest.figures.rms
        if _has_run(evidence) and (measured > 2 * np.array(error)).any():
            yield f"But the last tour measured {evidence.gauge.each(measured)}, so expect about that on the machine."
    else:
        yield "The schedule's error has not been checked on data left out of the fit."
    if len(schedule.positions) > 2 and not evidence.touring:
        miss, std = schedule.leave_one_out()
        within = (miss.abs() <= 2 * std).double().mean().item()
        yield f"Left out in turn, {within:.0%} of the learned values lie within ±2σ of their prediction (95% should)."
    if comparison and "best" in comparison.errors:
        yield f"Simulated, it is within {times(comparison.worst_ratio())} of the best parameters' error everywhere."


def _terms(evidence: Evidence) -> Iterator[str]:
    if not evidence.touring:
        parts = [f"{term} {_bracketed(evidence.gauge.each(x))}" for term, x in evidence.removed_by_term().items()]
        yield f"Predicted from the nominal model, the RMS error that each term removes: {'; '.join(parts)}."


def _bracketed(text: str) -> str:
    return f"({text})" if ", " in text else text


def _next(evidence: Evidence) -> Iterator[str]:
    campaign, gain = evidence.campaign, evidence.assessment.gain
    if campaign.finished:
        yield f"The campaign is over: {campaign.finished}."
    if gain is not None or not campaign.finished:
        yield outlook(gain)
    left = len(evidence.results) < campaign.config.learning.max_trials and not campaign.finished
    if evidence.assessment.warnings:
        yield "Heed the warning above before you use this schedule."
    elif left and (gain is None or gain >= LITTLE):
        yield "Go on with `gpsnap ask`."
    else:
        yield "Export the schedule with `gpsnap export`, and check it on the machine."
    if gain is not None and gain >= LITTLE and len(evidence.results) >= campaign.config.learning.max_trials:
        yield "For more trials, raise `max_trials`."
