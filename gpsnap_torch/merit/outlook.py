"""What to expect of a schedule, and whether to go on, in the words of every command and report."""

from dataclasses import replace

from gpsnap_torch.config.tables import Learning
from gpsnap_torch.merit.assessment import Assessment
from gpsnap_torch.merit.findings import Finding
from gpsnap_torch.merit.gauge import Figures, Gauge
from gpsnap_torch.merit.wording import listed, percent

BUDGET_SPENT = "the budget of trials is spent"
_LITTLE = 0.05  # of the error, for a campaign that states no `min_gain`


def expectation(gauge: Gauge, assessment: Assessment, checked: str, again: str) -> list[str]:
    """The predicted error and its interval, as far as they are known.

    Args:
        checked: the data that the prediction was checked on, as in "On data left out of the fit".
        again: the moves that the interval is for, as in "the last tour".
    """
    said = []
    if assessment.stages:
        *_, error = assessment.stages.values()
        said.append(f"{checked}, the predicted RMS error is {gauge.each(error)}.")
    if assessment.interval:
        spans = [
            " to ".join(dict.fromkeys(gauge.text("rms", end, k) for end in ends)) + f" on {axis}" * bool(gauge.axes[1:])
            for k, (axis, ends) in enumerate(zip(gauge.axes, assessment.interval, strict=True))
        ]
        said.append(f"If you repeat {again} with this schedule, expect {listed(spans)} (90% interval).")
    return said


def campaign_expectation(gauge: Gauge, assessment: Assessment, place: list[float] | None) -> list[str]:
    """The same for short moves, of which the last ran at `place`; or for tours, if that is None."""
    if place is None:
        return expectation(gauge, assessment, "On data left out of the fit", "the last tour")
    checked = "Over all positions, each left out of the fit in turn"
    return expectation(gauge, assessment, checked, f"the last trial, at {gauge.units.place(place)},")


def specification(gauge: Gauge, figures: Figures, by: str = "") -> str:
    """Whether `figures` keep the limits, as in "met" and then `by`, such as " by trial 2"."""
    misses = gauge.misses(figures)
    return f"missed{by}: {'; '.join(misses)}." if misses else f"met{by}."


def outlook(gain: float | None, learning: Learning, told: int, finished: str | None) -> Finding:
    """What further trials would gain. Its kind is "go on", "stop", or "over" once no further trial will be asked for.

    Args:
        gain: the fraction of the error that they could still remove; None while it is unknown.
        told: the number of trials so far.
        finished: why the campaign is over, if it has said so.
    """
    finished = finished or (BUDGET_SPENT if told >= learning.max_trials else None)
    little = gain is not None and gain <= (learning.min_gain or _LITTLE)
    found = Finding("stop" if little else "go on", "", severity="advice")
    if gain is not None:
        stop = ", so it is time to stop" * (little and not finished)
        size = "about " * (0.01 <= gain <= 0.99) + percent(gain)
        found = replace(found, problem=f"Further trials could lower the error by {size}{stop}.")
    elif not finished and learning.method != "paper":  # which predicts nothing
        found = replace(found, problem="It is not known yet what further trials would gain.")
    if not finished:
        return found
    more = "To go on, raise `max_trials` in [learning]." * (finished == BUDGET_SPENT and not little)
    return replace(found, kind="over", cause=f"The campaign is over: {finished}.", remedy=more)
