"""Finds the planned move in a recording."""

from collections.abc import Sequence

import numpy as np

from gpsnap_torch.errors import InputError
from gpsnap_torch.logs.alignment import comparison
from gpsnap_torch.logs.alignment.diagnosis import explain_mismatch
from gpsnap_torch.logs.channels.log import Array
from gpsnap_torch.logs.channels.timing import check_continuous

_CANDIDATES = 12
_PLAUSIBLE = 0.02  # squared misfit, relative to the plan's own variation
_SHORTER = 1e-3  # added for a small overlap, so that of a tour's like moves the most are matched


def find_start(recorded: Array, plan: Array, axes: Sequence[str], time: Array | None, sample_time: float) -> int:
    """The one sample at which `recorded`, `(samples, axes)` and finite, begins to follow the whole `plan`.

    Raises:
        InputError: naming the cause, if there is no such sample or more than one.
    """
    count, length = len(plan), len(recorded)
    xx, xp, pp = comparison.moments(recorded, plan)
    # An overlap that holds almost none of the move fits anything.
    misfit = np.where(pp > 1e-4 * pp.max(), (xx - 2 * xp + pp) / np.maximum(pp, 1e-300), np.inf)
    begin, end = comparison.moving_part(plan)
    apart = max(1, (end - begin) // 2)

    whole = misfit.copy()
    whole[: count - 1] = whole[length:] = np.inf
    found = _search(recorded, plan, whole, apart)
    inside = sorted(start for start in found if 0 <= start <= length - count)
    if len(inside) > 1:
        raise InputError(
            f"the recording is ambiguous: it holds the planned move more than once, from sample {inside[0]} and from "
            f"sample {inside[1]}; record one move per file."
        )
    for start in inside or sorted(found):
        _check_resolution(recorded, plan, start)
    if inside:
        return inside[0]

    parts = found or _search(recorded, plan, misfit + _SHORTER * (1 - pp / pp.max()), apart)
    if time is not None:
        check_continuous(time, sample_time)
    if not parts:
        raise InputError(explain_mismatch(recorded, plan, axes, timed=time is not None))
    start = max(parts, key=lambda start: pp[start + count - 1])
    if start < 0:
        raise InputError(
            f"the recording starts late: it lacks the first {-start} of the trial's {count} samples; "
            "start recording before the trial, including any rest before the move."
        )
    raise InputError(
        f"the recording is too short: it lacks the last {start + count - length} of the trial's {count} samples; "
        "record until the trial ends, including any rest after the move."
    )


def _search(recorded: Array, plan: Array, misfit: Array, apart: int) -> set[int]:
    """The starts at the deepest minima of `misfit` from which the recording does follow the plan."""
    misfit, found = misfit.copy(), set()
    for _ in range(_CANDIDATES):
        best = int(np.argmin(misfit))
        if not misfit[best] < _PLAUSIBLE:
            break
        misfit[max(0, best - apart) : best + apart + 1] = np.inf
        start = comparison.refine(recorded, plan, best - len(plan) + 1)
        window, part = comparison.overlap(recorded, plan, start)
        if np.ptp(part, axis=0).any() and comparison.matches(window, part):
            found.add(start)
    return found


def _check_resolution(recorded: Array, plan: Array, start: int) -> None:
    """Refuse a reference in steps so coarse that rounding the plan from another start gives the same recording."""
    steps = np.abs(np.diff(comparison.overlap(recorded, plan, start)[0], axis=0))
    step = np.where(steps > 0, steps, np.inf).min(axis=0)
    options = comparison.spreads(recorded, plan, start)
    moving = np.ptp(plan, axis=0) > 0
    if not (options[start] > step / 2)[moving].all():
        return
    limit = 1.0001 * np.maximum(step, options[start])  # a rival that fits as well as `start` does counts too
    whole = range(len(recorded) - len(plan) + 1)
    for other, spread in options.items():
        if other != start and (other in whole or start not in whole) and (spread <= limit)[moving].all():
            raise InputError(
                f"the start is ambiguous, sample {start} or {other}, as the reference is logged in steps of "
                f"{step[moving].min():.3g}; log it with more digits."
            )
