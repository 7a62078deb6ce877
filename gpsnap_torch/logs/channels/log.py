"""What every reader returns: named channels, and the rules for finding one."""

import re
import unicodedata
from collections import Counter
from collections.abc import Iterable, Iterator, Mapping
from dataclasses import dataclass, field, replace
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from gpsnap_torch.errors import InputError, suggest
from gpsnap_torch.logs.channels.units import parse_unit, split_label, split_suffix

Array = NDArray[np.float64]


@dataclass(frozen=True, eq=False)
class Channel:
    """One recorded signal.

    Attributes:
        name: unique within its log.
        values: `(samples,)`, as in the file; NaN where a cell is empty.
        time: `(samples,)`, s, or None where the file has no time.
        unit: as the file spells it, or None.
        sample_time: s, or None.
        doubt: why the values may not be in `unit`, or None.
    """

    name: str
    values: Array
    time: Array | None = None
    unit: str | None = None
    sample_time: float | None = None
    doubt: str | None = None
    _file: Path | None = field(default=None, repr=False)

    def si(self) -> Array:
        """The values in SI units, going by the unit in the file; unchanged where it states none."""
        if self.unit is None:
            return self.values.copy()
        unit = parse_unit(self.unit)
        if unit is None or unit.kind == "count":
            raise InputError(
                f"{describe(self)} is in {self.unit!r}, which has no known size in SI; "
                "export it in a unit such as m, mm, rad, N, s or Hz."
            )
        return self.values * unit.size


class Tag(NamedTuple):
    """A column of recurring text. Row `k` holds `words[codes[k]]`, or nothing where the code is NaN."""

    words: list[str]
    codes: Array


@dataclass
class Contents:
    """What a format finds in a file, before the channels get their time.

    Attributes:
        channels: with `time` where the format itself gives it, or with `sample_time` where the file only states that.
        unreadable: by label, what each entry holds that is no channel.
        misspelled: the labels among those whose text resembles numbers, such as `2 Hz`.
        tags: by label, the columns of text that may say which signal each row belongs to.
        idle: the options that were given, but mean nothing to this format.
    """

    channels: list[Channel] = field(default_factory=list)
    unreadable: dict[str, str] = field(default_factory=dict)
    misspelled: list[str] = field(default_factory=list)
    tags: dict[str, Tag] = field(default_factory=dict)
    idle: list[str] = field(default_factory=list)

    def add(self, name: str, values: NDArray[Any], time: Array | None = None, unit: str | None = None) -> None:
        """Add `(samples,)` of any numeric type. Complex values become `name_re` and `name_im`."""
        parts = {"_re": values.real, "_im": values.imag} if values.dtype.kind == "c" else {"": values}
        self.channels += [Channel(name + end, part.astype(np.float64), time, unit) for end, part in parts.items()]


def describe(channel: Channel) -> str:
    """How a message about a channel begins."""
    return (f"{channel._file}: " if channel._file else "") + f"channel {channel.name!r}"


class Log(Mapping[str, Channel]):
    """The channels of one file, in file order.

    Lookup ignores letter case, takes a name with or without its unit, and takes the end of a nested name
    (`error` for `run.axis.error`). An unknown or ambiguous name raises `InputError`.
    """

    def __init__(self, path: Path, channels: Iterable[Channel], unreadable: Mapping[str, str] | None = None) -> None:
        """`unreadable` says, by label, what each entry holds that is not a channel."""
        self._path = path
        self._notes: list[str] = []
        self.unreadable = dict(unreadable or {})
        self._channels: dict[str, Channel] = {}
        channels = list(channels)
        totals, seen = Counter(channel.name for channel in channels), Counter[str]()
        for channel in channels:
            name = channel.name
            while name in self._channels or (name == channel.name and totals[name] > 1):
                seen[channel.name] += 1
                name = f"{channel.name}#{seen[channel.name]}"
            channel.values.flags.writeable = False
            self._channels[name] = replace(channel, name=name, _file=path)

    def __getitem__(self, name: str) -> Channel:
        found = candidates(self, name)
        if len(found) == 1:
            return found[0]
        if found:
            names = ", ".join(repr(channel.name) for channel in found)
            raise InputError(f"{self._path}: the name {name!r} is ambiguous; choose from {names}.")
        refuse_unreadable(self, [name])
        raise InputError(f"{self._path}: there is no channel {name!r}; {suggest(str(name), self)}")

    def __contains__(self, name: object) -> bool:
        return isinstance(name, str) and bool(candidates(self, name))

    def get(self, name: str, default: Any = None) -> Any:
        return self[name] if name in self else default  # noqa: SIM401 (this is `get`)

    def __iter__(self) -> Iterator[str]:
        return iter(self._channels)

    def __len__(self) -> int:
        return len(self._channels)

    def __repr__(self) -> str:
        return f"Log({str(self._path)!r}, channels={list(self)})"


def candidates(log: Log, name: str) -> list[Channel]:
    """The channels that `name` may mean, by the strictest rule that finds any."""
    if name in log._channels:
        return [log._channels[name]]
    channels = list(log._channels.values())
    name = str(name).strip()
    stem, unit = split_label(name)
    queries = [(name, channels)]
    if unit is not None:
        queries.append((split_suffix(stem)[0], [c for c in channels if c.unit and _same_unit(c.unit, unit)]))
    elif stem != name:
        queries.append((stem, channels))
    for nested in (False, True):
        for query, pool in queries:
            if found := [channel for channel in pool if answers_to(channel.name, query, nested)]:
                return found
    return []


def answers_to(name: str, query: str, nested: bool = True) -> bool:
    """Whether `query` is `name`, but for letter case, a unit suffix, a copy number and (if `nested`) its parents."""
    plain, query = re.sub(r"#\d+$", "", name), folded(query)
    forms = [folded(form) for form in (name, plain, split_suffix(plain)[0])]
    return query in forms or (nested and any(form.endswith(("." + query, "/" + query, ":" + query)) for form in forms))


def folded(name: str) -> str:
    """`name` without what differs between spellings: letter case, Unicode form, the mark of a commented header."""
    return unicodedata.normalize("NFKC", name).casefold().lstrip("%#")


def refuse_unreadable(log: Log, names: Iterable[str] | None = None) -> None:
    """Raise if any entry (or one of `names`) is in the file but holds no numbers."""
    for label, content in log.unreadable.items():
        if names is None or any(answers_to(split_label(label)[0], split_label(str(name))[0]) for name in names):
            raise InputError(f"{log._path}: {label!r} holds {content}; export it as plain numbers.")


def _same_unit(first: str, second: str) -> bool:
    known = parse_unit(first)
    return first.casefold() == second.casefold() or (known is not None and known == parse_unit(second))
