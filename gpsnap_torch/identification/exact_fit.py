"""The controller from a log that holds every servo sample as the drive saw it.

The force then obeys A(q) Δu = N(q) e + (terms on the setpoint), which is linear in A and N. The noise of the encoder
excites it at every frequency, and no function of the setpoint can imitate that. What the terms miss, such as a table
in the drive, is smooth and vanishes at rest, so the residual is whitened and weighted by its local size.
"""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
from scipy.ndimage import maximum_filter1d, uniform_filter1d
from scipy.signal import lfilter

from gpsnap_torch.identification.feedback import LONGEST_SKEW, Feedback, differences, powers_of_delta
from gpsnap_torch.identification.signals import clear_of, rms, solve
from gpsnap_torch.logs.channels.log import Array

_ORDERS = [(0, 0), (0, 1), *((poles, zeros) for zeros in range(1, 9) for poles in range(9) if 0 <= zeros - poles <= 2)]
_ORDERS = sorted(set(_ORDERS), key=lambda order: (sum(order), order))  # poles and zeros beside the integrator's
_LEFT_OVER = 0.02  # of what the force's own past and the setpoint cannot predict
_ROUNDING = 2e-6  # likewise
_AS_GOOD = 1.5
_WHITENING = 4
_WINDOW = 9


class _Fit(NamedTuple):
    size: float  # the geometric mean of the residual's local RMS
    feedback: Feedback


@dataclass(frozen=True, eq=False)
class _Problem:
    force: Array
    errors: Array
    inputs: list[int]
    setpoint: Array
    feedforward: Array
    known: np.ndarray

    def fit(self, poles: int, zeros: int, delay: int, integrates: bool = True, rounds: int = 10) -> _Fit:
        change = np.diff(np.roll(self.force, -delay), prepend=0)
        columns = differences(np.roll(change, 1), poles)
        for axis in self.inputs:
            columns += differences(self.errors[:, axis], zeros + 2)[1 - integrates :]
        used = len(columns)
        columns += [np.ones(len(change)), *differences(np.roll(self.setpoint, -2), max(zeros + 5, 8))[1:]]
        if self.feedforward.any():
            columns += differences(np.roll(self.feedforward, -1), poles + 5)[1:]
        lags = zeros + 2 + _WHITENING
        rows = np.roll(clear_of(~self.known, (lags + abs(delay)) // 2 + 2), lags // 2 - delay // 2)
        rows[:32] = rows[-32:] = False
        rows &= uniform_filter1d(1.0 * (np.diff(self.errors, axis=0, prepend=0) != 0).any(1), _WINDOW) > 0.01
        table = np.column_stack([*columns, change])
        if rows.sum() < 10 * table.shape[1]:
            return _Fit(np.inf, Feedback(np.zeros((1, 1)), np.ones(1), False, delay, 0))

        speed = maximum_filter1d(np.abs(np.diff(self.setpoint, prepend=self.setpoint[0])), 2 * lags)[rows]
        white, weights = lfilter([1, -1], 1, table, axis=0), 1 / (speed / (speed.max() or 1) + 0.003)
        floor, size = 1e-9 * rms(change[rows]) + 1e-300, np.inf
        for _ in range(rounds):
            scaled = white[rows] * weights[:, None]
            theta = np.append(-solve(scaled[:, :-1], scaled[:, -1]), 1)
            residual = table @ theta
            past = np.column_stack([np.roll(residual, lag)[rows] for lag in range(1, _WHITENING + 1)])
            whitening = np.append(1, -solve(past * weights[:, None], residual[rows] * weights))
            white = lfilter(whitening, 1, table, axis=0)
            local = np.sqrt(np.convolve((white @ theta)[rows] ** 2, np.ones(_WINDOW) / _WINDOW, "same")) + floor
            weights = 1 / np.maximum(local, np.quantile(local, 0.1))
            before, size = size, float(np.exp(np.log(local).mean()))
            if size > 0.8 * before:
                break

        gains = np.zeros((self.errors.shape[1], zeros + 1 + integrates))
        gains[self.inputs] = -theta[poles:used].reshape(len(self.inputs), gains.shape[1])
        bottom = np.append(1, theta[:poles] @ powers_of_delta(poles))
        feedback = Feedback.from_gains(
            gains[:, int(integrates) :], gains[:, 0] if integrates else None, bottom, delay, 0
        )
        return _Fit(size, feedback)


def fit_exactly(
    force: Array, errors: Array, inputs: list[int], setpoint: Array, feedforward: Array, known: np.ndarray
) -> Feedback | None:
    """The simplest C that explains the force sample by sample, or None if there is none.

    Args:
        force, setpoint, feedforward, known: `(samples,)`, of one axis.
        errors: `(samples, axes)`.
        inputs: the axes whose errors may drive this force.
    """
    problem = _Problem(force, errors, inputs, setpoint, feedforward, known)
    blind = _Problem(force, errors, [], setpoint, feedforward, known).fit(4, 0, 0, rounds=2).size
    for order in _ORDERS[:4]:  # the usual case, without the search
        if (fit := problem.fit(*order, 0)).size < _ROUNDING * blind < np.inf:
            return _simplest(problem, fit, *order)
    # A rich model also fits with less than the true delay, but never with more.
    scan = {delay: problem.fit(3, 5, delay, rounds=2).size for delay in range(-LONGEST_SKEW, LONGEST_SKEW + 1, 2)}
    good = max(3 * min(scan.values()), 1e-4 * blind)
    if not min(scan.values()) < 10 * _LEFT_OVER * blind < np.inf:
        return None
    latest = max(delay for delay, size in scan.items() if size <= good)
    delays = sorted({latest - 1, latest, latest + 1}, key=abs)
    best = min(problem.fit(*_ORDERS[-1], latest - 1).size, *scan.values())
    fits = []
    for poles, zeros in _ORDERS:
        for delay in delays:
            fits.append((problem.fit(poles, zeros, delay), poles, zeros))
            if fits[-1][0].size <= max(_AS_GOOD * best, best**0.75 * blind**0.25):
                break
        else:
            continue
        break
    best = min(fit.size for fit, _, _ in fits)
    fit, poles, zeros = next(entry for entry in fits if entry[0].size <= _AS_GOOD * best)
    if fit.size > _LEFT_OVER * blind or (np.abs(np.roots(fit.feedback.denominator)) >= 1).any():
        return None
    return _simplest(problem, fit, poles, zeros)


def _simplest(problem: _Problem, fit: _Fit, poles: int, zeros: int) -> Feedback:
    """Without the integrator, unless it is needed."""
    without = problem.fit(poles, zeros, fit.feedback.delay, integrates=False)
    return (without if without.size <= 1.02 * fit.size else fit).feedback
