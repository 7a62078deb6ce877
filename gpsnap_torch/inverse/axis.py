"""The inverse model of one axis: which terms it needs, their weights, and how well they predict."""

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np

from gpsnap_torch.inverse.equations import Equations
from gpsnap_torch.inverse.forces import AxisForces, Cogging, Friction
from gpsnap_torch.inverse.motion import Motion
from gpsnap_torch.inverse.periods import new_wavenumbers, refined
from gpsnap_torch.inverse.regression import POSITIVE, Regression
from gpsnap_torch.inverse.surface import Features, Surface
from gpsnap_torch.inverse.terms import Term, cogging_terms, friction_for, friction_terms, gain_terms
from gpsnap_torch.motion import Basis

# The orders over position for each kind of term: in the fit, and in the quick fits that choose the terms.
_FRICTION = dict.fromkeys(["state", "rate", "creep", "speed", "hold", "brake", "drag"], range(1))
_FRICTION |= {"size": range(1, 9), "timing": range(1, 4)}
_SLIP = dict.fromkeys(["state slip", "rate slip", "creep slip", "speed slip", "brake slip"], range(1))
_COGGING = {"smooth": range(13), "wave": range(7), "delay": range(3), "ripple": range(3)}
ORDERS = {"constant": range(1), "gain": range(11)} | _FRICTION | _SLIP | _COGGING
_QUICK = dict.fromkeys(ORDERS, range(1)) | {"gain": range(5), "smooth": range(5), "wave": range(4)}
_QUICK |= {"size": range(1, 4), "timing": range(0)}
_ROUNDS, _QUICK_ROUNDS, _SEARCHES, _MOST_PERIODS = 14, 6, 5, 12
_MATTERS = 1.5  # how many times friction must lower the residual's power
_AT_REST = 0.02  # the least that a rest counts


@dataclass(frozen=True, eq=False)
class Scope:
    """What to learn.

    Attributes:
        along: for each axis, the index of the scheduling variable that it travels along, or None.
        periods: of the cogging, for each axis; None to find them.
        held: the indices of the basis's parameters that do not vary with position.
    """

    basis: Basis
    along: tuple[int | None, ...]
    cogging: bool = True
    friction: bool = True
    periods: Sequence[Sequence[float] | None] | None = None
    held: Sequence[int] = ()


