"""Smooth filters as large as a system's response, by which its correction is scaled."""

import torch
from torch import Tensor
from torch.fft import irfft, rfft

from gpsnap_torch.learning.filters import fft_size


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
