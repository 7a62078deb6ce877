"""Recognising traces that must not reach the GP."""

from collections.abc import Sequence

import torch
from torch import Tensor

from gpsnap_torch.campaign.definition.definition import Definition
from gpsnap_torch.campaign.definition.records import Result, visits
from gpsnap_torch.plants.configured.controller import setpoint_force

_WORSE_THAN_NOTHING = 5.0  # times the nominal error without feedforward
_SURPRISE_ELSEWHERE = 30.0  # times the largest error that was predicted, or seen after the first position
_SURPRISE_HERE = 10.0  # times the error that was predicted, or last seen at this position
_OPPOSITE = 0.7  # the cosine between the expected and the measured change, negated
_GAINS_ENERGY = 0.3  # the work done on the axes, negated, over the most that the feedback could have done
_DOUBLED = 1.5  # times the error that the second tour was to remove; the wrong sign gives 2
_FLAT_TOP = 4  # samples in a row
_SIGN = "the error is reference − position"
_WILD = (
    "the error is wildly off, {:.3g} times the most that was expected; check its unit and sign, and that the machine "
    "ran this trial undisturbed"
)


def suspicion(
    definition: Definition,
    trial: Result,
    recordings: Tensor,
    forces: Tensor | None,
    earlier: Sequence[tuple[Result, Tensor]],
) -> str | None:
    """Why the `recordings` of `trial` should not be trusted, if there is a reason.

    Args:
        recordings, forces: `(count, samples, axes)`.
        earlier: each result so far, with its recordings.
    """
    results = [result for result, _ in earlier]
    cause = _repetition(definition, trial, recordings, earlier) or _saturation(definition, trial, recordings, forces)
    if definition.touring:
        return cause or _wild_tour(definition, trial, recordings, results) or _reversed_tour(definition, trial, results)
    return cause or _wildness(definition, trial, recordings, results) or _reversal(definition, trial, results)


def _repetition(
    definition: Definition, trial: Result, recordings: Tensor, earlier: Sequence[tuple[Result, Tensor]]
) -> str | None:
    """Whether one of the `recordings` `(count, samples, axes)` was told before, along with an `earlier` result."""
    problem = definition.problem
    for k, recording in enumerate(recordings):
        if (recordings[:k] == recording).flatten(1).all(-1).any():
            return f"recording {k + 1} is the same log as an earlier one of this trial"
        for result, others in (pair for pair in earlier if pair[1].shape[1:] == recording.shape):
            change = (problem.metric @ (trial.parameters - result.parameters)).norm()
            differs = definition.touring or change > 1e-6 * problem.norm(recording)
            # Without noise, the same parameters may rightly give the same trace.
            if (others == recording).flatten(1).all(-1).any() and differs:
                return f"this is the same log that was already told for trial {result.number}"
    return None


def _saturation(definition: Definition, trial: Result, recordings: Tensor, forces: Tensor | None) -> str | None:
    """Whether an error or a logged force, each `(count, samples, axes)`, is clipped or dead."""
    if not recordings.flatten(1).any(-1).all():
        return "the error is zero throughout, so the channel may be dead"
    limit = definition.force_limit
    for axis, name in enumerate(definition.basis.axes):
        where = f" of axis {name!r}" if len(definition.basis.axes) > 1 else ""
        for signal, traces in [("error", recordings), ("force", forces)]:
            for trace in [] if traces is None else traces[..., axis]:
                if (level := _clipped_at(trace, trial.reference.position[:, axis], signal == "error")) is not None:
                    return f"the {signal}{where} is saturated: it is cut off flat at {level:.4g}"
        if forces is not None and limit is not None and (peak := forces[..., axis].abs().max()) >= limit[axis]:
            return f"the force{where} reaches {peak:.4g}, so it may have saturated at the limit of {limit[axis]:.4g}"
    return None


def _wildness(definition: Definition, trial: Result, recordings: Tensor, results: Sequence[Result]) -> str | None:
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
    return _WILD.format(size / torch.minimum(yardstick, worst))


def _wild_tour(definition: Definition, trial: Result, recordings: Tensor, results: Sequence[Result]) -> str | None:
    """The same for a tour. In the first, friction and cogging may outweigh the mass, which is all the model knows."""

    def size(error: Tensor) -> Tensor:
        return definition.problem.norm(error).max() / error.shape[-2] ** 0.5

    unforced = size(definition.loop.sensitivity.simulate(trial.reference.position))
    seen = torch.stack([unforced, *(size(result.error) for result in results)]).max()
    ratio = size(recordings) / seen
    return _WILD.format(ratio) if ratio > (_WORSE_THAN_NOTHING if results else _SURPRISE_ELSEWHERE) else None


