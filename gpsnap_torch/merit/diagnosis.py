"""What limits the tracking error that is left. docs/results.md gives the method.

The error's power is shared out in three steps. Sensor noise is the level of the upper half of the spectrum. Each cause
that follows the reference has signals of its own, and gets what a least-squares fit to them explains beyond chance.
What remains is told apart by when it occurs: all the time, around stops, or in motion.
"""

from collections import Counter
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
from scipy import linalg, ndimage, optimize, signal

from gpsnap_torch.merit.figures import moves
from gpsnap_torch.merit.gauge import Trace

_DERIVATIVES = ("velocity", "acceleration", "jerk", "snap")
_TRACES = 4  # the worst ones are looked at
_SHIFTS = (0.23, 0.41, 0.59, 0.77)  # of a trace: shifted so, it keeps its spectrum but no longer follows the moves
_CONVINCING = 0.4  # of the power that is left, beyond chance
_PRESLIDING = (3e-4, 5e-3)  # of a typical move
_DAMPING = (0.005, 0.35)  # the ratios at which a mode counts as ringing
_UNEVEN = 3.0  # a steady disturbance's power differs by less than this between the parts of a trace
_TONE = 0.06  # a tone has half its power within this fraction of its frequency


@dataclass(frozen=True)
class Limit:
    """The largest part of one axis's error.

    Attributes:
        cause: "noise", "ringing", "friction", "ripple" (in motion), "disturbance" (it does not repeat), "gains"
            (they are not yet the best), or a term that the basis lacks: "velocity", "jerk", "snap", "offset"...
        share: of the mean square error.
        frequency: Hz, of ringing or of a disturbance that is a tone.
    """

    cause: str
    share: float
    frequency: float | None = None


def diagnose(traces: Sequence[Trace], axis: int, impulse: np.ndarray, terms: Sequence[str], step: float) -> Limit:
    """The cause with the most power in the worst `traces`.

    Args:
        impulse: the response `(samples,)` of this axis's position to a pulse of force on it, in closed loop.
        terms: those that the feedforward has.
        step: the sample time.
    """
    powers: Counter[str] = Counter()
    hertz: dict[str, float] = {}
    for error, reference in sorted(traces, key=lambda trace: -np.square(trace[0][:, axis]).mean())[:_TRACES]:
        if size := error[:, axis].std() + abs(error[:, axis].mean()):
            shares, frequencies = _share_out(error[:, axis] / size, _Signals(reference, axis, impulse, step), terms)
            powers.update({cause: share * size**2 for cause, share in shares.items()})
            hertz = frequencies | hertz
    ((cause, power),) = powers.most_common(1) or [("noise", 0.0)]
    return Limit(cause, power / (powers.total() or 1.0), hertz.get(cause) and hertz[cause] / step)


