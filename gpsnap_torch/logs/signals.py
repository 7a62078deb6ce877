"""Derivatives, smoothing and noise of logged signals, all without phase lag. Time is the first axis."""

import math

import numpy as np

from gpsnap_torch.logs.channels.log import Array

HALF_POWER = 0.41  # the cutoff of `smooth`, in cycles per reach


def derivatives(position: Array, step: float) -> list[Array]:
    """`position` and its first four derivatives by the shortest central differences, each of its shape."""

    def second(signal: Array) -> Array:
        inner = np.diff(signal, 2, axis=0) / step**2
        return np.concatenate([inner[:1], inner, inner[-1:]])

    acceleration = second(position)
    velocity, jerk = (np.gradient(signal, step, axis=0) for signal in (position, acceleration))
    return [position, velocity, acceleration, jerk, second(acceleration)]


def smooth(signal: Array, reach: int) -> Array:
    """The mean under a Blackman window of `reach` samples to each side. A reach of 0 or 1 changes nothing."""
    if reach < 2 or not signal.size:
        return signal
    kernel, columns = _window(reach), signal.reshape(len(signal), -1).T
    if reach < 64:
        full = np.array([np.convolve(column, kernel) for column in columns])
    else:
        size = 1 << (len(signal) + len(kernel)).bit_length()
        full = np.fft.irfft(np.fft.rfft(columns, size) * np.fft.rfft(kernel, size), size)
    return full[:, reach : reach + len(signal)].T.reshape(signal.shape)


def noise_of(signal: Array) -> float:
    """The σ of the white noise or the rounding on `signal` `(samples,)`, where it changes.

    Motion is nearly a piecewise polynomial, so its typical fifth difference is noise alone.
    """
    fifth = np.diff(signal, 5)[signal[5:] != signal[:-5]]
    typical = np.median(np.abs(fifth)) / (0.6745 * math.sqrt(math.comb(10, 5))) if len(fifth) else 0.0
    return float(max(typical, np.spacing(np.abs(signal).max())))


def noise_gain(reach: int, order: int) -> float:
    """The σ that white noise of 1 leaves on a smoothed derivative of that `order`, per sample."""
    return float(np.linalg.norm(np.diff(np.pad(_window(reach), order), order)))


def clear_of(bad: np.ndarray, reach: int) -> np.ndarray:
    """The samples more than `reach` from any `bad` one `(samples,)` and from both ends."""
    count = np.pad(bad, (reach + 1, reach), constant_values=True).cumsum()
    return count[2 * reach + 1 :] == count[: len(bad)]


def trusted(known: np.ndarray, reach: int, margin: int = 0) -> np.ndarray:
    """The samples that stay right when smoothed. Gaps that fill under a quarter of the window count as bridged."""
    return clear_of(smooth(1.0 * ~known, reach) > 0.25, reach + margin)


def solve(columns: Array, target: Array) -> Array:
    """Least squares on `columns` `(rows, k)` of very different sizes. Columns of zeros get zero."""
    scale = np.sqrt(np.einsum("ij,ij->j", columns, columns))
    scale[scale == 0] = 1
    return np.linalg.lstsq(columns / scale, target, rcond=1e-11)[0].T / scale


def rms(signal: Array) -> float:
    return float(np.sqrt(np.mean(np.square(signal)))) if signal.size else 0.0


def _window(reach: int) -> Array:
    kernel = np.blackman(2 * reach + 1)
    return kernel / kernel.sum()
