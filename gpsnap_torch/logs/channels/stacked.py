"""Tables whose rows belong to different signals: long ones, which name each row, and sparse ones, which leave gaps."""

import re
from dataclasses import replace
from itertools import pairwise

import numpy as np

from gpsnap_torch.logs.channels.log import Channel, Contents, Tag, folded
from gpsnap_torch.logs.channels.units import clean_unit, split_label

_NUMBERED = re.compile(r"(?:channel|signal|tag|variable|var|pv|sensor|axis)[ _]?(?:name|id)?", re.IGNORECASE)
_NAMES = re.compile(_NUMBERED.pattern + "|_?(?:name|id|item|field|metric|topic|parameter|symbol|key)", re.IGNORECASE)
_STATES = re.compile(r".*(?:state|status|mode|phase|quality|direction|label|flag)s?", re.IGNORECASE)
_VALUES = re.compile(r"_?(?:value|val|wert|reading)", re.IGNORECASE)
_UNITS = re.compile(r"units?|einheit", re.IGNORECASE)
_MOST_SIGNALS = 4096
_MOST_NUMBERED = 64


def unstack(contents: Contents, clocks: list[str]) -> None:
    """Give each signal of such a table its own channel and time. `clocks` names the channels that are time."""
    columns = [channel for channel in contents.channels if channel.name not in clocks]
    numbered = {c.name: _as_tag(c) for c in columns if c.time is not None and _NUMBERED.fullmatch(c.name)}
    for label, tag in sorted((contents.tags | numbered).items(), key=lambda item: not _NAMES.fullmatch(item[0])):
        own = [channel for channel in columns if len(channel.values) == len(tag.codes) and channel.name != label]
        if not own or _UNITS.fullmatch(label) or not 1 < len(tag.words) <= _MOST_SIGNALS:
            continue
        groups = _groups(tag)
        if len(groups) > 1 and _names_signals(label, groups, own, declared=label not in numbered):
            others = [channel for channel in contents.channels if len(channel.values) != len(tag.codes)]
            contents.channels = others + _split(own, groups, contents.tags)
            for used in [label, *filter(_UNITS.fullmatch, contents.tags)]:
                contents.unreadable.pop(used, None)
            return
    if _is_sparse(columns):
        contents.channels = [c if c.name in clocks else _rows(c, np.isfinite(c.values)) for c in contents.channels]


def _as_tag(channel: Channel) -> Tag:
    """A column of channel numbers, as if they were names."""
    known = np.isfinite(channel.values)
    numbers = np.unique(channel.values[known])
    words = [f"{channel.name} {number:g}" for number in numbers] if len(numbers) <= _MOST_NUMBERED else []
    return Tag(words, np.where(known, np.searchsorted(numbers, channel.values), np.nan))


def _groups(tag: Tag) -> dict[str, np.ndarray]:
    """The rows of each word. A rare spelling of a common word, such as in capitals, counts as that word."""
    order = np.argsort(tag.codes, kind="stable")
    edges = np.searchsorted(tag.codes[order], np.arange(len(tag.words) + 1))
    groups = {word: order[a:b] for word, (a, b) in zip(tag.words, pairwise(edges), strict=True) if word and b > a}
    commonest: dict[str, str] = {}
    for word in sorted(groups, key=lambda word: -len(groups[word])):
        usual = commonest.setdefault(folded(word).rstrip("."), word)
        if 4 * len(groups[word]) < len(groups[usual]):
            groups[usual] = np.union1d(groups[usual], groups.pop(word))
    return groups


def _names_signals(label: str, groups: dict[str, np.ndarray], columns: list[Channel], declared: bool) -> bool:
    """Whether the words name signals that were recorded side by side, and not the states of one recording.

    The header may say so. Otherwise time shows it: a state changes between two ordinary samples, but from one
    signal to the next, time goes back or hardly advances. Names that merely take turns need a hint from the header.
    """
    named = _NAMES.fullmatch(label) is not None
    if declared and named and (len(columns) == 1 or any(_VALUES.fullmatch(column.name) for column in columns)):
        return True
    owner = np.full(len(columns[0].values), np.nan)
    for number, rows in enumerate(groups.values()):
        owner[rows] = number
    changes = np.abs(np.diff(owner)) > 0
    hinted = named or (not _STATES.fullmatch(label) and len(columns) <= 1 + _is_unnamed(columns))
    if hinted and changes.mean() > 2 / 3 and np.median([len(rows) for rows in groups.values()]) > 1:
        return True
    time = columns[0].values if columns[0].time is None else columns[0].time  # a first column may be time by any name
    own = [np.diff(time[rows]) for rows in groups.values() if len(rows) > 1]
    if columns[0].time is None and (
        len(columns) == 1 or any(np.nanstd(steps) > np.nanmean(steps) / 4 for steps in own)
    ):
        return False
    least, between = min(map(np.nanmedian, own), default=0), np.nanquantile(np.diff(time)[changes], 0.25)
    often = changes.sum() >= 2 * len(groups)
    return bool(least > 0 and (between < 0 or (often and between < least * (0.75 if hinted else 0.1))))


def _is_unnamed(columns: list[Channel]) -> bool:
    return all(re.fullmatch(r"column\d+", channel.name) for channel in columns)


def _split(columns: list[Channel], groups: dict[str, np.ndarray], tags: dict[str, Tag]) -> list[Channel]:
    """The column of values gives the channel `name`, and any other `name/column`."""
    main = next((c for c in columns if _VALUES.fullmatch(c.name)), None)
    if main is None and len(columns) <= 1 + (_is_unnamed(columns) and columns[0].time is None):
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
