"""What limits the tracking error that is left. docs/results.md gives the method.

The error's power is shared out in three steps. Sensor noise is the level of the upper half of the spectrum. A cause
that follows the reference gets what a fit to its signature explains, if that is far beyond chance. What remains is told
apart by how the axis behaves at rest, and by when the error occurs.
"""

from collections import defaultdict
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
from scipy import ndimage, optimize, signal

from gpsnap_torch.merit.gauge import Trace
from gpsnap_torch.merit.signatures import TERMS, Signatures

_TRACES, _SAMPLES = 4, 16_000  # the worst traces are looked at, or the worst stretch of a long one
_SHUFFLES = 8
_CONVINCING = 0.7  # of the power that chance would leave
_PER_SIGNAL = 0.15  # a signature must leave this much less error, as a logarithm, for each further signal in it
_DAMPING = (0.005, 0.35)  # the ratios at which a mode counts as ringing
_NEAR = 1.2  # a mode needs a tenth of the error's power within this factor of its frequency
_UNEVEN = 4.0  # a steady disturbance's power differs by less than this between the parts of a trace
_TONE = 0.06  # a tone has half its power within this fraction of its frequency


@dataclass(frozen=True)
class Limit:
    """The largest part of one axis's error.

    Attributes:
        cause: "noise", "ringing", "friction", "ripple" (a force that varies with position), "disturbance" (it does not
            repeat), "gains" (they are not yet the best), a term that the basis lacks, such as "jerk", or "unclear".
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
    powers: dict[str, float] = defaultdict(float)
    hertz: dict[str, float] = {}
    worst = sorted(traces, key=lambda trace: -np.square(trace[0][:, axis]).mean())
    for error, reference in worst[: np.clip(_SAMPLES // len(worst[0][0]), 1, _TRACES)]:
        span = _worst_stretch(error[:, axis], reference)
        if size := np.sqrt(np.square(error[span, axis]).mean()):
            signatures = Signatures(reference[span], axis, impulse, step)
            noise = _noise(error[span, axis], reference[span, axis]) / size**2
            for part in _share_out(error[span, axis] / size, noise, signatures, terms):
                powers[part.cause] += part.share * size**2
                hertz = ({part.cause: part.frequency / step} if part.frequency else {}) | hertz
    if not powers:
        return Limit("unclear", 0.0)
    cause = max(powers, key=powers.__getitem__)
    return Limit(cause, float(powers[cause] / sum(powers.values())), hertz.get(cause))


def _worst_stretch(error: np.ndarray, reference: np.ndarray) -> slice:
    """It starts at rest, if the trace has rests."""
    starts = np.r_[0, np.flatnonzero(~np.diff(reference, axis=0)[: max(len(error) - _SAMPLES, 0)].any(1))]
    total = np.cumsum(error**2)
    start = starts[(total[np.minimum(starts + _SAMPLES, len(error)) - 1] - total[starts]).argmax()]
    return slice(start, start + _SAMPLES)


def _noise(error: np.ndarray, setpoint: np.ndarray) -> float:
    """The power of white noise, or of hunting between two counts."""
    spectrum = signal.periodogram(error, window="hann")[1]
    gaps = np.diff(np.unique(setpoint - error))
    count = gaps[gaps > 1e-4 * abs(error).max()].min(initial=np.inf)
    counted = np.isfinite(count) and np.abs(gaps / count - np.round(gaps / count)).max() < 0.1
    white = np.median(spectrum[len(spectrum) // 2 :]) / np.log(2) / 2
    return min(max(white, count**2 / 6 if counted else 0.0), np.mean(error**2))


def _share_out(error: np.ndarray, noise: float, signatures: Signatures, terms: Sequence[str]) -> list[Limit]:
    """The parts of an error of power 1, with frequencies in cycles per sample."""
    if noise >= 0.5:
        return [Limit("noise", noise), Limit("unclear", max(1 - noise, 0.0))]
    gains = {name: signatures.term(name) for name in TERMS}
    learned = _span([np.zeros((len(error), 1)), *(gains.pop(name) for name in TERMS if name in terms)])
    gains.pop("offset", None)  # in one direction it cannot be told from friction, and in both it is ripple
    left = _leaves(error, learned)
    parts = [Limit("noise", noise)]
    if _beyond_chance(error, learned, noise) > _CONVINCING:
        parts, error = [*parts, Limit("gains", 1 - np.mean(left**2))], left

    # A mode's error comes mixed with that of any derivative which the basis lacks.
    linear = {name: gains[name] for name in ("jerk", "snap") if name in gains} | {"ringing": signatures.flexing()}
    frequency, damping = _strongest_mode(error, signatures, _span([learned, *linear.values()]), noise)
    mode = signatures.ringing(frequency, damping, reaction=not signatures.touring)
    linear["ringing"] = np.hstack([linear["ringing"], mode])
    options = {name: [signals] for name, signals in gains.items()} | {"linear": list(linear.values())}
    options |= {"friction": [signatures.friction()], "ripple": [signatures.ripple()]}
    spans = {name: _span([learned, *signals]) for name, signals in options.items()}
    beyond = {name: _beyond_chance(error, span, noise) for name, span in spans.items()}
    signals = {name: np.hstack(options[name]).shape[1] / signatures.term("jerk").shape[1] for name in options}
    cause = min(options, key=lambda name: np.log(max(1 - beyond[name], 0.01)) + _PER_SIGNAL * signals[name])
    stuck = _sticks(error, signatures)
    if beyond[cause] > _CONVINCING and not (stuck and cause in ("linear", "ripple")):
        left = _leaves(error, spans[cause])
        if cause == "linear":  # the part that the others can least do without
            others = {name: _span([learned, *(linear[k] for k in linear if k != name)]) for name in linear}
            cause = max(linear, key=lambda name: np.square(_leaves(error, others[name])).sum())
        parts.append(Limit(cause, np.mean(error**2 - left**2), frequency if cause == "ringing" else None))
        error = left
    rest = max(np.mean(error**2) - noise, 0.0)
    return [*parts, *([Limit("friction", rest)] if stuck else _by_timing(error, noise, signatures))]


def _span(signals: Sequence[np.ndarray]) -> np.ndarray:
    """An orthonormal basis of the columns."""
    columns = np.hstack(signals)
    unit = columns / np.maximum(np.linalg.norm(columns, axis=0), 1e-300)
    values, vectors = np.linalg.eigh(unit.T @ unit)
    return unit @ (vectors[:, values > 1e-10] / np.sqrt(values[values > 1e-10]))


def _leaves(signals: np.ndarray, span: np.ndarray) -> np.ndarray:
    return signals - span @ (span.T @ signals)


def _beyond_chance(error: np.ndarray, span: np.ndarray, noise: float) -> float:
    """1 − what `span` leaves of the error, over what it leaves of errors with that spectrum and random phases."""
    spectrum = np.fft.rfft(error)[:, None]
    turns = np.exp(2j * np.pi * np.random.default_rng(0).random((len(spectrum), _SHUFFLES)))
    shuffled = np.fft.irfft(spectrum * np.where(np.arange(len(spectrum))[:, None], turns, 1), len(error), 0)
    left, chance = (np.square(_leaves(signals, span)).mean() - noise for signals in (error, shuffled))
    return 1 - max(left, 0.0) / max(chance, 1e-9)


def _strongest_mode(error: np.ndarray, signatures: Signatures, known: np.ndarray, noise: float) -> tuple[float, float]:
    """The frequency and damping ratio of the mode that explains most beside the `known`, where the error has power."""
    left, total = _leaves(error, known), np.cumsum(abs(np.fft.rfft(error)) ** 2)

    def unexplained(logs: np.ndarray) -> float:
        return -np.square(left @ _span([_leaves(signatures.ringing(*np.exp(logs)), known)])).sum()

    starts = np.array([_peak(left, noise, tilt)[0] for tilt in (0, 1, 2)])
    if not signatures.touring:  # the spectrum of one move has the gaps of its snap, which shift the peaks
        starts = np.r_[starts, np.geomspace(3 / len(error), 0.4, 60)]
    starts = starts.clip(min(3 / len(error), 0.4), 0.4)
    below, above = (np.interp(starts * side, np.fft.rfftfreq(len(error)), total) for side in (1 / _NEAR, _NEAR))
    audible = starts[above - below >= min(0.1 * total[-1], (above - below).max())]
    start = min((np.log([frequency, 0.05]) for frequency in audible), key=unexplained)
    bounds = np.log([np.exp(start[0]) * np.array([1 / _NEAR, _NEAR]), _DAMPING])
    options = {"initial_simplex": start + np.array([[0, 0], [0.02, 0], [0, 0.7]]), "maxfev": 30}
    best = optimize.minimize(unexplained, start, method="Nelder-Mead", bounds=bounds, options=options)
    return np.exp(best.x[0]), np.exp(best.x[1])


def _peak(error: np.ndarray, noise: float, tilt: int = 0) -> tuple[float, float]:
    """The frequency with the most power around it, weighted by frequency ** `tilt`, and that power's share."""
    frequency, power = signal.periodogram(error, nfft=4 * len(error), detrend=False)
    power = np.where(ndimage.uniform_filter1d(power, 13) > 8 * noise, power, 0.0) * frequency**tilt
    total, reach = np.cumsum(power), np.maximum(_TONE * frequency, 1 / len(error))
    around = np.interp(frequency + reach, frequency, total) - np.interp(frequency - reach, frequency, total, left=0)
    near = abs(frequency - frequency[around.argmax()]) <= reach[around.argmax()]
    return frequency[near][power[near].argmax()], around.max() / max(total[-1], 1e-300)


