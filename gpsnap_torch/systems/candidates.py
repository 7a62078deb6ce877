"""Models of a measured response with every rigid part and order, ranked by the Bayesian information criterion."""

from dataclasses import replace
from typing import NamedTuple

import numpy as np

from gpsnap_torch.systems.convert import from_zeros_poles
from gpsnap_torch.systems.measured import Measured
from gpsnap_torch.systems.state_space import StateSpace, side_by_side
from gpsnap_torch.systems.support import FitError, as_good, deviation
from gpsnap_torch.systems.vector_fitting import Rational, loss, rationals

_PATIENCE = 3  # orders that may bring nothing before the search ends
_DECISIVE = 50.0  # a difference in the criterion


class Candidate(NamedTuple):
    """`rigid`, which has the `integrators`, in every input of `flexible`; `values` is its response at the data."""

    criterion: float
    integrators: int
    rigid: StateSpace
    flexible: Rational
    values: np.ndarray

    def model(self, step: float) -> StateSpace:
        return side_by_side([self.rigid] * self.values.shape[2]).series(self.flexible.system(step))

    def slow_poles(self, below: float) -> np.ndarray:
        """Those of the flexible part under `below` rad/sample."""
        return self.flexible.poles[abs(np.log(self.flexible.poles + 1e-300)) < below]

    def doubt(self, below: float) -> int:
        """How much it invents under `below` rad/sample: nothing, friction, other poles, or even a spring."""
        return 2 + (self.integrators == 0) if self.guesses(below) else int(len(self.slow_poles(below)) > 0)

    def guesses(self, below: float) -> bool:
        """Whether it has slow poles other than one per input for viscous friction."""
        slow = self.slow_poles(below)
        return bool(slow.imag.any()) or len(slow) > (self.integrators == 1) * self.values.shape[2]


def ranked(data: Measured, step: float) -> tuple[Measured, list[Candidate]]:
    """The data with the noise that they were weighed by, and the candidates, best first.

    On a coarse grid a mode looks like scatter. Where the best fit shows that it was not, all are fitted once more.
    Friction or a flexure takes an integrator away; cancelling it with a fitted zero could leave a slow instability.
    """

    def search(data: Measured) -> list[Candidate]:
        return sorted((fit for count in (2, 1, 0) for fit in _orders(data, count, step)), key=lambda fit: fit.criterion)

    found = search(data)
    left = 1.5 * deviation(data, found[0].values, found[0].flexible.terms.size)
    if (data.noise > 2 * left + 0.02).any():
        data = replace(data, noise=left.clip(data.noise / 10, data.noise))
        found = search(data)
    return data, found


def check_direction(data: Measured, best: Candidate, step: float) -> None:
    """Data whose phase has the opposite sign are those of a machine that runs backwards in time."""
    mirrors = _orders(replace(data, response=data.response.conj()), best.integrators, step)
    mirror = min(mirrors, key=lambda fit: fit.criterion)
    alike = as_good(data, best.values, mirror.values.conj(), np.ones(len(data.hertz), bool))
    if mirror.criterion < best.criterion - _DECISIVE and not alike:
        raise FitError(
            "the response's phase leads where a machine's lags, and fits far better reversed; change the sign of the "
            "phase or of the imaginary part, and check that it is motion per force."
        )


def _orders(data: Measured, integrators: int, step: float) -> list[Candidate]:
    rigid = from_zeros_poles([0.0] * (integrators // 2), [1.0] * integrators, step**integrators, step)
    part = rigid.frequency_response(data.hertz).numpy()
    noise = np.hypot(data.noise, data.least) * data.size
    exact = np.mean((data.least * data.size / noise) ** 2) / 100  # a smaller misfit is no better
    found: list[Candidate] = []
    z = np.exp(2j * np.pi * data.hertz * step)
    for flexible in rationals(z, data.response / part, noise / abs(part), odd=integrators == 1):
        values, count = flexible.values * part, 2 * noise.size
        parameters = flexible.terms.size + flexible.terms.shape[-1] + 2 - integrators
        misfit = loss((values - data.response) / noise).mean() + exact
        # The last factor keeps a few points from being fitted exactly, as in the corrected Akaike criterion.
        criterion = count * np.log(misfit) + parameters * np.log(count) * count / max(count - parameters - 1, 1)
        found.append(Candidate(criterion, integrators, rigid, flexible, values))
        if np.argmin([fit.criterion for fit in found]) < len(found) - _PATIENCE:
            break
    return found
