"""The feedback law in a log, by maximum likelihood.

The force obeys A(q) u = N(q) e + terms on the setpoint + a residual, which is linear in A and N. The residual is a
table in the drive, a disturbance or noise. So it is taken as autoregressive, with a variance that changes with time:
whitening removes what is smooth, and the weights remove steps. A log that is rounded or slower than the servo holds
the law only at low frequencies; both sides are then smoothed and thinned to that band.
"""

import math
from collections.abc import Callable, Iterator
from functools import cache
from itertools import accumulate, product
from typing import NamedTuple

import numpy as np
from numpy.polynomial import polynomial
from scipy.ndimage import maximum_filter1d

from gpsnap_torch.identification.feedback import LONGEST_SKEW, Feedback
from gpsnap_torch.identification.rounding import without_rounding
from gpsnap_torch.logs.channels.log import Array
from gpsnap_torch.logs.signals import rms, smooth, solve, trusted

_MOST_POLES = {True: 8, False: 3}  # by whether the band is whole
_EXACT, _CLEAR, _FAINT = 1e-6, {False: 0.2, True: 0.005}, {False: 0.5, True: 0.05}  # of `Fit.left`, likewise
_SAME, _AGREED = 0.01, 0.3  # how far two responses are apart
_DISCOUNT = 0.95  # of the log-likelihood ratio, for each parameter, since no model of the residual is exact
_ROWS = {True: 3000, False: 1500}
_WHITENING = 4  # lags
_LOCAL = 7  # rows over which the variance is taken as constant


class Signals(NamedTuple):
    """`inputs` `(samples, k)` may drive the `force`. The rest are `(samples,)`."""

    force: Array
    inputs: Array
    setpoint: Array
    feedforward: Array
    known: np.ndarray


class Order(NamedTuple):
    """Of a law: its `poles` and `zeros` beside the integrator's, and the samples by which the force lags."""

    poles: int
    zeros: int
    delay: int = 0
    integrates: bool = True


class Fit(NamedTuple):
    """`left` is the residual over that without any feedback."""

    cost: float
    left: float
    order: Order
    feedback: Feedback


def likely_laws(
    signals: Signals, choices: list[list[int]], stride: float, acceptable: Callable[[Feedback], bool], simple: bool
) -> Iterator[Feedback]:
    """The `acceptable` law of each band that shows one clearly, the widest first; then those that show faintly.

    Args:
        choices: the sets of inputs to try in turn, each with the axis's own error first.
        stride: samples for each row that was really logged.
        simple: whether to try only PIDs and the like, without a delay.
    """
    smoothed = cache(lambda: signals._replace(setpoint=without_rounding(signals.setpoint)))
    reaches = [0] * (stride < 1.1) + [round(4 * stride * 2**k) for k in range(6)]
    fits: list[Fit] = []

    def agrees(feedback: Feedback) -> bool:
        """With a wider band. Below the loop's crossover, the plant's inverse is hard to tell from a controller."""
        wider = [fit.feedback for fit in fits if fit.feedback.reach][-1:]
        return all(feedback.apart_from(law) < _AGREED for law in wider) and acceptable(feedback)

    for reach, inputs in product((reach for reach in reaches if reach < len(signals.known) / 50), choices):
        band = Band(smoothed() if reach else signals, inputs, reach, simple)
        if band.floor < _FAINT[not reach] and (fit := band.best(agrees)) and fit.left < _FAINT[not reach]:
            fits.append(fit)
            if fit.left < _CLEAR[not reach]:
                yield fit.feedback
    faint = [fit for fit in fits if fit.left >= _CLEAR[not fit.feedback.reach]]
    yield from (fit.feedback for fit in sorted(faint, key=lambda fit: (not fit.feedback.reach, fit.cost)))


