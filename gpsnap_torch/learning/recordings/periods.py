"""Finding the periods of cogging in the force that a fit leaves. A wavenumber is in cycles per unit of travel."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from scipy import fft, ndimage
from torch import Tensor

from gpsnap_torch.learning.recordings.equations import ForceEquations

_PADDING = 8  # steps of the spectrum to one cycle over the travel
_FEWEST_CYCLES = 2.5  # fewer are left to the smooth part
_FASTEST = 0.6  # of what the rows can hold at the usual speed; beyond it only slow moves speak, and cannot disagree
_APART = 2.2  # cycles over the travel; a wave's varying strength takes up any that is nearer
_STANDS_OUT = 20.0  # times the spectrum around it; noise does that once in some 10⁸ frequencies
_STANDS_OUT_AS_HARMONIC = 8.0  # only a few frequencies are tried for those
# Of what separate waves explain by direction, by speed and in alternate moves, one wave must explain this much: if it
# is large, a harmonic, or neither. Ringing at a much-used speed can come close to the last by chance.
_AGREEMENT = (0.55, 0.72, 0.87)
_LARGE = 0.05  # of the residual's power
_LEAST_SHARE = 0.001  # of the residual's power
_LARGE_SHARE = 0.25  # of its power in the spectrum around
_AROUND = 41  # cycles over the travel
_SAME = 0.15  # cycles over the travel


class _OnHost(NamedTuple):
    """What the search needs of some `Equations` and their residual, whose mean square is `power`."""

    x: np.ndarray
    v: np.ndarray
    mask: np.ndarray
    gain: np.ndarray
    pull: np.ndarray
    power: float
    step: float

    @classmethod
    def of(cls, part: ForceEquations, residual: Tensor) -> "_OnHost":
        x, v, mask, gain, pull = (
            s.cpu().numpy() for s in (part.rows.x, part.rows.v, part.mask, part.gain, part.pull(residual))
        )
        return cls(x, v, mask, gain, pull, residual.square().mean().item(), part.rows.step)


def new_wavenumbers(
    equations: Sequence[ForceEquations], residuals: Sequence[Tensor], known: Sequence[float]
) -> list[float]:
    """Those that the `residuals` show beside the `known` ones, strongest first.

    A resonance or hum repeats in time, and a misfit in each move's shape. Only cogging is the same at a position
    whatever the speed and the direction.
    """
    parts = list(map(_OnHost.of, equations, residuals))
    low, span = min(part.x.min() for part in parts), float(np.ptp(np.concatenate([part.x for part in parts])))
    stride = min(np.sqrt(np.average(p.v**2, weights=p.mask**2 * np.abs(p.v) + 1e-300)) * p.step for p in parts)
    if not (span and stride):
        return []
    cells = int(np.clip(2 * span / stride, 64, 2**16))
    size = fft.next_fast_len(_PADDING * cells)
    wavenumber = np.arange(int(_FASTEST * size / 4)) * cells / size / span
    spectra = [_spectra(part, (part.x - low) / span * cells, size, wavenumber) for part in parts]
    sums, energies = (np.sum(half, axis=0) for half in zip(*spectra, strict=True))
    energies += 1e-9 * energies.max() + 1e-300
    together = 2 * np.abs(sums.sum(0)) ** 2 / energies.sum(0)
    apart = (2 * np.abs(sums) ** 2 / energies).sum(0)
    classes = max(np.count_nonzero(sums.any(1)), 1)
    around = ndimage.median_filter(apart[::_PADDING], _AROUND, mode="mirror").repeat(_PADDING) / classes
    share = together / sum(map(len, residuals))

    is_peak = (together == ndimage.maximum_filter1d(together, 3 * _PADDING + 1)) & (share > _LEAST_SHARE)
    peaks = np.flatnonzero((is_peak & (wavenumber * span >= _FEWEST_CYCLES) & (together > _AGREEMENT[0] * apart))[:-1])
    found: list[float] = []
    for k in peaks[np.argsort(-together[peaks])]:
        before, top, after = np.log(together[k - 1 : k + 2])
        wave, others = (
            wavenumber[k] + wavenumber[1] * (before - after) / (2 * (before - 2 * top + after)),
            [*known, *found],
        )
        # A strong wave's side lobes pass for waves until it is fitted, so weak ones wait for the next round.
        if any(abs(wave - other) * span < _APART for other in others) or together[k] < 0.05 * together[peaks].max():
            continue
        harmonic = any(1.5 < wave / other < 12.5 and abs(wave - _related(wave, other)) * span < 0.5 for other in others)
        if together[k] < _AGREEMENT[0 if share[k] > _LARGE else 1 if harmonic else 2] * apart[k]:
            continue
        # Over a short travel the harmonics crowd the spectrum, and nothing stands out.
        crowded = not found and wave * span < _AROUND / 4
        dominates = crowded and together[k] > _LARGE_SHARE * apart[::_PADDING][:_AROUND].sum()
        if dominates or together[k] > (_STANDS_OUT_AS_HARMONIC if harmonic else _STANDS_OUT) * around[k]:
            found.append(float(wave))
    return found


def refined(
    wavenumbers: Sequence[float], x: np.ndarray, amplitudes: np.ndarray, given: Sequence[float], rotary: bool
) -> list[float]:
    """Corrected by the drift in their phase. Harmonics, and whole cycles to a turn, become exact.

    Args:
        x: even steps over the travel, `(points,)`.
        amplitudes: complex, `(points, wavenumbers)`.
        given: the first of the `wavenumbers`, which stay as they are.
    """
    power, span = (np.abs(amplitudes) ** 2).sum(0) + 1e-300, np.ptp(x)
    drift = (amplitudes.conj() * np.gradient(amplitudes, x, axis=0)).imag.sum(0) / power / (2 * np.pi)
    result = list(given)
    for k in len(given) + np.argsort(-power[len(given) :]):
        wave = wavenumbers[k] + np.clip(drift[k], -0.5 / span, 0.5 / span)
        if any(abs(wave - other) * span < 0.8 * _APART for other in result):
            continue
        exact = [_related(wave, other) for other in result]
        if rotary and span > np.pi:
            exact.insert(0, round(2 * np.pi * wave) / (2 * np.pi))
        result.append(float(next((e for e in exact if e and abs(e - wave) * span < _SAME), wave)))
    return result


def _related(wave: float, other: float) -> float:
    """The whole multiple or fraction of `other` that is nearest to `wave`."""
    return other * round(wave / other) if wave > other else other / round(other / wave)


def _spectra(part: _OnHost, place: np.ndarray, size: int, wavenumber: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """⟨W m wave, residual⟩ and ‖W m wave‖², each `(8, wavenumbers)`: by direction, by speed, and by alternate moves.

    Args:
        place: of each row, in cells of the travel.
    """
    weight = 1 / max(part.power, 1e-300)
    pull, speed, cell = part.pull * weight, np.abs(part.v), place.astype(int)
    moving = speed >= 0.02 * speed.max()
    odd = np.cumsum(np.diff(moving, prepend=False) & moving) % 2
    kind = 4 * odd + 2 * (part.v > 0) + (speed > np.median(speed[moving]))
    hertz, gain = np.linspace(0, 0.5 / part.step, len(part.gain)), np.abs(part.gain) ** 2
    sums, energies = np.zeros((8, len(wavenumber)), complex), np.zeros((8, len(wavenumber)))
    for k in np.unique(kind[moving]):
        rows = moving & (kind == k)
        upper = pull[rows] * (place - cell)[rows]
        binned = np.bincount(cell[rows], pull[rows] - upper, size) + np.bincount(cell[rows] + 1, upper, size)
        sums[k] = fft.rfft(binned)[: len(wavenumber)]
        time, edges = np.histogram(speed[rows], 24, weights=part.mask[rows] ** 2)
        energies[k] = (
            weight * time @ np.interp(np.outer((edges[1:] + edges[:-1]) / 2, wavenumber), hertz, gain, right=0)
        )
    return sums, energies
