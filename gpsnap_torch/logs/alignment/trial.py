"""The error of one trial, from the log of a real machine."""

from collections.abc import Sequence
from dataclasses import dataclass
from os import PathLike
from pathlib import Path

import numpy as np
from numpy.typing import ArrayLike

from gpsnap_torch.errors import InputError, about
from gpsnap_torch.limits import MAX_SAMPLE_VALUE
from gpsnap_torch.logs.alignment import comparison
from gpsnap_torch.logs.alignment.search import find_start
from gpsnap_torch.logs.channels.layout import LogLayout
from gpsnap_torch.logs.channels.log import Array, Channel, Log
from gpsnap_torch.logs.channels.selection import in_si, select
from gpsnap_torch.logs.channels.timing import check_continuous, check_rate
from gpsnap_torch.logs.reader import read_log


@dataclass(frozen=True, eq=False)
class TrialLog:
    """The part of a recording that is the trial.

    Attributes:
        error: `(N, axes)`, reference − position, m or rad.
        force: `(N, axes)`, N or N·m; None unless the layout names it.
        start: the sample of the recording, from 0, at which the trial begins.
        origin: the logged reference there, `(axes,)`; None if it was not logged.
    """

    error: Array
    force: Array | None
    start: int
    origin: Array | None = None


def read_trial(
    path: str | PathLike[str], layout: LogLayout, reference: ArrayLike, sample_time: float, axes: Sequence[str]
) -> TrialLog:
    """Read a recording, check that it is one of the planned move, and cut that move out.

    Args:
        path: a file that `read_log` reads.
        layout: its channels and units.
        reference: `(N, axes)`, the planned move in SI, from 0.
        sample_time: of the campaign, s.
        axes: their names.
    """
    plan = np.asarray(reference, dtype=np.float64)
    if plan.ndim != 2 or plan.shape[1] != len(axes) or not plan.size or not np.isfinite(plan).all():
        raise InputError(f"Expected a finite reference of shape (N, {len(axes)}), got shape {plan.shape}.")
    if not 0 < sample_time < np.inf:
        raise InputError(f"Expected a positive sample time, got {sample_time}.")
    path = Path(path)
    log = read_log(path, time=layout.time, time_unit=layout.time_unit, encoding=layout.encoding, decimal=layout.decimal)
    with about(path), np.errstate(all="ignore"):
        return _extract(log, layout, plan, sample_time, axes)


def _extract(log: Log, layout: LogLayout, plan: Array, sample_time: float, axes: Sequence[str]) -> TrialLog:
    chosen = select(log, layout, axes)
    signals = in_si(chosen, layout, axes)
    first, length = next(iter(chosen.values()))[0], len(next(iter(signals.values())))
    time = None if first.time is None else first.time[:length]
    if time is not None and length > 1:
        check_rate(time, first.sample_time, sample_time)

    if "reference" in signals and np.ptp(plan, axis=0).any():
        start = _align(signals["reference"], chosen["reference"], plan, axes, time, sample_time)
    else:
        start = 0
        if length != len(plan):
            if time is not None:
                check_continuous(time, sample_time)
            raise InputError(
                f"the recording is too {'short' if length < len(plan) else 'long'}: it has {length} samples but the "
                f"trial {len(plan)}, and no moving reference to align on; log the reference too (`reference` in "
                "[log]), or record exactly the trial."
            )

    used = slice(start, start + len(plan))
    if time is not None:
        check_continuous(time[used], sample_time, start)
    signals = {role: signal[used] for role, signal in signals.items()}
    if "error" in signals and "reference" not in signals:
        signals.pop("position", None)
    for role, signal in signals.items():
        _check_finite(signal, chosen[role], start)
    if {"reference", "position"} <= signals.keys():
        difference = signals["reference"] - signals["position"]
        _check_same_origin(difference, chosen["position"], plan)
        if "error" in signals:
            _check_agreement(signals["error"], difference, chosen["error"], signals["reference"] - plan, plan)
        signals.setdefault("error", difference)
    force = signals.get("force")
    origin = signals["reference"][0].copy() if "reference" in signals else None
    return TrialLog(signals["error"].copy(), None if force is None else force.copy(), start, origin)


def _align(
    recorded: Array, channels: list[Channel], plan: Array, axes: Sequence[str], time: Array | None, sample_time: float
) -> int:
    """Gaps in the reference are bridged for the search, since they do no harm outside the trial."""
    known = np.abs(recorded).max(axis=1) < MAX_SAMPLE_VALUE
    if not known.any():
        _check_finite(recorded, channels, 0)
    index = np.arange(len(recorded))
    bridged = np.column_stack([np.interp(index, index[known], column[known]) for column in recorded.T])
    try:
        return find_start(bridged, plan, axes, time, sample_time)
    except InputError:
        # A bridge between different values lies within a move, and then it is what spoiled the match.
        in_move = np.flatnonzero(~known[1:] & np.diff(bridged, axis=0).any(axis=1)) + 1
        if len(in_move):
            _check_finite(recorded[in_move[0] :], channels, int(in_move[0]))
        raise


def _check_finite(signal: Array, channels: list[Channel], start: int) -> None:
    bad = np.argwhere(~(np.abs(signal) < MAX_SAMPLE_VALUE))
    if len(bad):
        sample, axis = bad[0]
        raise InputError(
            f"channel {channels[axis].name!r} is empty, NaN or infinite at sample {start + sample} (from 0), "
            "within the trial; record it again."
        )


def _check_same_origin(difference: Array, positions: list[Channel], plan: Array) -> None:
    distance, moves = np.ptp(plan, axis=0).max(), comparison.moves(plan)
    if len(moves) > comparison.TOUR_MOVES:
        distance = 0.1 * np.median([np.ptp(plan[move], axis=0).max() for move in moves])
    for channel, nearest in zip(positions, np.abs(difference).min(axis=0), strict=True):
        if 0 < distance < nearest:
            raise InputError(
                f"channel {channel.name!r} never comes within {nearest:.3g} of the reference, too far for a tracking "
                "error; log both from the same origin, or name the error channel with `error` in [log]."
            )


def _check_agreement(error: Array, difference: Array, channels: list[Channel], residual: Array, plan: Array) -> None:
    """Raise if the logged `error` is not `difference`, allowing for the rounding of all three channels."""
    blur = max(2 * np.ptp(residual, axis=0).max(), 1e-7 * np.ptp(plan, axis=0).max())
    slack = max(blur, comparison.rounding(difference - error).max())
    for channel, logged, derived in zip(channels, error.T, difference.T, strict=True):
        varies = np.ptp(logged) > 0 and np.ptp(derived) > 0
        correlation = float(np.corrcoef(logged, derived)[0, 1]) if varies else 0.0
        ratio = float(logged.std() / derived.std()) if varies else 1.0
        gap = np.abs(logged - derived).max()
        if np.linalg.norm(logged + derived) < 0.5 * np.linalg.norm(logged - derived) or correlation < -0.9:
            cause = "has the opposite sign: it is position − reference"
        elif correlation > 0.98 and not 0.8 < ratio < 1.25:
            cause = f"is {ratio:.3g} times as large, so check its unit"
        elif gap > slack + 0.05 * np.abs(logged).max():
            cause = f"differs by up to {gap:.3g}"
        else:
            continue
        raise InputError(
            f"channel {channel.name!r} contradicts reference − position, as it {cause}; "
            "to use those two alone, set `reference` and `position` in [log] and leave `error` out."
        )
