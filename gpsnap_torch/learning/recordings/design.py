"""Which terms an axis's model has, and how freely each varies with position."""

from collections.abc import Callable, Collection, Iterator, Sequence
from dataclasses import dataclass, replace
from functools import cache, cached_property
from typing import TYPE_CHECKING, Any, NamedTuple

import torch
from torch import Tensor

from gpsnap_torch.gp.kernels import KernelChoice
from gpsnap_torch.gp.series import SMOOTH_ORDER, Columns
from gpsnap_torch.motion import Basis, Reference
from gpsnap_torch.motion.basis import LEARNED_FORCES
from gpsnap_torch.terms import Prior, Term
from gpsnap_torch.terms.friction import Friction
from gpsnap_torch.terms.surface import Degrees, degrees_up_to, order_of

if TYPE_CHECKING:
    from gpsnap_torch.learning.recordings.rows import Rows

GAIN_ORDER, QUICK = 10, 5  # the highest orders of a gain, and of anything in the survey
_MOST_ORDER = {3: 7}  # by the number of variables, so that the weights stay few; with more it is 3


@dataclass(frozen=True, eq=False)
class Scope:
    """What to learn.

    Attributes:
        along: for each axis, the index of the scheduling variable that it travels along, or None.
        bounds: of the scheduling variables, `(d, 2)`.
        rotary: for each axis, whether its position is an angle.
        forces: those of `LEARNED_FORCES` that may be learned.
        own: the user's terms.
        periods: those of the cogging that are known, for each axis. Others are sought too, unless there are none.
        held: the indices of the basis's parameters that do not vary with position.
        unseen: groups of signals that the moves cannot show, and that get no weights.
        hanging: the axes that bear `Gravity`.
        tentative: whether backlash must earn its place, as nobody said that there is any.
    """

    basis: Basis
    along: tuple[int | None, ...]
    bounds: Tensor
    rotary: tuple[bool, ...]
    forces: Collection[str] = LEARNED_FORCES
    own: Sequence[Term] = ()
    periods: Sequence[Sequence[float] | None] | None = None
    held: Sequence[int] = ()
    unseen: Sequence[str] = ()
    kernel: KernelChoice = "rbf"
    hanging: Collection[int] = ()
    tentative: bool = False

    def parameters(self, axis: int) -> tuple[int, ...]:
        """The indices of the basis's parameters that drive `axis`."""
        return tuple(k for k, column in enumerate(self.basis.columns) if column.input == axis)


@dataclass(frozen=True)
class Gains(Term):
    """The columns of the basis that drive one axis, as a term."""

    scope: Scope
    axis: int

    def signals(self, move: Reference, axis: int) -> Tensor:
        from_start = replace(move, position=move.position - move.position[0])
        return self.scope.basis.signals(from_start, move.position).T[list(self.scope.parameters(axis))]

    def priors(self) -> list[Prior]:
        columns = {k: self.scope.basis.columns[k] for k in self.scope.parameters(self.axis)}
        shaped = "cogging" in self.scope.forces  # whose smooth part holds what a spring has beyond a straight line
        constant = [
            k for k, column in columns.items() if k in self.scope.held or (shaped and column.term == "position")
        ]
        orders = {
            k: GAIN_ORDER if c.axis == c.input or len(self.scope.bounds) == 1 else QUICK for k, c in columns.items()
        }
        return [Prior(column.name, orders[k] * (k not in constant)) for k, column in columns.items()]


@dataclass(frozen=True)
class Block:
    """A term in a fit.

    Attributes:
        priors: the term's own, with the orders that this fit allows.
        detail: 0, or the order of a further series along the travel, for narrow features.
        fed: whether it is a part of the feedforward. Others are fitted only lest they bias the rest.
        answers: to what the axis really does, as friction does. So the force is explained along the measured motion.
        corrects: it stands for no force that the axis feels, so only the measured error can say what it should be.
        observed: if the measured motion alone does not determine the signals, it gives a recording's `Rows` with them.
            Such a term was fitted by other means, so its coefficient is nearly 1.
    """

    term: Term
    priors: tuple[Prior, ...]
    detail: int = 0
    fed: bool = True
    answers: bool = False
    corrects: bool = False
    observed: Callable[[Any], Any] | None = None

    @classmethod
    def of(cls, term: Term, without: Collection[str] = ()) -> "Block":
        """With no weights for the groups `without`."""
        return cls(term, tuple(replace(p, order=-1) if p.group in without else p for p in term.priors()))

    def __hash__(self) -> int:
        return hash((self.term, self.detail, self.corrects))

    def up_to(self, order: int) -> "Block":
        return replace(self, priors=tuple(replace(prior, order=min(prior.order, order)) for prior in self.priors))

    def series(self, variables: int, travel: int | None) -> list[Degrees]:
        """The features of each signal's coefficient."""
        fine = tuple(
            tuple(n * (v == travel) for v in range(variables)) for n in range(SMOOTH_ORDER + 1, self.detail + 1)
        )
        return [
            _smooth(prior.order, prior.across, variables, travel) + fine if prior.order >= 0 else ()
            for prior in self.priors
        ]


