"""TwinCAT Scope exports.

A block of rows describes the channels, one property a row. The property's name stands above each time column, and
the channels up to the next time column share it. Slower groups run out of rows first.
"""

import re
from pathlib import Path

import numpy as np

from gpsnap_torch.errors import InputError
from gpsnap_torch.logs.channels.log import Channel, Contents
from gpsnap_torch.logs.channels.units import clean_unit
from gpsnap_torch.logs.formats.source import Source
from gpsnap_torch.logs.formats.text import cells
from gpsnap_torch.logs.formats.text.extent import trimmed
from gpsnap_torch.logs.formats.text.rows import Columns, read_rows

_HEAD_LINES = 100
_NAME_ROW = re.compile(r'\s*"?name\s*"?([\t;,|: ])', re.IGNORECASE)
_SIGNATURE = re.compile(r'\s*"?(starttime of export|sampletime\[ms\]|symbolname)', re.IGNORECASE)
_MAYBE_SCALED = "has a scale factor in Scope, and the export does not say whether it was applied"
_FILETIME = 1e16  # full time stamps count 100 ns since 1601; others count ms


def recognises(source: Source) -> bool:
    head = source.text.lines[:_HEAD_LINES]
    return any(map(_SIGNATURE.match, head)) and any(map(_NAME_ROW.match, head))


def read(source: Source) -> Contents:
    """The channels, each with its own time, as exported.

    Scope writes the same header whether or not it has applied a channel's scale factors, so these raise a doubt.
    """
    path, lines = source.path, source.text.lines
    top, separator = [(n, m[1]) for n, line in enumerate(lines[:_HEAD_LINES]) if (m := _NAME_ROW.match(line))][-1]
    names = trimmed(cells.split_row(lines[top], separator))
    end = len(lines)
    while "EOF".startswith("".join(cells.split_row(lines[end - 1], separator)).upper().strip("`")):
        end -= 1

    units, scaled = [""] * len(names), set[int]()
    for start in range(top + 1, end):
        row = cells.split_row(lines[start], separator) or [""]
        if cells.readings(row[0]):
            break
        if row[0].lower().endswith("scalefactor"):
            factors = [cells.readings(cell) for cell in row]
            scaled |= {column for column, factor in enumerate(factors) if factor and 1 not in factor.values()}
        if row[0].lower() == "unit":
            units = row
            if len(row) < len(names) or any(row[len(names) :]):
                raise _misfit(path, start, len(names), len(row))
    else:
        raise InputError(f"{path}: this TwinCAT export has no rows of numbers; record and export it again.")
    if len(row) < len(names):
        raise _misfit(path, start, len(names), len(row))
    table = read_rows(source.text, start, end, Columns(separator, names, range(len(names)), required=1))

    channels = []
    firsts = [column for column, name in enumerate(names) if name.lower() == "name"]
    for first, stop in zip(firsts, [*firsts[1:], len(names)], strict=True):
        count = 1 + int(np.flatnonzero(np.isfinite(table[first:stop]).any(axis=0)).max(initial=-1))
        stamps = table[first, :count]
        time = (stamps - table[0, 0]) / 1e7 if table[0, 0] > _FILETIME else stamps / 1e3
        for column in range(first + 1, stop):
            unit = clean_unit(re.sub(r"(?<=\S) \(.*\)$", "", units[column]))  # "mm (Length)"
            doubt = _MAYBE_SCALED if column in scaled else None
            channels.append(Channel(names[column], table[column, :count], time, unit, doubt=doubt))
    return Contents(channels)


def _misfit(path: Path, index: int, expected: int, got: int) -> InputError:
    return InputError(
        f"{path}, line {index + 1}: expected {expected} cells, got {got}; "
        "export from TwinCAT Scope with tabs as separators and with time columns."
    )
