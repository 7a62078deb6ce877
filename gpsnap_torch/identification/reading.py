"""Reads the named channels of a log, in SI units and on an even time grid."""

import math
from collections.abc import Mapping
from dataclasses import dataclass, replace
from os import PathLike
from pathlib import Path
from typing import TypeAlias

import numpy as np
from numpy.typing import ArrayLike

from gpsnap_torch.axes import per_axis
from gpsnap_torch.errors import InputError
from gpsnap_torch.identification.runs import ROLES, Run
from gpsnap_torch.identification.sampling import FEWEST_SAMPLES, even_stretches, without_glitches
from gpsnap_torch.limits import MAX_AXES, MAX_SAMPLE_VALUE
from gpsnap_torch.logs import Channel, Log, read_log
from gpsnap_torch.logs.channels.log import Array
from gpsnap_torch.logs.channels.scaling import to_force, to_motion, to_seconds
from gpsnap_torch.logs.channels.timing import spacing
from gpsnap_torch.logs.channels.units import EFFORT, MOTION, parse_unit

Source: TypeAlias = str | PathLike[str] | Mapping[str, ArrayLike]


@dataclass(frozen=True)
class Layout:
    """Where the logs keep each signal. The fields are the arguments of `learn`; a list has an entry for each axis."""

    position: list[str]
    force: list[str]
    reference: list[str]
    feedforward: list[str]
    force_gain: list[float]
    unit: list[str]
    count_size: list[float]
    time: str | None = None
    time_unit: str | None = None
    sample_time: float | None = None
    encoding: str | None = None
    decimal: str | None = None


def read_runs(source: Source, layout: Layout, notes: list[str], number: int = 1) -> list[Run]:
    """The stretches of one log. What was assumed or mended is appended to `notes`."""
    if isinstance(source, Mapping):
        path = Path(f"log {number}")
        log = _from_arrays(path, source, layout)
    else:
        path = Path(source)
        log = read_log(
            path, time=layout.time, time_unit=layout.time_unit, encoding=layout.encoding, decimal=layout.decimal
        )
    chosen = {role: _channels(log, names) for role in ROLES if (names := getattr(layout, role))}
    said: list[str] = []
    try:
        axes = _count_axes(chosen)
        signals, rotary = _in_si(chosen, layout, axes)
        time, table = _on_one_clock([c for channels in chosen.values() for c in channels], signals, layout.sample_time)
        motion = list(range(axes * (1 + ("reference" in chosen))))
        time, table = without_glitches(time, table, motion, said)
        for axis in range(axes):
            rotary[axis] |= _unwrap(table, motion[axis::axes], said)
        names = {role: [channel.name for channel in channels] for role, channels in chosen.items()}
        kept = [None if layout.force_gain or parse_unit(c.unit or "N", EFFORT) else c.unit for c in chosen["force"]]
        if any(kept):
            said.append(f"forces stay in {next(filter(None, kept))}, as logged; --force-gain converts them to N.")
        runs = []
        for step, values, known in even_stretches(time, table, motion, said):
            parts = dict(zip(chosen, np.split(values, len(chosen), axis=1), strict=True))
            applied = parts.get("feedforward", np.zeros_like(parts["force"]))
            by_role = parts["position"], parts.get("reference"), parts["force"], applied
            runs.append(Run(path, step, *by_role, known, names, rotary, step, kept))
    except InputError as error:
        raise InputError(str(error) if str(error).startswith(str(path)) else f"{path}: {error}") from None
    notes += [f"{path.name}: {note}" for note in dict.fromkeys(said)]
    return runs


def _from_arrays(path: Path, arrays: Mapping[str, ArrayLike], layout: Layout) -> Log:
    try:
        columns = {name: np.array(np.asarray(values), dtype=np.float64).squeeze() for name, values in arrays.items()}
    except (TypeError, ValueError, RuntimeError):
        raise InputError(f"{path}: expected an array of numbers under each name.") from None
    if len(shapes := {values.shape for values in columns.values()}) != 1 or len(min(shapes)) != 1:
        raise InputError(f"{path}: expected arrays of one shape (samples,), got {sorted(shapes)}.")
    log = Log(path, [Channel(name, values) for name, values in columns.items()])
    if layout.time is None and "time" not in log:
        return log
    seconds = to_seconds(log[layout.time or "time"], layout.time_unit)
    return Log(path, [replace(channel, time=seconds) for channel in log.values()])


def _channels(log: Log, names: list[str]) -> list[Channel]:
    """A name with commas is a list of names, unless the log has a channel called just that."""
    return [log[part.strip()] for name in names for part in ([name] if name in log else name.split(","))]


def _count_axes(chosen: dict[str, list[Channel]]) -> int:
    counts = {role: len(channels) for role, channels in chosen.items()}
    if len(set(counts.values())) > 1 or counts["position"] > MAX_AXES:
        listing = ", ".join(f"{count} for --{role}" for role, count in counts.items())
        raise InputError(f"expected a channel of each kind for each axis (at most {MAX_AXES}), got {listing}.")
    used = [channel.name for channels in chosen.values() for channel in channels]
    if twice := next((name for name in used if used.count(name) > 1), None):
        raise InputError(f"channel {twice!r} is named for two signals; each needs a channel of its own.")
    return counts["position"]


