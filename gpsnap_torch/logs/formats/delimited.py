"""Delimited text: finds the separator, the header, the units and the first row of data."""

import re
from collections import Counter
from itertools import filterfalse, islice
from pathlib import Path
from typing import NamedTuple

from gpsnap_torch.errors import InputError
from gpsnap_torch.logs.channels.log import Channel, Log
from gpsnap_torch.logs.channels.units import clean_unit, is_unit, split_label
from gpsnap_torch.logs.formats.limits import MAX_CHANNELS, Budget
from gpsnap_torch.logs.formats.text import cells
from gpsnap_torch.logs.formats.text.rows import Columns, read_body

HEAD_LINES = 1000  # the data must begin within these
_SAMPLE_ROWS = 40
_FOOTER_LINES = 50
_SEPARATORS = ("\t", ";", "|", ",", cells.WHITESPACE)  # by precedence
_ONE_COLUMN = "\t"
_DECLARATION = re.compile(r'"?sep=(.)"?[,;\t]*', re.IGNORECASE)
_NUMBER_LIKE = re.compile(r"\W*\d")


class _Row(NamedTuple):
    line: int  # from 0
    cells: list[str]
    comment: bool


def read_delimited(path: Path, lines: list[str], decimal: str | None, skip_remarks: bool = False) -> Log:
    """The columns of a table, without time.

    Columns of text are listed as unreadable. With `skip_remarks`, only those that resemble numbers (`0.5 Hz`) are.
    """
    _check_width(path, lines)
    declared = _DECLARATION.fullmatch(lines[0].strip(" "))
    if declared and declared[1] not in '"\n':
        lines[0], separator = "", declared[1]
    else:
        separator = _find_separator(lines, decimal)
    _drop_footer(lines, separator)
    sample = [cells.split_row(line, separator) for line in _sample(lines, separator)]
    filled = [column for row in sample for column, cell in enumerate(row) if cell]
    if not any(cells.is_value(cell) for row in sample for cell in row):
        raise InputError(f"{path}: there are no rows of numbers; export the data as a table with one column a channel.")

    # The columns that a row of data fills with values tell data from preamble.
    model = _model_row(sample)
    valued = [column for column, cell in enumerate(model) if cells.is_value(cell)]
    above, start = _split_preamble(lines, separator, valued or filled[-1:])
    header, units, start = _find_header(path, above, start, separator, model, valued)
    data = [cells.split_row(line, separator) for line in _sample(lines[start : start + HEAD_LINES], separator)]
    width = max(len(_trimmed(header)), Counter(len(_trimmed(row)) for row in data).most_common(1)[0][0])
    if not header:
        width = max(len(_trimmed(row)) for row in data)
    labels = [label or f"column{n}" for n, label in enumerate((header + [""] * width)[:width], 1)]

    contents = _contents(data, width)
    if not all(contents):  # a column of remarks is empty in most rows
        head = _sample(lines[start : start + HEAD_LINES], separator, HEAD_LINES)
        contents = _contents([cells.split_row(line, separator) for line in head], width)

    numbers, clocks, unreadable = [], [], {}
    for column, (label, content) in enumerate(zip(labels, contents, strict=True)):
        if any(map(cells.is_clock, content)):
            clocks.append(column)
        elif not content or any(map(cells.readings, content)):
            numbers.append(column)
        elif not skip_remarks or any(map(_NUMBER_LIKE.match, content)):
            unreadable[label] = f"text such as {content[0][:40]!r}"
    table = read_body(path, lines, start, Columns(separator, labels, numbers, clocks), decimal)

    channels = []
    for column in sorted(numbers + clocks):
        name, unit = split_label(labels[column])
        unit = (clean_unit(units[column]) if column < len(units) else None) or unit
        if column in clocks:  # a clock column is known for what it is, whatever its label
            unit = "s"
        channels.append(Channel(name, table[column], table[column] if clocks == [column] else None, unit))
    return Log(path, channels, unreadable)


def _contents(rows: list[list[str]], width: int) -> list[list[str]]:
    """For each column, its last few cells that are not gaps."""
    columns = ((row[column] for row in reversed(rows) if column < len(row) and row[column]) for column in range(width))
    return [list(islice(filterfalse(cells.is_gap, column), _SAMPLE_ROWS))[::-1] for column in columns]


def _sample(lines: list[str], separator: str = ",", count: int = _SAMPLE_ROWS) -> list[str]:
    """The last rows of the file's head that are neither blank nor comments."""
    rows = [line for line in lines[:HEAD_LINES] if line.strip(' \t",;|') and not cells.is_comment(line, separator)]
    return rows[-count:]


def _check_width(path: Path, lines: list[str]) -> None:
    """Refuse far too many columns before any cell is looked at."""
    for line in _sample(lines):
        marks = max(line.count(mark) for mark in _SEPARATORS[:-1])
        Budget(path).spend(1, marks or len(line.split(maxsplit=MAX_CHANNELS)))


def _model_row(sample: list[list[str]]) -> list[str]:
    """A row that is surely data: the last but one, as the last may be cut short, unless it is the odd one out."""
    if len(sample) < 3 or len(sample[-3]) == len(sample[-1]) != len(sample[-2]):
        return sample[-1]
    return sample[-2]


