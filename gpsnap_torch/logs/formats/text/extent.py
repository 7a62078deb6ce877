"""Where the table lies in a text file, and what separates its cells."""

import re
from collections import Counter

from gpsnap_torch.logs.formats.limits import HEAD_LINES
from gpsnap_torch.logs.formats.text import cells

SAMPLE_ROWS = 40
SEPARATORS = ("\t", ";", "|", ",", cells.WHITESPACE)  # by precedence
_ONE_COLUMN = "\t"
_FOOTER_LINES = 10_000
_WORD = re.compile(r"(?<![\w.])[^\W\d]\w*")
_DIGITS = re.compile(r"\d+")


def sample_lines(lines: list[str]) -> list[str]:
    """Some lines that are surely data.

    Titles, headers and lists of parameters bring a new word on every line, and data does not. So these are the last
    of the run without new words that has the most digits; failing such a run, the last lines with a digit.
    """
    head = [line for line in lines[:HEAD_LINES] if line.strip(' \t",;|') and not cells.is_comment(line, ",")]
    seen, runs, weights = set[str](), [list[str]()], [0]
    for line in head:
        words, weight = set(_WORD.findall(line, 0, 1000)), len(_DIGITS.findall(line, 0, 1000))
        if words <= seen and weight:
            runs[-1].append(line)
            weights[-1] += weight
        else:
            runs.append([])
            weights.append(0)
        seen |= words
    best = runs[max(range(len(runs)), key=lambda run: (weights[run], run))]
    numbered = [line for line in head if _DIGITS.search(line)] or head
    return (best if len(best) > max(1, len(numbered) / 100) else numbered)[-SAMPLE_ROWS:]


def find_separator(sample: list[str], lines: list[str], decimal: str | None) -> str:
    """The separator that turns the largest share of the sample into values."""
    sample = sample[len(sample) // 2 :]
    rows = {separator: [cells.split_row(line, separator) for line in sample] for separator in SEPARATORS}

    def share(rows: list[list[str]]) -> float:
        if 2 * sum(len(row) > 1 for row in rows) < len(rows):
            return 0.0
        content = [cell for row in rows for cell in row if not cells.is_gap(cell)]
        return sum(cells.is_value(cell) or cells.is_date(cell) for cell in content) / max(len(content), 1)

    shares = {separator: share(rows[separator]) for separator in SEPARATORS}
    best = max(shares, key=lambda separator: shares[separator])
    if shares[best] == 0:
        return _ONE_COLUMN
    # Decimal commas beside a column of text can outscore the true separator, which no value would contain.
    if best == "," and not any(";" in cell and cells.is_clock(cell) for cell in rows[","][0]):
        best = next((mark for mark in SEPARATORS[:3] if shares[mark] > 0), best)
    if best == "," and all("," in cells.readings(line.strip()) for line in sample):
        first = lines.index(sample[0])
        words = [line for line in lines[:first] if line.strip() and not cells.readings(line.strip())]
        if decimal == "," or (decimal is None and words and not any("," in line for line in words[-2:])):
            return _ONE_COLUMN  # 1,5 under a single name is one number
    return best


def model_row(sample: list[list[str]]) -> list[str]:
    """A typical row of data: the last but one, as the last may be cut short, among those of the commonest length."""
    length = Counter(map(len, sample[::-1] if len(sample) != 2 else sample[1:])).most_common(1)[0][0]
    rows = [row for row in sample if len(row) == length]
    return rows[-2 if len(rows) > 2 else -1]


def fits(row: list[str], valued: list[int]) -> bool:
    """Whether `row` has a value or a gap wherever the model row has a value."""
    return len(row) > valued[-1] and all(cells.is_value(row[n]) or cells.is_gap(row[n]) for n in valued)


def find_stop(lines: list[str], start: int, separator: str, valued: list[int], width: int) -> int:
    """The index of the first line of the footer: all that follows the last row of data.

    A faulty row that joins on to the data and begins as they do is no footer, so that it is reported.
    """
    for last in range(len(lines) - 1, max(start, len(lines) - _FOOTER_LINES) - 1, -1):
        row = cells.split_row(lines[last], separator)
        if any(row) and not any(row[width:]) and fits(row, valued) and not cells.is_comment(lines[last], separator):
            break
    else:
        return len(lines)
    for stop in range(last + 1, len(lines)):
        row = cells.split_row(lines[stop], separator)
        if len(row) <= valued[0] or not cells.is_value(row[valued[0]]):
            return stop
    return len(lines)


def trimmed(row: list[str]) -> list[str]:
    """The row without its empty last cells."""
    return row[: max((column + 1 for column, cell in enumerate(row) if cell), default=0)]
