"""What every form of export starts from, and what each says of itself."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, field
from functools import cached_property
from pathlib import Path
from typing import Any

import numpy as np

from gpsnap_torch.io.exports.lookup import Table
from gpsnap_torch.io.exports.prediction import Rehearsal, rehearsal_of
from gpsnap_torch.io.exports.scale import Scale
from gpsnap_torch.io.labels import drive_of
from gpsnap_torch.merit.wording import listed, quantity
from gpsnap_torch.schedule.drive import RecordedTerm
from gpsnap_torch.schedule.forecast import Forecast
from gpsnap_torch.schedule.schedule import Schedule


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
    """

    predicted_error: list[float] | None
    schedule_error: list[float] | None
    added_error: list[float] | None
    notes: list[str]
    warnings: list[str]
    files: list[Path] = field(default_factory=list)
    content: dict[str, Any] = field(default_factory=dict, repr=False)
    table: Table | None = field(default=None, repr=False)

    def verdict(self) -> dict[str, Any]:
        """The errors that are known, the notes and the warnings, as files and `--json` hold them."""
        names = ("predicted_error", "schedule_error", "added_error", "notes", "warnings")
        return {name: value for name in names if (value := getattr(self, name)) is not None}


@dataclass(frozen=True, eq=False)
class Job:
    schedule: Schedule
    forecast: Forecast
    scale: Scale

    @cached_property
    def rehearsal(self) -> Rehearsal | None:
        """None if no move is known, or if a user's own term is known only on another one."""
        drive = drive_of(self.schedule)
        if drive and drive.forces and any(isinstance(term, RecordedTerm) for term in drive.basis.custom.values()):
            return None
        return rehearsal_of(self.schedule, self.forecast)

    def judge(
        self, left_out: Callable[[Rehearsal], np.ndarray], warnings: Sequence[str] = (), remedy: str = ""
    ) -> Export:
        """What to expect of an export, given the force that it has `left_out`. The `remedy` is for too much of that."""
        forecast, rehearsal = self.forecast, self.forecast.response and self.rehearsal
        own = None if forecast.error is None else [float(size) for size in forecast.error]
        added = rehearsal.added_error(left_out(rehearsal)).tolist() if rehearsal else None
        total = np.hypot(own, added).tolist() if own and added else None
        moves = "the trained move" if forecast.setpoint is None else "the moves of the last recording"
        if total and own and added:
            note = f"Predicted RMS error on {moves}: {self._sizes(total)}."
            if poorer := max(np.array(total) - 1.05 * np.array(own)) > 0:
                note += f" The whole schedule gives {self._sizes(own)}."
            if poorer and remedy and not warnings and max(np.array(added) - 2 * np.array(own)) > 0:
                warnings = [f"Most of this export's error comes from what it leaves out. {remedy}"]
        elif added:
            note = (
                f"What this export leaves out is predicted to add {self._sizes(added)} RMS on {moves}. The schedule's "
                "own error is not known, as it was not checked on data left out of its fit."
            )
        else:
            note = (
                "No error is predicted, as this schedule does not know its loop. Export from its campaign, or learn "
                "from a log with a setpoint."
            )
        notes = [note, *filter(None, [forecast.role])]
        return Export(total, own, added, notes, [*forecast.warnings, *self.scale.warnings, *warnings])

    def _sizes(self, errors: Sequence[float]) -> str:
        axes = self.forecast.units.axes
        pairs = zip(axes.items(), errors, strict=True)
        return listed([quantity(size, unit) + f" on {axis!r}" * (len(axes) > 1) for (axis, unit), size in pairs])
