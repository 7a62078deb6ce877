"""The sentences of a verdict."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from functools import cached_property
from itertools import pairwise
from typing import Literal

import numpy as np

from gpsnap_torch.io.plots.dressing import host
from gpsnap_torch.io.report.page import Headline
from gpsnap_torch.merit.diagnosis import Limit, diagnose
from gpsnap_torch.merit.gauge import Figures, Gauge, Trace
from gpsnap_torch.merit.wording import listed, percent, quantity, times
from gpsnap_torch.systems import Loop

_NOTABLE = 1.05  # a smaller ratio of two errors is no change
_CAUSES = {
    "noise": ("Sensor noise", "No feedforward removes sensor noise; a finer or quieter sensor would."),
    "ringing": ("Ringing", "Against ringing, lower the move's jerk and snap, or make its phases last whole periods."),
    "friction": (
        "Friction",
        "What is left of friction is mostly sticking, which a stiffer feedback loop shortens.",
    ),
    "ripple": (
        "A force that depends on position, such as cogging,",
        "A stiffer feedback loop would reject more ripple.",
    ),
    "disturbance": (
        "Something that does not repeat, such as floor vibration or hum,",
        "Feedforward cannot remove what does not repeat; isolate the machine, or stiffen the feedback loop.",
    ),
    "unclear": ("Error that fits no known cause", "Trials with rests after the move (`settle`) would show more."),
    "gains": ("Gains that are not yet the best at every position", ""),
}
_CURES = {  # by cause: the terms that address it, and the advice where the basis has none of them
    "ringing": (["preview"], 'Against ringing, add "preview" to the basis, or lower the move\'s jerk and snap.'),
    "friction": (
        ["friction"],
        'Learn the friction in a new campaign, with `along` set and "friction" in the basis. If the axis never sticks '
        'at rest, "coulomb" and "offset" may do.',
    ),
    "ripple": (["cogging"], 'Learn the cogging: set `along`, and add "cogging" to the basis of a new campaign.'),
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


def headline(before: Errors, after: Errors | None, remark: str = "") -> Headline:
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
    compared = f"From {names[0]} to {names[1]}" if after else f"In {names[0]}"
    return Headline(lines, sources, f"{compared}{remark}. Peak error {'of ' * (len(peaks) > 1)}{'; '.join(peaks)}.")


def change(before: float, after: float) -> str:
    """As in "36.9× lower"."""
    if max(before, after) <= _NOTABLE * min(before, after):
        return "about the same"
    ratio = times(max(before, after) / max(min(before, after), 1e-300))
    return f"{ratio} {'lower' if after < before else 'higher'}"


def specification(errors: Errors) -> list[str]:
    """Whether the limits are kept, if there are any."""
    misses = errors.gauge.misses(errors.figures)
    result = f"Missed by {errors.label} ({errors.source}): {'; '.join(misses)}."
    return [result if misses else f"Met by {errors.label} ({errors.source})."] if errors.gauge.limits else []


def earned(gauge: Gauge, stages: Mapping[str, Sequence[float]]) -> list[str]:
    """What each stage adds to the one before it."""
    sentences = []
    for k, axis in enumerate(gauge.axes if len(stages) > 1 else ()):
        (first, start), *_ = stages.items()
        steps = [f"{name}, {change(a[k], b[k])}" for (_, a), (name, b) in pairwise(stages.items())]
        lead = f"Predicted{f' for {axis}' * (len(gauge.axes) > 1)}"
        sentences.append(f"{lead}: {gauge.text('rms', start[k], k)} RMS with {first}; then {'; '.join(steps)}.")
    return sentences


def limits(errors: Errors, loop: Loop, terms: Sequence[str]) -> tuple[list[str], list[str]]:
    """What limits each axis of a `loop` whose feedforward has `terms`, and what would help."""
    gauge = errors.gauge
    impulse = host(loop.process_sensitivity.impulse_response(max(len(error) for error, _ in errors.traces)))
    found = [diagnose(errors.traces, k, impulse[:, k, k], terms, gauge.sample_time) for k in range(len(gauge.axes))]
    sentences = list(map(_described, found))
    if len(found) > 1:
        sentences = [
            f"On {axis}, {text[0].lower()}{text[1:]}" for axis, text in zip(gauge.axes, sentences, strict=True)
        ]
    missing = [f'"{limit.cause}"' for limit in found if limit.cause not in _CAUSES]
    advice = [f"Add {listed(list(dict.fromkeys(missing)))} to the basis."] if missing else []
    for cause in dict.fromkeys(limit.cause for limit in found if limit.cause in _CAUSES):
        needed, cure = _CURES.get(cause, ([], ""))
        advice.append(cure if set(needed) - set(terms) else _CAUSES[cause][1])
    return [*sentences, f"Judged from the {errors.source} error of {errors.label}."], list(filter(None, advice))


def _described(limit: Limit) -> str:
    subject = _CAUSES.get(limit.cause, [f"The lack of the {limit.cause} term"])[0]
    if limit.frequency:
        hertz = quantity(limit.frequency, "Hz")
        subject = f"Ringing at {hertz}" if limit.cause == "ringing" else f"A tone at {hertz} that does not repeat"
    verb = "account" if limit.cause == "gains" else "accounts"
    return f"{subject} {verb} for {percent(limit.share)} of the mean square error."
