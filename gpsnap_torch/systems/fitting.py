"""A sampled model of a motion system from its measured frequency response. docs/models.md gives the rules in words."""

import math
from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import partial
from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor

from gpsnap_torch.systems.convert import from_zeros_poles
from gpsnap_torch.systems.loop import Loop
from gpsnap_torch.systems.measured import Measured, measure
from gpsnap_torch.systems.rigid_body import dynamic_stiffness, in_words, is_negative, rigid_body
from gpsnap_torch.systems.state_space import StateSpace, checked_sample_time, side_by_side
from gpsnap_torch.systems.support import FitError, as_good, followed
from gpsnap_torch.systems.vector_fitting import Rational, loss, rationals
from gpsnap_torch.tensors import ArrayLike

_PATIENCE = 3  # orders that may bring nothing before the search ends
_DECISIVE = 50.0  # a difference in the information criterion
_FINEST = 1e-4  # no measurement is trusted beyond this relative error
_FURTHEST_START = 6.0  # times the loop's crossover frequency
_MATTERS = 15.0  # times the crossover frequency; a miss beyond that only ends the band
_LOWER = "measure from a lower frequency, or give `mass` instead."
_MASS_LINE = 1.5  # the factor within which the mass must hold from low frequencies up to the first measured one


@dataclass(frozen=True, eq=False)
class ResponseFit:
    """A model, and what a user needs in order to judge it.

    Attributes:
        hertz: the measured frequencies, `(points,)`.
        measured, fitted: complex, `(points, outputs, inputs)`.
        band: the lowest and highest frequency at which the data stand above their noise and the model follows them.
        misfit: the median relative difference within the band.
        mass: `(inputs, outputs)`, as the loop meets it below its crossover.
    """

    hertz: np.ndarray
    measured: np.ndarray
    fitted: np.ndarray
    band: np.ndarray
    misfit: float
    mass: np.ndarray


class _Candidate(NamedTuple):
    criterion: float
    integrators: int
    rigid: StateSpace
    flexible: Rational
    values: np.ndarray

    def model(self, step: float) -> StateSpace:
        return side_by_side([self.rigid] * self.values.shape[2]).series(self.flexible.system(step))

    def guesses(self, below: float) -> bool:
        """Whether it has poles under `below` rad/sample, other than one per input for viscous friction."""
        poles = self.flexible.poles
        slow = poles[abs(np.log(poles + 1e-300)) < below]
        return bool(slow.imag.any()) or len(slow) > (self.integrators == 1) * self.values.shape[2]


def fit_frequency_response(
    frequencies: ArrayLike, response: Any, sample_time: float, controller: StateSpace | None = None
) -> StateSpace:
    """G(z) = R(z) H(z), with R two, one or no integrators and H stable, weighing each point by its noise.

    The response is taken to include the hold and any delay, as one measured on the servo does. A fit that misses the
    data, or has a mass below the measured band that the data do not show, raises `InputError`.

    Args:
        frequencies: `(points,)`, Hz. Points at 0 Hz or above the Nyquist frequency are left out.
        response: complex, `(points,)` or `(points, outputs, inputs)`, position per force.
        controller: if given, only fits that it stabilises are considered.
    """
    step = checked_sample_time(sample_time)
    close = None if controller is None else partial(Loop, controller=controller.to("cpu").discretize(step, "tustin"))
    return fit_measured(measure(frequencies, response, step), step, close)[0]


def fit_measured(
    data: Measured, step: float, close: Callable[[StateSpace], Loop] | None = None
) -> tuple[StateSpace, ResponseFit]:
    """The best model that is sound below the data and, where `close` makes a loop of it, in that loop.

    Any that follows the data as well as the very best will do; those that invent nothing below the band come first.
    """
    candidates = sorted((fit for count in (2, 1, 0) for fit in _candidates(data, count, step)), key=lambda c: c[0])
    best = candidates[0]
    _check_direction(data, best, step)
    trusted, miss = followed(data, best.values, best.flexible.terms.size)
    band = data.hertz[trusted][[0, -1]]
    lowest = math.tau * band[0] * step
    equals = [fit for fit in candidates if as_good(data, fit.values, best.values, trusted)]
    causes = []
    for fit in sorted(equals, key=lambda fit: fit.guesses(lowest)):
        model = fit.model(step)
        try:
            loop = close and close(model)
            crossover = _crossover(loop, band[0]) if loop else min(10 * band[0], math.sqrt(band.prod()))
            if miss and miss.hertz < _MATTERS * crossover:
                raise miss.error
            mass = _supported_mass(model, band[0], crossover, fit.guesses(lowest))
            if loop:
                _check_loop(loop, mass, band[0], crossover)
        except FitError as cause:
            causes.append(cause)
            continue
        misfit = np.median((abs(fit.values - data.response) / data.size)[trusted].max((1, 2)))
        return model, ResponseFit(data.hertz, data.response, fit.values, band, float(misfit), mass.numpy())
    raise causes[0]


