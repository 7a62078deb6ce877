"""The inverse model of one axis: its weights, and the simpler models within it."""

from collections.abc import Sequence

import numpy as np

from gpsnap_torch.learning.recordings.design import COGGING, DROPPED, FRICTION, FULL, LINEAR, Design, Scope
from gpsnap_torch.learning.recordings.equations import Equations
from gpsnap_torch.learning.recordings.motion import Motion
from gpsnap_torch.learning.recordings.survey import survey
from gpsnap_torch.learning.recordings.terms import friction_for
from gpsnap_torch.terms.forces import AxisForces, Cogging
from gpsnap_torch.terms.surface import Features, Surface

_SLIDING = ("state", "creep")  # the kinds of term that add up to the Coulomb force
_EXACT = 1e-5  # of the power
_SAME_EVERY_TURN = dict.fromkeys(["wave", "delay", "ripple"], range(1))
_FAINTEST = 0.02  # of the strongest wave


class AxisModel:
    """Fits to all recordings what a survey of a few finds, and `scope` allows.

    Args:
        places: ρ for each of the `motions`, `(samples, d)`.

    Attributes:
        columns: the indices of the basis's parameters that drive this axis; their terms come first.
        weights: `(terms, features)`, of those terms and then of friction's and cogging's signals.
        unlearned: "cogging" and "friction", if the axis shows them and `scope` leaves them out.
    """

    def __init__(
        self, motions: Sequence[Motion], places: Sequence[np.ndarray], features: Features, scope: Scope, axis: int
    ) -> None:
        self._design = design = Design(scope, features, axis)
        self.columns = design.columns
        parts = [Equations(motion, axis, rho, features) for motion, rho in zip(motions, places, strict=True)]
        found = survey(design, [parts[k] for k in _representative(motions, axis)], friction_for(motions, axis))
        fits_friction = scope.friction or "coulomb" in scope.basis.terms
        self.unlearned = ["cogging"] * bool(found.cogging and found.cogging.periods and not scope.cogging)
        self.unlearned += ["friction"] * bool(found.friction and not fits_friction)
        for part in parts:
            part.set_weights(*((found.rests, found.lift) if fits_friction else (1.0, 0.0)))
        self._friction = found.friction if scope.friction else None
        self._cogging = found.cogging if scope.cogging else None
        without = () if found.creeps else ("creep", "creep slip")
        orders = FULL | _SAME_EVERY_TURN if _turns(design, self._cogging) else FULL
        self.fit = design.regress(parts, self._friction, self._cogging, orders, without=without)
        self._builtin = self._fit_builtin(motions, places, axis)
        self.weights = (self.fit.weights - self._builtin)[~np.isin(self.fit.term_kinds, DROPPED)]

    @property
    def forces(self) -> AxisForces:
        """With the waves in the order of their strength, and without those that have none."""
        design, weights, cogging = self._design, self.weights[len(self.columns) :], self._cogging
        if cogging and cogging.periods:
            first = len(weights) - 6 * len(cogging.periods)
            waves = weights[first:].reshape(len(cogging.periods), 6, -1)
            strength = np.linalg.norm(waves[:, :2], axis=(1, 2))
            wanted = (strength > _FAINTEST * strength.max()) | (np.arange(len(waves)) < len(design.periods or ()))
            kept = [k for k in np.argsort(-strength) if wanted[k]]
            weights, cogging = (
                np.vstack([weights[:first], *waves[kept]]),
                Cogging(tuple(cogging.periods[k] for k in kept)),
            )
        return AxisForces(design.variable, self._friction, cogging, Surface(design.features, weights.T))

    def stages(self) -> dict[str, np.ndarray]:
        """The columns of `fit` that each stage uses. Constant gains include a Coulomb force and an offset."""
        fit = self.fit
        plain = np.isin(fit.kinds, ["constant", "gain", "smooth"])
        plain[np.flatnonzero(fit.kinds == ("creep" if "creep" in fit.kinds else "state"))[:1]] = True
        constant = plain & (fit.feature == 0)
        friction = constant | np.isin(fit.kinds, FRICTION)
        stages = {"constant gains": constant, "with friction": friction}
        return stages | {"with cogging": friction | np.isin(fit.kinds, COGGING), "with scheduling": constant | True}

    def constant_gains(self) -> dict[str, float]:
        """The best constant value of each parameter, and of "coulomb" and "offset", beside the cogging's waves."""
        fit, columns = self.fit, [self._design.scope.basis.columns[k] for k in self.columns]
        crossing = np.isin(fit.term, [k for k, column in enumerate(columns) if column.axis != column.input])
        beside = np.isin(fit.kinds, [*COGGING, *_SLIDING, *DROPPED]) | crossing  # lest these bias the axis's own gains
        kept = self.stages()["constant gains"] | beside
        means, kinds = (fit.table(fit.using(kept)) - self._builtin)[:, 0], fit.term_kinds
        gains = {"coulomb": means[np.isin(kinds, _SLIDING)].sum(), "offset": means[kinds == "smooth"].sum()}
        for column, mean in zip(columns, means[: len(columns)], strict=True):
            name = column.term if column.axis == column.input and column.term != "preview" else column.name
            gains[name] = gains.get(name, 0.0) + mean
        return {name: float(value) for name, value in gains.items()}

    def _fit_builtin(self, motions: Sequence[Motion], places: Sequence[np.ndarray], axis: int) -> np.ndarray:
        """The weights, like those of `fit`, of the force that the drive derives from the setpoint by itself."""
        builtins = [motion.recording.builtin for motion in motions]
        having = [k for k, force in enumerate(builtins) if force is not None and force[:, axis].any()]
        if not having:
            return np.zeros_like(self.fit.weights)
        chosen = [having[k] for k in _representative([motions[k] for k in having], axis)]
        parts = [Equations(motions[k].of_builtin(), axis, places[k], self._design.features) for k in chosen]
        for orders in (LINEAR, FULL):  # a cascade's gains can be a thousand times the rest, so they get no freedom
            fit = self._design.regress(parts, self._friction, self._cogging, orders, exact=True)
            if fit.misfit(fit.posterior.mean) < _EXACT * fit.misfit(0 * fit.posterior.mean):
                break
        return fit.weights[: len(self.fit.weights)]


def _turns(design: Design, cogging: Cogging | None) -> bool:
    """Whether the axis went round more than twice, with whole cycles of its strongest wave to a turn."""
    if not (cogging and cogging.periods):
        return False
    cycles = 2 * np.pi / cogging.periods[0]
    return bool(np.ptp(design.features.bounds[design.variable]) > 4 * np.pi and abs(cycles - round(cycles)) < 1e-6)


def _representative(motions: Sequence[Motion], axis: int) -> list[int]:
    """The indices of the last two recordings, and of as many before them as it takes to cover the axis's travel."""
    ends = np.array([[(x := motion.smooth[0, :, axis]).min(), x.max()] for motion in motions])
    marks = np.linspace(ends.min(), ends.max(), 34)[1:-1]
    chosen: list[int] = []
    covered = np.zeros(len(marks), bool)
    for k in reversed(range(len(motions))):
        passed = (ends[k, 0] <= marks) & (marks <= ends[k, 1])
        if len(chosen) < 2 or (passed & ~covered).any():
            chosen, covered = [k, *chosen], covered | passed
    return chosen
