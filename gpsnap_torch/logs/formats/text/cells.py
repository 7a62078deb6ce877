"""What one cell of a text table holds: a number in either decimal style, a clock time, a gap, or text."""

import csv
import math
import re
import unicodedata

import numpy as np

from gpsnap_torch.logs.channels.log import Array

WHITESPACE = " "
COMMENT_MARKS = ("#", "%", "//", "```")

_GAP = re.compile(
    r"|-{1,2}|[-+]?(?:nan(?:\(\w+\))?|inf|infinity|∞|1[.,]#\w+)|#?n/?a|null|none|#[a-z/0]+[!?]", re.IGNORECASE
)
_FLAGS = {"true": 1.0, "false": 0.0}
_NUMBER = {
    mark: re.compile(
        rf"[-+]?(?:(?:\d+|[1-9]\d{{0,2}}(?:[{group} '’]\d{{3}})+)(?:[{mark}]\d*)?|[{mark}]\d+)(?:[eEdD][-+]?\d+)?",
        re.ASCII,
    )
    for mark, group in ((".", ","), (",", "."))
}
_TO_PYTHON = {mark: str.maketrans(mark + "dD", ".ee", group + " '’") for mark, group in ((".", ","), (",", "."))}
_CLOCK = re.compile(
    r"(?:[\w./ -]*?\d[ T_]+)??(?:(\d{1,2}):)?(\d{1,2}):(\d\d)(?:[.,](\d+)|[:;](\d{3}))?"
    r" ?(?:([AP])M)? ?(?:Z|UTC|[-+]\d\d:?\d\d)?",
    re.IGNORECASE | re.ASCII,
)
_DATE = re.compile(r"\d{1,4}([-/.])(?:\d\d?|[A-Za-z]{3})\1\d{1,4}")
_REAL = r"(?:\d+\.?\d*|\.\d+)(?:[eE][-+]?\d+)?"
_COMPLEX = re.compile(rf"\(?\s*([-+]?{_REAL})?\s*((?:\+-|[-+])\s*{_REAL}|(?<![\d.]){_REAL})[ij]\s*\)?", re.ASCII)
_LONGEST = 400  # no longer cell is a value, and the patterns are spared from trying


def split_row(line: str, separator: str) -> list[str]:
    """The cells of a line, trimmed and unquoted."""
    if '"' not in line:
        return line.split() if separator == WHITESPACE else [cell.strip() for cell in line.split(separator)]
    if separator == WHITESPACE:
        line = line.strip().replace("\t", " ")
    try:
        cells = next(csv.reader([line], delimiter=separator, skipinitialspace=True))
    except csv.Error:
        cells = [line]
    return [cell.strip() for cell in cells]


def is_comment(line: str, separator: str) -> bool:
    """Whether a line is a remark. A spreadsheet's `#N/A` in the first column is not."""
    return line.lstrip().startswith(COMMENT_MARKS) and not is_gap(split_row(line, separator)[0])


def is_gap(cell: str) -> bool:
    return _GAP.fullmatch(cell) is not None


def is_clock(cell: str) -> bool:
    return ":" in cell and len(cell) < 64 and _CLOCK.fullmatch(cell) is not None


def is_date(cell: str) -> bool:
    return _DATE.fullmatch(cell) is not None


def is_value(cell: str) -> bool:
    return bool(readings(cell) or readings(unbracketed(cell))) or is_clock(cell) or complex_value(cell) is not None


def unbracketed(cell: str) -> str:
    """`(1.5)`, a spreadsheet's way to write a negative number, as `-1.5`."""
    return "-" + cell[1:-1].strip() if cell.startswith("(") and cell.endswith(")") else cell


def complex_value(cell: str) -> complex | None:
    """The value of `1.5-2i` or `(1.5-2j)`."""
    match = _COMPLEX.fullmatch(cell) if len(cell) < _LONGEST and cell.rstrip(") ").endswith(("i", "j")) else None
    return match and complex(float(match[1] or 0), float(match[2].replace("+-", "-").replace(" ", "")))


def readings(cell: str) -> dict[str, float]:
    """The cell's value under each decimal mark that makes it a number. Thousands may be grouped, in threes."""
    if len(cell) > _LONGEST:
        return {}
    if not cell.isascii():
        cell = "".join(c if c in "²³¹" else unicodedata.normalize("NFKC", c) for c in cell).replace("−", "-")
    if cell.lower() in _FLAGS:
        return dict.fromkeys(_NUMBER, _FLAGS[cell.lower()])
    return {mark: float(cell.translate(_TO_PYTHON[mark])) for mark, form in _NUMBER.items() if form.fullmatch(cell)}


def clock_seconds(cell: str) -> float:
    """Seconds since midnight, or NaN. The date is not read, so the order of day and month cannot matter."""
    match = _CLOCK.fullmatch(cell) if len(cell) < 64 else None
    if match is None:
        return math.nan
    hours, minutes, seconds, fraction, milliseconds, half = match.groups()
    hour = int(hours or 0)
    if half:
        hour = hour % 12 + 12 * (half in "Pp")
    return 3600 * hour + 60 * int(minutes) + float(f"{seconds}.{fraction or milliseconds or 0}")


def clocks_seconds(column: list[str]) -> Array:
    """`clock_seconds` of many cells. Where all are laid out like the first, their digits are read by position."""
    first = column[0]
    match = _CLOCK.fullmatch(first.strip()) if first.isascii() and len(first) < 64 else None
    if match and match[1] and not match[6] and set(map(len, column)) == {len(first)}:
        characters = np.frombuffer("".join(column).encode("ascii", "replace"), np.uint8).reshape(len(column), -1)
        digits = characters - ord("0")
        if ((digits < 10) & (digits[0] < 10) | (characters == characters[0])).all():
            digits = digits[:, len(first) - len(first.lstrip()) :]
            hours, minutes, seconds, *fractions = (
                digits[:, slice(*match.span(group))] @ 10.0 ** np.arange(len(match[group] or ""))[::-1]
                for group in range(1, 6)
            )
            return 3600 * hours + 60 * minutes + (seconds + sum(fractions) / 10 ** len(match[4] or match[5] or ""))
    return np.array([clock_seconds(cell.strip()) for cell in column])


def elapsed(clock: Array) -> Array:
    """Clock readings as seconds since the first, counting on through midnight."""
    known = np.isfinite(clock)
    result = clock.copy()
    if known.any():
        result[known] = np.round(np.unwrap(clock[known], period=86_400) - clock[known][0], 9)
    return result