class _Signals:
    """The errors that each cause would give along one reference, each `(samples, count)`. Time is in samples."""

    def __init__(self, reference: np.ndarray, axis: int, impulse: np.ndarray, step: float) -> None:
        self._impulse, self._setpoint = impulse[: len(reference), None], reference[:, axis]
        self._spans = moves(self._setpoint, step)
        self._rates = [np.diff(reference, axis=0, append=reference[-1:])]
        for _ in _DERIVATIVES[1:]:
            self._rates.append(np.diff(self._rates[-1], axis=0, prepend=0.0))
        self._rates[2:] = [np.roll(rate, -1, 0) for rate in self._rates[2:]]  # each within half a sample
        # Over a tour of many moves, gains and mode shapes vary with position.
        place = 2 * (self._setpoint - self._setpoint.min()) / (np.ptp(self._setpoint) or 1.0) - 1
        self._shapes = np.polynomial.legendre.legvander(place, min(len(self._spans) // 3, 6))

    def term(self, name: str) -> np.ndarray:
        if name == "offset":
            return self._respond(self._shapes)
        return self._respond(self._varying(self._rates[_DERIVATIVES.index(name)]))

    def friction(self) -> np.ndarray:
        """Coulomb's, the direction last moved in, and presliding that fades with the travel since it changed."""
        velocity = np.diff(self._setpoint, append=self._setpoint[-1])
        sign, index = np.sign(velocity), np.arange(len(velocity))
        held = sign[np.maximum.accumulate(index * (sign != 0))]
        turn = np.maximum.accumulate(index * (np.diff(held, prepend=0.0) != 0))
        typical = np.ptp(self._setpoint) / max(len(self._spans) / 2, 1) or 1.0
        fading = np.exp(-abs(self._setpoint - self._setpoint[turn])[:, None] / typical / _PRESLIDING)
        return self._respond(np.column_stack([sign, held, held[:, None] * fading]))

    def ringing(self, frequency: float, damping: float) -> np.ndarray:
        """Both phases of a mode that snap excites."""
        pole = np.exp(2 * np.pi * frequency * (1j - damping))
        mode = signal.lfilter([1.0], [1.0, -pole], self._varying(self._rates[-1]), axis=0)
        return np.hstack([mode.real, mode.imag])

    def phases(self) -> dict[str, np.ndarray]:
        """Masks of the samples in motion, of those at low speed or just after, and of the rest."""
        speed, energy = abs(np.diff(self._setpoint, append=self._setpoint[-1])), np.cumsum(self._impulse**2)
        lag = int(np.searchsorted(energy, 0.9 * energy[-1])) + 1
        creeping = (speed > 0) & (speed < 0.05 * speed.max())
        near = ndimage.maximum_filter1d(creeping, lag, origin=(lag - 1) // 2)
        return {"moving": ~near & (speed > 0), "turning": near, "resting": ~near & (speed == 0)}

    def _varying(self, signals: np.ndarray) -> np.ndarray:
        return (signals[:, :, None] * self._shapes[:, None]).reshape(len(signals), -1)

    def _respond(self, forces: np.ndarray) -> np.ndarray:
        return signal.fftconvolve(forces, self._impulse, axes=0)[: len(forces)]


def _share_out(error: np.ndarray, signals: _Signals, terms: Sequence[str]) -> tuple[Counter[str], dict[str, float]]:
    """The power of each cause, and frequencies in cycles per sample."""
    spectrum = signal.periodogram(error, window="hann")[1]
    noise = min(np.median(spectrum[len(spectrum) // 2 :]) / np.log(2) / 2, np.mean(error**2))
    shares, frequencies = Counter({"noise": noise}), {}
    candidates = {name: signals.term(name) for name in (*_DERIVATIVES, "offset")}
    learned = _span(np.hstack([np.zeros((len(error), 1)), *(candidates.pop(t) for t in terms if t in candidates)]))
    candidates["friction"] = signals.friction()
    tied, left = _fit(error, learned, noise)
    if tied > _CONVINCING:
        shares["gains"] = np.mean(error**2 - left**2)
        error = left
    while np.mean(error**2) - noise > max(shares.values()):  # until the rest cannot change the answer
        mode = _strongest_mode(left, signals, learned)
        options = candidates | ({} if "ringing" in shares else {"ringing": signals.ringing(*mode)})
        spans = {name: np.hstack([learned, _span(columns, learned)]) for name, columns in options.items()}
        fits = {name: _fit(error, span, noise) for name, span in spans.items()}
        cause = max(fits, key=lambda name: fits[name][0], default=None)
        if cause is None or fits[cause][0] < _CONVINCING:
            break
        left, learned = fits[cause][1], spans[cause]
        shares[cause], error = np.mean(error**2 - left**2), left
        frequencies |= {"ringing": mode[0]} if cause == "ringing" else {}
        candidates.pop(cause, None)
    remainder, tone = _by_timing(error, signals, noise)
    shares.update(remainder)
    return shares, (dict.fromkeys(["disturbance", "ringing"], tone) if tone else {}) | frequencies


def _span(columns: np.ndarray, without: np.ndarray | None = None) -> np.ndarray:
    """An orthonormal basis of the `columns`, less the part that the orthonormal `without` spans."""
    unit = columns / np.maximum(np.linalg.norm(columns, axis=0), 1e-300)
    unit = unit if without is None else unit - without @ (without.T @ unit)
    values, vectors = linalg.eigh(unit.T @ unit)
    return unit @ (vectors[:, values > 1e-9] / np.sqrt(values[values > 1e-9]))


def _fit(error: np.ndarray, span: np.ndarray, noise: float) -> tuple[float, np.ndarray]:
    """The fraction of the power above the noise that `span` explains beyond chance, and what it leaves."""
    shifted = np.stack([np.roll(error, round(shift * len(error))) for shift in _SHIFTS])
    weights, chance = error @ span, np.square(shifted @ span).sum(1).mean()
    above = max(error @ error - noise * len(error), 0.1 * (error @ error))
    return (weights @ weights - chance) / max(above - chance, 0.1 * above, 1e-300), error - span @ weights


def _strongest_mode(error: np.ndarray, signals: _Signals, learned: np.ndarray) -> tuple[float, float]:
    """The frequency and damping ratio of the mode that explains most, searched from the peak of the spectrum."""

    def unexplained(logs: np.ndarray) -> float:
        return -np.square(error @ _span(signals.ringing(*np.exp(logs)), learned)).sum() / (error @ error)

    lowest = min(2 / len(error), 0.2)
    peak = max(_peak(error)[0], lowest)
    bounds = np.log([[max(peak / 1.5, lowest), min(peak * 1.5, 0.5)], _DAMPING])
    start = min((np.array([f, np.log(0.05)]) for f in [np.log(peak), *np.linspace(*bounds[0], 13)]), key=unexplained)
    options = {"initial_simplex": start + np.array([[0, 0], [-0.03, 0], [0, 0.7]]), "maxfev": 30}
    frequency, damping = np.exp(
        optimize.minimize(unexplained, start, (), "Nelder-Mead", bounds=bounds, options=options).x
    )
    return frequency, damping


def _peak(error: np.ndarray) -> tuple[float, float]:
    """The frequency with the most power around it, and the fraction of all power which that is."""
    frequency, power = signal.periodogram(error, nfft=4 * len(error), detrend=False)
    total, reach = np.cumsum(power), np.maximum(_TONE * frequency, 1 / len(error))
    around = np.interp(frequency + reach, frequency, total) - np.interp(frequency - reach, frequency, total, left=0)
    k = around.argmax()
    near = abs(frequency - frequency[k]) <= reach[k]
    return frequency[near][power[near].argmax()], around[k] / max(total[-1], 1e-300)


def _by_timing(error: np.ndarray, signals: _Signals, noise: float) -> tuple[dict[str, float], float | None]:
    """The power of what no fit explained, by cause, and its frequency if it is a tone."""
    masks = {name: mask for name, mask in signals.phases().items() if mask.mean() > 0.05}
    levels = {name: max(np.mean(error[mask] ** 2) - noise, 0.0) for name, mask in masks.items()}
    steady = _UNEVEN * min(levels.values())
    frequency, fraction = _peak(error)
    tone = frequency if fraction > 0.5 and frequency * len(error) > 8 else None
    powers: Counter[str] = Counter()
    for name, level in levels.items():
        powers["disturbance"] += masks[name].mean() * min(level, steady)
        cause = "ringing" if tone else "ripple" if name == "moving" else "friction"
        powers[cause] += masks[name].mean() * max(level - steady, 0.0)
    return powers, tone