def _find_separator(lines: list[str], decimal: str | None) -> str:
    """The separator that turns the largest share of the text into values."""
    sample = [line for line in _sample(lines) if re.search(r"\d", line)]
    sample = sample[len(sample) // 2 :]

    def share(separator: str) -> float:
        rows = [cells.split_row(line, separator) for line in sample]
        if 2 * sum(len(row) > 1 for row in rows) < len(rows):
            return 0.0
        content = [cell for row in rows for cell in row if not cells.is_gap(cell)]
        return sum(map(cells.is_value, content)) / max(len(content), 1)

    shares = {separator: share(separator) for separator in _SEPARATORS}
    best = max(shares, key=lambda separator: shares[separator])
    # Decimal commas beside a column of text can outscore the true separator, which no number would contain.
    best = next((mark for mark in _SEPARATORS[:3] if best == "," and shares[mark] > 0), best)
    if shares[best] == 0:
        return _ONE_COLUMN
    if best == "," and all("," in cells.readings(line.strip()) for line in sample):
        words = [line for line in lines[:HEAD_LINES] if line.strip() and not cells.readings(line.strip())]
        if decimal == "," or (decimal is None and words and not any("," in line for line in words[-2:])):
            return _ONE_COLUMN  # 1,5 under a single name is one number
    return best


def _drop_footer(lines: list[str], separator: str) -> None:
    """Remove closing lines without a value, such as `EOF`."""
    dropped = 0
    while lines and dropped < _FOOTER_LINES:
        row = [cell for cell in cells.split_row(lines[-1], separator) if cell]
        if row and not cells.is_comment(lines[-1], separator):
            if any(map(cells.is_value, row)) or all(map(cells.is_gap, row)):
                return
            dropped += 1
        lines.pop()


def _split_preamble(lines: list[str], separator: str, valued: list[int]) -> tuple[list[_Row], int]:
    """The rows above the first clean row of data, and the index of that row."""
    above: list[_Row] = []
    for index, line in enumerate(lines[:HEAD_LINES]):
        comment = cells.is_comment(line, separator)
        row = cells.split_row(line.lstrip().lstrip("#%/") if comment else line, separator)
        if not any(row):
            continue
        content = [row[column] for column in valued if column < len(row)]
        values, gaps = sum(map(cells.is_value, content)), sum(map(cells.is_gap, content))
        # Dashes alone are a rule under the header, or a row that says "no unit".
        if not comment and values + gaps == len(valued) and any(cell.strip("-") for cell in content):
            return above, index
        above.append(_Row(index, _join_units(row) if separator == cells.WHITESPACE else row, comment))
    return [], 0


def _find_header(
    path: Path, above: list[_Row], start: int, separator: str, model: list[str], valued: list[int]
) -> tuple[list[str], list[str], int]:
    """The names, the units and the index of the first row of data, which may be one with a bad cell."""
    width = len(_trimmed(model))

    def spans(row: _Row) -> bool:  # the first name may be missing, as over a row index
        named = [cell for cell in row.cells[:width] if any(map(str.isalnum, cell))]
        fits = len(row.cells) == width if separator == cells.WHITESPACE else len(row.cells) >= width
        return fits and len(named) >= max(width - 1, min(width, 2) - (not row.cells[0]), 1)

    wide = [row for row in above if spans(row)]
    wordy = [row for row in wide if not any(map(cells.is_value, row.cells))]
    options = [row for row in wordy if not row.comment] or wordy or [row for row in wide[-1:] if not row.comment]
    options = [row for row in options if not _holds_units(row.cells)] or options[:1]
    if not options:
        rest = [row for row in above if not row.comment]
        if rest and len(_trimmed(rest[-1].cells)) > 1 and separator != cells.WHITESPACE:
            raise InputError(
                f"{path}, line {rest[-1].line + 1}: the header names {sum(map(bool, rest[-1].cells))} columns but the "
                f"rows have {width}; name every column, and separate them by semicolons if the numbers hold commas."
            )
        return [], [], start

    header = options[-1]
    if len(options) > 1 and options[-2].line == header.line - 1 and _repeats(header) and not _repeats(options[-2]):
        header = options[-2]  # names, then a row of types or unfamiliar units
    units: list[str] = []
    for row in above[above.index(header) + 1 :]:
        if not row.comment and any(cells.is_value(cell) for cell in row.cells) and not _holds_units(row.cells):
            return header.cells, units, row.line
        if not units and (_holds_units(row.cells) or (row in wordy and not row.comment)):
            units = row.cells
            if separator == cells.WHITESPACE and len(units) != width:
                raise InputError(
                    f"{path}, line {row.line + 1}: expected {width} units, got {len(units)}; write - for no unit."
                )
    return header.cells, units, start


def _holds_units(row: list[str]) -> bool:
    stated = [cell for cell in row if clean_unit(cell)]
    return bool(stated) and 2 * sum(cell[0] in "[(" or is_unit(cell) for cell in stated) > len(stated)


def _repeats(row: _Row) -> bool:
    return len(set(_trimmed(row.cells))) < len(_trimmed(row.cells))


def _join_units(words: list[str]) -> list[str]:
    """Put `time [s]` together again after splitting at spaces. A row of units alone stays as it is."""
    labels: list[str] = []
    for word in words:
        if labels and word.startswith(("[", "(")) and not labels[-1].endswith(("]", ")", "-")):
            labels[-1] += " " + word
        else:
            labels.append(word)
    return labels


def _trimmed(row: list[str]) -> list[str]:
    """The row without its empty last cells."""
    return row[: max((column + 1 for column, cell in enumerate(row) if cell), default=0)]
