"""Tables whose rows belong to different signals: long ones, which name each row, and sparse ones, which leave gaps."""

import re
from dataclasses import replace
from itertools import pairwise

import numpy as np

from gpsnap_torch.logs.channels.log import Array, Channel, Contents, Tag
from gpsnap_torch.logs.channels.units import clean_unit, split_label

_NAMES = re.compile(
    r"_?(?:(?:channel|signal|tag|variable|var|pv|item|sensor|axis|field|metric|topic|parameter|symbol|key)"
    r"[ _]?(?:name|id)?|name|id)",
    re.IGNORECASE,
)
_VALUES = re.compile(r"_?(?:value|val|wert|reading)", re.IGNORECASE)
_UNITS = re.compile(r"units?|einheit", re.IGNORECASE)
_MOST_SIGNALS = 4096
_MOST_NUMBERED = 64


def unstack(contents: Contents, clocks: list[str]) -> None:
    """Give each signal of such a table its own channel and time. `clocks` names the channels that are time."""
    columns = [channel for channel in contents.channels if channel.name not in clocks]
    numbered = {c.name: tag for c in columns if c.time is not None and _NAMES.fullmatch(c.name) and (tag := _as_tag(c))}
    for label, tag in sorted((contents.tags | numbered).items(), key=lambda item: not _NAMES.fullmatch(item[0])):
        own = [channel for channel in columns if len(channel.values) == len(tag.codes) and channel.name != label]
        declared = label in contents.tags and _NAMES.fullmatch(label) and any(_VALUES.fullmatch(c.name) for c in own)
        if own and not _UNITS.fullmatch(label) and len(tag.words) <= _MOST_SIGNALS:
            groups = _groups(tag)
            if len(groups) > 1 and (declared or _interleaved(tag.codes, groups, own)):
                others = [channel for channel in contents.channels if len(channel.values) != len(tag.codes)]
                contents.channels = others + _split(own, groups, contents.tags)
                contents.unreadable = {
                    k: v for k, v in contents.unreadable.items() if k != label and not _UNITS.fullmatch(k)
                }
                return
    if _is_sparse(columns):
        contents.channels = [c if c.name in clocks else _rows(c, np.isfinite(c.values)) for c in contents.channels]


def _as_tag(channel: Channel) -> Tag | None:
    """A column of channel numbers, as if they were names."""
    known = np.isfinite(channel.values)
    numbers = np.unique(channel.values[known])
    if len(numbers) > min(_MOST_NUMBERED, len(known) / 2):
        return None
    codes = np.where(known, np.searchsorted(numbers, channel.values), np.nan)
    return Tag([f"{channel.name} {number:g}" for number in numbers], codes)


def _groups(tag: Tag) -> dict[str, np.ndarray]:
    """The rows of each word."""
    order = np.argsort(tag.codes, kind="stable")
    edges = np.searchsorted(tag.codes[order], np.arange(len(tag.words) + 1))
    return {word: order[a:b] for word, (a, b) in zip(tag.words, pairwise(edges), strict=True) if word and b > a}


def _interleaved(codes: Array, groups: dict[str, np.ndarray], columns: list[Channel]) -> bool:
    """Whether the words name signals that were recorded side by side, and not the states of one recording.

    A state changes between two ordinary samples. Where the name changes, time advances less than within any signal.
    """
    time = columns[0].time
    changes = np.abs(np.diff(codes)) > 0
    if time is None and len(columns) > 1 and _is_unnamed(columns):
        time = columns[0].values
    if time is None:
        return bool(changes.mean() > 2 / 3)
    steps = [np.nanmedian(np.diff(time[rows])) for rows in groups.values() if len(rows) > 1]
    least = min(steps, default=0)
    return bool(
        least > 0
        and np.nanquantile(np.diff(time)[changes], 0.25) < 0.75 * least
        and (changes.sum() >= 2 * len(groups) or np.nanmedian(np.diff(time)[changes]) < 0)
    )


def _is_unnamed(columns: list[Channel]) -> bool:
    return all(re.fullmatch(r"column\d+", channel.name) for channel in columns)


def _split(columns: list[Channel], groups: dict[str, np.ndarray], tags: dict[str, Tag]) -> list[Channel]:
    """The column of values gives the channel `name`, and any other `name/column`."""
    main = next((c for c in columns if _VALUES.fullmatch(c.name)), None)
    if main is None and len(columns) <= 1 + _is_unnamed(columns):
        main = columns[-1]
    units = next((tag for label, tag in tags.items() if _UNITS.fullmatch(label)), None)
    channels = []
    for word, rows in groups.items():
        name, unit = split_label(word)
        if units is not None:
            unit = clean_unit(" or ".join(units.words[int(code)] for code in np.unique(units.codes[rows]))) or unit
        for column in columns:
            part = _rows(column, rows)
            named = replace(part, name=name, unit=unit or part.unit)
            channels.append(named if column is main else replace(part, name=f"{name}/{column.name}"))
    return channels


def _is_sparse(columns: list[Channel]) -> bool:
    """Whether two channels take turns row by row and never share one, as when several topics are exported together."""
    if len({id(channel.time) for channel in columns}) != 1 or columns[0].time is None:
        return False
    filled = [known for channel in columns if 4 <= (known := np.isfinite(channel.values)).sum() < len(known)]
    if len(filled) < 2:
        return False
    first = max(filled, key=np.count_nonzero)
    return any(not (first & other).any() and np.count_nonzero(np.diff(first[first | other])) > 4 for other in filled)


def _rows(channel: Channel, rows: np.ndarray) -> Channel:
    return replace(channel, values=channel.values[rows], time=None if channel.time is None else channel.time[rows])
