"""Derivatives and smoothing of logged signals, all without phase lag. Time is the first axis."""

import numpy as np
import torch
from scipy.linalg import solveh_banded
from scipy.ndimage import maximum_filter1d
from scipy.signal import oaconvolve
from scipy.special import comb

from gpsnap_torch.logs.channels.log import Array
from gpsnap_torch.motion import Reference
from gpsnap_torch.motion.reference import unstacked

TERMS = ("position", "velocity", "acceleration", "jerk", "snap")


def derivatives(position: Array, step: float) -> list[Array]:
    """`position` and its first four derivatives by the shortest central differences, each of its shape."""

    def second(signal: Array) -> Array:
        inner = np.diff(signal, 2, axis=0) / step**2
        return np.concatenate([inner[:1], inner, inner[-1:]])

    acceleration = second(position)
    velocity, jerk = (np.gradient(signal, step, axis=0) for signal in (position, acceleration))
    return [position, velocity, acceleration, jerk, second(acceleration)]


def as_reference(position: Array, step: float) -> Reference:
    """A logged setpoint `(samples, axes)` with those derivatives."""
    return unstacked(map(torch.from_numpy, derivatives(position, step)), step)


def smooth(signal: Array, reach: int) -> Array:
    """The mean under a Blackman window of `reach` samples to each side, which halves the power at 0.41/reach."""
    kernel = np.blackman(2 * reach + 1).reshape(-1, *[1] * (signal.ndim - 1))
    return oaconvolve(signal, kernel / kernel.sum(), "same", axes=0)


def clear_of(bad: np.ndarray, reach: int) -> np.ndarray:
    """The samples more than `reach` from any `bad` one and from both ends."""
    return ~maximum_filter1d(bad, 2 * reach + 1, mode="constant", cval=True)


def without_rounding(setpoint: Array) -> Array:
    """The smoothest curve `(samples,)` that stays as near to `setpoint` as its rounding explains.

    Planners make piecewise polynomials, so the typical fifth difference is noise alone. The curve minimises
    ‖curve − setpoint‖² + λ ‖Δ⁴ curve‖² (Whittaker's smoother), with λ bisected until the residual is that noise.
    """
    moving = setpoint[5:] != setpoint[:-5]
    if moving.sum() < 20:
        return setpoint
    fourth = np.diff(setpoint, 4)
    noise = np.median(np.abs(np.diff(fourth)[moving])) / (0.6745 * np.sqrt(252))
    if noise < 1e-3 * np.sqrt(np.mean(fourth[1:][moving] ** 2)):
        return setpoint
    bands = np.repeat([[(-1) ** k * comb(8, 4 + k)] for k in range(4, -1, -1)], len(fourth), axis=1)
    best, low, high = np.zeros(len(setpoint)), np.log(0.04), np.log(2.0)  # the cutoff, rad per sample
    for _ in range(6):
        middle = (low + high) / 2
        ridge = np.exp(8 * middle) * np.eye(5)[:, 4:]
        residual = np.diff(np.pad(solveh_banded(bands + ridge, fourth), 4), 4)
        if np.mean(residual[2:-3][moving] ** 2) <= 1.1 * noise**2:
            best, high = residual, middle
        else:
            low = middle
    return setpoint - best * ~clear_of(np.diff(setpoint, prepend=setpoint[0]) != 0, 25)


def solve(columns: Array, target: Array) -> Array:
    """Least squares on `columns` `(rows, k)` of very different sizes. Columns of zeros get zero."""
    scale = np.linalg.norm(columns, axis=0)
    scale[scale == 0] = 1
    return np.linalg.lstsq(columns / scale, target, rcond=1e-11)[0].T / scale


def rms(signal: Array) -> float:
    return float(np.sqrt(np.mean(np.square(signal)))) if signal.size else 0.0
