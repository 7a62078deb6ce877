"""Whether a schedule beats what ran."""

from collections.abc import Callable, Iterator
from dataclasses import replace
from typing import NamedTuple

import torch
from torch import Tensor

from gpsnap_torch.learning.logs.fitting import as_it_ran, without_weak
from gpsnap_torch.learning.recordings import filters
from gpsnap_torch.learning.recordings.axis import WHOLE
from gpsnap_torch.learning.recordings.design import Scope
from gpsnap_torch.learning.recordings.estimator import Estimate, estimate
from gpsnap_torch.learning.recordings.motion import Motion
from gpsnap_torch.learning.recordings.recording import Recording
from gpsnap_torch.motion.basis import Column
from gpsnap_torch.motion.reference import differenced
from gpsnap_torch.schedule.schedule import Schedule

_BETTER = 0.9  # of the error that ran; a prediction is not sure enough to promise less
_SAME = 0.5  # of that error; a force that changes it by less counts as the one that ran
_LOOK_BACK = 3  # logs
_MOST_SKIPPED = 0.2  # of a log


class Proposal(NamedTuple):
    """The `best` estimate with its `weak` terms at zero, and the one that is `proposed`."""

    best: Estimate
    proposed: Estimate
    improves: bool | None
    weak: list[Column]


def propose(
    recordings: list[Recording], scope: Scope, feedforward: Tensor, schedule_from: Callable[[Estimate], Schedule]
) -> Proposal:
    """The best schedule if it is predicted to beat the last recording, which ran with `feedforward`; else what ran."""

    def clear(some: list[Recording]) -> tuple[Estimate, list[Column]]:
        found = estimate(some, scope)
        return without_weak(found, schedule_from(found))

    def may_have_run() -> Iterator[Estimate]:
        """What the earlier logs gave comes first: if it was loaded, it holds beyond the moves of the last log too."""
        for count in range(len(recordings) - 1, 0, -1)[:_LOOK_BACK] if feedforward.any() else ():
            yield clear(recordings[:count])[0]
        yield as_it_ran(last, feedforward, scope)

    last, (best, weak) = recordings[-1], clear(recordings)
    if last.loop is None or last.setpoint is None:
        return Proposal(best, best, None, weak)
    best, motion = _once_settled(best, last), Motion(last, scope.along, scope.rotary)
    removed = _change_in_error(schedule_from(best), motion, feedforward)
    error, change = best.size(last.setpoint.position - last.position).clamp_min(1e-300), best.size(removed)
    best = best.no_better_than(error - change)  # no error falls by more than the force changes it
    ratios = best.size(best.held_out[WHOLE]) / error
    if ratios.min() < _BETTER and ratios.max() < 1 / _BETTER:
        return Proposal(best, best, True, weak)
    nearest, gap = best, (change / error).max()
    for other in may_have_run():
        if (apart := (best.size(_change_in_error(schedule_from(other), motion, feedforward)) / error).max()) <= gap:
            nearest, gap = other, apart
            if gap < _SAME:
                break
    return Proposal(best, nearest, False, weak)


def _once_settled(found: Estimate, last: Recording) -> Estimate:
    """Without the start of the last log, where the integrator and friction still hold what came before it."""
    assert last.loop is not None and last.setpoint is not None
    energy, x, samples = last.loop.impulse.square().cumsum(0), last.setpoint.position, len(found.scored)
    first = (x != x[0]).any(1).int().argmax() + 2 * (energy < 0.999 * energy[-1]).sum(0).max()
    later = found.scored & (torch.arange(samples, device=x.device) >= first.clamp_max(int(_MOST_SKIPPED * samples)))
    return replace(found, scored=later) if later.sum() > found.scored.sum() / 2 else found


def _change_in_error(schedule: Schedule, motion: Motion, feedforward: Tensor) -> Tensor:
    """What the loop would make of the schedule's force in place of `feedforward`, `(samples, axes)`."""
    last = motion.recording
    assert last.loop is not None and last.setpoint is not None
    change = schedule.feedforward_along(differenced(motion.places, last.step), last.setpoint) - feedforward
    return filters.convolved(change.T, last.loop.impulse.T).T
