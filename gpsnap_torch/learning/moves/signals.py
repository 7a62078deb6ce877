"""Spectral tools for measured traces. Time is the last dimension here."""

import math

import torch
from torch import Tensor
from torch.fft import irfft, rfft

from gpsnap_torch.learning.filters import fft_size


def noise_level(signal: Tensor) -> Tensor:
    """The standard deviation of the white noise in `signal`, from the median power above a quarter of the rate."""
    window = torch.hann_window(signal.shape[-1], dtype=signal.dtype, device=signal.device)
    power = rfft(signal * window).abs().square() / window.square().sum()
    return (power[..., power.shape[-1] // 2 :].median(-1).values / math.log(2)).sqrt()


def envelope_filters(impulse: Tensor) -> Tensor:
    """Minimum-phase filters as large as a square system's response, without its resonances and notches.

    Entry (i, j) has the geometric mean of the magnitudes of entries (i, i) and (j, j), each averaged over an
    octave, so a coupling that is zero in the system still gets a filter of a fitting size.

    Args:
        impulse: `(axes, axes, samples)`, as is the result.
    """
    samples = impulse.shape[-1]
    size = 2 * fft_size(2 * samples)
    fade = torch.hann_window(2 * samples, dtype=impulse.dtype, device=impulse.device)[samples:]
    magnitude = rfft(impulse.diagonal().T * fade, size).abs()
    level = magnitude.clamp_min(1e-9 * magnitude.amax(-1, keepdim=True)).log()
    bins = torch.arange(level.shape[-1], device=level.device)
    low, high = bins * 5 // 7, (bins * 7 // 5 + size // samples).clamp_max(len(bins))
    total = torch.nn.functional.pad(level.cumsum(-1), (1, 0))
    smooth = (total[:, high] - total[:, low]) / (high - low)
    cepstrum = irfft((smooth[:, None] + smooth[None]) / 2, size)
    cepstrum[..., 1 : size // 2] *= 2
    cepstrum[..., size // 2 + 1 :] = 0
    return irfft(rfft(cepstrum).exp(), size)[..., :samples]
