"""Finding the periods of cogging in the force that a fit leaves. A wavenumber is in cycles per unit of travel."""

import math
from collections.abc import Sequence
from typing import NamedTuple

import torch
from torch import Tensor
from torch.nn.functional import max_pool1d, pad

from gpsnap_torch.learning import filters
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
_FEWEST_ROWS, _MOST_CELLS, _SPEEDS = 200, 2**16, 48
_LEAST_SHARE = (0.001, 0.005, 0.02)  # of the residual's power: for a harmonic, any other, and one of slow stretches
_AROUND = 41  # cycles over the travel
_SAME, _SAME_TURN = 0.15, 0.5  # cycles over the travel
_HARMONIC = 0.75  # likewise; a varying strength makes up for that much, and a weak wave is placed no better


class _Left(NamedTuple):
    """What the search needs of some `Equations` and their residual. `pull` and `gain` are over its mean square."""

    x: Tensor
    v: Tensor
    mask: Tensor
    pull: Tensor
    gain: Tensor

    @classmethod
    def of(cls, part: ForceEquations, residual: Tensor) -> "_Left":
        """With the speed `v` per row, and the `gain` in power."""
        rows, power = part.rows, residual.square().mean().clamp_min(1e-300)
        return cls(rows.x, rows.v * rows.step, part.mask, part.pull(residual) / power, part.gain.abs().square() / power)

    def by_acceleration(self) -> "_Left":
        """For a wave in proportion to it, as ripple in the motor constant gives."""
        (pace,) = torch.gradient(self.v)
        pace = pace / pace.square().mean().sqrt().clamp_min(1e-300)
        return self._replace(mask=self.mask * pace.abs(), pull=self.pull * pace)

    @property
    def stride(self) -> float:
        """The RMS of `v` over the distance that counts."""
        weights = self.mask.square() * self.v.abs() + 1e-300
        return (self.v.square() @ weights / weights.sum()).sqrt().item()


def new_wavenumbers(
    equations: Sequence[ForceEquations], residuals: Sequence[Tensor], known: Sequence[float], failed: Sequence[float]
) -> list[float]:
    """Those that the `residuals` may show beside the `known` ones and those that `failed`, strongest first.

    A resonance or hum repeats in time, and a misfit in each move's shape. Only cogging is the same at a position
    whatever the speed and the direction. Periods too short for the usual speed are sought in slower stretches, and
    relatives of a known one by their ripple too, which may outweigh their cogging.
    """
    parts = list(map(_Left.of, equations, residuals))
    stride = min(part.stride for part in parts)
    found: list[float] = []
    rungs = _RUNGS if equations[-1].rows.motion.recording.loop else 1  # else slow stretches hold mostly noise
    for rung in range(rungs if stride else 0):
        most = stride / _SLOWER**rung
        slow = [p._replace(mask=p.mask * (p.v.abs() < 1.5 * most)) for p in parts] if rung else parts
        if sum(p.mask @ p.v.abs() for p in slow) > _FEWEST_ROWS * most:
            least = _FASTEST / 2 / most / _SLOWER * bool(rung)
            found += _candidates(slow, most, least, known, failed)
        if found:
            break
    if stride and rungs > 1 and known and not found:
        return _candidates([part.by_acceleration() for part in parts], stride, math.inf, known, failed)
    return found


