"""Recognising traces that must not reach the GP."""

from collections.abc import Sequence

import torch
from torch import Tensor

from gpsnap_torch.campaign.definition import Definition
from gpsnap_torch.campaign.learners import visits
from gpsnap_torch.campaign.records import Result

_WORSE_THAN_NOTHING = 5.0  # times the nominal error without feedforward
_SURPRISE_ELSEWHERE = 30.0  # times the largest error that was predicted, or seen after the first position
_SURPRISE_HERE = 10.0  # times the error that was predicted, or last seen at this position
_FLAT_TOP = 4  # samples in a row


def repetition(
    definition: Definition, trial: Result, recordings: Tensor, earlier: Sequence[tuple[Result, Tensor]]
) -> str | None:
    """Whether one of the `recordings` `(count, samples, axes)` was told before, along with an `earlier` result."""
    problem = definition.problem
    for k, recording in enumerate(recordings):
        if (recordings[:k] == recording).flatten(1).all(-1).any():
            return f"recording {k + 1} is the same log as an earlier one of this trial"
        for result, others in earlier:
            change = (problem.metric @ (trial.parameters - result.parameters)).norm()
            # Without noise, the same parameters may rightly give the same trace.
            if (others == recording).flatten(1).all(-1).any() and change > 1e-6 * problem.norm(recording):
                return f"this is the same log that was already told for trial {result.number}"
    return None


def saturation(definition: Definition, recordings: Tensor, forces: Tensor | None) -> str | None:
    """Whether an error or a logged force, each `(count, samples, axes)`, is clipped or dead."""
    if not recordings.flatten(1).any(-1).all():
        return "the error is zero throughout, so the channel may be dead"
    limit = definition.force_limit
    for axis, name in enumerate(definition.basis.axes):
        where = f" of axis {name!r}" if len(definition.basis.axes) > 1 else ""
        for signal, traces in [("error", recordings), ("force", forces)]:
            for trace in [] if traces is None else traces[..., axis]:
                count = _step(definition.reference.position[:, axis] - trace) if signal == "error" else 0.0
                if (level := _clipped_at(trace, count)) is not None:
                    return f"the {signal}{where} is saturated: it is cut off flat at {level:.4g}"
        if forces is not None and limit is not None and (peak := forces[..., axis].abs().max()) >= limit[axis]:
            return f"the force{where} reaches {peak:.4g}, so it may have saturated at the limit of {limit[axis]:.4g}"
    return None


def wildness(definition: Definition, trial: Result, recordings: Tensor, results: Sequence[Result]) -> str | None:
    """Whether a recording's error is far larger than anything that the model or the trials so far allow."""
    problem = definition.problem
    unforced = problem.norm(problem.unforced)
    ceiling, yardstick = _WORSE_THAN_NOTHING, unforced
    if results:
        if torch.equal(results[-1].position, trial.position):
            ceiling, seen = _SURPRISE_HERE, [results[-1]]
        else:
            first, *later = visits(results)
            ceiling, seen = _SURPRISE_ELSEWHERE, [first[-1], *(result for visit in later for result in visit)]
        yardstick = torch.stack([trial.expected, 1e-5 * unforced, *(problem.norm(r.error) for r in seen)]).max()
    worst = torch.stack([unforced, *(problem.norm(result.error) for result in results)]).max()
    size = problem.norm(recordings).max()
    if size <= ceiling * yardstick and size <= _WORSE_THAN_NOTHING * worst:
        return None
    return (
        f"the error is wildly off, {size / torch.minimum(yardstick, worst):.3g} times the most that was expected; "
        "check its unit and sign, and that the machine ran this trial undisturbed"
    )


def _step(signal: Tensor) -> float:
    """The least difference between two values, beyond rounding: one count, if the signal is quantised."""
    gaps = signal.unique().diff()
    gaps = gaps[gaps > 1e-12 * signal.abs().max()]
    return gaps.min().item() if len(gaps) else 0.0


def _clipped_at(trace: Tensor, count: float) -> float | None:
    """A peak that is flat because of rounding or steady state is approached gently; a clipped one has corners."""
    levels, counts = trace.unique(return_counts=True)
    if len(levels) < 3:
        return None
    resolution = max(_step(trace), count)
    for index, beside in [(0, 1), (-1, -2)]:
        flat = trace == levels[index]
        if counts[index] < 3 * counts[beside] or not flat.unfold(0, _FLAT_TOP, 1).all(-1).any():
            continue
        corners = trace.diff().abs()[flat[1:] != flat[:-1]]
        if levels[index].abs() > 0.25 * levels.abs().max() and corners.max() > 3.5 * resolution:
            return levels[index].item()
    return None
