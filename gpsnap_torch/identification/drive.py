"""What the drive of one axis did in a log: force − feedforward = C e + terms on the setpoint + a remainder."""

from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any, Literal

import numpy as np
from numpy.typing import ArrayLike

from gpsnap_torch.config.controller import Controller
from gpsnap_torch.identification.feedback import LONGEST_SKEW, Feedback
from gpsnap_torch.identification.naming import Keys, is_dual, named_forms
from gpsnap_torch.identification.remainder import follows_feedback, foreign_steps, stirs_at_rest
from gpsnap_torch.identification.runs import Run
from gpsnap_torch.identification.setpoint_terms import Window, as_reference, fit_terms, term_signals
from gpsnap_torch.logs.channels.log import Array
from gpsnap_torch.logs.signals import clear_of, rms, trusted
from gpsnap_torch.plants.configured.controller import setpoint_force

NEGLIGIBLE = 2e-3  # of the feedback force
SIZEABLE, _POOR = 0.02, 0.1  # likewise
MUCH = 0.5  # likewise
_AS_GOOD = 2.0  # times the residual


@dataclass(frozen=True, eq=False)
class AxisDrive:
    """One axis's drive, as one run shows it.

    Attributes:
        run: with the channels of this axis in step.
        terms: the force on the setpoint alone, by the keys of `[controller.setpoint]`. A cascade's share is included.
        remainder: `(samples,)`, the force that neither C nor the terms explain.
        unexplained: its RMS over that of C e, or of the whole force if that is less; all smoothed.
        late: by role, the samples by which a channel lagged the position.
        residual: the smoothed remainder's RMS, but for the steps of a disturbance.
        source: of the remainder. A "table" follows from the setpoint, a "disturbance" does not, and "gains" means
            that the law holds only part of the time.
        by_motor: `(samples,)`, what a dual loop adds because the motor leads the load; zeros without its channel.
        window: through which the terms were fitted.
    """

    run: Run
    axis: int
    feedback: Feedback
    terms: dict[str, float]
    remainder: Array
    unexplained: float
    late: dict[str, float]
    residual: float
    source: Literal["noise", "table", "disturbance", "gains"]
    by_motor: Array
    window: Window

    @property
    def holds(self) -> bool:
        """Whether the law explains the force. One that holds sample by sample does, whatever is added to it.

        A dual loop whose motor was not logged adds much that no law of the error can explain.
        """
        if not self.feedback.reach:
            return self.source != "gains"
        return self.unexplained < _POOR or (self.unexplained < MUCH and self.may_be_dual)

    @property
    def may_be_dual(self) -> bool:
        """Whether it may take its speed from a motor that was not logged. A cascade leaves a term in the velocity."""
        cascade = self.feedback.integrates and "velocity" in self.terms and self.unexplained > SIZEABLE
        return self.run.motor is None and (cascade or self.dual)

    @property
    def hides_motor(self) -> bool:
        """Whether the remainder is taken for a dual loop's answer to the lead of its motor, whatever it looks like."""
        return bool(self.feedback.reach) and self.may_be_dual

    @cached_property
    def dual(self) -> bool:
        """Whether the speed comes from the motor's encoder, as its channel shows or else the law's shape."""
        if self.run.motor is not None:
            return rms(np.diff(self.by_motor)) > NEGLIGIBLE * rms(np.diff(self.run.force[:, self.axis]))
        return is_dual(self.feedback, self.axis, self.run.step) and "position_gain" in controller_keys(self)

    @property
    def own_force(self) -> Array:
        """What the drive added by itself, `(samples,)`; with an integrator, but for a constant."""
        return self.remainder + self._force_of(self.terms)

    @property
    def hidden_force(self) -> Array:
        """What the drive adds beside the terms, as far as it will add it again on the same moves."""
        level = self.remainder[self.run.known].mean() * self.feedback.integrates  # the integrator's state at the start
        return (self.remainder - level) * (self.hides_motor or self.source == "table") + self.by_motor

    @property
    def disturbance(self) -> Array:
        """What the drive adds for no reason that the log shows."""
        foreign = self.source == "disturbance" and not self.hides_motor
        return (self.remainder - self.remainder.mean() * self.feedback.integrates) * foreign

    @property
    def hides_more(self) -> bool:
        """Whether the remainder is a sizeable force that the drive really adds, and not noise."""
        return self.source == "table" and self.unexplained > SIZEABLE

    def with_terms(self, terms: dict[str, float]) -> "AxisDrive":
        """With these, unless its own explain the force clearly better."""
        remainder = self.own_force - self._force_of(terms)
        as_good = rms(self.window(remainder)) < _AS_GOOD * self.residual
        return replace(self, terms=terms, remainder=remainder) if as_good else self

    def _force_of(self, terms: dict[str, float]) -> Array:
        signals = term_signals(self.run.setpoint[:, self.axis], self.run.step) | {"offset": np.ones(1)}
        return sum((gain * signals[term] for term, gain in terms.items()), 0 * self.remainder)


