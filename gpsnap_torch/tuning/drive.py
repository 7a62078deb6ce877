"""What the drive of one axis did in a log: force − feedforward = C e + terms on the setpoint + a remainder."""

from collections.abc import Callable
from dataclasses import dataclass, replace

import numpy as np
from scipy.signal import lfilter

from gpsnap_torch.config.controller import Controller
from gpsnap_torch.definition.controller import setpoint_force
from gpsnap_torch.logs.channels.log import Array
from gpsnap_torch.tuning.exact_fit import fit_exactly
from gpsnap_torch.tuning.feedback import LONGEST_SKEW, Feedback
from gpsnap_torch.tuning.naming import Keys, named_forms
from gpsnap_torch.tuning.runs import Run
from gpsnap_torch.tuning.signals import as_reference, rms, solve, without_rounding
from gpsnap_torch.tuning.smoothed_fit import fit_smoothed
from gpsnap_torch.tuning.terms import Window, fewest, fit_terms, term_signals

_EXCERPT = 5000  # rows of the log in which the structure is searched for
_NEGLIGIBLE = 2e-3  # of the feedback force


@dataclass(frozen=True, eq=False)
class AxisDrive:
    """One axis's drive, as one run shows it.

    Attributes:
        run: with the channels of this axis in step.
        terms: the force on the setpoint alone, by the keys of `[controller.setpoint]`. A cascade's share is included.
        remainder: `(samples,)`, the force that neither C nor the terms explain.
        unexplained: its RMS over that of C e, or of the whole force if that is less; all smoothed.
        late: by role, the samples by which a channel lagged the position.
    """

    run: Run
    axis: int
    feedback: Feedback
    terms: dict[str, float]
    remainder: Array
    unexplained: float
    late: dict[str, float]

    @property
    def own_force(self) -> Array:
        """What the drive added by itself, `(samples,)`, but for a constant."""
        signals = term_signals(self.run.setpoint[:, self.axis], self.run.step)
        return sum((gain * signals[term] for term, gain in self.terms.items()), self.remainder)

    @property
    def hidden_force(self) -> Array:
        """The remainder, if it is known sample by sample and so is no noise; else zeros."""
        exact = not self.feedback.reach and self.unexplained > _NEGLIGIBLE
        level = self.remainder[self.run.known].mean() * self.feedback.integrates  # the integrator's state at the start
        return (self.remainder - level) * exact

    @property
    def hides_more(self) -> bool:
        """Whether the remainder is a force that the drive really adds, such as a table's, and not noise."""
        return not self.feedback.reach and self.unexplained > 10 * _NEGLIGIBLE


def find_drive(
    run: Run, axis: int, acceptable: Callable[[Feedback], bool], before: AxisDrive | None
) -> AxisDrive | None:
    """The drive of `axis`, or None if no `acceptable` law explains the force. The one found `before` comes first."""
    same = None
    if before and before.run.step == run.step:
        same = _explained(run.shifted(axis, **before.late), axis, before.feedback, before.late)
        if same.unexplained < max(3 * before.unexplained, 10 * _NEGLIGIBLE) and not before.hides_more:
            return same
    drive = _searched(run, axis, acceptable, {})
    if drive is None:
        return same if same and same.unexplained < 0.5 else None
    for skew in _skews(drive):
        late = {"reference": skew}
        other = _searched(run.shifted(axis, **late), axis, acceptable, late)
        if other and _complexity(other) + (0 if skew.is_integer() else 1) < _complexity(drive):
            return other
    return drive


