"""The lines of a text file, and whether the last is whole."""

import re
from collections.abc import Sequence
from dataclasses import dataclass
from pathlib import Path

from gpsnap_torch.logs.formats.limits import HEAD_LINES
from gpsnap_torch.logs.formats.text import cells

_FRACTION = re.compile(r"(?:[.,]\d*(?:[eE].*)?)?$")
_PADDED = re.compile(r"[.,]\d+0(?!\d)")
_ONE_CELL = re.compile(r'"((?:[^"]|"")*)"[;,\t]*')
_COMPARED = 200  # rows


@dataclass(frozen=True)
class Text:
    """The lines of a file. `ended` says that a line break follows the last."""

    path: Path
    lines: list[str]
    decimal: str | None
    ended: bool = True


def unquoted(lines: list[str]) -> list[str]:
    """Undo what a spreadsheet does to a file whose separator it did not expect: it saves whole lines as one cell."""

    def inner(line: str) -> str | None:
        match = _ONE_CELL.fullmatch(line)
        return match and match[1].replace('""', '"')

    last = inner(lines[min(len(lines), HEAD_LINES) - 1])
    if last and not cells.is_value(last) and len(re.findall(r"[^\s,;|]*\d[^\s,;|]*", last)) > 1:
        return [inner(line) or line for line in lines]
    head = [inner(line) or line if ',""' in line else line for line in lines[:HEAD_LINES]]  # only where it had to
    return head + lines[HEAD_LINES:]


def is_cut_short(text: Text, start: int, separator: str, required: int, numbers: Sequence[int]) -> bool:
    """Whether the logger was stopped within the last row of a table, so that no number in it can be trusted.

    Args:
        text: the file, whose rows from `start` on are the table's.
        required: how many cells a row must have.
        numbers: the columns of numbers.
    """
    *earlier, last = (
        cells.split_row(line, separator) for line in text.lines[max(start, len(text.lines) - _COMPARED) :]
    )
    if not any(last) or cells.is_comment(text.lines[-1], separator):
        return False
    if len(last) < required or text.ended:
        return len(last) < required
    column = len(last) - 1
    lacking = earlier and any(earlier[-1][column + 1 : max(numbers, default=0) + 1])
    if lacking or text.lines[-1].count('"') % 2:
        return True
    # Numbers of a fixed format, known by a zero that pads one of them, all have as much after the decimal mark.
    lengths = {_fraction(row[column]) for row in earlier if len(row) > column and row[column]}
    padded = {
        _fraction(cell)
        for line in text.lines[-_COMPARED:-1]
        for cell in cells.split_row(line, separator)
        if _PADDED.search(cell)
    }
    is_number = column in numbers and not cells.is_gap(last[column])
    return is_number and len(lengths) == 1 and lengths <= padded and _fraction(last[column]) < min(lengths)


def _fraction(cell: str) -> int:
    match = _FRACTION.search(cell[:100])
    return len(match[0]) if match else 0
