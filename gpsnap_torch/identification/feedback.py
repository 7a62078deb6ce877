"""One axis's feedback law, as a log shows it."""

from dataclasses import dataclass, replace
from functools import cache

import numpy as np
from numpy.polynomial import polynomial
from scipy.signal import lfilter

from gpsnap_torch.logs.channels.log import Array
from gpsnap_torch.logs.signals import HALF_POWER, rms

LONGEST_SKEW = 8  # samples between two channels


@dataclass(frozen=True, eq=False)
class Feedback:
    """C = N(q) / (A(q) (1 − q)) with an integrator, else N(q) / A(q), where q delays by one sample.

    Attributes:
        numerators: N for each of `Run.inputs`, `(inputs, terms)`, in ascending powers of q.
        denominator: A, likewise.
        delay: samples by which the force channel lags C e.
        reach: of the window that smoothed the signals for the fit, in samples; 0 if it holds sample by sample.
    """

    numerators: Array
    denominator: Array
    integrates: bool
    delay: int
    reach: int

    @classmethod
    def from_gains(cls, gains: Array, integral: Array | None, denominator: Array, delay: int, reach: int) -> "Feedback":
        """C = (integral / Δ + Σ gains[:, k] Δᵏ) / A with Δ = 1 − q; `gains` is `(axes, k)`, `integral` `(axes,)`."""
        in_delta = gains if integral is None else np.column_stack([integral, gains])
        return cls(in_delta @ powers_of_delta(in_delta.shape[1]), denominator, integral is not None, delay, reach)

    @property
    def band(self) -> float:
        """Up to where the fit knows C, in cycles per sample."""
        return HALF_POWER / self.reach if self.reach else 0.4

    def is_stable(self) -> bool:
        return bool((np.abs(np.roots(self.denominator)) < 1).all())

    def static_gain(self, axis: int) -> float:
        """The integral gain per sample for the error of `axis`; without an integrator, the proportional gain."""
        return float(self.numerators[axis].sum() / self.denominator.sum())

    def force(self, errors: Array) -> Array:
        """C e `(samples,)` from rest, for the inputs `errors` `(samples, inputs)`."""
        total = np.sum([lfilter(top, self.denominator, e) for top, e in zip(self.numerators, errors.T, strict=True)], 0)
        return total.cumsum() if self.integrates else total

    def corrected(self, axis: int, integral: float, proportional: float) -> "Feedback":
        """With (integral / Δ + proportional) / A added for the error of `axis`."""
        if not (integral or self.integrates):
            change = np.zeros_like(self.numerators)
            change[axis, 0] = proportional
            return replace(self, numerators=self.numerators + change)
        tops = self.numerators if self.integrates else np.array([np.convolve(top, [1, -1]) for top in self.numerators])
        change = np.zeros_like(tops)
        change[axis, :2] = integral + proportional, -proportional
        return replace(self, numerators=tops + change, integrates=True)

    def apart_from(self, other: "Feedback") -> float:
        """The RMS relative difference of the two responses, delays included, over the top two decades of `band`."""
        cycles = np.geomspace(self.band / 100, self.band, 20)
        mine, theirs = (law.response(cycles) * np.exp(-2j * np.pi * cycles * law.delay) for law in (self, other))
        return rms(np.linalg.norm(mine - theirs, axis=0) / np.linalg.norm(theirs, axis=0))

    def response(self, cycles: Array) -> np.ndarray:
        """C `(axes, frequencies)` at frequencies in cycles per sample."""
        q = np.exp(-2j * np.pi * cycles)
        return (
            polynomial.polyval(q, self.numerators.T)
            / polynomial.polyval(q, self.denominator)
            / (1 - q) ** self.integrates
        )


@cache
def powers_of_delta(count: int) -> Array:
    """Row k holds the coefficients of (1 − q)ᵏ, `(count, count)`."""
    rows = [np.pad(polynomial.polypow([1, -1], k), (0, count - 1 - k)) for k in range(count)]
    return np.reshape(rows, (count, count))


def differences(signal: Array, count: int) -> Array:
    """`signal` `(samples,)` and its backward differences from rest, `(samples, count)`."""
    found = [signal]
    while len(found) < count:
        found.append(np.diff(found[-1], prepend=0))
    return np.column_stack(found)