class AxisModel:
    """Looks for friction and cogging in a few recordings, then fits what it found and `scope` allows to all.

    Args:
        places: ρ for each of the `motions`, `(samples, d)`.

    Attributes:
        columns: the indices of the basis's parameters that drive this axis; their terms come first.
        weights: `(terms, features)`, of those terms and then of the signals of `forces`.
        unlearned: "cogging" and "friction", if the axis shows them and `scope` leaves them out.
    """

    def __init__(
        self, motions: Sequence[Motion], places: Sequence[np.ndarray], features: Features, scope: Scope, axis: int
    ) -> None:
        self._features, self._scope, self._variable = features, scope, scope.along[axis]
        self.columns = [k for k, column in enumerate(scope.basis.columns) if column.input == axis]
        parts = [Equations(motion, axis, rho, features) for motion, rho in zip(motions, places, strict=True)]
        self._signals: dict[tuple[Equations, object], list[Term]] = {}
        few = [parts[k] for k in _representative(places)]
        friction, cogging = self._survey(few, friction_for(motions, axis))
        coulomb = "coulomb" in scope.basis.terms
        self.unlearned = ["cogging"] * bool(cogging and cogging.periods and not scope.cogging)
        self.unlearned += ["friction"] * bool(friction and not (scope.friction or coulomb))
        weight = self._rest_weight(few, friction, cogging) if friction and (scope.friction or coulomb) else 1.0
        for part in parts:
            part.weigh_rests(weight)
        self._friction, self._cogging = friction if scope.friction else None, cogging if scope.cogging else None
        self.fit = self._regress(parts, self._friction, self._cogging, ORDERS)
        self._builtin = self._fit_builtin(motions, places, axis)
        self.weights = self.fit.weights[: len(self._builtin)] - self._builtin
        self._signals.clear()

    @property
    def forces(self) -> AxisForces:
        surface = Surface(self._features, self.weights[len(self.columns) :].T)
        return AxisForces(self._variable, self._friction, self._cogging, surface)

    def stages(self) -> dict[str, np.ndarray]:
        """The columns of `fit` that each stage uses. Constant gains include a Coulomb force and an offset."""
        fit = self.fit
        plain = np.isin(fit.kinds, ["constant", "gain", "smooth"])
        plain[np.flatnonzero(fit.kinds == "creep")[:1]] = True
        constant = plain & (fit.feature == 0)
        friction = constant | np.isin(fit.kinds, [*_FRICTION, *_SLIP])
        stages = {"constant gains": constant, "with friction": friction}
        return stages | {"with cogging": friction | np.isin(fit.kinds, [*_COGGING]), "with scheduling": constant | True}

    def constant_gains(self) -> dict[str, float]:
        """The best constant value of each parameter, and of "coulomb" and "offset", beside the cogging's waves."""
        fit, count = self.fit, len(self.columns)
        means = fit.table(fit.using(self.stages()["constant gains"] | np.isin(fit.kinds, [*_COGGING])))[:, 0]
        kinds, taken = fit.term_kinds, np.pad(self._builtin[:, 0], (0, len(means) - len(self._builtin)))
        means = means - taken
        gains = {"coulomb": means[np.isin(kinds, ["state", "creep"])].sum(), "offset": means[kinds == "smooth"].sum()}
        for k, mean in zip(self.columns, means[:count], strict=True):
            column = self._scope.basis.columns[k]
            name = column.term if column.axis == column.input and column.term != "preview" else column.name
            gains[name] = gains.get(name, 0.0) + mean
        return {name: float(value) for name, value in gains.items()}

    def _survey(self, parts: list[Equations], friction: Friction | None) -> tuple[Friction | None, Cogging | None]:
        """The friction and the cogging that `parts` show."""
        for part in parts:
            part.weigh_rests(_AT_REST if friction else 1.0)
        given = self._scope.periods and self._scope.periods[parts[0].axis]
        searching = self._variable is not None and given is None
        waves = [1 / period for period in given or ()]
        for remaining in reversed(range(_SEARCHES)):
            cogging = None if self._variable is None else Cogging(tuple(1 / wave for wave in waves))
            fit = self._regress(parts, friction, cogging, _QUICK)
            if not searching:
                break
            waves = self._refined(waves, fit, cogging)
            if not (remaining and (new := new_wavenumbers(parts, fit.residuals, waves)[: _MOST_PERIODS - len(waves)])):
                cogging = Cogging(tuple(1 / wave for wave in waves))
                break
            waves += new
        others = ~np.isin(fit.kinds, [*_FRICTION, *_SLIP])
        plain = fit.using(others | np.isin(fit.kinds, POSITIVE))  # few weights, so that they cannot fit much by chance
        if friction is None or fit.misfit(fit.using(others)) <= _MATTERS * fit.misfit(plain):
            return None, cogging
        shares = fit.weights[fit.term_kinds == "state", 0]
        shares[0] += fit.weights[fit.term_kinds == "creep", 0].sum() + 1e-300
        return replace(friction, shares=tuple((shares / shares.sum()).tolist())), cogging

    def _rest_weight(self, parts: list[Equations], friction: Friction, cogging: Cogging | None) -> float:
        """How much the rests count: by how well the force in them can be explained, beside that in motion.

        While friction holds an axis, any force within its grip does equally well. While the axis creeps, it does not.
        """
        for part in parts:
            part.weigh_rests(1.0)
        fit = self._regress(parts, friction, cogging, _QUICK)
        powers = np.array(list(map(Equations.rest_and_motion, parts, fit.unexplained(fit.posterior.mean))))
        ratio = np.median(powers[:, 1] / powers[:, 0].clip(1e-300))
        import os
        if os.environ.get("DBG"): print("ratio", parts[0].axis, round(ratio, 3), end="; ")
        return float(np.clip(ratio**3, _AT_REST, 1))

    def _refined(self, waves: list[float], fit: Regression, cogging: Cogging | None) -> list[float]:
        if not waves:
            return waves
        path = np.tile(self._features.bounds.mean(-1), (65, 1))
        path[:, self._variable] = x = np.linspace(*self._features.bounds[self._variable], len(path))
        surface = Surface(self._features, fit.weights[~np.isin(fit.term_kinds, [*_SLIP])].T)
        return refined(waves, x, AxisForces(self._variable, None, cogging, surface).waves(path))

    def _regress(
        self, parts: Sequence[Equations], friction: Friction | None, cogging: Cogging | None, orders: dict[str, range]
    ) -> Regression:
        terms = []
        for part in parts:
            if (part, None) not in self._signals:
                self._signals[part, None] = gain_terms(part, self._scope.basis, self._scope.held)
            if friction and (part, friction) not in self._signals:
                self._signals[part, friction], self._signals[part, "slip"] = friction_terms(part, friction)
            gains, waves = self._signals[part, None], cogging_terms(part, cogging) if cogging else []
            if friction and part.motion.recording.force is not part.motion.recording.builtin:  # only a rest tells sign(v) from friction's states
                coulomb = [self._scope.basis.columns[k].term == "coulomb" for k in self.columns]
                gains = [replace(t, signal=0 * t.signal) if drop else t for t, drop in zip(gains, coulomb, strict=True)]
            states, slips = (self._signals[part, key] if friction else [] for key in (friction, "slip"))
            terms.append([*gains, *states, *waves, *slips])
        return Regression(parts, terms, self._features, orders, _ROUNDS if orders is ORDERS else _QUICK_ROUNDS)

    def _fit_builtin(self, motions: Sequence[Motion], places: Sequence[np.ndarray], axis: int) -> np.ndarray:
        """The weights of the force that the drive derives from the setpoint by itself."""
        count = int(np.isin(self.fit.term_kinds, [*_SLIP], invert=True).sum())
        having = [
            k for k, m in enumerate(motions) if m.recording.builtin is not None and m.recording.builtin[:, axis].any()
        ]
        parts = []
        for k in (having[k] for k in _representative([places[k] for k in having])):
            parts.append(Equations(motions[k].of_builtin(), axis, places[k], self._features))
        if not parts:
            return np.zeros_like(self.fit.weights[:count])
        return self._regress(parts, self._friction, self._cogging, ORDERS).weights[:count]


def _representative(places: Sequence[np.ndarray]) -> list[int]:
    """The indices of the last two recordings, and of the latest that reach the ends of each variable."""
    chosen = set(range(len(places))[-2:])
    for ends in ([rho.max(0) for rho in places], [-rho.min(0) for rho in places]) if places else ():
        slack = 0.05 * np.ptp(np.vstack([places[-1][:1], *(rho[::64] for rho in places)]), axis=0)
        chosen |= set(len(places) - 1 - (np.array(ends) >= np.max(ends, axis=0) - slack)[::-1].argmax(0))
    return sorted(map(int, chosen))
