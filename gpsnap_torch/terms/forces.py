"""The learned terms of one axis, with their coefficients."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Any, NamedTuple, TypeVar

import torch
from torch import Tensor

from gpsnap_torch.motion import Reference
from gpsnap_torch.terms.backlash import Backlash
from gpsnap_torch.terms.cogging import Gravity, Offset, Wave
from gpsnap_torch.terms.coriolis import Coriolis
from gpsnap_torch.terms.friction import Friction
from gpsnap_torch.terms.load import Load
from gpsnap_torch.terms.motor import Motor
from gpsnap_torch.terms.stops import Stops
from gpsnap_torch.terms.surface import Features, Surface
from gpsnap_torch.terms.term import Own, Prior, Term

STORED = {kind.name: kind for kind in (Offset, Wave, Gravity, Friction, Stops, Backlash, Load, Motor, Coriolis, Own)}
OVER_POSITION = (Offset, Wave, Gravity)
Kind = TypeVar("Kind", bound=Term)


class Cogging(NamedTuple):
    """`periods`, strongest first."""

    periods: tuple[float, ...]


@dataclass(frozen=True, eq=False)
class AxisForces:
    """What one axis needs beyond Ψθ.

    Attributes:
        axis: its index.
        variable: the index of the scheduling variable that it travels along, if any.
        coefficients: those of the signals of all `terms`, in their order.
    """

    axis: int
    variable: int | None
    terms: tuple[Term, ...]
    coefficients: Surface

    @property
    def priors(self) -> list[Prior]:
        """Of each signal."""
        return [prior for term in self.terms for prior in term.priors()]

    @property
    def friction(self) -> Friction | None:
        return next(iter(self.of_kind(Friction)), None)

    @property
    def cogging(self) -> Cogging | None:
        """None unless the axis has a force over its travel."""
        has = self.variable is not None and any(isinstance(term, OVER_POSITION) for term in self.terms)
        return Cogging(tuple(wave.period for wave in self.of_kind(Wave))) if has else None

    def of_kind(self, kind: type[Kind]) -> list[Kind]:
        return [term for term in self.terms if isinstance(term, kind)]

    def only(self, *kinds: type[Term]) -> "AxisForces":
        """With just the terms of these classes."""
        kept = [isinstance(term, kinds) for term in self.terms for _ in term.priors()]
        coefficients = replace(self.coefficients, weights=self.coefficients.weights[:, kept])
        return replace(self, terms=tuple(t for t in self.terms if isinstance(t, kinds)), coefficients=coefficients)

    def signals(self, path: Tensor, move: Reference) -> Tensor:
        """`(signals, samples)` along `path` `(samples, d)`, which says where an axis that travels is."""
        placed = move
        if self.variable is not None:
            own = torch.arange(move.position.shape[1], device=path.device) == self.axis
            placed = replace(move, position=path[:, [self.variable]].where(own, move.position))
        signals = [term.signals(placed if isinstance(term, OVER_POSITION) else move, self.axis) for term in self.terms]
        return torch.cat([move.position.T[:0], *signals])

    def force(self, path: Tensor, move: Reference) -> Tensor:
        """`(samples,)` for `move`, in absolute positions, along `path` `(samples, d)`."""
        return (self.coefficients(path) * self.signals(path, move).T).sum(-1)

    def at_standstill(self, points: Tensor) -> Tensor:
        """The force over position alone, `(points,)`, at `points` `(points, d)`."""
        still = points.new_zeros(len(points), self.axis + 1)
        return self.only(*OVER_POSITION).force(points, Reference(still, still, still, still, still, 1.0))

    def gain(self, name: str, points: Tensor) -> Tensor:
        """The part that a drive's gain "coulomb" or "offset" stands for, `(points,)`, at `points` `(points, d)`."""
        return self.coefficients(points) @ points.new_tensor([prior.gain == name for prior in self.priors])

    def waves(self, points: Tensor) -> Tensor:
        """A, `(points, periods)`, such that at standstill each period P gives the force Re A exp(2πi x/P)."""
        coefficients = self.coefficients(points)[:, [prior.group == "wave" for prior in self.priors]]
        return torch.complex(coefficients[:, 0::2], -coefficients[:, 1::2])

    def stored(self) -> dict[str, Any]:
        features, weights = self.coefficients.features, self.coefficients.weights
        series = {"bounds": features.bounds.tolist(), "degrees": features.degrees, "weights": weights.tolist()}
        return {"variable": self.variable, "terms": [term.stored() for term in self.terms]} | series

    @classmethod
    def restored(cls, stored: Mapping[str, Any], axis: int, own: Mapping[str, Any], like: Tensor) -> "AxisForces":
        """`own` has the user's terms, by name."""
        features = Features(like.new_tensor(stored["bounds"]), tuple(map(tuple, stored["degrees"])))
        terms = restored_terms(stored["terms"] if "terms" in stored else _terms_of_format_2(stored), own)
        return cls(axis, stored["variable"], terms, Surface(features, like.new_tensor(stored["weights"])))


def restored_terms(stored: Sequence[Mapping[str, Any]], own: Mapping[str, Any]) -> tuple[Term, ...]:
    terms = [STORED[entry["term"]].restored(entry) for entry in stored]
    return tuple(replace(term, term=own.get(term.label)) if isinstance(term, Own) else term for term in terms)


def _terms_of_format_2(stored: Mapping[str, Any]) -> list[dict[str, Any]]:
    terms = [{"term": "friction"} | stored["friction"]] if stored["friction"] else []
    if stored["cogging"]:
        terms += [{"term": "offset"}, *({"term": "wave", "period": period} for period in stored["cogging"]["periods"])]
    return terms
