"""The names and units above a text table, and the line at which its data begin."""

import re
from typing import NamedTuple

from gpsnap_torch.errors import InputError
from gpsnap_torch.logs.channels.units import clean_unit, is_unit
from gpsnap_torch.logs.formats.limits import HEAD_LINES
from gpsnap_torch.logs.formats.text import cells, preamble
from gpsnap_torch.logs.formats.text.extent import fits, trimmed
from gpsnap_torch.logs.formats.text.lines import Text

REMARKS = re.compile(r"(?:comment|remark|note|annotation|message|kommentar|bemerkung)s?", re.IGNORECASE)
_INTRODUCTION = re.compile(r"^\s*(?:columns|fields|names|variables)\s*[:=]", re.IGNORECASE)


class Header(NamedTuple):
    """`start` is the index of the first row of data, which may be one with a bad cell."""

    names: list[str]
    units: list[str]
    start: int


class _Row(NamedTuple):
    line: int  # from 0
    cells: list[str]
    comment: bool


def find_header(text: Text, separator: str, model: list[str], valued: list[int]) -> Header:
    """The header of a table whose rows are like `model`, which has values in the columns `valued`."""
    above, start = _rows_above(text.lines, separator, model, valued)
    width, spaced = len(trimmed(model)), separator == cells.WHITESPACE
    listed = preamble.names(text.lines[:start])
    # A row in which every cell has a decimal fraction is data with a fault, and no header.
    while above and not above[-1].comment and _is_faulty_data(above[-1].cells, len(model)):
        start = above.pop().line
    last = above[-1] if above else None
    has_row = (
        last and not last.comment and len(trimmed(last.cells)) == width and not preamble.is_name(text.lines[last.line])
    )
    if width <= len(listed) <= len(model) and not has_row:
        return Header(listed, [], start)

    def spans(row: _Row) -> bool:  # the first name may be missing, as over a row index
        named = {column for column, cell in enumerate(row.cells[:width]) if any(map(str.isalnum, cell))}
        if spaced and (len(row.cells) < width or not all(map(REMARKS.fullmatch, row.cells[width:]))):
            return False
        enough = named >= set(valued) - {0} or (len(named) >= width - 1 and len(row.cells) >= width)
        return enough and len(named) >= max(min(len(valued), width - 1), min(width, 2) - (0 not in named), 1)

    wide = [row for row in above if spans(row)]
    wordy = [row for row in wide if not any(map(cells.is_value, row.cells))]
    options = [row for row in wordy if not row.comment] or wordy or [row for row in wide[-1:] if not row.comment]
    options = [row for row in options if not _holds_units(row.cells)] or options[:1]
    if not options:
        rest = [row for row in above if not row.comment]
        if rest and len(trimmed(rest[-1].cells)) > 1 and not spaced:
            raise InputError(
                f"{text.path}, line {rest[-1].line + 1}: the header names {sum(map(bool, rest[-1].cells))} columns but "
                f"the rows have {width}; name every column, and separate them by semicolons if the numbers hold commas."
            )
        return Header([], [], start)

    header = options[-1]
    if len(options) > 1 and options[-2].line == header.line - 1 and _repeats(header) and not _repeats(options[-2]):
        header = options[-2]  # names, then a row of types or unfamiliar units
    units: list[str] = []
    for row in above[above.index(header) + 1 :]:
        if not row.comment and any(map(cells.readings, row.cells)) and not _holds_units(row.cells):
            return Header(header.cells, units, row.line)
        if not units and (_holds_units(row.cells) or (row in wordy and not row.comment)):
            units = row.cells
            if spaced and len(units) != width:
                raise InputError(
                    f"{text.path}, line {row.line + 1}: expected {width} units, got {len(units)}; write - for no unit."
                )
    return Header(header.cells, units, start)


def _rows_above(lines: list[str], separator: str, model: list[str], valued: list[int]) -> tuple[list[_Row], int]:
    """The rows above the first clean row of data that may be its header, and the index of that row."""
    above: list[_Row] = []
    date = next((n for n in range(len(model) - 1) if cells.is_date(model[n]) and cells.is_clock(model[n + 1])), None)
    for index, line in enumerate(lines[:HEAD_LINES]):
        comment = cells.is_comment(line, separator)
        row = cells.split_row(_INTRODUCTION.sub("", line.lstrip().lstrip("#%/") if comment else line), separator)
        if not any(row) or row == ["overrun"] or preamble.states_something(line, separator):
            continue
        # Dashes alone are a rule under the header or say "no unit", and (1), (2), ... number the columns.
        content = [row[column] for column in valued] if not comment and fits(row, valued) else []
        if any(cell.strip("-") for cell in content) and not all(re.fullmatch(r"\(\d+\)", cell) for cell in row):
            return above, index
        if separator == cells.WHITESPACE:
            row = _join_units(row)
            if date is not None and len(row) == len(model) - 1 and not comment:  # one name over date and time
                row.insert(date, "-" if _holds_units(row) else "date")
        above.append(_Row(index, row, comment))
    return [], 0


def _is_faulty_data(row: list[str], width: int) -> bool:
    return len(row) == width > 1 and any(map(cells.is_value, row)) and all(re.search(r"\d[.,]\d", cell) for cell in row)


def _holds_units(row: list[str]) -> bool:
    stated = [cell for cell in row if clean_unit(cell)]
    return bool(stated) and 2 * sum(cell[0] in "[(" or is_unit(cell) for cell in stated) > len(stated)


def _repeats(row: _Row) -> bool:
    return len(set(trimmed(row.cells))) < len(trimmed(row.cells))


def _join_units(words: list[str]) -> list[str]:
    """Put `time [s]` together again after splitting at spaces. A row of units alone stays as it is."""
    labels: list[str] = []
    for word in words:
        if labels and word.startswith(("[", "(")) and not labels[-1].endswith(("]", ")", "-")):
            labels[-1] += " " + word
        else:
            labels.append(word)
    return labels
