"""Whether a schedule beats what ran."""

from collections.abc import Callable, Iterator
from dataclasses import replace
from typing import NamedTuple

import numpy as np
from scipy.signal import oaconvolve

from gpsnap_torch.identification.loops import ClosedRun
from gpsnap_torch.identification.signals import as_reference
from gpsnap_torch.learning.logs.fitting import as_it_ran, less_terms, without_weak
from gpsnap_torch.learning.recordings.design import Scope
from gpsnap_torch.learning.recordings.estimator import Estimate, estimate
from gpsnap_torch.learning.recordings.motion import Motion
from gpsnap_torch.learning.recordings.recording import Recording
from gpsnap_torch.logs.channels.log import Array
from gpsnap_torch.motion.basis import Basis, Column
from gpsnap_torch.schedule.schedule import Schedule

_BETTER = 0.9  # of the error that ran; a prediction is not sure enough to promise less
_SAME = 0.5  # of that error; a force that changes it by less counts as the one that ran
_LOOK_BACK = 3  # logs
_MOST_SKIPPED = 0.2  # of a log


class Proposal(NamedTuple):
    """The `best` estimate with its `weak` terms at zero, and the one that is `proposed`, with its `basis`."""

    best: Estimate
    proposed: Estimate
    basis: Basis
    improves: bool | None
    weak: list[Column]


def propose(
    recordings: list[Recording], scope: Scope, closed: ClosedRun, schedule_from: Callable[[Estimate, Basis], Schedule]
) -> Proposal:
    """The best schedule if it is predicted to beat the last recording, whose loop is `closed`; else what ran."""
    last, ran = recordings[-1], closed.run
    best, weak = without_weak(estimate(recordings, scope), scope.basis)
    best = _once_settled(less_terms(best, scope.basis, closed.drives), last)
    if last.impulse is None:
        return Proposal(best, best, scope.basis, None, weak)
    schedule = schedule_from(best, scope.basis)
    removed = _change_in_error(schedule, last, ran.feedforward)
    error, change = size(ran.error, best), size(removed, best)
    best = _no_better_than(_less_fast_error(best, last, removed), error - change)
    ratios = np.array(best.stages["with scheduling"]) / error.clip(1e-300)
    if ratios.min() < _BETTER and ratios.max() < 1 / _BETTER:
        return Proposal(best, best, scope.basis, True, weak)
    nearest, gap = (best, scope.basis), (change / error.clip(1e-300)).max()
    for other in _what_may_have_run(recordings, scope, closed):
        apart = (size(_change_in_error(schedule_from(*other), last, ran.feedforward), best) / error.clip(1e-300)).max()
        if apart <= gap:
            nearest, gap = other, apart
            if gap < _SAME:
                break
    return Proposal(best, *nearest, False, weak)


def _what_may_have_run(
    recordings: list[Recording], scope: Scope, closed: ClosedRun
) -> Iterator[tuple[Estimate, Basis]]:
    """What the earlier logs gave comes first: if it was loaded, it holds beyond the moves of the last log too."""
    feedforward = closed.run.feedforward
    for count in range(len(recordings) - 1, 0, -1)[:_LOOK_BACK] if feedforward.any() else ():
        earlier, _ = without_weak(estimate(recordings[:count], scope), scope.basis)
        yield less_terms(earlier, scope.basis, closed.drives), scope.basis
    yield as_it_ran(recordings[-1], feedforward, scope)


def _once_settled(found: Estimate, last: Recording) -> Estimate:
    """Without the start of the last log, where the integrator and friction still hold what came before it."""
    if last.impulse is None or last.setpoint is None:
        return found
    energy = (last.impulse**2).cumsum(0)
    first = (last.setpoint != last.setpoint[0]).any(1).argmax() + 2 * (energy < 0.999 * energy[-1]).sum(0).max()
    later = found.scored & (np.arange(len(found.scored)) >= min(first, _MOST_SKIPPED * len(found.scored)))
    return replace(found, scored=later) if later.sum() > found.scored.sum() / 2 else found


def size(signal: Array, found: Estimate) -> Array:
    """The RMS `(axes,)` of `signal` `(samples, axes)`, over the samples that count."""
    return np.sqrt(np.mean(signal[found.scored] ** 2, 0))


def _change_in_error(schedule: Schedule, last: Recording, feedforward: Array) -> Array:
    """What the loop would make of the schedule's force in place of `feedforward`, `(samples, axes)`."""
    assert last.impulse is not None and last.setpoint is not None
    move = as_reference(last.setpoint, last.step)
    path = move.select([k for k, forces in enumerate(schedule.drive.forces) if forces.variable is not None])
    change = schedule.feedforward_along(path, move).numpy() - feedforward
    return oaconvolve(change, last.impulse, axes=0)[: len(change)]


def _less_fast_error(found: Estimate, last: Recording, removed: Array) -> Estimate:
    """The estimator leaves the error above its band as measured, though jerk and snap remove much of it.

    That part of `removed` `(samples, axes)` is taken off wherever it lowers the prediction. Where it would raise it,
    the force has changed at rest, which friction keeps from the error.
    """
    fast = removed - Motion(last).low_pass(removed)
    lower = {name: np.where(size(e - fast, found) < size(e, found), e - fast, e) for name, e in found.held_out.items()}
    return replace(found, held_out=lower)


def _no_better_than(found: Estimate, least: Array) -> Estimate:
    """With each predicted error scaled up, where need be, to an RMS of `least` `(axes,)`.

    No error falls by more than the force changes it. This holds a prediction to account once a log has run with
    nearly the same force, whatever the model lacks.
    """
    scaled = {name: e * np.maximum(1, least / size(e, found).clip(1e-300)) for name, e in found.held_out.items()}
    return replace(found, held_out=scaled)