def _in_si(chosen: dict[str, list[Channel]], layout: Layout, axes: int) -> tuple[list[Array], list[bool]]:
    """The channels' values in the order of `chosen`, and whether each axis is in a unit of angle."""
    units = per_axis(layout.unit or None, axes, "--unit")
    sizes = per_axis(layout.count_size or None, axes, "--count-size")
    gains = per_axis(layout.force_gain or None, axes, "--force-gain")
    for axis in range(axes):  # a position without a unit is in that of its setpoint, and the other way round
        stated = [chosen[role][axis].unit for role in ("position", "reference") if role in chosen]
        if units[axis] is None and sizes[axis] is None and None in stated:
            units[axis] = next(filter(None, stated), None)
    signals = []
    for role, channels in chosen.items():
        for axis, channel in enumerate(channels):
            gain, total = gains[axis], chosen["force"][axis]
            if role in ("position", "reference"):
                signals.append(to_motion(channel, units[axis], sizes[axis]))
            elif role == "feedforward" and channel.unit is None:
                signals.append(channel.values * _scale(total, gain))
            else:
                own = channel.unit != total.unit and parse_unit(channel.unit or "", EFFORT)
                signals.append(channel.values * _scale(channel, None if own else gain))
    kinds = [parse_unit(unit or c.unit or "", MOTION) for unit, c in zip(units, chosen["position"], strict=True)]
    return signals, [bool(kind and kind.kind == "angle") for kind in kinds]


def _scale(channel: Channel, gain: float | None) -> float:
    """N per logged unit. A current, a voltage or a speed command serves as it is, as the result is in the same unit."""
    if gain is None and not channel.doubt and not parse_unit(channel.unit or "", EFFORT):
        return 1.0
    return float(to_force(replace(channel, values=np.ones(1)), gain)[0])


def _on_one_clock(channels: list[Channel], signals: list[Array], sample_time: float | None) -> tuple[Array, Array]:
    """The stamps of the slowest channel, and all the signals `(rows, channels)` at those that every channel has."""
    series: list[tuple[Array, Array, float]] = []
    for channel, values in zip(channels, signals, strict=True):
        if channel.time is None and sample_time is None:
            raise InputError(f"channel {channel.name!r} has no time; give --time or --sample-time.")
        time: Array = (
            np.arange(len(values), dtype=np.float64) * (sample_time or 0) if channel.time is None else channel.time
        )
        present = np.isfinite(time) & (np.abs(values) < MAX_SAMPLE_VALUE)
        if present.sum() < FEWEST_SAMPLES:
            raise InputError(
                f"channel {channel.name!r} has {present.sum()} samples, and at least {FEWEST_SAMPLES} are needed; "
                "record several moves."
            )
        series.append((time, np.where(present, values, np.nan), spacing(time[present]) or 0.0))
    slowest = max(step for _, _, step in series)
    clock = next(time for time, _, step in series if step >= 0.9 * slowest)
    columns = []
    for time, values, step in series:
        if not np.array_equal(time, clock, equal_nan=True):
            stamps, values = time[np.isfinite(values)], values[np.isfinite(values)]
            nearest = stamps[np.interp(np.nan_to_num(clock), stamps, np.arange(len(stamps))).round().astype(int)]
            values = np.where(np.abs(nearest - clock) <= 0.75 * step, np.interp(clock, stamps, values), np.nan)
        columns.append(values)
    table = np.column_stack(columns)
    whole = np.isfinite(table).all(1) & np.isfinite(clock)
    if whole.sum() < FEWEST_SAMPLES:
        raise InputError("the channels were not recorded at the same time; record them together.")
    return clock[whole], table[whole]


def _unwrap(table: Array, columns: list[int], notes: list[str]) -> bool:
    """Undo, in place, the jumps of an axis's position and setpoint by a whole turn. True if that turn is 2π."""
    turn = 0.0
    for column in columns:
        steps, span = np.diff(table[:, column]), np.ptp(table[:, column])
        jumps = np.flatnonzero(np.abs(steps) > 0.8 * span)
        others = np.delete(steps, jumps)
        if not len(jumps) or len(jumps) > len(steps) / 10 or np.count_nonzero(others) < 50:
            continue
        if not turn:
            beside = others[np.clip(jumps - np.arange(len(jumps)) - 1, 0, None)]
            turn = float(np.median(np.abs(steps[jumps] - beside)))
            usual = [math.tau, 360.0, 2.0 ** round(math.log2(turn))]
            turn = next((size for size in usual if abs(turn / size - 1) < 2e-3), turn)
            if np.abs(others).sum() < 0.5 * turn:  # it never travelled that far, so this is a step or a glitch
                turn = 0.0
                continue
            notes.append(f"the position wraps every {turn:.6g}, and was unwrapped.")
        table[:, column] = np.unwrap(table[:, column], period=turn)
    if turn and len(columns) > 1:
        table[:, columns[1]] -= turn * np.round(np.median(table[:, columns[1]] - table[:, columns[0]]) / turn)
    return turn == math.tau
