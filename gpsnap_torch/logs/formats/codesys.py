"""Traces that CODESYS saves as CSV: `key; value` rows, and after each `N.Data;` the rows `; time; value`."""

import re
from itertools import pairwise

from gpsnap_torch.errors import InputError
from gpsnap_torch.logs.channels.log import Channel, Contents
from gpsnap_torch.logs.channels.scaling import to_seconds
from gpsnap_torch.logs.formats.limits import HEAD_LINES, Budget
from gpsnap_torch.logs.formats.source import Source
from gpsnap_torch.logs.formats.text import cells
from gpsnap_torch.logs.formats.text.rows import Columns, read_rows

_VARIABLE = re.compile(r'\s*"?\d+\.Variable"?\s*([;,\t|])', re.IGNORECASE)
_FLAGS = re.compile(r"\W*Flags\W+(\d{1,10})\W*", re.IGNORECASE)
_TIME_UNITS = {16: "ms", 32: "us"}  # by the bit that is set in Flags


def recognises(source: Source) -> bool:
    return any(map(_VARIABLE.match, source.text.lines[:HEAD_LINES]))


def read(source: Source) -> Contents:
    """Each variable with its own time. Where the flags give its unit no more than the user does, it has none."""
    lines, budget, contents = source.text.lines, Budget(source.path), Contents()
    marks = {
        index: match[1] for index, line in enumerate(lines) if line[:1] != ";" and (match := _VARIABLE.match(line))
    }
    flags = next((int(match[1]) for line in lines[: min(marks)] if (match := _FLAGS.fullmatch(line))), 0)
    unit = _TIME_UNITS.get(flags & sum(_TIME_UNITS))
    for top, stop in pairwise([*marks, len(lines)]):
        separator = marks[top]
        name = [*cells.split_row(lines[top], separator), ""][1]
        rows = ((index, cells.split_row(lines[index], separator)) for index in range(top, stop))
        start, first = next(((index, row) for index, row in rows if any(row) and not row[0]), (stop, []))
        while stop > start and (last := cells.split_row(lines[stop - 1], separator)) and last[0]:
            stop -= 1  # settings of the display
        if len(first) < 3 or not (cells.is_value(first[2]) or cells.is_gap(first[2])):
            contents.unreadable[name] = f"text such as {first[2][:40]!r}" if len(first) > 2 else "no samples"
            continue
        budget.spend(stop - start)
        columns = Columns(separator, ["key", "time", name], numbers=[1, 2], tags={0: {}})
        _, stamps, values = read_rows(source.text, start, stop, columns)
        if keys := [key for key in columns.tags[0] if key]:
            raise InputError(
                f"{source.path}: {keys[0][:40]!r} stands among the samples of {name!r}; save the trace again."
            )
        clock = Channel("time", stamps, unit=unit, _file=source.path)
        contents.add(name, values, to_seconds(clock, source.time_unit) if unit or source.time_unit else None)
    return contents
