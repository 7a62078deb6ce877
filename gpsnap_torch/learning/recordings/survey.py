"""Quick fits to a few recordings, which show whether an axis has cogging and friction, and of what kind."""

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np

from gpsnap_torch.learning.recordings.design import DROPPED, FRICTION, QUICK, Design
from gpsnap_torch.learning.recordings.equations import Equations
from gpsnap_torch.learning.recordings.periods import new_wavenumbers, refined
from gpsnap_torch.learning.recordings.regression import Regression
from gpsnap_torch.terms.forces import AxisForces, Cogging, Friction
from gpsnap_torch.terms.surface import Surface

_SEARCHES, _MOST_PERIODS = 5, 12
_MATTERS = 1.3  # how many times a plain Coulomb force must lower the residual's power
_LAGS = 0.4  # of the sliding force; a smaller change while braking is left out, as fitting it does more harm than good
_SEARCH_LIFT = 2.0  # in the force, that is, since a soft loop hides fast cogging from the error
_FRICTION_LIFT = 1.5  # a reversal is brief, and SG would smear it out
_AT_REST = 0.02  # the least that a rest counts


@dataclass(frozen=True)
class Findings:
    """Of one axis.

    Attributes:
        creeps: whether most of the friction goes with the speed alone, and vanishes at rest.
        rests, lift: how to weigh its equations; see `Equations.set_weights`.
    """

    cogging: Cogging | None
    friction: Friction | None = None
    creeps: bool = False
    rests: float = 1.0
    lift: float = 0.0


def survey(design: Design, parts: Sequence[Equations], friction: Friction | None) -> Findings:
    """The cogging that the axis shows, and the part of `friction`.

    While friction holds an axis, any force within its grip does equally well, so rests say little. While the axis
    creeps they say much. The weight follows from how well the force at rest is explained, beside that in motion.
    """
    for part in parts:
        part.set_weights(_AT_REST if friction else 1.0, _SEARCH_LIFT)
    cogging, fit = _cogging(design, parts, friction)
    if friction is None or not _shows_friction(fit):
        return Findings(cogging)
    for part in parts:
        part.set_weights(1.0, _FRICTION_LIFT)
    with_rests = design.regress(parts, friction, cogging, QUICK)
    powers = np.array(list(map(Equations.rest_and_motion, parts, with_rests.unexplained(with_rests.posterior.mean))))
    weight = np.clip(np.median(powers[:, 1] / powers[:, 0].clip(1e-300)) ** 3, _AT_REST, 1)

    def total(one: Regression, kind: str) -> float:
        return one.weights[one.term_kinds == kind, 0].sum()

    creeps = total(with_rests, "creep") > total(with_rests, "state") + total(with_rests, "hold")
    shares = fit.weights[fit.term_kinds == "state", 0]
    shares[0] += total(fit, "creep") + 1e-300
    lags = bool(max(abs(total(one, "brake")) for one in (fit, with_rests)) > _LAGS * shares.sum())
    found = replace(friction, shares=tuple((shares / shares.sum()).tolist()), braking=friction.braking * lags)
    return Findings(cogging, found, bool(creeps), float(weight), _FRICTION_LIFT)


def _shows_friction(fit: Regression) -> bool:
    """Judged by three weights, which cannot fit much by chance."""
    without, states = ~np.isin(fit.kinds, FRICTION), np.flatnonzero(fit.kinds == "state")
    plain = without.copy()
    plain[[np.argmax(fit.kinds == "creep"), states[0], states[len(states) // 2]]] = True
    return fit.misfit(fit.using(without)) > _MATTERS * fit.misfit(fit.using(plain))


def _cogging(
    design: Design, parts: Sequence[Equations], friction: Friction | None
) -> tuple[Cogging | None, Regression]:
    """Fits the waves found so far and looks for more in what they leave, until there are none."""
    if design.variable is None or (design.periods is not None and not design.periods):
        none = None if design.variable is None else Cogging(())
        return none, design.regress(parts, friction, none, QUICK)
    path, (low, high) = np.tile(design.features.bounds.mean(-1), (65, 1)), design.features.bounds[design.variable]
    path[:, design.variable] = x = np.linspace(low, high, len(path))
    given = [1 / period for period in design.periods or ()]
    waves = list(given)
    for remaining in reversed(range(_SEARCHES)):
        cogging = Cogging(tuple(1 / wave for wave in waves))
        fit = design.regress(parts, friction, cogging, QUICK)
        surface = Surface(design.features, fit.weights[~np.isin(fit.term_kinds, DROPPED)].T)
        waves = refined(waves, x, AxisForces(design.variable, None, cogging, surface).waves(path), given)
        if not (
            remaining and (new := new_wavenumbers(parts, fit.residuals, waves)[: max(_MOST_PERIODS - len(waves), 0)])
        ):
            break
        waves += new
    return Cogging(tuple(1 / wave for wave in waves)), fit