class Weight(NamedTuple):
    """One unknown: the coefficient of the feature of those `degrees`, in the `signal` with that index in the design."""

    block: Block
    prior: Prior
    signal: int
    degrees: tuple[int, ...]

    @property
    def varies(self) -> bool:
        return any(self.degrees)

    @property
    def detail(self) -> int:
        return self.block.detail * (max(self.degrees) > max(self.prior.order, SMOOTH_ORDER))


@dataclass(frozen=True)
class Design:
    """The model of one axis: the `Gains`, the blocks that are fed forward, and then the others.

    Attributes:
        rubs: whether the axis has friction, be it learned or not.
    """

    scope: Scope
    axis: int
    blocks: tuple[Block, ...]
    rubs: bool = False

    @cached_property
    def weights(self) -> list[Weight]:
        return list(self._weights())

    @cached_property
    def columns(self) -> Columns:
        groups: dict[tuple[Block, str], int] = {}
        group = [groups.setdefault((w.block, w.prior.group), len(groups)) for w in self.weights]
        signal, degrees, detail = zip(*((w.signal, w.degrees, w.detail) for w in self.weights), strict=True)
        return Columns(signal, tuple(group), degrees, detail)

    @property
    def terms(self) -> tuple[Term, ...]:
        """Those of the feedforward beside the basis."""
        return tuple(block.term for block in self.blocks[1:] if block.fed)

    def flags(self, values: Iterator[bool]) -> Tensor:
        return torch.tensor(list(values), device=self.scope.bounds.device)

    def of_kind(self, *kinds: type[Term]) -> Tensor:
        """Which weights belong to terms of these classes, `(weights,)`."""
        return self.flags(isinstance(weight.block.term, kinds) for weight in self.weights)

    @cached_property
    def used(self) -> Tensor:
        """All weights but those of "coulomb" beside friction, since nothing tells them apart; `(weights,)`."""
        columns = [self.scope.basis.columns[p] for p in self.scope.parameters(self.axis)]
        rubs = any(isinstance(term, Friction) for term in self.terms)
        idle = [k for k, column in enumerate(columns) if column.term == "coulomb" and rubs]
        return self.flags(weight.signal not in idle for weight in self.weights)

    def sees(self, rows: "Rows") -> "Rows":
        """With the signals of a block that is `observed`."""
        return next((block.observed(rows) for block in self.blocks if block.observed), rows)

    def with_blocks(self, *blocks: Block) -> "Design":
        return replace(self, blocks=tuple(sorted(blocks, key=lambda block: not block.fed)))

    def _weights(self) -> Iterator[Weight]:
        signal = 0
        for block in self.blocks:
            series = block.series(len(self.scope.bounds), self.scope.along[self.axis])
            for prior, degrees in zip(block.priors, series, strict=True):
                yield from (Weight(block, prior, signal, n) for n in degrees)
                signal += 1


@cache
def _smooth(order: int, across: int | None, variables: int, travel: int | None) -> Degrees:
    """Few enough for several variables, but a term that hardly varies `across` keeps its order along the travel."""
    fewer = degrees_up_to(order if variables < 3 else min(order, _MOST_ORDER.get(variables, 3)), [order] * variables)
    if across is None or travel is None:
        return fewer
    along = degrees_up_to(order, [order * (v == travel) for v in range(variables)])
    return (
        *along,
        *(
            n
            for n in fewer
            if n not in along and order_of(n) <= across + 1 and order_of(n[:travel] + n[travel + 1 :]) <= across
        ),
    )
