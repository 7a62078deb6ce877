"""Finds the drive of one axis: its feedback law, and how the channels must be moved for that law to hold."""

from collections.abc import Callable
from dataclasses import replace
from itertools import islice

import numpy as np
from scipy.signal import lfilter

from gpsnap_torch.identification.drive import (
    MUCH,
    NEGLIGIBLE,
    SIZEABLE,
    AxisDrive,
    controller_keys,
    explained,
    window_for,
)
from gpsnap_torch.identification.feedback import LONGEST_SKEW, Feedback
from gpsnap_torch.identification.feedback_fit import Signals, likely_laws
from gpsnap_torch.identification.runs import Run
from gpsnap_torch.identification.setpoint_terms import fewest, term_signals
from gpsnap_torch.logs.signals import rms, solve

_TRIES = 4  # laws


def find_drive(
    run: Run, axis: int, acceptable: Callable[[Feedback], bool], before: AxisDrive | None = None, simple: bool = False
) -> AxisDrive | None:
    """The drive of `axis`, or None if no `acceptable` law comes near the force. The one found `before` comes first."""
    same = None
    if before and before.holds and before.run.step == run.step:
        same = explained(run.shifted(axis, **before.late), axis, before.feedback, before.late)
        if before.hides_motor:  # a share of its lead passes for terms, and that share changes with the feedforward
            same = same.with_terms(before.terms)
        if (same.residual < 2 * before.residual or same.unexplained < SIZEABLE) and not before.hides_more:
            return replace(same, unexplained=min(same.unexplained, before.unexplained))
    drive = _searched(run, axis, acceptable, {}, simple)
    if same and before and before.hides_motor and not (drive and drive.holds):
        # Once the error is small, the force is nearly all the answer to the motor's lead, and shows no law.
        return replace(same, unexplained=before.unexplained)
    if drive is None:
        return same if same and same.unexplained < MUCH else None
    if drive.holds and not simple and (skew := _skew(drive)):
        late = {"reference": skew}
        other = _searched(run.shifted(axis, **late), axis, acceptable, late, simple)
        if other and _complexity(other) + (0 if skew.is_integer() else 1) < _complexity(drive):
            return other
    return drive


def _searched(
    run: Run, axis: int, acceptable: Callable[[Feedback], bool], late: dict[str, float], simple: bool
) -> AxisDrive | None:
    """The first law that holds over the whole run: by the error of this axis alone, or else by those of all."""
    axes, inputs = run.force.shape[1], run.inputs(axis)
    own = [axis, *range(axes, inputs.shape[1])]
    choices = [own] + [own + [other for other in range(axes) if other != axis]] * (axes > 1)
    signals = Signals(run.force[:, axis], inputs, run.setpoint[:, axis], run.feedforward[:, axis], run.known)
    drives = []
    for feedback in islice(likely_laws(signals, choices, run.logged_step / run.step, acceptable, simple), _TRIES):
        drives.append(_polished(_in_step(run, axis, feedback, late)))
        # While friction holds a dual loop's motor, a wrong law holds exactly, and leaves most of the force in motion.
        if (drives[-1].holds and drives[-1].unexplained < MUCH) or drives[-1].source == "gains":
            return drives[-1]
    return min(drives, key=lambda drive: (not drive.holds or drive.unexplained > MUCH, drive.unexplained), default=None)


def _in_step(run: Run, axis: int, feedback: Feedback, late: dict[str, float]) -> AxisDrive:
    """Move the force, and the feedforward within it, to where the controller computed them."""
    run = _without_offset(run, axis, feedback)
    moved, window = {"force": float(feedback.delay)}, window_for(run, feedback)
    if run.feedforward[:, axis].any():
        added = np.roll(run.force[:, axis], -feedback.delay) - feedback.force(run.inputs(axis))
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
    window, unit = window_for(run, feedback), np.eye(len(feedback.numerators))[axis]
    own = window(np.roll(run.force - run.feedforward, -feedback.delay, 0)[:, axis] - feedback.force(run.inputs(axis)))
    ramp = feedback.force(np.tile(unit, (len(run.known), 1)))
    columns = window(np.column_stack([ramp, *term_signals(run.setpoint[:, axis], run.step).values()]))
    weights = solve(columns, own)
    if rms(own - columns[:, 1:] @ solve(columns[:, 1:], own)) < 5 * rms(own - columns @ weights):
        return run
    return replace(run, reference=run.setpoint + weights[0] * unit[: run.force.shape[1]])


def _polished(drive: AxisDrive) -> AxisDrive:
    """A whitened fit says little about slow gains. Correct them if that explains most of the remainder."""
    run, feedback, window = drive.run, drive.feedback, drive.window
    if drive.unexplained < NEGLIGIBLE / 100 or not len(window.rows):
        return drive
    filtered = lfilter([1], feedback.denominator, run.error[:, drive.axis])
    signals = term_signals(run.setpoint[:, drive.axis], run.step)
    columns, target = window(np.column_stack([*signals.values(), filtered, filtered.cumsum()])), window(drive.remainder)
    weights, size = fewest(columns, target, fixed=len(signals) + 1)
    if size > fewest(columns[:, :-2], target, fixed=len(signals))[1] / (1.5 if feedback.reach else 3):
        return drive
    return explained(run, drive.axis, feedback.corrected(drive.axis, weights[-1], weights[-2]), drive.late)


def _skew(drive: AxisDrive) -> float:
    """A setpoint logged τ late adds τ C ṙ to the force, which shows as a term in proportion to C's first gain."""
    feedback, step = drive.feedback, drive.run.step
    first = feedback.static_gain(drive.axis)
    skew = drive.terms.get("position", 0.0) if feedback.integrates else drive.terms.get("velocity", 0.0) / step
    skew = float(skew / first) if first else 0.0
    stride = drive.run.logged_step / step
    if not 0.05 < abs(skew) < (LONGEST_SKEW + 0.5) * stride:
        return 0.0
    return float(round(skew)) if abs(skew - round(skew)) < 0.05 else skew * bool(feedback.reach)


def _complexity(drive: AxisDrive) -> int:
    keys = controller_keys(drive)
    return len(keys.get("setpoint", {})) + (keys.get("velocity_feedforward", 1) != 1) + drive.hides_more
