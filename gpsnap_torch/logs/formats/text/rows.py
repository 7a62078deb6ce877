"""The rows of a text table as numbers.

Rows go to NumPy's parser in blocks. A block that it cannot take is read cell by cell, which handles the rarer
spellings and names the line of a fault.
"""

import csv
import math
import re
from collections.abc import Sequence
from contextlib import suppress
from dataclasses import dataclass, field
from itertools import pairwise

import numpy as np

from gpsnap_torch.errors import InputError
from gpsnap_torch.logs.channels.log import Array
from gpsnap_torch.logs.formats.limits import Budget
from gpsnap_torch.logs.formats.text import cells
from gpsnap_torch.logs.formats.text.lines import Text, is_cut_short
from gpsnap_torch.logs.formats.text.numbers import NumberReader

_FIRST_BLOCK_ROWS = 64  # small, since the first block is often read cell by cell to learn the decimal mark
_BLOCK_ROWS = 4096
_UNQUOTED_SEPARATOR = "\x01"


@dataclass(frozen=True)
class Columns:
    """The shape of a table's rows. Columns that are of none of the four kinds are not read.

    Attributes:
        complexes: their imaginary parts follow the last column of the result.
        tags: for each column of text, a dictionary that is filled with its words; the result holds their numbers.
        required: how many cells a row must have. Default: one for each label.
    """

    separator: str
    labels: Sequence[str]
    numbers: Sequence[int]
    clocks: Sequence[int] = ()
    complexes: Sequence[int] = ()
    tags: dict[int, dict[str, int]] = field(default_factory=dict)
    required: int | None = None


def read_rows(text: Text, start: int, stop: int, columns: Columns) -> Array:
    """The lines from `start` to `stop` as `(columns, rows)`, without blank and comment rows; NaN in gaps."""
    Budget(text.path).spend(stop - start, len(columns.labels))
    parser = _Parser(text, columns)
    cut = start < stop == len(text.lines) and is_cut_short(
        text, start, columns.separator, parser.required, columns.numbers
    )
    stop -= cut
    edges = [start, *range(start + _FIRST_BLOCK_ROWS, stop, _BLOCK_ROWS), stop]
    blocks = []
    for first, last in pairwise(edges):
        block = parser.at_once(text.lines[first:last])
        blocks.append((parser.cell_by_cell(text.lines[first:last], first + 1) if block is None else block).T)
    table = np.concatenate([*blocks, np.full((parser.size, int(cut)), np.nan)], axis=1)
    parser.numbers.check(table)
    for column in columns.clocks:
        table[column] = cells.elapsed(table[column])
    return np.ascontiguousarray(table)


