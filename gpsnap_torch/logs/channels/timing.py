"""Time stamps: their spacing, and whether samples were lost."""

import numpy as np

from gpsnap_torch.errors import InputError
from gpsnap_torch.logs.channels.log import Array
from gpsnap_torch.logs.channels.units import format_seconds

_RATE_TOLERANCE = 2e-3  # far above the drift between two clocks, below 1000 against 1024 Hz
_WINDOW = 8  # samples on either side of a step, over which jitter averages out


def spacing(time: Array) -> float | None:
    """The sample time of stamps that may jitter, be rounded or have gaps; None if they do not advance."""
    index = np.flatnonzero(np.isfinite(time))
    if len(index) < 2:
        return None
    stamps = time[index] - time[index[0]]
    steps = np.diff(stamps) / np.diff(index)
    lag = max(1, min(len(index) // 4, 240))
    rough = float(np.median((stamps[lag:] - stamps[:-lag]) / (index[lag:] - index[:-lag])))
    if not 0 < rough < np.inf:
        return None
    typical = float(np.median(steps))
    if 0.55 * rough < typical < rough and np.mean(np.abs(steps / typical - 1) < 0.01) > 0.85:
        rough = typical  # steady stamps with many gaps
    if first_break(stamps, rough) is None:
        centred = index - index.mean()
        rough = float(np.sum(centred * stamps) / np.sum(centred**2))
    elif (ordinary := np.abs(steps / rough - 1) < 0.7).any():
        rough = float(steps[ordinary].mean())
    # Stamps as large as Unix time have few digits left for the fraction.
    blur = 2 * np.spacing(np.abs(time[index]).max()) / (index[-1] - index[0])
    rounded = [float(f"{rough:.{digits}g}") for digits in range(3, 8)]
    return next((value for value in rounded if abs(value - rough) <= blur), rounded[-1])


def first_break(time: Array, sample_time: float) -> int | None:
    """The index of the last sample before time first goes back, or slips by a sample and stays so."""
    steps = np.diff(time) / sample_time
    odd = np.flatnonzero(np.abs(steps - 1) > 0.25)
    if not len(odd):
        return None
    tick = steps[steps > 0].min(initial=np.inf)
    coarse = float(tick) if 1.1 < tick < 100 and (steps == 0).any() else 0.0  # stamps with too few digits
    window = _WINDOW * max(1, round(coarse))
    total = np.concatenate([[0.0, 0.0], np.cumsum(np.cumsum(steps - 1))])
    before, after = np.minimum(odd + 1, window), np.minimum(len(steps) - odd, window)
    slip = (total[odd + 1 + after] - total[odd + 1]) / after - (total[odd + 1] - total[odd + 1 - before]) / before
    broken = odd[(np.abs(slip) > 0.6 + coarse / np.minimum(before, after)) | (steps[odd] < 0)]
    if not len(broken):
        return None
    near = broken[broken < broken[0] + window]
    return int(near[np.argmax(np.abs(steps[near] - 1))])


def check_continuous(time: Array, sample_time: float, first_sample: int = 0) -> None:
    """Raise if a stamp is missing, or samples were lost or repeated. Messages count on from `first_sample`."""
    if not np.isfinite(time).all():
        sample = first_sample + int(np.argmin(np.isfinite(time)))
        raise InputError(f"the time of sample {sample} is empty or not finite; record the log again.")
    index = first_break(time, sample_time)
    if index is None:
        return
    step = time[index + 1] - time[index]
    where = f"after sample {first_sample + index} (t = {time[index]:.10g} s)"
    if step > sample_time:
        count = max(1, round(step / sample_time) - 1)
        raise InputError(
            f"{samples(count)} lost {where}, where time jumps by {format_seconds(step)}; "
            "record again with fewer channels or a larger buffer."
        )
    raise InputError(
        f"time {'goes back' if step < 0 else 'stands still'} {where}, so rows are repeated or out of order; "
        "export one continuous recording."
    )


def check_rate(time: Array, found: float | None, expected: float) -> None:
    """Raise unless the spacing `found` in `time` is `expected`, as far as the stamps can tell."""
    if found is None:
        raise InputError("time does not advance; name the right channel with `time` in [log].")
    steps = np.diff(time[np.isfinite(time)])
    blur = min(float(np.percentile(np.abs(steps - found), 90)), found) / len(steps)
    if abs(found - expected) <= _RATE_TOLERANCE * expected + 2 * blur:
        return
    remedy = "record at the servo rate."
    for unit, factor in (("ms", 1e3), ("us", 1e6), ("ns", 1e9)):
        if abs(found / expected / factor - 1) < 0.02:
            remedy = f'if its time is in {unit}, set time_unit = "{unit}" in [log].'
    raise InputError(
        f"the log is sampled every {format_seconds(found)} but the campaign every {format_seconds(expected)}; {remedy}"
    )


def samples(count: int) -> str:
    """The subject of a sentence about `count` samples."""
    return "1 sample was" if count == 1 else f"{count} samples were"
