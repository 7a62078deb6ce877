"""What every form of export starts from, and what each says of itself."""

from collections.abc import Callable, Iterable, Sequence
from dataclasses import dataclass, field
from functools import cached_property
from pathlib import Path
from typing import Any

import numpy as np

from gpsnap_torch.io.exports.follower.state import Follower
from gpsnap_torch.io.exports.gains import scheduled_gain
from gpsnap_torch.io.exports.grid import scattered, trained_range
from gpsnap_torch.io.exports.lookup import Table
from gpsnap_torch.io.exports.prediction import Rehearsal, is_friction, rehearsal_of
from gpsnap_torch.io.exports.scale import Scale
from gpsnap_torch.io.labels import drive_of
from gpsnap_torch.merit.wording import listed, percent, quantity
from gpsnap_torch.motion.basis import Column
from gpsnap_torch.schedule.drive import RecordedTerm
from gpsnap_torch.schedule.forecast import Forecast
from gpsnap_torch.schedule.schedule import Schedule
from gpsnap_torch.terms.term import Own

_RAMP = 0.01  # s


@dataclass(frozen=True, eq=False)
class Export:
    """What was exported, and what to expect of it. Errors are RMS, for each axis, in m or rad.

    Attributes:
        predicted_error: with this export; None unless both the schedule's own error and the loop are known.
        schedule_error: with the whole schedule, predicted on data left out of its fit.
        added_error: the nominal loop's response to the force that this export leaves out.
        notes: the same in sentences, and how the force is meant.
        warnings: what to heed before the export is used.
        files: those that were written.
        content: for gains and lookup tables, what a .json file of them holds; for code, the names and units.
        table: the lookup table, on its own or within code.
        error_interval: for each axis, the 90% interval `[low, high]` of `predicted_error`; None if it is not known.
        force_limit: of code, for each axis, in the export's unit of force; None if there is none.
        follower: of code that takes a bare setpoint. It has the `delay`, and smooths a setpoint as the code does.
    """

    predicted_error: list[float] | None
    schedule_error: list[float] | None
    added_error: list[float] | None
    notes: list[str]
    warnings: list[str]
    files: list[Path] = field(default_factory=list)
    content: dict[str, Any] = field(default_factory=dict, repr=False)
    table: Table | None = field(default=None, repr=False)
    error_interval: list[list[float]] | None = None
    force_limit: list[float] | None = None
    follower: Follower | None = field(default=None, repr=False)

    def verdict(self) -> dict[str, Any]:
        """The errors that are known, the notes and the warnings, as files and `--json` hold them."""
        errors = "predicted_error", "schedule_error", "added_error", "error_interval"
        known = {name: getattr(self, name) for name in (*errors, "force_limit", "notes", "warnings")}
        known = {name: value for name, value in known.items() if value is not None}
        return known | ({"delay": self.follower.delay} if self.follower else {})