class _Parser:
    def __init__(self, text: Text, columns: Columns) -> None:
        self.text = text
        self.columns = columns
        self.numbers = NumberReader(text.path, columns.labels, text.decimal)
        self.width = len(columns.labels)
        self.size = self.width + len(columns.complexes)
        self.required = columns.required or self.width
        self.clean = len(columns.numbers) == self.width and not columns.tags
        self.blank = ' \t"' + columns.separator

    def at_once(self, lines: list[str]) -> Array | None:
        """`(rows, columns)`, or None if the block needs a closer look."""
        if self.clean and (block := self._as_they_are(lines)) is not None:
            return block
        rows = [line for line in lines if line.strip(self.blank)]
        plain = self._plain_rows(rows) if rows and not self.columns.complexes else None
        if plain is None:
            return None
        rows, separator = plain
        text, decimal = "\n" + "\n".join(rows) + "\n", self.numbers.decimal
        if any("\n" + mark in text for mark in cells.COMMENT_MARKS):
            return None
        if separator != "," and "," in text and decimal is None:
            return None
        if decimal == ",":
            text = text.replace(".", "?") if separator == "," else text.replace(".", "?").replace(",", ".")
        text = text.replace(separator + " ", separator).replace("\n ", "\n")
        for left, right in ((separator, separator), (separator, separator), ("\n", separator), (separator, "\n")):
            text = text.replace(left + right, left + "nan" + right)

        block = np.full((len(rows), self.size), np.nan)
        numbers = list(self.columns.numbers)
        try:
            if numbers:
                block[:, numbers] = np.loadtxt(
                    text[1:-1].split("\n"), delimiter=separator, usecols=numbers, comments=None, ndmin=2
                )
        except ValueError:
            return None
        if decimal is None and (np.modf(block)[0] ** 2 > 0).any():
            self.numbers.decimal = "."
        for column in self.columns.clocks:
            block[:, column] = cells.clocks_seconds([row.split(separator, column + 1)[column] for row in rows])
            if np.isnan(block[:, column]).any():
                return None
        for column, words in self.columns.tags.items():
            found = (row.split(separator, column + 1)[column].strip() for row in rows)
            block[:, column] = [words.setdefault(word, len(words)) for word in found]
        return block

    def _as_they_are(self, lines: list[str]) -> Array | None:
        """Rows of nothing but numbers need no preparation once the decimal mark is known."""
        separator, decimal = self.columns.separator, self.numbers.decimal
        if decimal is None or decimal == separator:
            return None
        if decimal == ",":
            lines = "\n".join(lines).replace(".", "?").replace(",", ".").split("\n")
        with suppress(ValueError):
            block = np.loadtxt(lines, delimiter=separator.strip(cells.WHITESPACE) or None, comments=None, ndmin=2)
            if block.shape[1] == self.width:
                return block
        self.clean = False
        return None

    def _plain_rows(self, rows: list[str]) -> tuple[list[str], str] | None:
        """The rows without quotes, each with one separator between all its columns; None if one does not fit."""
        separator, count = self.columns.separator, self.width - 1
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
        if self.required < self.width and all(row.count(separator) + 1 >= self.required for row in rows):
            rows = [row + separator * (count - row.count(separator)) for row in rows]
        return (rows, separator) if all(row.count(separator) == count for row in rows) else None

    def cell_by_cell(self, lines: list[str], first_line: int) -> Array:
        columns, numeric = self.columns, {*self.columns.numbers, *self.columns.complexes}
        block = []
        for number, line in enumerate(lines, first_line):
            row = cells.split_row(line, columns.separator)
            if not any(row) or cells.is_comment(line, columns.separator):
                continue
            self._check_cells(row, line, f"{self.text.path}, line {number}")
            values = [math.nan] * self.size
            block.append(values)
            for column, cell in enumerate(row[: self.width]):
                if column in columns.tags:
                    values[column] = columns.tags[column].setdefault(cell, len(columns.tags[column]))
                elif cells.is_gap(cell):
                    continue
                elif column in columns.clocks:
                    values[column] = self.numbers.clock(cell, number, column)
                elif column in columns.complexes:
                    value = cells.complex_value(cell)
                    value = self.numbers.read(cell, number, column) if value is None else value
                    values[column], values[self.width + columns.complexes.index(column)] = value.real, value.imag
                elif column in numeric:
                    values[column] = self.numbers.read(cell, number, column)
        return np.array(block, dtype=np.float64).reshape(-1, self.size)

    def _check_cells(self, row: list[str], line: str, where: str) -> None:
        """A row may have remarks after its last column, but no further number."""
        if line.strip() == "overrun":  # halsampler's mark
            raise InputError(f"{where}: samples were lost in an overrun; record again with a larger buffer.")
        if len(row) < self.width and line.count('"') % 2:
            raise InputError(
                f"{where}: a quoted cell runs over the end of the line; "
                "remove the line break from it, or close the quote."
            )
        if len(row) < self.required or any(re.match(r"\W*\d", cell) for cell in row[self.width :]):
            raise InputError(
                f"{where}: expected {self.width} cells, got {len(row)}; repair or remove "
                "the row, and separate columns by semicolons or tabs if the numbers hold commas."
            )
