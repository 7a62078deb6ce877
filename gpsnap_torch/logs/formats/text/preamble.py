"""What the lines above a table state: the sample time, the names of the columns, the unit of the first."""

import re

from gpsnap_torch.logs.channels.units import TIME, is_unit, parse_unit
from gpsnap_torch.logs.formats.text import cells

_STATEMENT = re.compile(
    r"(?<![^\W_])(?:(?P<period>sampl(?:e|ing)[ _]?(?:time|period|interval)|time[ _]?(?:step|increment|interval)"
    r"|delta[ _]?t|abtast(?:zeit|intervall)|^\W*(?:dt|ts))"
    r"|sampl(?:e|ing)[ _]?(?:rate|freq(?:uency)?)|abtast(?:rate|frequenz)|^\W*fs)"
    r"(?:\s*[\[(](?P<before>[^\])]*)[\])]|[ _/](?:in )?(?P<suffix>[mµμun]?s|k?hz)\b)?(?:\s+is\b|[\s=:\"])+"
    r"(?P<number>[\d.][\d.,]*(?:e[-+]?\d+)?)(?<!,)[\s\"\[(]*(?P<after>[^\W\d][\w/]*)?",
    re.IGNORECASE,
)
_PER_SECOND = re.compile(r"(k?)(?:hz|sps|(?:s|sa|samples)/s(?:ec|econd)?)", re.IGNORECASE)
_NAME = re.compile(r"\W*(?:name|column|col|channel|ch|signal|variable)[ _]?(\d{1,4})\s*[=:](.*)", re.IGNORECASE)
_FIRST_UNIT = re.compile(r"\W*(?:x|axis|x[ _-]?axis)[ _-]?units?\W+([\w/]+)\W*", re.IGNORECASE)
# Without a unit, a longer period may as well be in ms, and a lower rate in kHz.
_SURELY_SECONDS, _SURELY_HERTZ = 0.02, 100


def states_something(line: str, separator: str) -> bool:
    """Whether `line` is a statement, and so no header."""
    return bool(_statement(line, separator) or _FIRST_UNIT.fullmatch(line))


def sample_time(lines: list[str], separator: str) -> float | None:
    """In s, if the lines state one beyond doubt, as a period or as a rate."""
    in_seconds = any("END_HEADER" in line for line in lines)  # PI's recorders
    found = [_seconds(match, in_seconds) for line in lines if (match := _statement(line, separator))]
    known = [seconds for seconds in found if seconds and seconds < float("inf")]
    return known[0] if known and max(known) < 1.001 * min(known) else None


def is_name(line: str) -> bool:
    return _NAME.fullmatch(line) is not None


def names(lines: list[str]) -> list[str]:
    """The names from lines such as `# NAME0 = position`, if they are numbered from 0 or 1 without a gap."""
    found = {int(match[1]): match[2].strip(' \t",;') for line in lines if (match := _NAME.fullmatch(line))}
    first = min(min(found, default=0), 1)
    return [found[number] for number in sorted(found)] if max(found, default=0) == first + len(found) - 1 else []


def units(lines: list[str], labels: list[str]) -> dict[int, str]:
    """By column, the units that the lines imply: `AxisUnit;Hz` is that of the first, and ROS's `%time` is in ns."""
    found = dict(enumerate([m[1] for line in lines if (m := _FIRST_UNIT.fullmatch(line)) and is_unit(m[1])][:1]))
    if any("%time" in line.lower() for line in lines) and any(label.lower().startswith("field") for label in labels):
        found |= {column: "ns" for column, label in enumerate(labels) if label.lower().lstrip("%") == "time"}
    return found


def _statement(line: str, separator: str) -> re.Match[str] | None:
    line = line[:1000]
    match = _STATEMENT.search(line if separator == cells.WHITESPACE else "\t".join(cells.split_row(line, separator)))
    # One value for each channel counts only if all are the same.
    others = match.string[match.end("number") :].split("\t")[1:] if match else []
    return match if match and all(cell == match["number"] or not cell[:1].isdigit() for cell in others) else None


def _seconds(match: re.Match[str], in_seconds: bool) -> float | None:
    readings = cells.readings(match["number"])
    spelled = [match[place] for place in ("before", "suffix", "after") if match[place]]
    if len(set(readings.values())) > 1 and spelled[:1] in (["s"], ["ms"]):
        readings = {"": min(readings.values())}  # 1.000 ms is not a second
    if len(set(readings.values())) != 1 or not (number := readings.popitem()[1]):
        return None
    if not spelled and match["period"]:
        return number if in_seconds or number <= _SURELY_SECONDS else None
    if not spelled:
        return 1 / number if number >= _SURELY_HERTZ else None
    if rate := _PER_SECOND.fullmatch(spelled[0]):
        return 1 / (number * (1e3 if rate[1] else 1))
    unit = parse_unit(spelled[0], TIME)  # some loggers call the period a rate
    return number * unit.size if unit else None
