"""The schedule as a C99 header."""

import json
import re
from os import PathLike

from gpsnap_torch.errors import InputError
from gpsnap_torch.files import write_text
from gpsnap_torch.io.lookup import DEFAULT_TOLERANCE, Table, tabulate
from gpsnap_torch.io.writers import render
from gpsnap_torch.motion.basis import Basis, Column
from gpsnap_torch.schedule.schedule import Schedule


def write_header(
    path: str | PathLike[str], schedule: Schedule, tolerance: float = DEFAULT_TOLERANCE, *, prefix: str = "gpsnap"
) -> Table:
    """Write a header that evaluates θ(ρ) and the feedforward force, and return the table within it.

    Args:
        tolerance: as for `write_table`.
        prefix: of every name that the header declares, so that one program can hold several schedules.
    """
    if not re.fullmatch(r"[A-Za-z][A-Za-z0-9_]{0,39}", prefix):
        raise InputError(f"prefix: expected a letter followed by letters, digits or underscores, got {prefix!r}.")
    drive, table = schedule.drive, tabulate(schedule, tolerance)
    text = render(
        "schedule.h.jinja",
        name=prefix,
        NAME=prefix.upper(),
        quoted=_quoted,
        schedule=schedule,
        basis=drive.basis,
        signals=[_signal(drive.basis, column) for column in drive.basis.columns],
        grid=[levels.tolist() for levels in table.grid],
        rows=table.values.reshape(-1, len(schedule.names)).tolist(),
        max_error=table.max_error.tolist(),
        limit=None if drive.force_limit is None else drive.force_limit.tolist(),
        sample_time=drive.reference and drive.reference.sample_time,
    )
    write_text(path, text)
    return table


def _signal(basis: Basis, column: Column) -> str:
    """The C expression that a parameter multiplies."""
    if column.term == "offset":
        return "1.0"
    if column.term == "coulomb":
        return f"((r->velocity[{column.axis}] > 0.0) - (r->velocity[{column.axis}] < 0.0))"
    if column.term == "preview":
        return f"r->preview[{basis.preview.index(column.shift)}][{column.axis}]"
    if column.term in basis.custom:
        return f"r->custom[{list(basis.custom).index(column.term)}][{column.axis}]"
    return f"r->{column.term}[{column.axis}]"


def _quoted(name: str) -> str:
    """A JSON string that can neither open or close a comment nor hold a trigraph."""
    return re.sub(r"[*?]", lambda mark: f"\\u{ord(mark[0]):04x}", json.dumps(name))
