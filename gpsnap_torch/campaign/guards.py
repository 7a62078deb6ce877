"""Recognising traces that must not reach the GP."""

from collections.abc import Sequence

import torch
from torch import Tensor

from gpsnap_torch.definition.definition import Definition
from gpsnap_torch.definition.records import Result, visits

_WORSE_THAN_NOTHING = 5.0  # times the nominal error without feedforward
_SURPRISE_ELSEWHERE = 30.0  # times the largest error that was predicted, or seen after the first position
_SURPRISE_HERE = 10.0  # times the error that was predicted, or last seen at this position
_OPPOSITE = 0.7  # the cosine between the expected and the measured change, negated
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
                reference = definition.reference.position[:, axis] if signal == "error" else None
                if (level := _clipped_at(trace, reference)) is not None:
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


def reversal(definition: Definition, trial: Result, results: Sequence[Result]) -> str | None:
    """Whether the first change of parameters moved the error the opposite way to what any model with a mass says."""
    if len(results) != 1 or not torch.equal(results[0].position, trial.position):
        return None
    problem = definition.problem
    expected = problem.response @ (results[0].parameters - trial.parameters) * problem.weights
    seen = (trial.error - results[0].error) * problem.weights
    if (expected * seen).sum() >= -_OPPOSITE * expected.norm() * seen.norm():
        return None
    return (
        "the error moved the opposite way to the change in feedforward, so one of them has the wrong sign; the error "
        "is reference − position. If trial 1 had the same fault, undo it too"
    )


def _step(signal: Tensor, dust: Tensor) -> float:
    """The least difference between two values that is more than `dust`: one count, if the signal is quantised."""
    gaps = signal.unique().diff()
    return gaps[gaps > dust].min().item() if (gaps > dust).any() else 0.0


def _clipped_at(trace: Tensor, reference: Tensor | None) -> float | None:
    """A peak that is flat because of rounding or steady state is approached gently; a clipped one has corners.

    For an error, `reference` is given: it may be the position, and not the error, that comes in counts.
    """
    dust = 1e-6 * trace.abs().max()  # what subtracting two absolute positions leaves
    resolution = max(_step(trace, dust), 0.0 if reference is None else _step(reference - trace, dust))
    for level in (trace.min(), trace.max()):
        distance = (trace - level).abs()
        flat = distance <= dust
        if flat.all() or level.abs() < 0.25 * trace.abs().max() or not flat.unfold(0, _FLAT_TOP, 1).all(-1).any():
            continue
        beside = (distance <= distance[~flat].min() + dust) & ~flat
        corner = trace.diff().abs()[flat[1:] != flat[:-1]].max().item()
        if flat.sum() >= 3 * beside.sum() and corner > max(3.5 * resolution, 100 * dust.item()):
            return level.item()
    return None