def _candidates(data: Measured, integrators: int, step: float) -> list[_Candidate]:
    """Models of rising order, scored by the Bayesian information criterion.

    Friction or a flexure takes an integrator away. Cancelling it with a fitted zero could leave a slow instability.
    """
    rigid = from_zeros_poles([0.0] * (integrators // 2), [1.0] * integrators, step**integrators, step)
    part = rigid.frequency_response(data.hertz).numpy()
    noise = np.hypot(data.noise, _FINEST) * data.size
    found: list[_Candidate] = []
    for flexible in rationals(np.exp(2j * np.pi * data.hertz * step), data.response / part, noise / abs(part)):
        values, count = flexible.values * part, 2 * noise.size
        parameters = flexible.terms.size + flexible.terms.shape[-1] + 2 - integrators
        misfit = loss((values - data.response) / noise).mean() + np.mean((_FINEST * data.size / noise) ** 2) / 100
        # The second factor keeps a few points from being fitted exactly, as in the corrected Akaike criterion.
        criterion = count * np.log(misfit) + parameters * np.log(count) * count / max(count - parameters - 1, 1)
        found.append(_Candidate(criterion, integrators, rigid, flexible, values))
        if np.argmin([fit.criterion for fit in found]) < len(found) - _PATIENCE:
            break
    return found


def _check_direction(data: Measured, best: _Candidate, step: float) -> None:
    """Data whose phase has the opposite sign are those of a machine that runs backwards in time."""
    mirror = min(_candidates(replace(data, response=data.response.conj()), best.integrators, step), key=lambda c: c[0])
    alike = as_good(data, best.values, mirror.values.conj(), np.ones(len(data.hertz), bool))
    if mirror.criterion < best.criterion - _DECISIVE and not alike:
        raise FitError(
            "the response's phase leads where a machine's lags, and fits far better reversed; change the sign of the "
            "phase or of the imaginary part, and check that it is motion per force."
        )


def _crossover(loop: Loop, start: float) -> float:
    """Where the gain of the weakest loop falls below 1, in Hz; for a spring that outdoes the controller, its mode."""
    step = loop.plant.sample_time or 1.0
    hertz = np.geomspace(1e-6, 0.49, 200) / step
    gain = loop.plant.frequency_response(hertz) @ loop.controller.frequency_response(hertz)
    strong = torch.linalg.eigvals(gain.nan_to_num(1e30, 1e30, 1e30)).abs().amin(-1).numpy() >= 1
    if strong[0]:
        return float(hertz[np.append(strong[:-1], False).argmin()])
    slowest = np.min(abs(np.log(loop.plant.poles().numpy() + 1e-300)), initial=math.pi) / (math.tau * step)
    if start > slowest / 2:
        raise FitError(
            f"from {start:.3g} Hz on, the response shows neither a mass that the controller can move nor a spring; "
            f"check its unit, {_LOWER}"
        )
    return float(slowest)


def _supported_mass(model: StateSpace, start: float, crossover: float, guesses: bool) -> Tensor:
    """The model's mass below `crossover`, provided that data from `start` upwards support it; both are in Hz."""
    mass = rigid_body(model, crossover / 3).mass
    if start > crossover and guesses:
        raise FitError(f"the response starts at {start:.3g} Hz, and its slope there shows a mode below that; {_LOWER}")
    if start > crossover / 5:  # most of the decade that gave the mass was not measured
        hertz = torch.from_numpy(np.geomspace(min(crossover, start) / 30, start, 12))
        real, squared = dynamic_stiffness(model, hertz).real, (math.tau * hertz[:, None, None]).square()
        apparent = (real[0] - real[1:]) / (squared[1:] - squared[0])
        if (torch.linalg.eigvals(torch.linalg.pinv(mass) @ apparent).log().abs() > math.log(_MASS_LINE)).any():
            raise FitError(
                f"the response shows a mass of {in_words(apparent[-1])} where it starts, at {start:.3g} Hz, but its "
                f"fit has {in_words(mass)} further down, so it starts too near a mode; {_LOWER}"
            )
    return mass


def _check_loop(loop: Loop, mass: Tensor, start: float, crossover: float) -> None:
    if is_negative(mass):
        raise FitError(
            f"the response has a negative mass, {in_words(mass)}; on a mass line the phase of position per force is "
            "−180°. Check its sign, and that the file or `unit` says so if it is a velocity or an acceleration."
        )
    if not loop.is_stable():
        raise FitError(
            f"the loop is unstable with the measured response, whose mass is {in_words(mass)}; check that mass, the "
            "response's unit, and the sign and gains of the controller."
        )
    if start > _FURTHEST_START * crossover:
        raise FitError(
            f"the response starts at {start:.3g} Hz, too far above the loop's crossover at {crossover:.3g} Hz to show "
            f"the mass there. If a mass of {in_words(mass)} is wrong, check the response's unit; otherwise {_LOWER}"
        )
