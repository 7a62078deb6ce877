"""Cells as numbers, where the rest of the table decides what a spelling means."""

from collections.abc import Sequence
from pathlib import Path

from gpsnap_torch.errors import InputError
from gpsnap_torch.logs.channels.log import Array
from gpsnap_torch.logs.formats.text import cells


class NumberReader:
    """Reads the cells of one table, and learns the decimal mark from the first number that shows it."""

    def __init__(self, path: Path, labels: Sequence[str], decimal: str | None) -> None:
        self.path = path
        self.labels = labels
        self.decimal = decimal
        self.decimal_given = decimal is not None
        self.doubts: dict[str, str] = {}  # by mark, the first cell like 1,234 in which it was taken as decimal
        self.bracketed: dict[int, list[str]] = {}  # by column, the cells like (1.5) that were taken as negative

    def read(self, cell: str, line: int, column: int) -> float:
        readings = cells.readings(cells.unbracketed(cell))
        if not readings:
            raise InputError(f"{self._where(cell, line, column)} is not a number; correct or empty the cell.")
        if cell.startswith("("):
            self.bracketed.setdefault(column, []).append(self._where(cell, line, column))
        if len(readings) == 2 and readings["."] == readings[","]:
            return readings["."]
        if len(readings) == 2 and not self.decimal_given:
            mark = "," if "," in cell else "."
            self.doubts.setdefault(mark, self._where(cell, line, column))
            return readings[mark]
        self.decimal = self.decimal or next(iter(readings))
        if self.decimal not in readings:
            raise InputError(
                f"{self._where(cell, line, column)} does not fit the decimal mark {self.decimal!r} "
                + ("that was given; give the other." if self.decimal_given else "of earlier cells; use one throughout.")
            )
        return readings[self.decimal]

    def clock(self, cell: str, line: int, column: int) -> float:
        if not cells.is_clock(cell):
            raise InputError(f"{self._where(cell, line, column)} is not a clock time; correct or empty the cell.")
        return cells.clock_seconds(cell)

    def check(self, table: Array) -> None:
        """Refuse the readings that the finished `table`, `(columns, rows)`, does not bear out."""
        for mark, where in self.doubts.items():
            if mark != (self.decimal or "."):
                raise InputError(
                    f"{where} is ambiguous, as {mark!r} may mark decimals or thousands; "
                    "set decimal to '.' or ',' (--decimal), or export without thousands marks."
                )
        for column, places in self.bracketed.items():
            if (table[column] < 0).sum() > len(places):
                raise InputError(
                    f"{places[0]} is ambiguous, as other cells of the column have a minus sign; "
                    "write all negative numbers in one way."
                )

    def _where(self, cell: str, line: int, column: int) -> str:
        return f"{self.path}, line {line}, column {self.labels[column]!r}: {cell[:40]!r}"
