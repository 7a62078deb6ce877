"""LabVIEW measurement files (LVM).

After the file's header come one or more segments. Each has a header with one column a channel, a row of names that
begins with `X_Value`, and rows of numbers. There is an x column for each channel, or one for all, or an empty one.
"""

import re
from collections.abc import Iterator
from dataclasses import replace
from itertools import pairwise

import numpy as np

from gpsnap_torch.errors import InputError
from gpsnap_torch.logs.channels.log import Array, Channel, Contents
from gpsnap_torch.logs.channels.units import clean_unit, split_label
from gpsnap_torch.logs.formats.limits import HEAD_LINES, Budget
from gpsnap_torch.logs.formats.source import Source
from gpsnap_torch.logs.formats.text import cells
from gpsnap_torch.logs.formats.text.extent import trimmed
from gpsnap_torch.logs.formats.text.lines import Text
from gpsnap_torch.logs.formats.text.rows import Columns, read_rows

_NAMES = re.compile(r'\s*"?X_Value\s*"?([\t,;|])', re.IGNORECASE)
_KEY = re.compile(r'\s*"?(?:\*\*\*|(?!nan|inf)[a-z])', re.IGNORECASE)
_DAY = 86_400


class _Header(dict[str, list[str]]):
    """The rows of a segment's header, by their first cell in lower case."""

    def cell(self, key: str, column: int) -> str:
        row = self.get(key, [])
        return row[column] if column < len(row) else ""

    def number(self, key: str, column: int) -> float:
        return min(cells.readings(self.cell(key, column)).values(), key=abs, default=np.nan)


def recognises(source: Source) -> bool:
    head = source.text.lines[:HEAD_LINES]
    return any(map(_NAMES.match, head)) and any("***end_of_header***" in line.lower() for line in head)


def read(source: Source) -> Contents:
    """The channels, with their segments joined."""
    budget, origin = Budget(source.path), np.nan
    parts: dict[tuple[str, int], list[Channel]] = {}
    for header, names, table in _segments(source.text):
        budget.spend_values(table.size)
        for column, channel in _channels(header, names, table):
            pieces = parts.setdefault((channel.name, column), [])
            stamp = cells.clock_seconds(header.cell("time", column))
            origin = stamp if np.isnan(origin) else origin
            # Where x counts from 0 whenever a waveform began, its time stamp places it.
            afresh = header.number("x0", column) == 0 and (pieces or header.number("samples", column) > 1)
            if channel.time is not None and afresh and channel.time[:1].tolist() == [0] and np.isfinite(stamp):
                late = (stamp - origin + _DAY / 2) % _DAY - _DAY / 2
                channel = replace(channel, time=channel.time + round(late, 9))
            pieces.append(channel)

    contents = Contents()
    for pieces in parts.values():
        times = [piece.time for piece in pieces if piece.time is not None]
        time = np.concatenate(times) if len(times) == len(pieces) else None
        contents.add(pieces[0].name, np.concatenate([piece.values for piece in pieces]), time, pieces[0].unit)
        budget.check(len(contents.channels[-1].values), len(parts))
    return contents


def _segments(text: Text) -> Iterator[tuple[_Header, list[str], Array]]:
    """The header, the names and the `(columns, rows)` of each segment."""
    lines, header = text.lines, _Header()
    separator = next(match[1] for line in lines if (match := _NAMES.match(line)))
    for index, stop in pairwise([*(index for index, line in enumerate(lines) if _KEY.match(line)), len(lines)]):
        row = cells.split_row(lines[index], separator)
        header[row[0].lower()] = row
        if not _NAMES.match(lines[index]):
            if "x_value" in header and any(re.search(r"\d", line) for line in lines[index + 1 : stop]):
                raise InputError(f"{text.path}, line {index + 1}: {row[0][:40]!r} is not a number; repair the row.")
            continue
        names = trimmed(row)
        undescribed = len(trimmed(header.get("delta_x", []))) == len(names) - 1
        numbers = range(len(names) - (undescribed or names[-1].lower() == "comment"))
        marks = {mark for cell in header.get("delta_x", []) for mark in ".," if mark in cell}
        segment = replace(text, decimal=text.decimal or (marks.pop() if len(marks) == 1 else None))
        filled = [column for column in numbers if header.number("samples", column) != 0]
        columns = Columns(separator, names, numbers, required=1 + filled[-1] if _shares_x(names) else 1)
        yield header, names[: len(numbers)], read_rows(segment, index + 1, stop, columns)


def _shares_x(names: list[str]) -> bool:
    return sum(name.lower() == "x_value" for name in names) == 1


def _channels(header: _Header, names: list[str], table: Array) -> Iterator[tuple[int, Channel]]:
    """Each channel and x column, and the column of the header that describes it."""
    shared, x = _shares_x(names), table[0]
    for column, (label, values) in enumerate(zip(names, table, strict=False)):
        is_x = label.lower() == "x_value"
        if is_x:
            x, column = values, column + 1
        first, step, count = (header.number(key, column) for key in ("x0", "delta_x", "samples"))
        # A shared x is that of the first channel, and is wrong for a waveform at another rate.
        written = np.isfinite(x).any() and not (shared and count > 1 and abs(step - header.number("delta_x", 1)) > 0)
        axis = x if written else first + step * np.arange(len(x))
        known = np.isfinite(x if written else axis if is_x else values)
        length = 1 + int(np.flatnonzero(known).max(initial=-1))
        dimension = header.cell("x_dimension", column).lower() or "time"
        timed = dimension == "time" and (written or (step > 0 and (count, step) != (1, 1)))  # 1 s is a mere default
        name, unit = split_label(label)
        if is_x and dimension == "time" and not written:
            continue
        if is_x:
            values, unit = axis, {"time": "s", "frequency": "Hz"}.get(dimension)
        else:
            unit = clean_unit(header.cell("y_unit_label", column)) or unit
        yield column, Channel(name, values[:length], axis[:length] if timed else None, unit)
