"""Which terms an axis's model has, and how freely each varies with position."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace

from gpsnap_torch.learning.recordings.equations import Equations
from gpsnap_torch.learning.recordings.regression import Regression
from gpsnap_torch.learning.recordings.terms import (
    SLIPPING,
    Term,
    cogging_terms,
    coupling_terms,
    friction_terms,
    gain_terms,
)
from gpsnap_torch.motion import Basis
from gpsnap_torch.terms.forces import Cogging, Friction
from gpsnap_torch.terms.surface import Features

SLIP = tuple(f"{kind} slip" for kind in SLIPPING)
DROPPED = (*SLIP, "coupling")  # these explain a recording, but are no part of the feedforward
FRICTION = ("state", "rate", "size", "timing", "creep", "speed", "hold", "brake", "drag", *SLIP)
COGGING = ("smooth", "wave", "delay", "ripple")
# The orders of the features that each kind of term is multiplied by: in the fit, in the survey's quick
# ones, and for a drive's own gains.
HIGHEST_ORDER = 12
_CONSTANT = dict.fromkeys(["constant", *FRICTION, *COGGING], range(1)) | {"coupling": range(2)}
FULL = _CONSTANT | {"gain": range(11), "size": range(1, 9), "timing": range(1, 4)}
FULL |= {"smooth": range(HIGHEST_ORDER + 1), "wave": range(7), "delay": range(3), "ripple": range(3)}
QUICK = _CONSTANT | {"gain": range(5), "size": range(1, 4), "timing": range(0), "smooth": range(5), "wave": range(6)}
LINEAR = _CONSTANT | {"gain": range(1), "size": range(0), "timing": range(0), "smooth": range(2)}
_ROUNDS, _QUICK_ROUNDS = 14, 6


@dataclass(frozen=True, eq=False)
class Scope:
    """What to learn.

    Attributes:
        along: for each axis, the index of the scheduling variable that it travels along, or None.
        periods: those of the cogging that are known, for each axis. Others are sought too, unless there are none.
        held: the indices of the basis's parameters that do not vary with position.
        unseen: kinds of term that the moves cannot show, and that get no weights.
    """

    basis: Basis
    along: tuple[int | None, ...]
    cogging: bool = True
    friction: bool = True
    periods: Sequence[Sequence[float] | None] | None = None
    held: Sequence[int] = ()
    unseen: Sequence[str] = ()


class Design:
    """Builds the regressions of one axis, and keeps the signals that they share.

    Attributes:
        variable: the index of the scheduling variable that the axis travels along, or None.
        periods: of its cogging, if they were given.
        columns: the indices of the basis's parameters that drive it.
    """

    def __init__(self, scope: Scope, features: Features, axis: int) -> None:
        self.scope, self.features, self.variable = scope, features, scope.along[axis]
        self.periods = scope.periods[axis] if scope.periods else None
        self.columns = [k for k, column in enumerate(scope.basis.columns) if column.input == axis]
        self._gains: dict[Equations, list[Term]] = {}
        self._coupling: dict[Equations, list[Term]] = {}
        self._friction: dict[tuple[Equations, Friction], tuple[list[Term], list[Term]]] = {}

    def regress(
        self,
        parts: Sequence[Equations],
        friction: Friction | None,
        cogging: Cogging | None,
        orders: Mapping[str, range],
        *,
        without: Sequence[str] = (),
        exact: bool = False,
    ) -> Regression:
        """Of the basis's terms, then friction's, cogging's, and those that are dropped.

        Args:
            without: kinds of term that get no weights.
            exact: the force is known at rest too. Otherwise nothing tells "coulomb" from friction, which replaces it.
        """
        replaced = [
            bool(friction) and not exact and self.scope.basis.columns[k].term == "coulomb" for k in self.columns
        ]
        terms = []
        for part in parts:
            if part not in self._gains:
                self._gains[part] = gain_terms(part, self.scope.basis, self.scope.held)
                self._coupling[part] = coupling_terms(part, self.scope.along)
            if friction and (part, friction) not in self._friction:
                self._friction[part, friction] = friction_terms(part, friction)
            pairs = zip(self._gains[part], replaced, strict=True)
            gains = [replace(term, signal=0 * term.signal) if drop else term for term, drop in pairs]
            own, slips = self._friction[part, friction] if friction else ([], [])
            terms.append(
                [*gains, *own, *(cogging_terms(part, cogging) if cogging else []), *slips, *self._coupling[part]]
            )
        shown = {**orders, **dict.fromkeys([*self.scope.unseen, *without], range(0))}
        return Regression(parts, terms, self.features, shown, _QUICK_ROUNDS if orders in (QUICK, LINEAR) else _ROUNDS)