@dataclass(frozen=True, eq=False)
class Job:
    schedule: Schedule
    forecast: Forecast
    scale: Scale

    @cached_property
    def own_terms(self) -> list[Own]:
        """The user's, on all axes."""
        drive = drive_of(self.schedule)
        return [term for forces in (drive.forces if drive else ()) for term in forces.of_kind(Own)]

    @cached_property
    def rehearsal(self) -> Rehearsal | None:
        """None if no move is known, or if a user's own term is known only on another one."""
        drive = drive_of(self.schedule)
        recorded = drive and drive.forces and any(isinstance(t, RecordedTerm) for t in drive.basis.custom.values())
        if recorded or any(term.term is None for term in self.own_terms):
            return None
        return rehearsal_of(self.schedule, self.forecast)

    @cached_property
    def limits(self) -> np.ndarray | None:
        """The top speed and acceleration of the moves that were learned from, `(2, axes)`; None if there are none.

        Those of a recording are averaged over 10 ms, since its setpoint may be in counts.
        """
        if (move := self.schedule.drive.reference) is None:
            return None
        limits = np.array([signal.abs().amax(0).tolist() for signal in (move.velocity, move.acceleration)])
        x, span = self.forecast.setpoint, max(2, round(_RAMP / move.sample_time))
        if x is not None and len(x) > 3 * span:
            v = (x[span:] - x[:-span]) / (span * move.sample_time)
            a = (v[span:] - v[:-span]) / (span * move.sample_time)
            limits = np.maximum(limits, [np.abs(v).max(0), np.quantile(np.abs(a), 0.99, axis=0)])
        return limits

    def own_gains(self, terms: Sequence[str]) -> np.ndarray:
        """Those by which the drive adds a force of itself, `(axes, terms)`."""
        known = self.forecast.own_gains or [{}] * len(self.scale.motion)
        return np.array([[gains.get(term, 0.0) for term in terms] for gains in known])

    def whole_gains(self, terms: Sequence[str], forces: bool = True) -> np.ndarray:
        """Each axis's `scheduled_gain` over the range, plus the drive's own; `(points, axes, terms)`."""
        schedule, own = self.schedule, self.own_gains(terms)
        columns = [Column(term, term, k, k) for k in range(len(own)) for term in terms]
        gains = scheduled_gain(schedule, columns, scattered(trained_range(schedule), 32), forces)
        return gains.reshape(-1, *own.shape) + own

    def judge(
        self, left_out: Callable[[Rehearsal], np.ndarray], warnings: Sequence[str] = (), remedy: str = ""
    ) -> Export:
        """What to expect of an export, given the force that it has `left_out`. The `remedy` is for too much of that."""
        forecast, rehearsal = self.forecast, self.forecast.response and self.rehearsal
        own = None if forecast.error is None else [float(size) for size in forecast.error]
        added = rehearsal.added_error(left_out(rehearsal)).tolist() if rehearsal else None
        total = np.hypot(own, added).tolist() if own and added else None
        known = total and added and forecast.interval
        interval = np.hypot(forecast.interval or 0, np.array(added)[:, None]).tolist() if known else None
        moves = "the trained move" if forecast.setpoint is None else "the moves of the last recording"
        if total and own and added:
            note = f"Predicted RMS error on {moves}: {self.sizes(total)}."
            if interval:
                low, high = map(self.sizes, zip(*interval, strict=True))
                note += f" With what the model may lack, expect over {low} and under {high} (90%)." * (low != high)
            if poorer := max(np.array(total) - 1.05 * np.array(own)) > 0:
                note += f" The whole schedule gives {self.sizes(own)}."
            if poorer and remedy and not warnings and max(np.array(added) - 2 * np.array(own)) > 0:
                warnings = [f"Most of this export's error comes from what it leaves out. {remedy}"]
        elif added:
            note = (
                f"What this export leaves out is predicted to add {self.sizes(added)} RMS on {moves}. The schedule's "
                "own error is not known, as it was not checked on data left out of its fit."
            )
        else:
            note = (
                "No error is predicted, as this schedule does not know its loop. For a prediction, learn from a log "
                "with a setpoint, or export from the folder of a campaign."
            )
        notes = [note, *filter(None, [forecast.role, self._drift(total)])]
        warnings = [*forecast.warnings, *self.scale.warnings, *warnings]
        return Export(total, own, added, notes, warnings, error_interval=interval)

    def with_more(self, error: Sequence[float] | None, force: np.ndarray) -> str | None:
        """In words, the `error` once a further `force` is missing; None if the loop is not known."""
        if not (self.forecast.response and self.rehearsal):
            return None
        added = self.rehearsal.added_error(force)
        return f"raise the error to {self.sizes(np.hypot(error, added))}" if error else f"add {self.sizes(added)} RMS"

    def _drift(self, error: Sequence[float] | None) -> str | None:
        """What it costs if friction and drag change by a tenth, the drive's own share of them included."""
        if (run := self.rehearsal) is None:
            return None
        speed, (drag, coulomb) = run.move.velocity.numpy(), self.whole_gains(["velocity", "coulomb"], False).mean(0).T
        force = run.part(is_friction) + drag * speed + coulomb * np.sign(speed)
        if not force.any():
            return None
        share = percent(np.abs(force).max() / 10 / np.abs(run.force).max())
        cost = self.with_more(error, force / 10) or f"change the force by {share} of its peak"
        return f"If friction and drag change by a tenth, as when the machine warms up, that would {cost}."

    def sizes(self, errors: Iterable[float]) -> str:
        """A length or an angle for each axis, in words."""
        axes = self.forecast.units.axes
        pairs = zip(axes.items(), errors, strict=True)
        return listed([quantity(size, unit) + f" on {axis!r}" * (len(axes) > 1) for (axis, unit), size in pairs])