class Band:
    """The regression on `signals` that are smoothed over `reach` samples, or with 0 taken sample by sample."""

    def __init__(self, signals: Signals, chosen: list[int], reach: int, simple: bool) -> None:
        self.reach, self.simple, self.most = reach, simple, 1 if simple else _MOST_POLES[not reach]
        self.spread = np.eye(signals.inputs.shape[1])[:, chosen]
        signals = signals._replace(inputs=signals.inputs[:, chosen])
        stride, margin = max(1, reach // 2), LONGEST_SKEW + self.most + 6
        part = _busiest(signals.inputs[:, 0], signals.known, _ROWS[not reach] * stride)
        force, inputs, setpoint, applied, known = (signal[part] for signal in signals)
        self.rows = rows = np.arange(0, len(known), stride)
        changing = maximum_filter1d(np.diff(inputs, axis=0, prepend=0).any(1), _LOCAL * stride)
        usable = trusted(known, reach, margin)[rows]
        self.used = np.flatnonzero(changing[rows] & np.all([np.roll(usable, k) for k in range(_WHITENING + 1)], 0))

        def table(signal: Array, count: int, early: int = 0) -> Array:
            return _differences(np.roll(smooth(signal, reach), -early), count)[rows]

        self.forces = _differences(smooth(force - applied, reach), self.most + 1)
        self.errors = [table(error, self.most + 3) for error in inputs.T]
        self.sums = smooth(inputs.cumsum(0), reach)[rows]
        self.planned = table(setpoint - setpoint[0], self.most + 7, 2)
        self.applied = table(applied, self.most + 5, 1) if applied.any() else np.zeros((len(rows), 0))
        direction = table(np.sign(np.gradient(setpoint)), 1)
        self.others = np.column_stack([np.ones(len(rows)), rows, direction])
        speed = maximum_filter1d(np.abs(self.planned[:, 1]), 4 * _WHITENING)[self.used]
        self.calm = 1 / (speed / (speed.max(initial=0) or 1) + 0.003)  # a table in the drive is silent at rest
        self.delta = np.vander(1 - np.exp(-1j * np.pi * (np.arange(64) + 0.5) / 64 / stride), self.most + 1, True)
        self.fit, self.blind = cache(self._fit), 1.0
        self.blind = self._fit(Order(self.most // 2, -1, 0, False)).left
        self.richest = self.fit(Order(0, 1))
        for order in (Order(1, 2), Order(self.most, self.most + 2)):
            if self.richest.left > _EXACT:
                self.richest = min(self.richest, self.fit(order), key=lambda fit: fit.left)
        self.floor = self.richest.left

    def best(self, acceptable: Callable[[Feedback], bool]) -> Fit | None:
        """The `acceptable` law of least cost, by branch and bound: none leaves less than the `floor`."""
        found: list[Fit] = []

        def improves(order: Order) -> bool:
            least = found[-1].cost if found else math.log(_FAINT[not self.reach]) / 2
            if min(order[:2]) < 0 or self._cost(order, self.floor) >= least or (fit := self.fit(order)).cost >= least:
                return False
            if order.integrates and fit.feedback.static_gain(int(self.spread[:, 0].argmax())) < 0:
                return improves(order._replace(integrates=False))
            if better := fit.feedback.is_stable() and acceptable(fit.feedback):
                found.append(fit)
            return better

        for order in sorted(self._orders(), key=lambda order: self._cost(order, _EXACT)):
            improves(order)
        while found:  # an integrator may be idle, and a pole may cancel a zero
            poles, zeros, delay, integrates = order = found[-1].order
            simpler = [Order(poles - 1, fewer, delay, integrates) for fewer in (zeros - 1, zeros)]
            if not any(map(improves, [order._replace(integrates=False), *simpler])):
                shorter = [
                    self.fit(Order(poles - 1, zeros - 1, delay, i)) for i in {integrates, True} if poles and zeros
                ]
                alike = [fit for fit in shorter if fit.feedback.apart_from(found[-1].feedback) < _SAME]
                if not alike:
                    return found[-1]
                found.append(alike[0]._replace(cost=found[-1].cost, left=found[-1].left))
        return None

    def _orders(self) -> list[Order]:
        shapes = [
            (poles, poles + more) for poles in range(self.most + 1) for more in range(3 if self.simple or poles else 5)
        ]
        if self.simple:
            return [Order(*shape) for shape in shapes]
        if self.reach:
            delays = range(-LONGEST_SKEW, LONGEST_SKEW + 1)
            likeliest = min(delays[::2], key=lambda delay: self.fit(Order(1, 1, delay)).left)
            late = [Order(*shape, likeliest + k) for shape in ((0, 1), (1, 1)) for k in (-1, 0, 1)]
            return [Order(*shape) for shape in shapes] + late
        # The richest law imitates any delay, so the start of its impulse response shows which.
        cycles = (np.arange(256) + 0.5) / 256
        response = self.spread[:, 0] @ self.richest.feedback.response(cycles) * (1 - np.exp(-2j * np.pi * cycles))
        taps = np.roll(np.abs(np.fft.ifft(response)), LONGEST_SKEW)
        delay = min(int(np.argmax(taps > max(3 * self.floor, 1e-4) * taps.max())) - LONGEST_SKEW, LONGEST_SKEW)
        return [Order(*shape, late) for shape in shapes for late in {0, delay}]

    def _cost(self, order: Order, left: float) -> float:
        """In a narrow band a filter looks much like a delay, and a wrong delay spoils the jerk gain, so it is dear."""
        parameters = order.poles + order.zeros + order.integrates + bool(order.delay) * (3 if self.reach else 0.5)
        return math.log(max(left, _EXACT)) * _DISCOUNT**parameters

    def _fit(self, order: Order) -> Fit:
        poles, zeros, delay, integrates = order
        forces = self.forces.take(self.rows + delay, 0, mode="clip")[:, : poles + 1]
        own = [*(error[:, : zeros + 1] for error in self.errors), *[self.sums] * integrates]
        planned = self.planned[:, : max(zeros, poles) + 5]
        table = np.column_stack([forces, *own, planned, self.applied[:, : poles + 3], self.others])
        count = len(self.errors)
        if len(self.used) < 4 * table.shape[1]:
            return Fit(np.inf, np.inf, order, Feedback(np.zeros((count, 1)), np.ones(1), False, delay, self.reach))
        theta, size = self._regress(table, poles + 1)
        bottom = theta[: poles + 1] @ _powers_of_delta(poles + 1)
        gains = -theta[poles + 1 :] / bottom[0]
        tops, integral = gains[: count * (zeros + 1)].reshape(count, -1), gains[count * (zeros + 1) :][:count]
        tops = np.column_stack([integral, tops]) if integrates else tops  # C = (integral / Δ + Σ gainₖ Δᵏ) / A
        numerators, left = self.spread @ tops @ _powers_of_delta(tops.shape[1]), size / self.blind
        feedback = Feedback(numerators, bottom / bottom[0], integrates, delay, self.reach)
        return Fit(self._cost(order, left), left, order, feedback)

    def _regress(self, table: Array, leading: int) -> tuple[Array, float]:
        """The weights θ that make `table` θ smallest, and the geometric mean of the whitened residual's local RMS.

        The `leading` weights are those of A. The likelihood fixes their scale: over the band, the mean of log|A| is 0.
        """
        lagged = np.stack([table.T.take(self.used - lag, 1) for lag in range(_WHITENING + 1)])  # as LAPACK lays it out
        white, weights, delta = lagged[0] - lagged[1], self.calm, self.delta[:, :leading]
        theta, size = np.eye(table.shape[1])[0], np.inf
        floor = 1e-11 * rms(table[:, 0]) + 1e-100
        while True:
            slope = (delta / (delta @ theta[:leading])[:, None]).real.mean(0)
            shares = np.pad(slope[1:] / slope[0], (0, table.shape[1] - leading))
            scaled = white * weights
            scaled[1:leading] -= np.outer(shares[: leading - 1], scaled[0])
            rest = -solve(scaled[1:].T, scaled[0])
            tried = np.append(1 - shares @ rest, rest)
            tried /= np.exp(np.log(np.abs(delta @ tried[:leading]) + 1e-300).mean())
            residuals = (tried @ lagged).T
            whitening = np.append(1, -solve(residuals[:, 1:] * weights[:, None], residuals[:, 0] * weights))
            local = np.sqrt(np.convolve((residuals @ whitening) ** 2, np.ones(_LOCAL) / _LOCAL, "same")) + floor
            local = np.maximum(local, np.quantile(local, 0.1))
            reached = float(np.exp(np.log(local).mean()))
            if not reached < 0.98 * size:
                return (tried, reached) if reached < size else (theta, size)
            theta, size, weights, white = tried, reached, 1 / local, np.tensordot(whitening, lagged, 1)


@cache
def _powers_of_delta(count: int) -> Array:
    """Row k holds the coefficients of Δᵏ = (1 − q)ᵏ, `(count, count)`."""
    rows = [np.pad(polynomial.polypow([1, -1], k), (0, count - 1 - k)) for k in range(count)]
    return np.reshape(rows, (count, count))


def _differences(signal: Array, count: int) -> Array:
    """`signal` `(samples,)` and its backward differences from rest, `(samples, count)`."""
    return np.column_stack([*accumulate(range(count - 1), lambda last, _: np.diff(last, prepend=0), initial=signal)])


def _busiest(error: Array, known: np.ndarray, length: int) -> slice:
    activity = np.cumsum(np.abs(np.diff(error, prepend=error[0])) * known)
    start = int(np.argmax(activity[length:] - activity[:-length])) if len(error) > length else 0
    return slice(start, start + length)
