"""One axis's feedback law, as a log shows it."""

from dataclasses import dataclass, replace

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
        tops, integrates = self.numerators, self.integrates or bool(integral)
        if integrates and not self.integrates:
            tops = np.array([np.convolve(top, [1, -1]) for top in tops])
        change = np.zeros_like(tops)
        change[axis, : 1 + integrates] = (integral + proportional, -proportional) if integrates else proportional
        return replace(self, numerators=tops + change, integrates=integrates)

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
