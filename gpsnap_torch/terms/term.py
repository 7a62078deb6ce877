"""What every term provides: its signals, their priors, its stored form and its generated code."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from typing import Any, ClassVar, Protocol, TypeAlias

from torch import Tensor

from gpsnap_torch.errors import InputError
from gpsnap_torch.motion import Reference
from gpsnap_torch.motion.basis import Signal


@dataclass(frozen=True)
class Prior:
    """What is known of one signal's coefficient θ(ρ) before any recording.

    Attributes:
        group: signals of one group have like units and sizes, and share their kernel.
        order: of the Chebyshev series that holds θ(ρ); 0 for a constant, and −1 for a signal that is left out.
        across: the highest order in the variables that the axis does not travel along; by default `order`.
        positive: the mean of θ cannot be negative.
        brief: if the signal acts only around stops and reversals, the size of its force in units of the friction.
        gain: the constant gain of a drive, "coulomb" or "offset", that θ is a part of.
    """

    group: str = ""
    order: int = 8
    across: int | None = None
    positive: bool = False
    brief: float = 0.0
    gain: str = ""


class Code(Protocol):
    """Writes one sample's statements, in C or Structured Text. Expressions are strings, in SI units."""

    def __call__(self, function: str, *arguments: str) -> str:
        """One of sign(u), max(u, v), clip(u, most), decay(u) = exp(−u) for u ≥ 0, and cos and sin of a `phase`."""

    def number(self, value: float) -> str:
        """A literal."""

    def setpoint(self, derivative: str, axis: int) -> str:
        """Its "position", "velocity", "acceleration", "jerk", "snap" or "moved": the travel since the last sample."""

    def phase(self, axis: int, period: float) -> str:
        """Of the axis's position within a `period`."""

    def frequency(self) -> str:
        """Samples per second."""

    def warmth(self, axis: int) -> str:
        """The axis's friction over that which was learned: 1, unless the code adapts."""

    def let(self, name: str, value: str) -> str:
        """Compute `value` now, and return a variable that holds it."""

    def memory(self) -> str:
        """A new variable that starts at 0 and lasts from sample to sample."""

    def keep(self, memory: str, value: str) -> None:
        """Assign to a `memory`."""


class Term:
    """A force on one axis, as signals sₖ(t) whose coefficients θₖ(ρ) are learned.

    Subclass it and write `signals`. Write `priors` if there are several signals, and `code` to export it.

    Attributes:
        on_setpoint: whether it is fitted along the setpoint, as a term that switches must be, or along the motion.
    """

    name: ClassVar[str] = ""
    on_setpoint: ClassVar[bool] = False

    def signals(self, move: Reference, axis: int) -> Tensor:
        """`(signals, samples)`, for the force on `axis`. The position of an axis that travels is absolute."""
        raise NotImplementedError

    def priors(self) -> Sequence[Prior]:
        """One for each signal."""
        return [Prior()]

    def code(self, code: Code, axis: int) -> Sequence[str]:
        """An expression for each signal."""
        raise InputError(f"the term {type(self).__name__} cannot be exported as code; give its class a `code` method.")

    def stored(self) -> dict[str, Any]:
        """Plain data, from which `restored` gives the same term."""
        return {"term": self.name} | vars(self)

    @classmethod
    def restored(cls, stored: Mapping[str, Any]) -> "Term":
        fields = {key: value for key, value in stored.items() if key != "term"}
        return cls(**{key: tuple(value) if isinstance(value, list) else value for key, value in fields.items()})


# By name: a `Term`, or a function that gives one more signal of the basis.
OwnTerms: TypeAlias = Mapping[str, Term | Signal]


def functions(own: OwnTerms | None) -> dict[str, Signal]:
    return {name: term for name, term in (own or {}).items() if not isinstance(term, Term)}


def classes(own: OwnTerms | None) -> dict[str, Term]:
    return {name: term for name, term in (own or {}).items() if isinstance(term, Term)}


@dataclass(frozen=True)
class Own(Term):
    """A user's `term` under its `label`. Code is never stored, so it is None in a file until it is given again."""

    name: ClassVar[str] = "own"
    label: str
    count: int
    term: Term | None = field(default=None, compare=False)

    @property
    def on_setpoint(self) -> bool:  # type: ignore[override]
        return self._given().on_setpoint

    def signals(self, move: Reference, axis: int) -> Tensor:
        signals, expected = self._given().signals(move, axis), (self.count, len(move.position))
        if not isinstance(signals, Tensor) or signals.shape not in (expected, expected[1:] * (self.count == 1)):
            got = tuple(signals.shape) if isinstance(signals, Tensor) else type(signals).__name__
            raise InputError(f"term {self.label!r}: expected a tensor {expected}, one row for each prior, got {got}.")
        if not signals.isfinite().all():
            raise InputError(f"term {self.label!r}: its signals hold NaN or infinity.")
        return signals.reshape(expected).to(move.position)

    def priors(self) -> Sequence[Prior]:
        return self.term.priors() if self.term else [Prior()] * self.count

    def code(self, code: Code, axis: int) -> Sequence[str]:
        return self._given().code(code, axis)

    def stored(self) -> dict[str, Any]:
        return {"term": self.name, "label": self.label, "count": self.count}

    def _given(self) -> Term:
        if self.term is None:
            raise InputError(f"term {self.label!r} is your own; pass it again in `terms`, from Python.")
        return self.term