def _reversed_tour(definition: Definition, trial: Result, results: Sequence[Result]) -> str | None:
    """Whether friction seems to drive the axes in the first tour, or its lesson to double the error in the second."""
    touring, move, loop = definition.touring, trial.reference, definition.loop
    assert touring is not None
    late, beyond = len(trial.error) // 3, trial.feedforward + setpoint_force(definition.config.controller, move)
    if not results:
        # A delay also makes the force oppose the velocity, but only in step with the jerk.
        feedback = loop.controller.simulate(trial.error)
        others = torch.cat([move.acceleration, move.jerk, torch.ones_like(move.jerk[:, :1])], 1)[trial.run_in :]
        span = torch.linalg.qr(others[:, others.any(0)]).Q
        total, feedback, velocity = (
            x[trial.run_in :] - span @ (span.T @ x[trial.run_in :])
            for x in (feedback + beyond, feedback, move.velocity)
        )
        if (total * velocity).sum() < -_GAINS_ENERGY * (feedback.norm(dim=0) * velocity.norm(dim=0)).sum():
            return f"friction seems to drive the axis, so the error may have the wrong sign; {_SIGN}"
    fixed = [k for k in range(len(trial.position)) if k not in touring.scope.along]
    if len(results) != 1 or not torch.equal(results[0].position[fixed], trial.position[fixed]):
        return None
    lesson = beyond - move.acceleration @ touring.response.mass.T - move.velocity @ touring.response.damping
    taken, left = (
        x[late:] * definition.problem.weights for x in (loop.process_sensitivity.simulate(lesson), trial.error)
    )
    if (taken * left).sum().abs() > max(_DOUBLED * taken.square().sum(), _OPPOSITE * taken.norm() * left.norm()):
        return (
            "the feedforward that the first tour taught has added to the error instead of removing it, so one of them "
            f"has the wrong sign; {_SIGN}. If trial 1 had the same fault, undo it too"
        )
    return None


def _reversal(definition: Definition, trial: Result, results: Sequence[Result]) -> str | None:
    """Whether the first change of parameters moved the error the opposite way to what any model with a mass says."""
    if len(results) != 1 or not torch.equal(results[0].position, trial.position):
        return None
    problem = definition.problem
    expected = problem.response @ (results[0].parameters - trial.parameters) * problem.weights
    seen = (trial.error - results[0].error) * problem.weights
    if (expected * seen).sum() >= -_OPPOSITE * expected.norm() * seen.norm():
        return None
    return (
        "the error moved the opposite way to the change in feedforward, so one of them has the wrong sign; "
        f"{_SIGN}. If trial 1 had the same fault, undo it too"
    )


def _step(signal: Tensor, dust: Tensor) -> float:
    """The least difference between two values that is more than `dust`: one count, if the signal is quantised."""
    gaps = signal.unique().diff()
    return gaps[gaps > dust].min().item() if (gaps > dust).any() else 0.0


def _clipped_at(trace: Tensor, reference: Tensor, is_error: bool) -> float | None:
    """A peak that is flat because of rounding or steady state is approached gently; a clipped one has corners.

    It may be the position, and not the error, that comes in counts. An axis that friction holds gives a flat error
    and a flat force too, so a flat top counts only while the `reference` moves.
    """
    dust = 1e-6 * trace.abs().max()  # what subtracting two absolute positions leaves
    resolution = max(_step(trace, dust), _step(reference - trace, dust) if is_error else 0.0)
    speed = torch.gradient(reference)[0].abs()
    moving = speed >= 0.01 * speed.max()
    for level in (trace.min(), trace.max()):
        distance = (trace - level).abs()
        flat = distance <= dust
        if (
            flat.all()
            or level.abs() < 0.25 * trace.abs().max()
            or not (flat & moving).unfold(0, _FLAT_TOP, 1).all(-1).any()
        ):
            continue
        beside = (distance <= distance[~flat].min() + dust) & ~flat
        corner = trace.diff().abs()[flat[1:] != flat[:-1]].max().item()
        if flat.sum() >= 3 * beside.sum() and corner > max(3.5 * resolution, 100 * dust.item()):
            return level.item()
    return None
