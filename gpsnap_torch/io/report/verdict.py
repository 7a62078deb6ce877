"""The sentences of a verdict."""

from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from itertools import pairwise
from typing import Literal

import numpy as np

from gpsnap_torch.io.plots.dressing import host
from gpsnap_torch.io.report.page import Headline, Verdict
from gpsnap_torch.merit.diagnosis import Limit, diagnose
from gpsnap_torch.merit.findings import Finding
from gpsnap_torch.merit.gauge import Figures, Gauge, Trace
from gpsnap_torch.merit.wording import times
from gpsnap_torch.systems import Loop

_NOTABLE = 1.05  # a smaller ratio of two errors is no change
_LIMITS = {  # by cause: what to call it, and what helps once the basis can do no more
    "noise": ("Sensor noise", "No feedforward removes sensor noise; a finer or quieter sensor would."),
    "ringing": ("Ringing", "Against ringing, lower the move's jerk and snap, or make its phases last whole periods."),
    "friction": ("Friction", "What is left of friction is mostly sticking, which a stiffer feedback loop shortens."),
    "ripple": (
        "A force that depends on position, such as cogging,",
        "A stiffer feedback loop would reject more ripple.",
    ),
    "disturbance": (
        "Something that does not repeat, such as floor vibration or hum,",
        "Feedforward cannot remove what does not repeat; isolate the machine, or stiffen the feedback loop.",
    ),
    "unclear": (
        "Error that looks like neither noise, ringing, friction nor cogging",
        "Rest longer after each move (`settle`, in a campaign): ringing and sticking show best at rest.",
    ),
    "gains": ("The distance of the gains from their best values", ""),
}
_TERMS = {"ringing": "preview", "friction": "friction", "ripple": "cogging"}  # that address a cause
_LACKING = {
    "preview": 'Against ringing, lower the move\'s jerk and snap, or start a campaign with "preview" in the basis.',
    "friction": 'Learn the friction in a new campaign, with `along` set and "friction" in the basis. If the axis never '
    'sticks at rest, "coulomb" and "offset" may do.',
    "cogging": 'Learn the cogging in a new campaign, with `along` set and "cogging" in the basis.',
}


@dataclass(frozen=True, eq=False)
class Errors:
    """Traces of one kind of feedforward, with where they come from. Its figures are the worst over the traces.

    Attributes:
        label: a noun phrase, such as "trial 1" or "this schedule".
        source: "measured" on the machine, "predicted" from data left out of the fit, or "simulated" on a true plant.
    """

    label: str
    source: Literal["measured", "predicted", "simulated"]
    traces: Sequence[Trace]
    gauge: Gauge

    @cached_property
    def figures(self) -> Figures:
        return self.gauge.worst(self.traces)

    def worst(self, axis: int) -> np.ndarray:
        """The error `(samples,)` with the largest RMS."""
        return max((error[:, axis] for error, _ in self.traces), key=lambda error: np.square(error).mean())


def headline(before: Errors, after: Errors | None = None, remark: str = "") -> Headline:
    gauge, shown = before.gauge, [before, after] if after else [before]
    lines, peaks = [], []
    for k, axis in enumerate(gauge.axes):
        rms, peak = ([getattr(errors.figures, name)[k] for errors in shown] for name in ("rms", "peak"))
        named = f"{axis}: " * (len(gauge.axes) > 1)
        line = f"{named}RMS error {' → '.join(gauge.text('rms', size, k) for size in rms)}"
        lines.append(f"{line}, {change(*rms)}" if after else line)
        peaks.append(named + " → ".join(gauge.text("peak", size, k) for size in peak))
    sources = list(dict.fromkeys(errors.source for errors in shown))
    names = [errors.label + f" ({errors.source})" * (len(sources) > 1) for errors in shown]
    compared = (
        f"From {names[0]} to {names[1]}" if after else f"{'In' if before.source == 'measured' else 'With'} {names[0]}"
    )
    return Headline(lines, sources, f"{compared}{remark}. Peak error {'of ' * (len(peaks) > 1)}{'; '.join(peaks)}.")


def change(before: float, after: float) -> str:
    """As in "36.9× lower"."""
    if max(before, after) <= _NOTABLE * min(before, after):
        return "about the same"
    ratio = times(max(before, after) / max(min(before, after), 1e-300))
    return f"{ratio} {'lower' if after < before else 'higher'}"


def is_lower(before: Errors, after: Errors) -> bool:
    """Whether the RMS error of some axis is notably lower."""
    return bool((before.figures.rms > _NOTABLE * after.figures.rms).any())


def earned(gauge: Gauge, stages: Mapping[str, Sequence[float]]) -> list[str]:
    """What each stage adds to the one before it."""
    sentences = []
    for k, axis in enumerate(gauge.axes if len(stages) > 1 else ()):
        (first, start), *_ = stages.items()
        steps = [f"{name}, {change(a[k], b[k])}" for (_, a), (name, b) in pairwise(stages.items())]
        lead = f"The predicted error{f' of {axis}' * (len(gauge.axes) > 1)} is"
        sentences.append(f"{lead} {gauge.text('rms', start[k], k)} RMS with {first}; then {'; '.join(steps)}.")
    return sentences


def limits(errors: Errors, loop: Loop, terms: Sequence[str]) -> list[Finding]:
    """What limits each axis of a `loop` whose feedforward has `terms`, and what would help.

    The kind is "lacking term" if a term would, and otherwise the cause that `diagnose` gives.
    """
    gauge = errors.gauge
    impulse = host(loop.process_sensitivity.impulse_response(max(len(error) for error, _ in errors.traces)))
    return [
        _finding(diagnose(errors.traces, k, impulse[:, k, k], terms, gauge.sample_time), terms).on(gauge.axes, k)
        for k in range(len(gauge.axes))
    ]


def compose(
    headlines: Iterable[Headline],
    warnings: Iterable[str],
    answers: Mapping[str, Iterable[str]],
    limited: tuple[Errors, Sequence[Finding]] | None,
    steps: Iterable[str],
    appendix: Mapping[str, Iterable[str]] = {},
) -> Verdict:
    """The verdict of a campaign or of `learn`.

    Args:
        answers: sentences under the questions that come first, such as "How sure".
        limited: an error and its `limits`, whose remedies follow the next `steps`.
        appendix: as `answers`, for the end.
    """
    errors, found = limited or (None, ())
    causes = [str(replace(finding, remedy="")) for finding in found]
    causes += [f"This is judged from the {errors.source} error of {errors.label}."] if errors else []
    steps = [*steps, *dict.fromkeys(finding.remedy for finding in found)]
    sections = {**answers, "What limits it": causes, "What to do next": steps, **appendix}
    said = {question: list(filter(None, sentences)) for question, sentences in sections.items()}
    return Verdict(list(headlines), said, list(warnings))


def _finding(limit: Limit, terms: Sequence[str]) -> Finding:
    kind, term = limit.cause, _TERMS.get(limit.cause) if limit.cause in _LIMITS else limit.cause
    subject, remedy = _LIMITS.get(kind, ("The lack of the {term} term", ""))
    if limit.frequency:
        subject = "Ringing at {hertz}" if kind == "ringing" else "A tone at {hertz} that does not repeat"
    if term and term not in terms:
        kind, remedy = "lacking term", _LACKING.get(term, 'Start a campaign with "{term}" in the basis.')
    problem = subject + " accounts for {share:%} of the mean square error of {axis}."
    finding = Finding(kind, problem, remedy=remedy, severity="advice")
    return finding.filled(term=term, hertz=(limit.frequency, "Hz"), share=limit.share)
