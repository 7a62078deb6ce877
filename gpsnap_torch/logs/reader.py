"""Opens a file of any supported format, and gives each channel its time."""

import re
from collections.abc import Iterable
from dataclasses import replace
from os import PathLike
from pathlib import Path

import numpy as np

from gpsnap_torch.errors import InputError
from gpsnap_torch.logs.channels.log import Array, Channel, Log, answers_to, describe, refuse_unreadable
from gpsnap_torch.logs.channels.scaling import to_seconds
from gpsnap_torch.logs.channels.timing import spacing
from gpsnap_torch.logs.formats.binary import read_binary
from gpsnap_torch.logs.formats.delimited import HEAD_LINES, read_delimited
from gpsnap_torch.logs.formats.limits import Budget
from gpsnap_torch.logs.formats.text.decoding import read_text
from gpsnap_torch.logs.formats.twincat import is_twincat, read_twincat

_TIME_NAMES = (  # by precedence
    ("time", "zeit", "tijd", "temps", "elapsed time", "elapsed_time"),
    ("t", "tout"),
    ("timestamp", "time stamp", "time_stamp", "datetime"),
)


def read_log(
    path: str | PathLike[str],
    *,
    time: str | None = None,
    time_unit: str | None = None,
    encoding: str | None = None,
    decimal: str | None = None,
) -> Log:
    """Read a CSV, TSV, TwinCAT Scope, MATLAB, NumPy or TDMS file. The content decides the format.

    Args:
        path: the file.
        time: the time channel. Default: the one plainly named so, if any.
        time_unit: its unit, where the file states none. Default: s.
        encoding: of a text file without a byte-order mark. Default: detected.
        decimal: "." or ",". Default: detected.
    """
    path = Path(path)
    log = _read(path, encoding, decimal)
    if time is None:
        clocks = _find_clocks(log)
        if not clocks:
            refuse_unreadable(log, _TIME_NAMES[0])
    else:
        clocks = [log[time]]
    seconds = {clock.name: to_seconds(clock, time_unit) for clock in clocks}

    channels = []
    spacings: dict[int, float | None] = {}
    for channel in log.values():
        stamps = channel.time if channel.time is not None and time is None else _time_of(channel, clocks, seconds)
        if stamps is None:
            channels.append(channel)
            continue
        if id(stamps) not in spacings:
            with np.errstate(all="ignore"):
                spacings[id(stamps)] = spacing(stamps)
        stamps.flags.writeable = False
        channels.append(replace(channel, time=stamps, sample_time=spacings[id(stamps)]))
    if time_unit is not None and not spacings:
        raise InputError(f"{path}: a time unit is given but no channel is named time; name the time channel too.")
    return Log(path, channels, log.unreadable)


def read_table(path: str | PathLike[str], names: Iterable[str] | None = None, *, gaps: bool = False) -> Log:
    """Read columns of equal length that have no time, such as a frequency response.

    Args:
        path: a file that `read_log` reads.
        names: the columns wanted; whatever else the file holds is ignored. Default: all but the remarks.
        gaps: whether cells may be empty or not finite.
    """
    log = _read(Path(path), None, None, skip_remarks=names is None)
    if names is not None:
        log = Log(Path(path), {log[name].name: log[name] for name in names}.values())
    refuse_unreadable(log)
    first = next(iter(log.values()))
    for channel in log.values():
        if len(channel.values) != len(first.values):
            raise InputError(
                f"{describe(channel)} has {len(channel.values)} rows but {first.name!r} has {len(first.values)}; "
                "save only the columns of the table."
            )
        if not gaps and not (finite := np.isfinite(channel.values)).all():
            raise InputError(
                f"{describe(channel)} is empty or not finite in data row {np.argmin(finite) + 1}; "
                "fill the cell or remove the row."
            )
    return log


def _read(path: Path, encoding: str | None, decimal: str | None, skip_remarks: bool = False) -> Log:
    if decimal not in (None, ".", ","):
        raise InputError(f"{path}: expected '.' or ',' as the decimal mark, got {decimal!r}.")
    log = read_binary(path)
    if log is None:
        text = read_text(path, encoding).rstrip("\n ")
        if not text:
            raise InputError(f"{path}: the file is empty; export it again.")
        Budget(path).spend(text.count("\n") - HEAD_LINES)
        lines = text.split("\n")
        del text
        if is_twincat(lines):
            log = read_twincat(path, lines, decimal)
        else:
            log = read_delimited(path, lines, decimal, skip_remarks)
    if not log:
        refuse_unreadable(log)
        raise InputError(f"{path}: the file holds no channel; save each signal as a vector of numbers.")
    return log


def _find_clocks(log: Log) -> list[Channel]:
    """For each length of channel, those that are most plainly its time; failing a name, a column of clock times."""
    channels = list(log.values())
    ranks = [[c for c in channels if any(answers_to(c.name, name) for name in names)] for names in _TIME_NAMES]
    ranks.append([channel for channel in channels if channel.time is not None and _is_own_time(channel)])
    clocks: list[Channel] = []
    for rank in ranks:
        served = {len(clock.values) for clock in clocks}
        clocks += [channel for channel in rank if len(channel.values) not in served]
    return [clock for clock in clocks if clock.time is None or _is_own_time(clock)]


def _is_own_time(channel: Channel) -> bool:
    return channel.time is not None and np.shares_memory(channel.time, channel.values)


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