def controller_keys(drive: AxisDrive) -> Keys:
    """The `[controller]` table that needs the fewest terms on the setpoint; a PID rather than a cascade like it."""
    run, window = drive.run, _window(drive.run, drive.feedback)
    setpoint = run.setpoint[:, drive.axis]
    signals = term_signals(setpoint, run.step)
    own = drive.own_force
    floor = _NEGLIGIBLE * rms(window(drive.feedback.force(run.error)))
    move = as_reference(setpoint[:, None], run.step)
    forms = named_forms(drive.feedback, drive.axis, run.step)
    plain = next(keys for keys in forms if "position_gain" not in keys)
    options = [(plain, drive.terms)]
    for keys in [keys for keys in forms if "position_gain" in keys][: 4 if drive.terms or plain is forms[-1] else 0]:
        none, full = (
            setpoint_force([Controller(**keys, velocity_feedforward=share)], move)[:, 0].numpy() for share in (0.0, 1.0)
        )
        lacking = drive.terms.get("position", 0.0) * keys.get("integral_time", 0) or drive.terms.get("velocity", 0.0)
        for tried in (1.0, 0.0, round(1 + lacking / keys["velocity_gain"], 3)):
            terms = fit_terms(own - none - tried * (full - none), signals, window, floor)[0]
            options.append((keys | ({"velocity_feedforward": tried} if tried else {}), terms))

    def length(option: tuple[Keys, dict[str, float]]) -> float:
        keys, terms = option
        return (
            len(terms)
            + ("position" in terms) * ("kp" not in keys) * 3
            + 0.9 * (keys.get("velocity_feedforward", 1) != 1)
            + 1.5 * ("poles" in keys)
        )

    keys, terms = min(options, key=length)
    return keys | ({"setpoint": terms} if terms else {})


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
    if exact and exact.unexplained < _NEGLIGIBLE:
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
    moved, window = {"force": float(feedback.delay)}, _window(run, feedback)
    if run.feedforward[:, axis].any():
        added = np.roll(run.force[:, axis], -feedback.delay) - feedback.force(run.error)
        shifts = np.arange(-LONGEST_SKEW, LONGEST_SKEW + 1)
        left = [rms(window(np.diff(added - np.roll(run.feedforward[:, axis], -s), prepend=0))) for s in shifts]
        clear = 3 * min(left) < left[LONGEST_SKEW + feedback.delay]
        moved["feedforward"] = float(shifts[np.argmin(left)] if clear else feedback.delay)
    moved = {role: samples for role, samples in moved.items() if samples}
    return _explained(run.shifted(axis, **moved), axis, feedback, late | moved)


def _without_offset(run: Run, axis: int, feedback: Feedback) -> Run:
    """With the setpoint in the position's coordinates. An error that an integrator ignores is only in the log."""
    if not feedback.integrates:
        return run
    window, unit = _window(run, feedback), np.eye(run.force.shape[1])[axis]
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
    if drive.unexplained < _NEGLIGIBLE / 100:
        return drive
    window, signals = _window(run, feedback), term_signals(run.setpoint[:, drive.axis], run.step)
    filtered = lfilter([1], feedback.denominator, run.error[:, drive.axis])
    columns = window(np.column_stack([filtered.cumsum(), filtered, *signals.values()]))
    target = window(drive.remainder)
    if fewest(columns, target, fixed=2)[1] > rms(target) / 3:
        return drive
    integral, proportional = solve(columns, target)[:2]
    return _explained(run, drive.axis, feedback.corrected(drive.axis, integral, proportional), drive.late)


def _explained(run: Run, axis: int, feedback: Feedback, late: dict[str, float]) -> AxisDrive:
    window, fed_back = _window(run, feedback), feedback.force(run.error)
    own = run.force[:, axis] - run.feedforward[:, axis] - fed_back
    signals = term_signals(run.setpoint[:, axis], run.step)
    scale = min(rms(window(fed_back)), rms(window(run.force[:, axis]))) + 1e-300
    terms, size = fit_terms(own, signals, window, _NEGLIGIBLE * scale / 4)
    remainder = own - sum(gain * signals[term] for term, gain in terms.items())
    return AxisDrive(run, axis, feedback, terms, remainder, size / scale, late)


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


def _window(run: Run, feedback: Feedback) -> Window:
    known = run.known.copy()
    known[: len(known) // 50] = False  # C's state at the start is not known
    return Window.over(known, feedback.reach or 6, run.step, margin=LONGEST_SKEW)


def _busiest(error: Array, known: np.ndarray, length: int) -> slice:
    activity = np.cumsum(np.abs(np.diff(error, prepend=error[0])) * known)
    start = int(np.argmax(activity[length:] - activity[:-length])) if len(error) > length else 0
    return slice(start, start + length)
