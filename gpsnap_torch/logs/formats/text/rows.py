"""The rows of a text table as numbers.

Rows go to NumPy's parser in blocks. A block that it cannot take is read cell by cell, which handles the rarer
spellings and names the line of a fault.
"""

import csv
import math
from collections.abc import Sequence
from dataclasses import dataclass
from itertools import pairwise
from pathlib import Path

import numpy as np

from gpsnap_torch.errors import InputError
from gpsnap_torch.logs.channels.log import Array
from gpsnap_torch.logs.formats.limits import Budget
from gpsnap_torch.logs.formats.text import cells

_FIRST_BLOCK_ROWS = 64  # small, since the first block is often read cell by cell to learn the decimal mark
_BLOCK_ROWS = 4096
_UNQUOTED_SEPARATOR = "\x01"


@dataclass(frozen=True)
class Columns:
    """The shape of a table's rows. Columns that are neither `numbers` nor `clocks` are not read."""

    separator: str
    labels: Sequence[str]
    numbers: Sequence[int]
    clocks: Sequence[int] = ()
    ragged: bool = False  # whether a row may stop early


def read_body(path: Path, lines: list[str], start: int, columns: Columns, decimal: str | None) -> Array:
    """`lines[start:]` as `(columns, rows)`, without blank and comment rows; NaN in gaps and unread columns."""
    Budget(path).spend(len(lines) - start, len(columns.labels))
    parser = _Parser(path, columns, decimal, last_line=len(lines))
    edges = [start, *range(start + _FIRST_BLOCK_ROWS, len(lines), _BLOCK_ROWS), len(lines)]
    blocks = []
    for first, stop in pairwise(edges):
        block = parser.at_once(lines[first:stop])
        blocks.append((parser.cell_by_cell(lines[first:stop], first + 1) if block is None else block).T)
    parser.check_doubts()
    table = np.concatenate(blocks, axis=1)
    for column in columns.clocks:
        table[column] = cells.elapsed(table[column])
    return np.ascontiguousarray(table)