def _sticks(error: np.ndarray, signatures: Signatures) -> bool:
    """Whether the axis stands off its target in a third of its rests, although its integrator should bring it there."""
    pushed, verdicts = np.cumsum(signatures.impulse), []
    for rest in signatures.rests:
        late, length = error[(2 * rest.start + rest.stop) // 3 : rest.stop], rest.stop - rest.start
        if abs(pushed[length - 1]) < 0.7 * abs(pushed[:length]).max():
            drift = abs(np.diff([half.mean() for half in np.array_split(late, 2)])[0])
            verdicts.append(abs(late.mean()) > max(8 * drift, 4 * late.std(), 0.25 * np.sqrt(np.mean(error**2))))
    return bool(verdicts) and np.mean(verdicts) >= 1 / 3


def _by_timing(error: np.ndarray, noise: float, signatures: Signatures) -> list[Limit]:
    """The parts of what no fit explained. A disturbance goes on while the axis rests."""
    frequency, share = _peak(error, noise)
    tone = frequency if share > 0.5 and frequency * len(error) > 6 else None
    masks = {name: mask for name, mask in signatures.phases().items() if mask.mean() > 0.02}
    levels = {name: max(np.mean(error[mask] ** 2) - noise, 0.0) for name, mask in masks.items()}
    late = [error[(rest.start + rest.stop) // 2 : rest.stop] for rest in signatures.rests]
    motion = max(np.median([part.var() for part in late]) - noise, 0.0) if late else np.inf
    steady = _UNEVEN * min(*levels.values(), _UNEVEN * motion)
    telling = signatures.touring and signatures.alone
    causes = {"moving": "ripple", "turning": "friction", "resting": "friction"} if telling else {}
    parts = []
    for name, level in levels.items():
        parts.append(Limit("disturbance" if late or tone else "unclear", masks[name].mean() * min(level, steady), tone))
        cause = "ringing" if tone else causes.get(name, "unclear")
        parts.append(Limit(cause, masks[name].mean() * max(level - steady, 0.0), tone))
    return parts
