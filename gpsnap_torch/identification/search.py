"""Finds the drive of one axis: its feedback law, and how the channels must be moved for that law to hold."""

from collections.abc import Callable
from dataclasses import replace

import numpy as np
from scipy.signal import lfilter

from gpsnap_torch.identification.drive import NEGLIGIBLE, AxisDrive, controller_keys, explained, window_for
from gpsnap_torch.identification.exact_fit import fit_exactly
from gpsnap_torch.identification.feedback import LONGEST_SKEW, Feedback
from gpsnap_torch.identification.runs import Run
from gpsnap_torch.identification.setpoint_terms import fewest, term_signals
from gpsnap_torch.identification.signals import rms, solve, without_rounding
from gpsnap_torch.identification.smoothed_fit import fit_smoothed
from gpsnap_torch.logs.channels.log import Array

_EXCERPT = 5000  # rows of the log in which the structure is searched for


def find_drive(
    run: Run, axis: int, acceptable: Callable[[Feedback], bool], before: AxisDrive | None
) -> AxisDrive | None:
    """The drive of `axis`, or None if no `acceptable` law explains the force. The one found `before` comes first."""
    same = None
    if before and before.run.step == run.step:
        same = explained(run.shifted(axis, **before.late), axis, before.feedback, before.late)
        if (same.residual < 2 * before.residual or same.unexplained < 10 * NEGLIGIBLE) and not before.hides_more:
            return replace(same, unexplained=min(same.unexplained, before.unexplained))
    drive = _searched(run, axis, acceptable, {})
    if drive is None:
        return same if same and same.unexplained < 0.5 else None
    for skew in _skews(drive):
        late = {"reference": skew}
        other = _searched(run.shifted(axis, **late), axis, acceptable, late)
        if other and _complexity(other) + (0 if skew.is_integer() else 1) < _complexity(drive):
            return other
    return drive


def _searched(run: Run, axis: int, acceptable: Callable[[Feedback], bool], late: dict[str, float]) -> AxisDrive | None:
    """By the error of this axis alone, and failing that by those of all."""
    axes, stride = run.force.shape[1], run.logged_step / run.step
    choices = [[axis]] + [[axis, *(other for other in range(axes) if other != axis)]] * (axes > 1)
    force, applied, known = run.force[:, axis], run.feedforward[:, axis], run.known
    reference, errors = run.setpoint, run.error
    rows = _busiest(errors[:, axis], known, _EXCERPT)
    exact = None
    for inputs in choices if stride < 1.01 else []:
        found = fit_exactly(force[rows], errors[rows], inputs, reference[rows, axis], applied[rows], known[rows])
        if found and acceptable(found):
            exact = _polished(_in_step(run, axis, found, late))
            break
    if exact and exact.unexplained < NEGLIGIBLE:
        return exact
    rows = _busiest(errors[:, axis], known, round(4 * _EXCERPT * stride))
    fed_back, setpoint = (force - applied)[rows], without_rounding(reference[rows, axis])
    for inputs in choices:
        fits = fit_smoothed(fed_back, errors[rows], inputs, setpoint, known[rows], run.step, stride)
        if found := next(filter(acceptable, fits), None):
            drive = _in_step(run, axis, found, late)
            return exact if exact and exact.unexplained < 3 * drive.unexplained else drive
    return exact


def _in_step(run: Run, axis: int, feedback: Feedback, late: dict[str, float]) -> AxisDrive:
    """Move the force, and the feedforward within it, to where the controller computed them."""
    run = _without_offset(run, axis, feedback)
    moved, window = {"force": float(feedback.delay)}, window_for(run, feedback)
    if run.feedforward[:, axis].any():
        added = np.roll(run.force[:, axis], -feedback.delay) - feedback.force(run.error)
        shifts = np.arange(-LONGEST_SKEW, LONGEST_SKEW + 1)
        left = [rms(window(np.diff(added - np.roll(run.feedforward[:, axis], -s), prepend=0))) for s in shifts]
        clear = 3 * min(left) < left[LONGEST_SKEW + feedback.delay]
        moved["feedforward"] = float(shifts[np.argmin(left)] if clear else feedback.delay)
    moved = {role: samples for role, samples in moved.items() if samples}
    return explained(run.shifted(axis, **moved), axis, feedback, late | moved)


def _without_offset(run: Run, axis: int, feedback: Feedback) -> Run:
    """With the setpoint in the position's coordinates. An error that an integrator ignores is only in the log."""
    if not feedback.integrates:
        return run
    window, unit = window_for(run, feedback), np.eye(run.force.shape[1])[axis]
    own = window(np.roll(run.force - run.feedforward, -feedback.delay, 0)[:, axis] - feedback.force(run.error))
    ramp = feedback.force(np.tile(unit, (len(run.known), 1)))
    columns = window(np.column_stack([ramp, *term_signals(run.setpoint[:, axis], run.step).values()]))
    weights = solve(columns, own)
    if rms(own - columns[:, 1:] @ solve(columns[:, 1:], own)) < 5 * rms(own - columns @ weights):
        return run
    return replace(run, reference=run.setpoint + weights[0] * unit)


def _polished(drive: AxisDrive) -> AxisDrive:
    """A fit from sample to sample says little about slow gains. Correct them if that explains most of the remainder."""
    run, feedback = drive.run, drive.feedback
    if drive.unexplained < NEGLIGIBLE / 100:
        return drive
    window, signals = window_for(run, feedback), term_signals(run.setpoint[:, drive.axis], run.step)
    filtered = lfilter([1], feedback.denominator, run.error[:, drive.axis])
    columns = window(np.column_stack([filtered.cumsum(), filtered, *signals.values()]))
    target = window(drive.remainder)
    if fewest(columns, target, fixed=2)[1] > rms(target) / 3:
        return drive
    integral, proportional = solve(columns, target)[:2]
    return explained(run, drive.axis, feedback.corrected(drive.axis, integral, proportional), drive.late)


def _skews(drive: AxisDrive) -> list[float]:
    """A setpoint logged τ late adds τ C ṙ to the force, which shows as a term in proportion to C's first gain."""
    feedback, step = drive.feedback, drive.run.step
    first = feedback.static_gain(drive.axis)
    skew = drive.terms.get("position", 0.0) if feedback.integrates else drive.terms.get("velocity", 0.0) / step
    skew = float(skew / first) if first else 0.0
    stride = drive.run.logged_step / step
    if not 0.05 < abs(skew) < (LONGEST_SKEW + 0.5) * stride:
        return []
    return [float(round(skew))] if abs(skew - round(skew)) < 0.05 else [skew] * bool(feedback.reach)


def _complexity(drive: AxisDrive) -> int:
    keys = controller_keys(drive)
    return len(keys.get("setpoint", {})) + (keys.get("velocity_feedforward", 1) != 1) + drive.hides_more


def _busiest(error: Array, known: np.ndarray, length: int) -> slice:
    activity = np.cumsum(np.abs(np.diff(error, prepend=error[0])) * known)
    start = int(np.argmax(activity[length:] - activity[:-length])) if len(error) > length else 0
    return slice(start, start + length)
