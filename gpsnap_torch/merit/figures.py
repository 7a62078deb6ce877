"""Figures of merit of one error trace. Signals are `(samples, axes)`, in SI."""

import numpy as np

_SHORTEST_REST = 5e-3  # seconds: a shorter plateau is a reversal, or a stair of a rounded setpoint
_ROUNDING = 1e-14  # of the largest position: a smaller step is no motion
_PROOF = 0.25  # of a rest: an error that enters the band later than this before its end may only be passing through


def rms(error: np.ndarray) -> np.ndarray:
    """`(axes,)`."""
    return np.sqrt(np.square(error).mean(0))


def moving_average(error: np.ndarray, width: int) -> np.ndarray:
    """The mean over each whole window of `width` samples, `(samples - width + 1, axes)`."""
    total = np.cumsum(np.insert(error, 0, 0.0, axis=0), 0)
    return (total[width:] - total[:-width]) / width


def moving_deviation(error: np.ndarray, width: int) -> np.ndarray:
    """The standard deviation about that mean, in the same windows."""
    centred = error - error.mean(0)
    return np.sqrt(np.maximum(moving_average(centred**2, width) - moving_average(centred, width) ** 2, 0.0))


def moves(setpoint: np.ndarray, sample_time: float) -> np.ndarray:
    """For each move of one axis `(samples,)`, the last sample before it and the first after it, `(moves, 2)`."""
    steps = np.flatnonzero(abs(np.diff(setpoint)) > _ROUNDING * abs(setpoint).max())
    if not len(steps):
        return np.zeros((0, 2), int)
    pauses = np.flatnonzero(np.diff(steps) > _shortest_rest(sample_time))
    return np.column_stack([steps[np.r_[0, pauses + 1]], steps[np.r_[pauses, -1]] + 1])


def rests(reference: np.ndarray, sample_time: float) -> list[list[slice]]:
    """For each axis, the samples from the end of each of its moves until any axis starts, or the trace ends."""
    by_axis = [moves(setpoint, sample_time) for setpoint in reference.T]
    starts = np.sort(np.concatenate([*(own[:, 0] for own in by_axis), [len(reference) - 1]]))
    spans = [zip(own[:, 1], starts[np.searchsorted(starts, own[:, 1])], strict=True) for own in by_axis]
    return [[slice(a, b + 1) for a, b in own if b - a >= _shortest_rest(sample_time)] for own in spans]


def run_in(tour: np.ndarray, sample_time: float) -> int:
    """The samples before any axis starts its second move. In them, the states that a tour began with fade."""
    return int(min((start for setpoint in tour.T for start in moves(setpoint, sample_time)[1:2, 0]), default=0))


def settling_time(error: np.ndarray, reference: np.ndarray, band: np.ndarray, sample_time: float) -> np.ndarray:
    """The longest time from the end of a move until |e| stays within `band` `(axes,)`, in seconds, `(axes,)`.

    It is infinite if some rest ends before the axis has settled, and NaN if the axis never rests after a move.
    """

    def samples_until_within(rest: np.ndarray, limit: float) -> float:
        outside = np.flatnonzero(abs(rest) > limit)
        count = outside[-1] + 1 if len(outside) else 0
        return count if count <= (1 - _PROOF) * len(rest) else np.inf

    return sample_time * np.array(
        [
            max((samples_until_within(error[span, k], band[k]) for span in own), default=np.nan)
            for k, own in enumerate(rests(reference, sample_time))
        ]
    )


def cumulative_spectrum(error: np.ndarray, sample_time: float) -> tuple[np.ndarray, np.ndarray]:
    """Frequencies in Hz `(bins,)`, and the RMS of all that lies at or below each `(bins, axes)`.

    By Parseval's theorem the last row is the RMS error. There is no taper, which would hide the first and last moves.
    """
    power = abs(np.fft.rfft(error, axis=0) / len(error)) ** 2
    power[1 : (len(error) + 1) // 2] *= 2
    return np.fft.rfftfreq(len(error), sample_time), np.sqrt(power.cumsum(0))


def _shortest_rest(sample_time: float) -> int:
    return max(round(_SHORTEST_REST / sample_time), 2)
