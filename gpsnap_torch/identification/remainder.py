"""What a force is that neither the feedback law nor terms on the setpoint explain."""

import numpy as np
from scipy.ndimage import maximum_filter1d, median_filter
from scipy.signal import find_peaks

from gpsnap_torch.logs.channels.log import Array
from gpsnap_torch.logs.signals import clear_of, rms, smooth

_BLOCK = 32  # samples


def foreign_steps(remainder: Array, setpoint: Array, usable: np.ndarray, reach: int) -> np.ndarray:
    """The samples at which `remainder` steps, as a square wave does; none if the setpoint could cause every step.

    A step is as large as the remainder itself, and far steeper than anything around it.
    """
    slope = np.gradient(smooth(remainder, reach))
    sharp = np.abs(slope - median_filter(slope, 6 * reach + 1))
    peaks = find_peaks(sharp * usable, height=remainder[usable].std() / reach, distance=2 * reach)[0]
    peaks = peaks[sharp[peaks] > 8 * median_filter(sharp, 12 * reach + 1)[peaks]]
    speed = np.gradient(setpoint)
    jolts = np.abs(np.gradient(np.gradient(smooth(np.gradient(speed), reach))))
    turns = np.diff(np.sign(speed), prepend=0) != 0
    calm = clear_of(turns | (jolts > jolts[usable].max() / 2), 2 * reach)
    return peaks if calm[peaks].sum() > len(peaks) / 4 else peaks[:0]


def stirs_at_rest(remainder: Array, setpoint: Array, usable: np.ndarray) -> bool:
    """Whether `remainder` changes about as fast while the setpoint rests as while it moves. No table does that."""
    rests = ~maximum_filter1d(np.gradient(setpoint) != 0, _BLOCK) & usable
    change = np.gradient(smooth(remainder, 6))
    return bool(rests.sum() > _BLOCK and rms(change[rests]) > rms(change[usable & ~rests]) / 3)


def follows_feedback(remainder: Array, fed_back: Array, usable: np.ndarray) -> bool:
    """Whether `remainder` holds the feedback's own jitter in many stretches, so that the gains differ there."""
    length = usable.sum() // _BLOCK * _BLOCK
    left, jitter = (np.diff(s, 3, prepend=[0] * 3)[usable][:length].reshape(-1, _BLOCK) for s in (remainder, fed_back))
    shared, own, whole = (left * jitter).sum(1), (left**2).sum(1), (jitter**2).sum(1)
    return bool(length and np.mean((shared**2 > 0.8 * own * whole) & (np.abs(shared) > 0.05 * whole)) > 0.1)
