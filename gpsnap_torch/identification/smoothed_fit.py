"""The controller from a log that is slower than the servo, rounded, or of a measured current.

Such a log holds the control law only at the frequencies where the error is well above its noise. Both sides are
smoothed to that band, and C's poles are searched for while its gains and the terms on the setpoint are solved for.
"""

from typing import NamedTuple

import numpy as np
from scipy.optimize import least_squares
from scipy.signal import lfilter, welch

from gpsnap_torch.identification.feedback import LONGEST_SKEW, Feedback, differences
from gpsnap_torch.identification.setpoint_terms import KEEP, Window, fewest, term_signals
from gpsnap_torch.identification.signals import rms, solve
from gpsnap_torch.logs.channels.log import Array

_ORDERS = [(0, 0), (0, 1), (1, 1), (0, 2), (2, 2), (3, 3)]  # poles and zeros beside the integrator's
_ABOVE_NOISE = 100  # in power
_LEFT_OVER = 0.3  # of the force that the setpoint alone leaves unexplained
_NEGLIGIBLE = 0.01  # likewise
_DELAY_EVIDENCE = 2.0  # a filter looks much like a delay, and a wrong delay spoils the jerk gain


class _Fit(NamedTuple):
    cost: float
    size: float
    feedback: Feedback


def fit_smoothed(
    force: Array, errors: Array, inputs: list[int], setpoint: Array, known: np.ndarray, step: float, stride: float
) -> list[Feedback]:
    """The laws that explain the smoothed force, the most economical first.

    Args:
        force: `(samples,)`, less the feedforward.
        errors: `(samples, axes)`.
        inputs: the axes whose errors may drive this force.
        stride: samples for each row that was really logged.
    """
    reach = _reach(errors[:, inputs[0]], stride)
    window = Window.over(known, reach, step, margin=LONGEST_SKEW + 8)
    if len(window.rows) < 100:
        return []
    terms = window(np.column_stack([*term_signals(setpoint, step).values(), np.arange(len(force))]))
    changes = errors[:, inputs] - errors[0, inputs]  # the ramp among the terms stands in for the rest
    blind = rms(window(force) - terms @ solve(terms, window(force)))
    sums = window(errors[:, inputs].cumsum(0))

    def columns(bottom: Array, zeros: int) -> Array:
        filtered = lfilter([1], bottom, changes, axis=0)
        return window(np.column_stack([column for e in filtered.T for column in differences(e, zeros + 1)]))

    def fit(poles: int, zeros: int, delay: int) -> _Fit:
        target, optional = window(np.roll(force, -delay)), np.column_stack([sums, terms])
        angles, kept = np.array([0.8, -0.3, 0.1][:poles]), np.ones(optional.shape[1], bool)

        def residual(angles: Array) -> Array:
            table = np.column_stack([columns(_stable(angles), zeros), optional[:, kept]])
            return (target - table @ solve(table, target)) / rms(target)

        for _ in range(2):  # with every term, then with those that earn their place
            angles = least_squares(residual, angles, ftol=1e-3, max_nfev=15).x if poles else angles
            own = columns(_stable(angles), zeros)
            weights, size = fewest(np.column_stack([own, optional]), target, own.shape[1], _NEGLIGIBLE * blind)
            kept = weights[own.shape[1] :] != 0
        bottom, count = _stable(angles), own.shape[1]
        gains, integral = np.zeros((errors.shape[1], zeros + 1)), np.zeros(errors.shape[1])
        gains[inputs], integral[inputs] = weights[:count].reshape(len(inputs), -1), weights[count:][: len(inputs)]
        feedback = Feedback.from_gains(gains, None, bottom, delay, reach)
        if integral.any():
            tops = np.array([np.convolve(top, [1, -1]) for top in feedback.numerators])
            tops[:, : poles + 1] += integral[:, None] * bottom
            feedback = Feedback(tops, bottom, True, delay, reach)
        price = KEEP ** (0.5 * (poles + zeros) + kept.sum()) * (_DELAY_EVIDENCE if delay else 1)
        return _Fit((size + _NEGLIGIBLE * blind) * price, size, feedback)

    fits = [fit(*order, 0) for order in _ORDERS]
    pids = [np.column_stack([columns(np.array([1, -pole]), 1), sums, terms]) for pole in (0.0, 0.6, 0.8, 0.9, 0.96)]
    delays = np.arange(-LONGEST_SKEW, LONGEST_SKEW + 1)
    shifted = window(np.column_stack([np.roll(force, -delay) for delay in delays]))
    misfit = np.min([(shifted - table @ solve(table, shifted).T).std(0) for table in pids], axis=0)
    likeliest = delays[misfit.argsort()].tolist()
    fits += [fit(*order, delay) for delay in likeliest[:3] if delay for order in _ORDERS[1:3]]
    return [fit.feedback for fit in sorted(fits, key=lambda fit: fit.cost) if fit.size < _LEFT_OVER * blind]


def _stable(angles: Array) -> Array:
    """The polynomial whose reflection coefficients are −tanh(`angles`), which has its roots inside the unit circle."""
    bottom = np.ones(1)
    for reflection in -0.9999 * np.tanh(angles):
        bottom = np.append(bottom, 0) + reflection * np.append(bottom, 0)[::-1]
    return bottom


def _reach(error: Array, stride: float) -> int:
    """The window that passes the band in which `error` is well above its noise."""
    cycles, power = welch(error, nperseg=min(len(error), round(256 * stride)), window="blackmanharris")
    logged = cycles * stride
    noise = np.median(power[(logged > 0.3) & (logged <= 0.5)])
    edge = cycles[power > _ABOVE_NOISE * noise].max(initial=cycles[4])
    return round(min(max(0.6 / edge, 5 * stride), len(error) / 50))
