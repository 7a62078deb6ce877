"""A sampled model of a motion system from its measured frequency response. docs/models.md gives the rules in words."""

import math
from collections.abc import Callable
from dataclasses import dataclass
from functools import partial
from typing import Any

import numpy as np
import torch
from torch import Tensor

from gpsnap_torch.systems.candidates import check_direction, ranked
from gpsnap_torch.systems.loop import Loop
from gpsnap_torch.systems.measured import Measured, measure
from gpsnap_torch.systems.rigid_body import dynamic_stiffness, in_words, is_negative, rigid_body
from gpsnap_torch.systems.state_space import StateSpace, checked_sample_time
from gpsnap_torch.systems.support import FitError, as_good, followed
from gpsnap_torch.tensors import ArrayLike

_FURTHEST_START, _EARLIEST_END = 6.0, 0.5  # times the loop's crossover frequency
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

    Any that follows the data as well as the very best will do; those that invent least below the band come first.
    """
    data, candidates = ranked(data, step)
    best = candidates[0]
    check_direction(data, best, step)
    trusted, miss = followed(data, best.values, best.flexible.terms.size)
    band = data.hertz[trusted][[0, -1]]
    lowest = math.tau * band[0] * step
    equals = [fit for fit in candidates if as_good(data, fit.values, best.values, trusted)]
    causes = []
    for fit in sorted(equals, key=lambda fit: fit.doubt(lowest)):
        model = fit.model(step)
        try:
            loop = close and close(model)
            crossover = _crossover(loop, band[0]) if loop else min(10 * band[0], math.sqrt(band.prod()))
            if miss and miss.hertz < _MATTERS * crossover:
                raise miss.error
            mass = _supported_mass(model, band[0], crossover, fit.guesses(lowest))
            if loop:
                _check_loop(loop, mass, band, crossover)
        except FitError as cause:
            causes.append(cause)
            continue
        misfit = np.median((abs(fit.values - data.response) / data.size)[trusted].max((1, 2)))
        return model, ResponseFit(data.hertz, data.response, fit.values, band, float(misfit), mass.numpy())
    raise causes[0]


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


def _check_loop(loop: Loop, mass: Tensor, band: np.ndarray, crossover: float) -> None:
    start, end = band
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
    if end < _EARLIEST_END * crossover:
        raise FitError(
            f"the response stands above its noise only up to {end:.3g} Hz, too far below the loop's crossover at "
            f"{crossover:.3g} Hz; measure further up, or give `mass` instead, which seems to be {in_words(mass)}."
        )