def _candidates(
    parts: Sequence[_Left], stride: float, least: float, known: Sequence[float], failed: Sequence[float]
) -> list[float]:
    """Up to what rows a `stride` apart can hold. Below the wavenumber `least` only harmonics count: faster stretches
    have been searched for those, but a mode shifts the phase of a wave that passes near it."""
    low, high = (end.item() for end in torch.cat([part.x for part in parts]).aminmax())
    span = high - low
    cells = int(min(max(2 * span / stride, 64), _MOST_CELLS))
    if not span or (_FASTEST / 4 * cells / span <= least and not known):
        return []
    size = filters.fft_size(_PADDING * cells)
    wavenumber = filters.frequencies(size, parts[0].x)[: int(_FASTEST * size / 4)] * cells / span
    spectra = [_spectra(part, (part.x - low) / span * cells, size, wavenumber) for part in parts]
    sums, energies = (torch.stack(half).sum(0) for half in zip(*spectra, strict=True))
    energies += 1e-9 * energies.max() + 1e-300
    together = 2 * sums.sum(0).abs().square() / energies.sum(0)
    apart = (2 * sums.abs().square() / energies).sum(0)
    classes = max(int((sums != 0).any(1).sum()), 1)
    around = filters.running_median(apart[::_PADDING], _AROUND).repeat_interleave(_PADDING)[: len(apart)] / classes
    beyond_noise = apart - (classes - 1) * around
    share = together / sum(len(part.x) for part in parts)

    is_peak = together == max_pool1d(together[None], 3 * _PADDING + 1, 1, 3 * _PADDING // 2)[0]
    few = wavenumber * span < _AROUND / 4  # cycles; the smooth series take a part of such a wave, unlike in each class
    is_peak &= together > _AGREEMENT[0] * beyond_noise / (1 + (few & (share > 4 * _LARGE)))
    is_peak &= (share > _LEAST_SHARE[2 * bool(least)]) & (wavenumber >= _FEWEST_CYCLES / span)
    (peaks,) = is_peak[:-1].nonzero(as_tuple=True)
    found: list[float] = []
    for k in peaks[together[peaks].argsort(descending=True)].tolist():
        before, top, after = together[k - 1 : k + 2].log()
        wave = (wavenumber[k] + wavenumber[1] * (before - after) / (2 * (before - 2 * top + after))).item()
        others = [*known, *found]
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
        alone = crowded or share[k] > _LARGE or together[k] > _AGREEMENT[1] * beyond_noise[k]
        agrees = harmonic or (alone and wave >= least)
        dominates = crowded and together[k] > _LARGE_SHARE * apart[::_PADDING][:_AROUND].sum()
        stands_out = together[k] > (_STANDS_OUT_AS_HARMONIC if harmonic else _STANDS_OUT) * around[k]
        if agrees and share[k] > _LEAST_SHARE[not harmonic] and (dominates or stands_out):
            found.append(wave)
    return found


def refined(
    wavenumbers: Sequence[float], x: Tensor, amplitudes: Tensor, given: Sequence[float], rotary: bool
) -> list[float]:
    """Corrected by the drift in their phase. Harmonics, and whole cycles to a turn, become exact.

    Args:
        x: even steps over the travel, `(points,)`.
        amplitudes: complex, `(points, wavenumbers)`.
        given: the first of the `wavenumbers`, which stay as they are.
    """
    if len(wavenumbers) == len(given):
        return list(given)
    power, span = amplitudes.abs().square().sum(0) + 1e-300, (x[-1] - x[0]).item()
    (slopes,) = torch.gradient(amplitudes, spacing=span / (len(x) - 1), dim=0)
    drift = (((amplitudes.conj() * slopes).imag.sum(0) / power / math.tau).clamp(-0.5 / span, 0.5 / span)).tolist()
    result = list(given)
    for k in (len(given) + power[len(given) :].argsort(descending=True)).tolist():
        wave = wavenumbers[k] + drift[k]
        if any(abs(wave - other) * span < 0.8 * _APART for other in result):
            continue
        exact = [(_related(wave, other), _HARMONIC if wave > other else _SAME) for other in result]
        if rotary and span > math.pi:  # many turns, or a stronger wave, show that no gear lies between
            direct = span > 2 * math.tau or any(_whole(other) == other for other in result)
            already = direct and abs(_whole(wavenumbers[k]) - wavenumbers[k]) * span < _SAME
            wave = wavenumbers[k] if already else wave
            exact.insert(0, (_whole(wave), _SAME_TURN if direct else _SAME))
        result.append(float(next((e for e, near in exact if e and abs(e - wave) * span < near), wave)))
    return result


def _whole(wave: float) -> float:
    """The nearest with a whole number of cycles to a turn."""
    return round(math.tau * wave) / math.tau


def _related(wave: float, other: float) -> float:
    """The whole multiple or fraction of `other` that is nearest to `wave`."""
    return other * round(wave / other) if wave > other else other / round(other / wave)


def _spectra(part: _Left, place: Tensor, size: int, wavenumber: Tensor) -> tuple[Tensor, Tensor]:
    """⟨W m wave, residual⟩ and ‖W m wave‖², each `(8, wavenumbers)`: by direction, by speed, and by alternate moves.

    Args:
        place: of each row, in cells of the travel.
    """
    speed, counts = part.v.abs(), part.mask > 1e-3
    moving = counts & (speed >= 0.02 * (speed * counts).max())
    odd = (pad(moving.long(), (1, 0)).diff() > 0).cumsum(0) % 2
    kind = 4 * odd + 2 * (part.v > 0) + (speed > speed[moving].nanmedian())

    cell = place.long()
    upper, binned = part.pull * moving * (place - cell), place.new_zeros(8, size)
    binned.index_put_((kind, cell), part.pull * moving - upper, accumulate=True)
    binned.index_put_((kind, cell + 1), upper, accumulate=True)

    # A wave reaches the residual through W at the frequency that each speed gives it.
    step = (speed * moving).max().clamp_min(1e-300) / _SPEEDS
    time, level = place.new_zeros(8, _SPEEDS), (speed / step).clamp_max(_SPEEDS - 1).long()
    time.index_put_((kind, level), part.mask.square() * moving, accumulate=True)
    frequency = (torch.arange(_SPEEDS, device=place.device)[:, None] + 0.5) * step * wavenumber
    passed = pad(part.gain, (0, 1))[(2 * (len(part.gain) - 1) * frequency).round().clamp_max(len(part.gain)).long()]
    return torch.fft.rfft(binned)[:, : len(wavenumber)], time @ passed