class _Parser:
    """Reads blocks of rows, and learns the decimal mark from the first number that shows it."""

    def __init__(self, path: Path, columns: Columns, decimal: str | None, last_line: int) -> None:
        self.path = path
        self.columns = columns
        self.decimal = decimal
        self.decimal_given = decimal is not None
        self.last_line = last_line
        self.blank = ' \t"' + columns.separator
        self.doubts: dict[str, str] = {}  # by mark, the first cell like 1,234 in which it was taken as decimal

    def at_once(self, lines: list[str]) -> Array | None:
        """`(rows, columns)`, or None if the block needs a closer look."""
        rows = [line for line in lines if line.strip(self.blank)]
        plain = self._plain_rows(rows) if rows else None
        if plain is None:
            return None
        rows, separator = plain
        text = "\n" + "\n".join(rows) + "\n"
        if any("\n" + mark in text for mark in cells.COMMENT_MARKS):
            return None
        if separator != "," and "," in text and self.decimal is None:
            return None
        if self.decimal == ",":
            text = text.replace(".", "?") if separator == "," else text.replace(".", "?").replace(",", ".")
        text = text.replace(separator + " ", separator).replace("\n ", "\n")
        for left, right in ((separator, separator), (separator, separator), ("\n", separator), (separator, "\n")):
            text = text.replace(left + right, left + "nan" + right)

        block = np.full((len(rows), len(self.columns.labels)), np.nan)
        numbers = list(self.columns.numbers)
        try:
            if numbers:
                block[:, numbers] = np.loadtxt(
                    text[1:-1].split("\n"), delimiter=separator, usecols=numbers, comments=None, ndmin=2
                )
        except ValueError:
            return None
        if self.decimal is None and (np.modf(block)[0] ** 2 > 0).any():
            self.decimal = "."
        for column in self.columns.clocks:
            block[:, column] = [cells.clock_seconds(row.split(separator)[column].strip()) for row in rows]
            if np.isnan(block[:, column]).any():
                return None
        return block

    def _plain_rows(self, rows: list[str]) -> tuple[list[str], str] | None:
        """The rows without quotes, each with one separator between all its columns; None if one does not fit."""
        separator, count = self.columns.separator, len(self.columns.labels) - 1
        if any('"' in row for row in rows):
            try:
                records = list(csv.reader(rows, delimiter=separator, skipinitialspace=True))
            except csv.Error:
                return None
            if len(records) != len(rows):
                return None
            separator = _UNQUOTED_SEPARATOR
            rows = [separator.join(record) for record in records]
        elif separator == cells.WHITESPACE:
            rows = [separator.join(row.split()) for row in rows]
        if (extra := rows[0].count(separator) - count) > 0:
            ending = separator * extra
            rows = [row.rstrip(" ").removesuffix(ending) for row in rows]
        if self.columns.ragged:
            rows = [row + separator * (count - row.count(separator)) for row in rows]
        return (rows, separator) if all(row.count(separator) == count for row in rows) else None

    def cell_by_cell(self, lines: list[str], first_line: int) -> Array:
        columns, width = self.columns, len(self.columns.labels)
        block = []
        for line_number, line in enumerate(lines, first_line):
            row = cells.split_row(line, columns.separator)
            if not any(row) or cells.is_comment(line, columns.separator):
                continue
            values = [math.nan] * width
            block.append(values)
            if len(row) < width and not columns.ragged and line_number == self.last_line:
                continue  # the logger was stopped within this row, so its last number may be cut short too
            if len(row) < width and line.count('"') % 2:
                raise InputError(
                    f"{self.path}, line {line_number}: a quoted cell runs over the end of the line; "
                    "remove the line break from it, or close the quote."
                )
            if any(row[width:]) or (len(row) < width and not columns.ragged):
                raise InputError(
                    f"{self.path}, line {line_number}: expected {width} cells, got {len(row)}; repair or remove "
                    "the row, and separate columns by semicolons or tabs if the numbers hold commas."
                )
            for column, cell in enumerate(row[:width]):
                if column in columns.clocks and cells.is_clock(cell):
                    values[column] = cells.clock_seconds(cell)
                elif (column in columns.numbers or column in columns.clocks) and not cells.is_gap(cell):
                    values[column] = self._number(cell, line_number, column)
        return np.array(block, dtype=np.float64).reshape(-1, width)

    def _number(self, cell: str, line_number: int, column: int) -> float:
        readings = {} if column in self.columns.clocks else cells.readings(cell)
        if len(readings) == 2 and readings["."] == readings[","]:
            return readings["."]
        if len(readings) == 2 and not self.decimal_given:
            mark = "," if "," in cell else "."
            self.doubts.setdefault(mark, self._where(cell, line_number, column))
            return readings[mark]
        if not readings:
            kind = "a clock time" if column in self.columns.clocks else "a number"
            raise InputError(f"{self._where(cell, line_number, column)} is not {kind}; correct or empty the cell.")
        self.decimal = self.decimal or next(iter(readings))
        if self.decimal not in readings:
            raise InputError(
                f"{self._where(cell, line_number, column)} does not fit the decimal mark {self.decimal!r} "
                + ("that was given; give the other." if self.decimal_given else "of earlier cells; use one throughout.")
            )
        return readings[self.decimal]

    def check_doubts(self) -> None:
        """Refuse numbers like 1,234 unless the rest of the file shows that their mark is the decimal one."""
        for mark, where in self.doubts.items():
            if mark != (self.decimal or "."):
                raise InputError(
                    f"{where} is ambiguous, as {mark!r} may mark decimals or thousands; "
                    "set decimal to '.' or ',' (--decimal), or export without thousands marks."
                )

    def _where(self, cell: str, line_number: int, column: int) -> str:
        return f"{self.path}, line {line_number}, column {self.columns.labels[column]!r}: {cell[:40]!r}"
