"""Opens a file of any supported format, as a log or as a table."""

import warnings
from collections import Counter
from collections.abc import Iterable
from dataclasses import replace
from os import PathLike
from pathlib import Path

import numpy as np

from gpsnap_torch.errors import InputError
from gpsnap_torch.logs.channels.clocks import with_time
from gpsnap_torch.logs.channels.log import Contents, Log, describe, refuse_unreadable
from gpsnap_torch.logs.channels.stacked import unstack
from gpsnap_torch.logs.channels.timing import spacing
from gpsnap_torch.logs.formats import read_file


def read_log(
    path: str | PathLike[str],
    *,
    time: str | None = None,
    time_unit: str | None = None,
    encoding: str | None = None,
    decimal: str | None = None,
) -> Log:
    """Read a recording: delimited text, a scope's export, MATLAB, NumPy, TDMS, MDF, UFF or Excel, compressed or not.

    Args:
        path: the file. Its content decides the format.
        time: the time channel. Default: the one plainly named so, if any.
        time_unit: its unit, where the file states none. Default: s.
        encoding: of a text file without a byte-order mark. Default: detected.
        decimal: "." or ",". Default: detected.
    """
    path = Path(path)
    contents = read_file(path, encoding, decimal, time_unit)
    with np.errstate(all="ignore"), warnings.catch_warnings(action="ignore", category=RuntimeWarning):
        contents.channels, clocks = with_time(_as_log(path, contents), time, time_unit)
        unstack(contents, clocks)
        times = {id(channel.time): channel.time for channel in contents.channels if channel.time is not None}
        spacings = {key: spacing(stamps) for key, stamps in times.items()}
    if time_unit is not None and not times:
        raise InputError(f"{path}: a time unit is given but no channel is named time; name the time channel too.")
    for stamps in times.values():
        stamps.flags.writeable = False
    channels = [replace(channel, sample_time=spacings.get(id(channel.time))) for channel in contents.channels]
    log = Log(path, channels, contents.unreadable)
    log._notes = [f"--{option} has no effect on a file of this format." for option in contents.idle]
    return log


def read_table(path: str | PathLike[str], names: Iterable[str] | None = None, *, gaps: bool = False) -> Log:
    """Read columns of equal length that have no time, such as a frequency response.

    Args:
        path: a file that `read_log` reads.
        names: the columns wanted; whatever else the file holds is ignored. Default: those of the commonest length,
            in file order, without the empty ones and those of remarks.
        gaps: whether cells may be empty or not finite.
    """
    path = Path(path)
    contents = read_file(path, None, None, None)
    log = _as_log(path, contents)
    if names is None:
        refuse_unreadable(log, contents.misspelled)
        log = _main_table(path, log)
    else:
        log = Log(path, {log[name].name: log[name] for name in names}.values())
    for channel in log.values():
        if len(channel.values) != len((first := next(iter(log.values()))).values):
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


def _as_log(path: Path, contents: Contents) -> Log:
    log = Log(path, contents.channels, contents.unreadable)
    if not any(len(channel.values) for channel in log.values()):
        refuse_unreadable(log)
        raise InputError(f"{path}: the file holds no channel; save each signal as a vector of numbers.")
    return log


def _main_table(path: Path, log: Log) -> Log:
    """Without the empty channels, and without those of another length than most have."""
    filled = [channel for channel in log.values() if np.isfinite(channel.values).any()] or list(log.values())
    counts = Counter(len(channel.values) for channel in filled)
    kept = [channel for channel in filled if counts[len(channel.values)] == max(counts.values())]
    others = dict.fromkeys(log, "no numbers") | {c.name: f"{len(c.values)} rows, unlike the table" for c in filled}
    for channel in kept:
        del others[channel.name]
    return Log(path, kept, log.unreadable | others)
