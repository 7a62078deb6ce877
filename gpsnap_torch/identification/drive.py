"""What the drive of one axis did in a log: force − feedforward = C e + terms on the setpoint + a remainder."""

from dataclasses import dataclass

import numpy as np

from gpsnap_torch.config.controller import Controller
from gpsnap_torch.identification.feedback import LONGEST_SKEW, Feedback
from gpsnap_torch.identification.naming import Keys, named_forms
from gpsnap_torch.identification.runs import Run
from gpsnap_torch.identification.setpoint_terms import Window, fit_terms, term_signals
from gpsnap_torch.identification.signals import as_reference, rms
from gpsnap_torch.logs.channels.log import Array
from gpsnap_torch.plants.configured.controller import setpoint_force

NEGLIGIBLE = 2e-3  # of the feedback force


@dataclass(frozen=True, eq=False)
class AxisDrive:
    """One axis's drive, as one run shows it.

    Attributes:
        run: with the channels of this axis in step.
        terms: the force on the setpoint alone, by the keys of `[controller.setpoint]`. A cascade's share is included.
        remainder: `(samples,)`, the force that neither C nor the terms explain.
        unexplained: its RMS over that of C e, or of the whole force if that is less; all smoothed.
        late: by role, the samples by which a channel lagged the position.
        residual: the smoothed remainder's RMS.
    """

    run: Run
    axis: int
    feedback: Feedback
    terms: dict[str, float]
    remainder: Array
    unexplained: float
    late: dict[str, float]
    residual: float

    @property
    def own_force(self) -> Array:
        """What the drive added by itself, `(samples,)`; with an integrator, but for a constant."""
        signals = term_signals(self.run.setpoint[:, self.axis], self.run.step) | {"offset": np.ones(1)}
        return sum((gain * signals[term] for term, gain in self.terms.items()), self.remainder)

    @property
    def hidden_force(self) -> Array:
        """The remainder, if it is known sample by sample and so is no noise; else zeros."""
        exact = not self.feedback.reach and self.unexplained > NEGLIGIBLE
        level = self.remainder[self.run.known].mean() * self.feedback.integrates  # the integrator's state at the start
        return (self.remainder - level) * exact

    @property
    def hides_more(self) -> bool:
        """Whether the remainder is a force that the drive really adds, such as a table's, and not noise."""
        return not self.feedback.reach and self.unexplained > 10 * NEGLIGIBLE


def explained(run: Run, axis: int, feedback: Feedback, late: dict[str, float]) -> AxisDrive:
    """The drive with this `feedback`, for a `run` whose channels are in step."""
    window, fed_back = window_for(run, feedback), feedback.force(run.error)
    own = run.force[:, axis] - run.feedforward[:, axis] - fed_back
    signals = term_signals(run.setpoint[:, axis], run.step)
    scale = min(rms(window(fed_back)), rms(window(run.force[:, axis]))) + 1e-300
    terms, size = fit_terms(own, signals, window, NEGLIGIBLE * scale / 4)
    remainder = own - sum(gain * signals[term] for term, gain in terms.items())
    level = float(np.median(remainder))
    if not feedback.integrates and abs(level) > max(3 * size, 10 * NEGLIGIBLE * scale):
        terms, remainder = terms | {"offset": level}, remainder - level
    return AxisDrive(run, axis, feedback, terms, remainder, size / scale, late, size)


def controller_keys(drive: AxisDrive) -> Keys:
    """The `[controller]` table that needs the fewest terms on the setpoint; a PID rather than a cascade like it."""
    run, window = drive.run, window_for(drive.run, drive.feedback)
    setpoint = run.setpoint[:, drive.axis]
    signals = term_signals(setpoint, run.step)
    own = drive.own_force
    floor = NEGLIGIBLE * rms(window(drive.feedback.force(run.error)))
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


def window_for(run: Run, feedback: Feedback) -> Window:
    known = run.known.copy()
    known[: len(known) // 50] = False  # C's state at the start is not known
    return Window.over(known, feedback.reach or 6, run.step, margin=LONGEST_SKEW)