def explained(run: Run, axis: int, feedback: Feedback, late: dict[str, float]) -> AxisDrive:
    """The drive with this `feedback`, for a `run` whose channels are in step."""
    window, inputs, setpoint = window_for(run, feedback), run.inputs(axis), run.setpoint[:, axis]
    fed_back, signals = feedback.force(inputs), term_signals(setpoint, run.step)
    own = run.force[:, axis] - run.feedforward[:, axis] - fed_back
    scale = min(rms(window(fed_back)), rms(window(run.force[:, axis]))) + 1e-300

    def less_terms(window: Window) -> tuple[dict[str, float], float, Array]:
        terms, size = fit_terms(own, signals, window, NEGLIGIBLE * scale / 4)
        return terms, size, own - sum(gain * signals[term] for term, gain in terms.items())

    terms, size, remainder = less_terms(window)
    source: Any = "noise"
    if size > NEGLIGIBLE * scale and (usable := clear_of(~run.known, 2 * window.reach + LONGEST_SKEW)).any():
        steps = foreign_steps(remainder, setpoint, usable, min(window.reach, 8))
        if not feedback.reach and follows_feedback(remainder, fed_back, usable):
            source = "gains"
        elif len(steps) and less_terms(between := window_for(run, feedback, steps))[1] < size / 1.2:
            source, window, (terms, size, remainder) = "disturbance", between, less_terms(between)
        elif not feedback.reach:
            source = "disturbance" if stirs_at_rest(remainder, setpoint, usable) else "table"
    level = float(np.median(remainder))
    if not feedback.integrates and source != "disturbance" and abs(level) > max(3 * size, SIZEABLE * scale):
        terms, remainder = terms | {"offset": level}, remainder - level
    by_motor = feedback.force(inputs * (np.arange(inputs.shape[1]) >= run.force.shape[1]))
    return AxisDrive(run, axis, feedback, terms, remainder, size / scale, late, size, source, by_motor, window)


def controller_keys(drive: AxisDrive) -> Keys:
    """The `[controller]` table that needs the fewest terms on the setpoint; a PID rather than a cascade like it."""
    run, window = drive.run, drive.window
    setpoint = run.setpoint[:, drive.axis]
    signals = term_signals(setpoint, run.step)
    own = drive.own_force
    floor = NEGLIGIBLE * rms(window(drive.feedback.force(run.inputs(drive.axis))))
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
        odd = "position" in terms and "position_gain" in keys  # a cascade with the wrong share of feedforward
        return len(terms) + 0.9 * (keys.get("velocity_feedforward", 1) != 1) + 1.5 * ("poles" in keys) + 3 * odd

    keys, terms = min(options, key=length)
    terms = terms | {term: gain for term, gain in drive.terms.items() if term == "offset"}
    return keys | ({"setpoint": terms} if terms else {})


def window_for(run: Run, feedback: Feedback, steps: ArrayLike = ()) -> Window:
    """Its blocks of time end at the `steps` of a disturbance."""
    known, reach = run.known.copy(), feedback.reach or 6
    known[: len(known) // 50] = False  # C's state at the start is not known
    clear = trusted(known, reach, LONGEST_SKEW + 2) & clear_of(np.isin(np.arange(len(known)), steps), reach + 2)
    return Window.over(clear, reach, run.step)
