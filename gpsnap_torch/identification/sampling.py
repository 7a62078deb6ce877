"""From rows as a logger wrote them to signals on an even time grid."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from scipy.interpolate import CubicSpline
from scipy.ndimage import median_filter, uniform_filter1d

from gpsnap_torch.errors import InputError
from gpsnap_torch.logs.channels.log import Array
from gpsnap_torch.logs.channels.timing import spacing
from gpsnap_torch.logs.channels.units import format_seconds

FEWEST_SAMPLES = 200
_LONGEST_BRIDGE = 25  # lost samples; a longer gap parts the log
_BEAT = 101  # rows, over which the jitter of their stamps averages out


class Stretch(NamedTuple):
    """`values` `(samples, channels)` every `step` seconds; `known` `(samples,)` is false where a gap was bridged."""

    step: float
    values: Array
    known: np.ndarray
    start: float = 0.0


def even_stretches(
    time: Array, values: Array, motion: list[int], notes: list[str], jumps: Sequence[int] = (), carried: int = 0
) -> list[Stretch]:
    """The parts of a log between its long gaps and its jumps. What was mended is appended to `notes`.

    Args:
        time: `(rows,)`, s.
        values: `(rows, channels)`, all finite.
        motion: the columns that hold positions or setpoints, whose smoothness shows when rows were really taken.
        jumps: the rows at which a position starts anew.
        carried: so many last columns say nothing about which rows repeat.
    """
    step = spacing(time)
    if step is None:
        raise InputError("time does not advance; name the time channel with --time.")
    pauses = np.diff(time) / step
    gaps = np.flatnonzero((pauses > _LONGEST_BRIDGE) | (pauses < -2)) + 1
    cuts = sorted({*gaps.tolist(), *jumps})
    parts = [rows for rows in np.split(np.arange(len(time)), cuts) if len(rows) >= FEWEST_SAMPLES]
    if not parts:
        raise InputError(f"expected at least {FEWEST_SAMPLES} samples without a long gap; record a longer log.")
    if cuts:
        places = {"time jumps": len(gaps), "a position jumps": len(jumps)}
        cause = " and ".join(f"{what} at {count} place(s)" for what, count in places.items() if count)
        short = len(time) - sum(map(len, parts))
        rest = f", without {short} row(s) in shorter ones" * bool(short)
        notes.append(f"{cause}, so the log is used as {len(parts)} separate part(s){rest}.")
    stretches = [_evened(time[rows] - time[rows[0]], values[rows], step, motion, notes) for rows in parts]
    stretches = [_without_repeats(stretch, motion, carried, notes) for stretch in stretches]
    if lost := sum(int((~stretch.known).sum()) for stretch in stretches):
        notes.append(f"{lost:,} lost sample(s) were bridged.")
    starts = (float(np.diff(time[: rows[0] + 1]).clip(0).sum()) for rows in parts)
    return [stretch._replace(start=start) for stretch, start in zip(stretches, starts, strict=True)]


def _evened(time: Array, values: Array, step: float, motion: list[int], notes: list[str]) -> Stretch:
    """Uneven stamps either tell when each row was taken, or only when it arrived. The smoother motion decides."""
    rows = np.arange(len(time))
    if np.abs(time / step - rows).max() < 0.01:
        return Stretch(step, values, np.ones(len(time), bool))

    def counted(lost: Array) -> Stretch:
        ticks = np.concatenate([[0], np.cumsum(1 + lost.round().clip(0))])
        return _at_ticks(ticks, values, _tidy(np.polyfit(ticks, time, 1)[0]))

    lasting = np.diff(median_filter(time / step - rows, 17, mode="nearest"))
    beat = uniform_filter1d(np.exp(2j * np.pi * time / step), _BEAT)  # the servo's clock, which lost rows do not shift
    skipped = np.diff((time / step - np.unwrap(np.angle(beat)) / (2 * np.pi)).round()) - 1
    by_count = min(
        (counted(lost) for lost in (skipped, lasting, np.zeros(len(lasting)))),
        key=lambda stretch: _roughness(stretch, motion) * (1 + 100 * abs(stretch.step / step - 1)),
    )
    apart = np.diff(np.maximum.accumulate(time), prepend=-step) > 0.3 * step
    by_stamp = _at_ticks(time[apart] / _tidy(step), values[apart], _tidy(step))
    if _roughness(by_stamp, motion) < 0.7 * _roughness(by_count, motion):
        notes.append(f"the rows are unevenly spaced, and were interpolated to one every {format_seconds(step)}.")
        return by_stamp
    return by_count


def _at_ticks(ticks: Array, values: Array, step: float) -> Stretch:
    grid = np.arange(int(ticks[-1] + 1e-6) + 1)
    nearest = ticks[np.interp(grid, ticks, np.arange(len(ticks))).round().astype(int)]
    return Stretch(step, CubicSpline(ticks, values)(grid), np.abs(nearest - grid) < 0.95)


def _roughness(stretch: Stretch, motion: list[int]) -> float:
    signals = stretch.values[:, motion]
    return float((np.abs(np.diff(signals, 3, axis=0)).mean(0) / (np.ptp(signals, axis=0) + 1e-300)).min())


def _tidy(step: float) -> float:
    """A sample time in three digits, where stamps of ordinary quality cannot tell the two apart."""
    short = float(f"{step:.3g}")
    return short if abs(short / step - 1) < 2e-4 else float(f"{step:.7g}")


def _without_repeats(stretch: Stretch, motion: list[int], carried: int, notes: list[str]) -> Stretch:
    """One row for each update, where the logger ran faster than the servo or than one of the positions."""
    changes = np.diff(stretch.values[:, : -carried or None], axis=0) != 0
    ratio, changed = 1.0, changes.any(1)
    for column in motion:
        at = np.flatnonzero(changes[:, column])
        jumps = np.abs(np.diff(stretch.values[:, column]))[at]
        if len(at) < 50:
            continue
        # Between two steps of several counts each, a position cannot really have stood still.
        fast = np.minimum(jumps[:-1], jumps[1:]) > max(3.5 * jumps.min(), 0.2 * np.quantile(jumps, 0.95))
        waits = np.diff(at)[fast]
        waits = waits[waits <= 2 * np.median(waits) + 1] if len(waits) >= 30 else np.ones(1)
        if waits.mean() > 1.05 * ratio:
            ratio = float(waits.mean())
            together = changes.any(1).cumsum()[at]
            changed = changes.any(1) if np.diff(together)[fast].mean() < 1.05 else changes[:, column]
    if ratio == 1:
        return stretch
    fresh = np.flatnonzero(changed) + 1
    waits = np.diff(fresh)
    ticks = np.concatenate([[0], np.cumsum(np.where(waits < ratio + 1, 1, (waits / ratio).round()))])
    rows = np.ceil(np.interp(np.arange(ticks[-1] + 1), ticks, fresh) - 1e-9).astype(int)
    step = _tidy(stretch.step * (fresh[-1] - fresh[0]) / ticks[-1])
    notes.append(f"rows repeat, so one was kept for each update, every {format_seconds(step)}.")
    return Stretch(step, stretch.values[rows], stretch.known[rows])
