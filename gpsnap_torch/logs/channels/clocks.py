"""Gives each channel its time: from the format, from a time channel, or from a stated sample time."""

import re
from dataclasses import replace
from functools import cache

import numpy as np

from gpsnap_torch.errors import InputError
from gpsnap_torch.logs.channels.log import Array, Channel, Log, answers_to, describe, refuse_unreadable
from gpsnap_torch.logs.channels.scaling import epoch_unit, to_seconds
from gpsnap_torch.logs.channels.units import TIME, parse_unit

_TIME_NAMES = (  # by precedence
    ("__time", "_time"),
    ("time", "zeit", "tijd", "temps", "tiempo", "elapsed time", "elapsed_time"),
    ("t", "tout"),
    ("timestamp", "time stamp", "time_stamp", "datetime", "timestamps", "zeitstempel"),
)


def with_time(log: Log, time: str | None, time_unit: str | None) -> tuple[list[Channel], list[str]]:
    """The channels of `log` with their time in s, where there is any, and the names of those that are the time."""
    clocks = _find_clocks(log) if time is None else [log[time]]
    if not clocks and all(channel.time is None and not channel.sample_time for channel in log.values()):
        refuse_unreadable(log, _TIME_NAMES[1])
    seconds = {clock.name: to_seconds(clock, time_unit) for clock in clocks}
    evenly = cache(lambda count, step: step * np.arange(count))  # channels share the array
    channels = []
    for channel in log.values():
        stamps = channel.time if channel.time is not None and time is None else _time_of(channel, clocks, seconds)
        if stamps is None and channel.sample_time:
            stamps = evenly(len(channel.values), channel.sample_time)
        channels.append(channel if stamps is None else replace(channel, time=stamps))
    return channels, list(seconds)


def stamps_of(channel: Channel, sample_time: float | None) -> Array:
    """Its own time, or else multiples of `sample_time`."""
    if channel.time is not None:
        return channel.time
    if sample_time is None:
        raise InputError(f"channel {channel.name!r} has no time; give --time or --sample-time.")
    return np.arange(len(channel.values), dtype=np.float64) * sample_time


def _find_clocks(log: Log) -> list[Channel]:
    """For each length of channel, those that are most plainly its time.

    Failing a name, that is a column of clock times, and then the first that rises and is in a unit of time.
    """
    channels = list(log.values())
    ranks = [[c for c in channels if any(answers_to(c.name, name) for name in names)] for names in _TIME_NAMES]
    ranks.append([channel for channel in channels if _is_own_time(channel)])
    ranks.append([channel for channel in channels if channel.time is None and _looks_like_time(channel)][:1])
    clocks: list[Channel] = []
    for rank in ranks:
        served = {len(clock.values) for clock in clocks}
        clocks += [channel for channel in rank if len(channel.values) not in served]
    return [clock for clock in clocks if clock.time is None or _is_own_time(clock)]


def _is_own_time(channel: Channel) -> bool:
    return channel.time is not None and np.shares_memory(channel.time, channel.values)


def _looks_like_time(channel: Channel) -> bool:
    if not (parse_unit(channel.unit, TIME) if channel.unit else epoch_unit(channel.values) in ("us", "ns")):
        return False
    steps = np.diff(channel.values[np.isfinite(channel.values)])
    return bool((steps >= 0).all() and (steps > 0).mean() > 0.2)


def _time_of(channel: Channel, clocks: list[Channel], seconds: dict[str, Array]) -> Array | None:
    """The time of the same length that lies nearest to `channel` in the file's tree."""
    fitting = [clock for clock in clocks if len(clock.values) == len(channel.values)]
    if not fitting:
        return None
    parents = re.split("[./]", channel.name)

    def kinship(clock: Channel) -> int:
        shared = [a == b for a, b in zip(re.split("[./]", clock.name), parents, strict=False)]
        return [*shared, False].index(False)

    closest = max(map(kinship, fitting))
    first, *others = [clock for clock in fitting if kinship(clock) == closest]
    for other in others:
        if not np.allclose(seconds[first.name], seconds[other.name], rtol=1e-9, atol=0, equal_nan=True):
            raise InputError(
                f"{describe(channel)} has an ambiguous time, {first.name!r} or {other.name!r}; "
                "choose one with `time` in [log] (--time)."
            )
    return seconds[first.name]
