"""What goes into the verdict on a campaign."""

from collections.abc import Iterator
from dataclasses import replace

from gpsnap_torch.campaign.definition.positions import survey
from gpsnap_torch.io.report import verdict
from gpsnap_torch.io.report.evidence import Evidence
from gpsnap_torch.io.report.page import Headline, Verdict
from gpsnap_torch.merit.findings import Finding, sentences
from gpsnap_torch.merit.outlook import campaign_expectation, outlook, specification
from gpsnap_torch.merit.wording import percent

_HONEST = 0.8  # of the learned values within ±2σ; 95% should be, but they are few
_UNTRAINED = Finding(
    "untrained",
    "The trained positions leave out {share:%} of the range.",
    "The schedule extrapolates there.",
    "Train at the ends of the range before you move there.",
)


def campaign_verdict(evidence: Evidence) -> Verdict:
    campaign, gauge, assessment = evidence.campaign, evidence.gauge, evidence.assessment
    # Once tours have little left to learn, the last one shows the schedule's error better than any prediction.
    now = evidence.recent if _has_run(evidence) else evidence.predicted or evidence.recent
    limits = verdict.limits(now, campaign.model, campaign.config.learning.basis)
    if assessment.warnings:  # their remedies come first
        limits = [replace(finding, remedy="") for finding in limits]
    measured = evidence.recent if evidence.touring or not evidence.predicted else None
    held = filter(None, [evidence.simulated.get("scheduled"), measured, evidence.predicted] if gauge.limits else [])
    kept = [specification(gauge, errors.figures, f" by {errors.label} ({errors.source})") for errors in held]
    answers = {
        "Specification": [text[0].upper() + text[1:] for text in kept],
        "How sure": list(_sureness(evidence)),
        "What earned it": [*verdict.earned(gauge, assessment.stages), *_terms(evidence)],
    }
    untrained = evidence.schedule.predict(survey(campaign.definition)).outside.double().mean().item()
    warnings = [*assessment.warnings, *[str(_UNTRAINED.filled(share=untrained))] * bool(untrained)]
    return verdict.compose(_headlines(evidence), warnings, answers, (now, limits), _next(evidence))


def _has_run(evidence: Evidence) -> bool:
    return evidence.touring and evidence.assessment.gain is not None and len(evidence.results) > 2


def _headlines(evidence: Evidence) -> Iterator[Headline]:
    """What holds for the whole range comes first: a tour does, and a trial at one position does not."""
    first, again, predicted, simulated = evidence.first, evidence.again, evidence.predicted, evidence.simulated
    if simulated:
        remark = ", on a long job" if evidence.tuned_drive else ", each at its worst position"
        yield verdict.headline(next(iter(simulated.values())), simulated["scheduled"], remark)
    if evidence.touring:
        if again or not (predicted or simulated):
            yield verdict.headline(first, again)
        if predicted and not simulated:
            yield verdict.headline(first, predicted)
        return
    # The first trial has the model's feedforward, in mid-range, where the model is at its best. An error that is no
    # lower than that does not mean that nothing was gained elsewhere.
    if predicted and not simulated:
        before, after = (first, predicted) if verdict.is_lower(first, predicted) else (predicted, None)
        yield verdict.headline(before, after, ", at its worst position")
    place = f", at {evidence.gauge.units.place(evidence.results[0].position.tolist())} alone"
    if again and verdict.is_lower(first, again):
        yield verdict.headline(first, again, place)
    elif not (predicted or simulated):
        yield verdict.headline(first, remark=place)


def _sureness(evidence: Evidence) -> Iterator[str]:
    assessment, schedule, comparison = evidence.assessment, evidence.schedule, evidence.comparison
    place = None if evidence.touring else evidence.results[-1].position.tolist()
    if not assessment.stages:
        yield "The schedule's error has not been checked on data left out of the fit."
    yield from campaign_expectation(evidence.gauge, assessment, place)
    if len(schedule.positions) > 2 and not evidence.touring:
        miss, std = schedule.leave_one_out()
        within = (miss.abs() <= 2 * std).double().mean().item()
        trust = "so σ can be trusted" if within >= _HONEST else "so σ is too small: train at more positions"
        yield f"{within:.0%} of the learned parameters lie within ±2σ of what the other positions predict, {trust}."
    if comparison and "best" in comparison.errors:
        excess = percent(comparison.worst_ratio() - 1)
        yield f"Even where it is furthest off, the simulated error is {excess} above the least that this basis allows."


def _terms(evidence: Evidence) -> Iterator[str]:
    if evidence.touring:
        return
    gauge, first, again = evidence.gauge, evidence.first, evidence.again
    parts = [f"{term} would add {gauge.each(size)}" for term, size in evidence.removed_by_term().items()]
    yield f"By the nominal model, leaving out {'; leaving out '.join(parts)}."
    if again and not verdict.is_lower(first, again) and evidence.campaign.config.learning.method != "paper":
        place = gauge.units.place(evidence.results[0].position.tolist())
        yield (
            f"At {place}, trial 1 already measured {gauge.each(first.figures.rms)} with the model's feedforward, and "
            "later trials there did no better. Any gain from learning lies at the other positions."
        )


def _next(evidence: Evidence) -> Iterator[str]:
    campaign, assessment = evidence.campaign, evidence.assessment
    ahead = outlook(assessment.gain, campaign.config.learning, len(evidence.results), campaign.finished)
    yield str(ahead)
    if assessment.warnings:
        yield f"Heed the warning{'s' * (len(assessment.warnings) > 1)} before you use this schedule."
    elif ahead.kind == "go on":
        yield "Go on with `gpsnap ask`."
    else:
        verb = "Or export" if ahead.remedy else "Export"
        yield f"{verb} the schedule with `gpsnap export`, and check it on the machine."
    yield from sentences(assessment.findings or (), "advice")
