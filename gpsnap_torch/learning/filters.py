"""Filters without phase lag, and spectra. Time is the last dimension, and frequencies are in cycles a sample."""

import math
from collections.abc import Callable

import torch
from scipy.fft import next_fast_len
from torch import Tensor
from torch.nn.functional import pad

SPREAD = 10  # rows to each side that the filter against aliasing reaches


def frequencies(size: int, like: Tensor) -> Tensor:
    return torch.fft.rfftfreq(size, dtype=like.dtype, device=like.device)


def fft_size(least: int) -> int:
    return next_fast_len(least, real=True)


def through(x: Tensor, gain: Callable[[Tensor], Tensor], reach: float, odd: bool = False) -> Tensor:
    """`x` through a `gain` that reaches so many samples, mirrored at the ends. `odd` images keep its slope."""
    samples = x.shape[-1]
    line = torch.lerp(x[..., :1], x[..., -1:], torch.linspace(0, 1, samples, dtype=x.dtype, device=x.device)) * odd
    x, count = x - line, min(math.ceil(reach), samples - 1)
    before, after = (part.flip(-1) * (-1) ** odd for part in (x[..., 1 : count + 1], x[..., -count - 1 : -1]))
    size = fft_size(samples + 2 * count)
    whole = torch.fft.irfft(torch.fft.rfft(torch.cat([before, x, after], -1), size) * gain(frequencies(size, x)), size)
    return whole[..., count : count + samples] + line


def low_pass(x: Tensor, cutoff: Tensor | float) -> Tensor:
    """A third-order Butterworth filter, forwards and backwards; `cutoff` is a number or `(..., 1)`."""
    return through(x, lambda f: 1 / (1 + (f / cutoff) ** 6), 3 / float(x.new_zeros(()).add(cutoff).min()), odd=True)


def blur(x: Tensor, width: Tensor | float) -> Tensor:
    """The mean under a Gaussian whose standard deviation is `width` samples, a number or `(..., 1)`."""
    return through(x, lambda f: (-2 * (math.pi * f * width) ** 2).exp(), 5 * float(x.new_zeros(()).add(width).max()))


def running_median(x: Tensor, count: int) -> Tensor:
    """Over an odd `count` of samples of `x` `(samples,)`, which is continued by its mirror images."""
    index = torch.arange(-(count // 2), len(x) + count // 2, device=x.device) % max(2 * len(x) - 2, 1)
    return x[index.minimum(2 * len(x) - 2 - index)].unfold(0, count, 1).median(-1).values


def within(flags: Tensor, reach: int) -> Tensor:
    """Whether any of `flags` `(samples,)` is set within `reach` samples."""
    counts = pad(flags.long(), (reach + 1, reach)).cumsum(0)
    return counts[2 * reach + 1 :] > counts[: len(flags)]


def thin(x: Tensor, block: int) -> Tensor:
    """Every `block`-th sample, after a filter against aliasing."""
    if block == 1:
        return x
    rows, taps = -(-x.shape[-1] // block), 2 * SPREAD + 1
    kernel = pad(_windowed_sinc(block, x), (0, block - 1)).view(taps, block)
    ends = x[..., :1].expand(*x.shape[:-1], SPREAD * block), x[..., -1:].expand(*x.shape[:-1], (SPREAD + 1) * block)
    blocks = torch.cat([ends[0], x, ends[1]], -1)[..., : (rows + taps - 1) * block].unflatten(-1, (-1, block))
    return (kernel @ blocks.mT).unfold(-1, rows, 1).diagonal(0, -3, -2).sum(-1)


def thicken(rows: Tensor, block: int) -> Tensor:
    """The inverse of `thin`, with `block` samples for each row."""
    kernel = pad(_windowed_sinc(block, rows), (0, block - 1)).view(-1, block).flip(0) * block
    return (pad(rows, (SPREAD, SPREAD)).unfold(-1, len(kernel), 1) @ kernel).flatten(-2)


def convolved(x: Tensor, impulse: Tensor) -> Tensor:
    """The response to `x`, from rest."""
    size = fft_size(x.shape[-1] + impulse.shape[-1])
    return torch.fft.irfft(torch.fft.rfft(x, size) * torch.fft.rfft(impulse, size), size)[..., : x.shape[-1]]


def correlated(x: Tensor, earlier: Tensor) -> Tensor:
    """Σₜ x[t] · earlier[t − lag] for each lag from 0: the transpose of convolving with `earlier`."""
    return convolved(x.flip(-1), earlier).flip(-1)


def spectrum(x: Tensor, length: int) -> tuple[Tensor, Tensor]:
    """Welch's estimate from stretches of that `length`: frequencies, and a power that is σ² for white noise."""
    window = torch.hann_window(length, dtype=x.dtype, device=x.device)
    pieces = x.unfold(-1, length, max(length // 2, 1))
    power = torch.fft.rfft((pieces - pieces.mean(-1, keepdim=True)) * window).abs().square().mean(-2)
    return frequencies(length, x), power / window.square().sum()


def noise_level(position: Tensor) -> Tensor:
    """The standard deviation `(...)` of the white noise and rounding, from the upper half of the spectrum."""
    frequency, power = spectrum(position.diff(n=4), min(256, position.shape[-1] - 4))
    return (power / (2 * (math.pi * frequency).sin()) ** 8)[..., frequency >= 0.25].median(-1).values.sqrt()


def bandwidth(impulse: Tensor) -> Tensor:
    """The frequency `(...)` above which the gain of `impulse` `(..., samples)` stays below half of its peak."""
    size = max(4 * impulse.shape[-1], 4096)
    gain = torch.fft.rfft(impulse, size).abs()
    return (gain >= gain.amax(-1, keepdim=True) / 2).cumsum(-1).argmax(-1).clamp_min(1).to(gain) / size


def _windowed_sinc(block: int, like: Tensor) -> Tensor:
    place = {"dtype": like.dtype, "device": like.device}
    taps = torch.arange(-SPREAD * block, SPREAD * block + 1, **place)  # type: ignore[call-overload]
    kernel = (taps / block).sinc() * torch.kaiser_window(len(taps), False, 9.0, **place)  # type: ignore[call-overload]
    return kernel / kernel.sum()
