"""A measured frequency response, cleaned for fitting, with the noise that its own scatter shows."""

from dataclasses import dataclass
from typing import Any

import numpy as np
import torch
from scipy.ndimage import median_filter, uniform_filter1d

from gpsnap_torch.errors import InputError
from gpsnap_torch.tensors import ArrayLike, as_tensor

FEWEST_POINTS = 10
_LEAST_COHERENCE = 0.5
_FINEST = 0.004  # relative step in frequency; closer lines are averaged, which a mode of 0.5% damping survives
_NEIGHBOURS = 9
_LEAST_ERROR, _AT_NYQUIST = 1e-4, 0.3
_STRAY = 6.0  # times the spread of a point's neighbours


@dataclass(frozen=True, eq=False)
class Measured:
    """Position per force.

    Attributes:
        hertz: `(points,)`, ascending.
        response: complex, `(points, outputs, inputs)`.
        size: what a deviation of each entry is compared with: its neighbours' magnitude, or for a cross term that of
            its row and column, so that a small cross term's noise is not fitted. `(points, outputs, inputs)`.
        noise: the standard deviation of each entry over `size`, `(points, outputs, inputs)`.
        least: the relative error that a fit is allowed anyway, `(points, 1, 1)`. It grows towards the Nyquist
            frequency, where a sampled model is real and a delay of a fraction of a sample is not; and as the
            coherence falls, since noise on the force biases a response by that much.
    """

    hertz: np.ndarray
    response: np.ndarray
    size: np.ndarray
    noise: np.ndarray
    least: np.ndarray


def measure(frequencies: ArrayLike, response: Any, sample_time: float, coherence: np.ndarray | None = None) -> Measured:
    """The usable points: those between 0 Hz and the Nyquist frequency, with a coherence of at least a half.

    Args:
        frequencies: `(points,)`, Hz, in any order.
        response: complex, `(points,)` or `(points, outputs, inputs)`.
        coherence: from 0 to 1, broadcasting to `(points, outputs, inputs)`.
    """
    hertz = as_tensor(frequencies, "frequencies").detach().cpu().double().numpy()
    values = np.asarray(response.detach().cpu() if isinstance(response, torch.Tensor) else response, dtype=complex)
    values = values[:, None, None] if values.ndim == 1 else values
    if hertz.ndim != 1 or values.ndim != 3 or len(values) != len(hertz):
        raise InputError(f"response: expected shape ({hertz.size}, outputs, inputs), got {values.shape}.")
    quality = np.broadcast_to(1.0 if coherence is None else coherence, values.shape)
    usable = (hertz > 0) & (hertz < 0.5 / sample_time)
    if not np.isfinite(values[usable]).all():
        raise InputError("response: found NaN or infinity; leave those frequencies out.")
    usable &= np.minimum(abs(values).max(1).min(1), abs(values).max(2).min(1)) > 0  # analysers pad with zeros
    coherent = usable & (quality.max(2).min(1) >= _LEAST_COHERENCE)
    if usable.sum() >= FEWEST_POINTS > coherent.sum():
        raise InputError(
            f"the coherence reaches {_LEAST_COHERENCE} at only {coherent.sum()} frequencies, and a fit needs "
            f"{FEWEST_POINTS}; measure again with more force or more averages."
        )
    # Accelerance is flat on a mass line, so that neighbours can be averaged and compared.
    squared = hertz[coherent, None, None] ** 2
    hertz, (flat, quality), counts = _merged(hertz[coherent], values[coherent] * squared, quality[coherent])
    if len(hertz) < FEWEST_POINTS:
        raise InputError(
            f"response: expected {FEWEST_POINTS} or more finite, non-zero points below the Nyquist frequency of "
            f"{0.5 / sample_time:g} Hz, got {len(hertz)}; check the band and the unit of the frequencies."
        )
    kept = ~_is_stray(flat)
    hertz, flat, quality, counts = hertz[kept], flat[kept], quality[kept], counts[kept]
    power = uniform_filter1d(abs(flat) ** 2, 3, axis=0, mode="nearest").clip(abs(flat) ** 2 / 3)
    size = np.sqrt(power.sum(2, keepdims=True) * power.sum(1, keepdims=True) / power.sum((1, 2), keepdims=True))
    shape = np.sqrt((1.01 - quality) / (quality + 1e-3) / counts[:, None, None])  # of the noise, by the coherence
    level = uniform_filter1d(typical(_scatter(hertz, flat) / (size * shape)[2:-2]), _NEIGHBOURS, axis=0)
    noise = shape * np.pad(level.clip(0), ((2, 2), (0, 0), (0, 0)), "edge")
    squared = hertz[:, None, None] ** 2
    least = _LEAST_ERROR + _AT_NYQUIST * (2 * sample_time * hertz) ** 3 + (1 - quality.max(2).min(1))
    return Measured(hertz, flat / squared, size / squared, noise, least[:, None, None])


def typical(deviation: np.ndarray) -> np.ndarray:
    """The RMS of complex Gaussian noise with the running median of these magnitudes, `(points, ...)`."""
    return median_filter(deviation, _NEIGHBOURS, axes=[0], mode="mirror") / np.sqrt(np.log(2))


def _merged(hertz: np.ndarray, *columns: np.ndarray) -> tuple[np.ndarray, list[np.ndarray], np.ndarray]:
    """Means over the points that lie within `_FINEST` of each other, in order, and how many each holds."""
    _, group, counts = np.unique(np.log(hertz) // _FINEST, return_inverse=True, return_counts=True)
    means = [np.zeros((len(counts), *column.shape[1:]), column.dtype) for column in columns]
    for mean, column in zip(means, columns, strict=True):
        np.add.at(mean, group, column / counts[group, None, None])
    return np.bincount(group, hertz) / counts, means, counts


def _is_stray(values: np.ndarray) -> np.ndarray:
    """`(points,)`: lines such as mains hum. They stand alone, whereas a mode moves its neighbours too."""
    own = np.arange(len(values))[:, None]
    window = own.clip(2, len(values) - 3) + np.arange(-2, 3)
    others = values[window[window != own].reshape(-1, 4)]
    middle = others.mean(1)
    spread = abs(others - middle[:, None]).max(1)
    return (abs(values - middle) > _STRAY * spread + 0.05 * abs(middle)).any((1, 2))


def _scatter(hertz: np.ndarray, values: np.ndarray) -> np.ndarray:
    """What no cubic through five points in a row explains, `(points − 4, ...)`: a fourth difference of unit gain."""
    window = np.arange(2, len(hertz) - 2)[:, None] + np.arange(-2, 3)
    places = hertz[window] / hertz[2:-2, None]
    weights = 1 / (places[:, :, None] - places[:, None] + np.eye(5)).prod(2)
    weights /= np.linalg.norm(weights, axis=1, keepdims=True)
    return abs(np.einsum("fk,fkij->fij", weights, values[window]))
