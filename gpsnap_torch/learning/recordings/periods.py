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
_LARGE_SHARE = 0.25  # of its power in the spectrum around
# Of what separate waves explain by direction, by speed and in alternate moves, one wave must explain this much: if it
# is large or a harmonic, or else. Ringing in moves that repeat exactly is borne out by data left out, but not by this.
_AGREEMENT, _LARGE = (0.55, 0.87), 0.05
_SLOWER, _RUNGS = 4.0, 3  # shorter periods are sought in stretches that are this many times slower, in so many steps
_FEWEST_ROWS, _MOST_CELLS = 200, 2**16
_LEAST_SHARE = (0.001, 0.005, 0.02)  # of the residual's power: for a harmonic, any other, and one of slow stretches
_AROUND = 41  # cycles over the travel
_SAME, _SAME_TURN = 0.15, 0.5  # cycles over the travel
_HARMONIC = 0.75  # likewise; a varying strength makes up for that much, and a weak wave is placed no better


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
    equations: Sequence[ForceEquations], residuals: Sequence[Tensor], known: Sequence[float], failed: Sequence[float]
) -> list[float]:
    """Those that the `residuals` may show beside the `known` ones and those that `failed`, strongest first.

    A resonance or hum repeats in time, and a misfit in each move's shape. Only cogging is the same at a position
    whatever the speed and the direction. Periods too short for the usual speed are sought in slower stretches.
    """
    parts = list(map(_OnHost.of, equations, residuals))
    stride = min(np.sqrt(np.average(p.v**2, weights=p.mask**2 * np.abs(p.v) + 1e-300)) * p.step for p in parts)
    found: list[float] = []
    rungs = _RUNGS if equations[-1].rows.motion.recording.loop else 1  # else slow stretches hold mostly noise
    for rung in range(rungs if stride else 0):
        most = stride / _SLOWER**rung
        slow = [p._replace(mask=p.mask * (np.abs(p.v) * p.step < 1.5 * most)) for p in parts] if rung else parts
        if sum(p.mask @ np.abs(p.v) * p.step for p in slow) > _FEWEST_ROWS * most:
            least = _FASTEST / 2 / most / _SLOWER * bool(rung)
            found += _candidates(slow, most, least, known, failed)
        if found:
            break
    return found


def _candidates(
    parts: Sequence[_OnHost], stride: float, least: float, known: Sequence[float], failed: Sequence[float]
) -> list[float]:
    """Above the wavenumber `least`, and up to what rows a `stride` apart can hold."""
    low, span = min(part.x.min() for part in parts), float(np.ptp(np.concatenate([part.x for part in parts])))
    cells = int(np.clip(2 * span / stride, 64, _MOST_CELLS))
    if not span or _FASTEST / 4 * cells / span <= least:
        return []
    size = fft.next_fast_len(_PADDING * cells)
    wavenumber = np.arange(int(_FASTEST * size / 4)) * cells / size / span
    spectra = [_spectra(part, (part.x - low) / span * cells, size, wavenumber) for part in parts]
    sums, energies = (np.sum(half, axis=0) for half in zip(*spectra, strict=True))
    energies += 1e-9 * energies.max() + 1e-300
    together = 2 * np.abs(sums.sum(0)) ** 2 / energies.sum(0)
    apart = (2 * np.abs(sums) ** 2 / energies).sum(0)
    classes = max(int(sums.any(1).sum()), 1)
    around = ndimage.median_filter(apart[::_PADDING], _AROUND, mode="mirror").repeat(_PADDING) / classes
    beyond_noise = apart - (classes - 1) * around[: len(apart)]
    share = together / sum(len(part.x) for part in parts)

    is_peak = (together == ndimage.maximum_filter1d(together, 3 * _PADDING + 1)) & (
        share > _LEAST_SHARE[2 * bool(least)]
    )
    few = wavenumber * span < _AROUND / 4  # cycles; the smooth series take a part of such a wave, unlike in each class
    is_peak &= together > _AGREEMENT[0] * np.where(few & (share > 4 * _LARGE), 0.5, 1) * beyond_noise
    is_peak &= wavenumber >= max(least, _FEWEST_CYCLES / span)
    peaks = np.flatnonzero(is_peak[:-1])
    found: list[float] = []
    for k in peaks[np.argsort(-together[peaks])]:
        before, top, after = np.log(together[k - 1 : k + 2])
        wave, others = (
            wavenumber[k] + wavenumber[1] * (before - after) / (2 * (before - 2 * top + after)),
            [*known, *found],
        )
        # A strong wave's side lobes pass for waves until it is fitted, so weak ones wait for the next round.
        if (
            any(abs(wave - other) * span < _APART for other in [*others, *failed])
            or together[k] < 0.05 * together[peaks].max()
        ):
            continue
        harmonic = any(
            1.5 < max(wave / other, other / wave) < 12.5 and abs(wave - _related(wave, other)) * span < 0.5
            for other in others
        )
        crowded = not found and few[k]  # by its harmonics, so that nothing stands out
        agrees = harmonic or crowded or share[k] > _LARGE or together[k] > _AGREEMENT[1] * beyond_noise[k]
        dominates = crowded and together[k] > _LARGE_SHARE * apart[::_PADDING][:_AROUND].sum()
        stands_out = together[k] > (_STANDS_OUT_AS_HARMONIC if harmonic else _STANDS_OUT) * around[k]
        if agrees and share[k] > _LEAST_SHARE[not harmonic] and (dominates or stands_out):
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
        exact = [(_related(wave, other), _HARMONIC if wave > other else _SAME) for other in result]
        if rotary and span > np.pi:  # many turns, or a stronger wave, show that no gear lies between
            direct = span > 4 * np.pi or any(_whole(other) == other for other in result)
            already = direct and abs(_whole(wavenumbers[k]) - wavenumbers[k]) * span < _SAME
            wave = wavenumbers[k] if already else wave
            exact.insert(0, (_whole(wave), _SAME_TURN if direct else _SAME))
        result.append(float(next((e for e, near in exact if e and abs(e - wave) * span < near), wave)))
    return result


def _whole(wave: float) -> float:
    """The nearest with a whole number of cycles to a turn."""
    return round(2 * np.pi * wave) / (2 * np.pi)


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
    counts = part.mask > 1e-3
    moving = counts & (speed >= 0.02 * speed[counts].max(initial=0))
    odd = np.cumsum(np.diff(moving, prepend=False) & moving) % 2
    kind = 4 * odd + 2 * (part.v > 0) + (speed > np.median(speed[moving] if moving.any() else 0))
    hertz, gain = np.linspace(0, 0.5 / part.step, len(part.gain)), np.abs(part.gain) ** 2
    sums, energies = np.zeros((8, len(wavenumber)), complex), np.zeros((8, len(wavenumber)))
    for k in np.unique(kind[moving]):
        rows = moving & (kind == k)
        upper = pull[rows] * (place - cell)[rows]
        binned = np.bincount(cell[rows], pull[rows] - upper, size) + np.bincount(cell[rows] + 1, upper, size)
        sums[k] = fft.rfft(binned)[: len(wavenumber)]
        time, edges = np.histogram(speed[rows], 24, weights=part.mask[rows] ** 2)
        coarse = np.geomspace(wavenumber[1], wavenumber[-1], 400)
        passed = np.interp(np.outer((edges[1:] + edges[:-1]) / 2, coarse), hertz, gain, right=0)
        energies[k] = np.interp(wavenumber, coarse, weight * time @ passed)
    return sums, energies
