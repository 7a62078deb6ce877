"""The zero-phase window that takes the noise of a measured position out of its derivatives."""

import numpy as np

from gpsnap_torch.errors import InputError
from gpsnap_torch.logs.channels.log import Array

_NOISE_SHARE = 1e-3  # of the acceleration's power; the mass is biased low by as much
HALF_POWER = 0.41  # the cutoff of a Blackman window, in cycles per reach


def window(reach: int) -> Array:
    kernel = np.blackman(2 * reach + 1)
    return kernel / kernel.sum()


def choose_reach(position: Array) -> int:
    """The reach of the shortest window that leaves little noise on the acceleration.

    The noise is taken as white, at the level that the position shows in the upper half of its spectrum.
    """
    rough = np.diff(position, 4)
    spectrum = np.abs(np.fft.rfft(rough)) ** 2 / len(rough)
    gain = (2 * np.sin(np.pi * np.fft.rfftfreq(len(rough)))) ** 8
    upper = slice(len(gain) // 2, None)
    variance = np.mean(spectrum[upper] / gain[upper])
    reach, acceleration = 5, np.diff(position, 2)
    while reach < len(position) / 10:
        kernel = window(reach)
        noise = variance * np.sum(np.diff(np.pad(kernel, 2), 2) ** 2)
        if noise <= _NOISE_SHARE * np.mean(smooth(acceleration, kernel)[reach:-reach] ** 2):
            return reach
        reach = round(1.25 * reach)
    raise InputError("the acceleration is lost in the noise of the position; log faster, larger or more moves.")


def smooth(signal: Array, kernel: Array) -> Array:
    """Convolution with a centred kernel, which has no phase."""
    size, reach = 1 << (len(signal) + len(kernel)).bit_length(), len(kernel) // 2
    return np.fft.irfft(np.fft.rfft(signal, size) * np.fft.rfft(kernel, size), size)[reach : reach + len(signal)]
