"""Turning scheduled parameters into force."""

from collections.abc import Mapping
from dataclasses import dataclass, field, replace

import torch
from torch import Tensor

from gpsnap_torch.errors import InputError
from gpsnap_torch.gp.posterior import AxisEvidence
from gpsnap_torch.motion import Basis, Reference
from gpsnap_torch.motion.basis import Signal
from gpsnap_torch.motion.reference import mapped, path_of
from gpsnap_torch.systems.state_space import require_same_rate
from gpsnap_torch.tensors import ArrayLike, as_tensor
from gpsnap_torch.terms.forces import AxisForces
from gpsnap_torch.terms.term import OwnTerms, Term, functions


@dataclass(frozen=True, eq=False)
class Drive:
    """What the parameters multiply.

    Attributes:
        reference: the move that was trained on, if any.
        force_limit: `(inputs,)`; the feedforward is clipped to it.
        forces: cogging, friction and the like, for each axis; empty unless it was learned from tours or logs.
    """

    basis: Basis
    reference: Reference | None = None
    force_limit: Tensor | None = None
    forces: tuple[AxisForces, ...] = ()

    def move(self, reference: Reference | ArrayLike | None) -> Reference:
        """`reference`, or else the trained move. Bare positions will do if they are a multiple of that move."""
        move = self.reference if reference is None else reference
        if self.reference is not None and reference is not None and not isinstance(reference, Reference):
            move = _multiple(self.reference, as_tensor(reference, "reference", self.reference.position))
        if not isinstance(move, Reference):
            raise InputError("expected a Reference, such as plan_move returns: feedforward needs its derivatives.")
        if "preview" in self.basis.terms and self.reference is not None:
            require_same_rate(self.reference.sample_time, move.sample_time)
            self.basis.require_lead_in(move)
        return move

    def clip(self, force: Tensor) -> Tensor:
        return force if self.force_limit is None else force.clamp(-self.force_limit, self.force_limit)

    @property
    def travelled(self) -> list[int]:
        """The indices of the scheduling variables that the axes' own motion changes."""
        return [axis.variable for axis in self.forces if axis.variable is not None]

    def path(self, start: Tensor, move: Reference) -> Reference:
        """The scheduling variables during `move` from `start` `(d,)`."""
        return path_of(move, start, [axis.variable for axis in self.forces])

    def placed(self, path: Tensor, move: Reference) -> Reference:
        """`move`, with each axis that travels starting where `path` `(samples, d)` does."""
        if not self.forces:
            return move
        starts = [move.position[0, f.axis] if f.variable is None else path[0, f.variable] for f in self.forces]
        return replace(move, position=move.position + (torch.stack(starts) - move.position[0]))

    def along(self, path: Tensor, move: Reference, theta: Tensor, rates: tuple[Tensor, Tensor] | None) -> Tensor:
        """Ψ(t) θ(t) with the `forces`, `(samples, inputs)`; given θ's `rates`, δ r⁗ becomes d²/dt² (δ r″)."""
        placed = self.placed(path, move)
        terms = self.basis.signals(move, placed.position) * theta
        if rates is not None:
            axes = [column.axis for column in self.basis.columns]
            is_snap = self.basis.indicator("snap", theta)
            terms = terms + is_snap * (2 * rates[0] * move.jerk[:, axes] + rates[1] * move.acceleration[:, axes])
        force = terms @ self.basis.routing(terms).T
        if self.forces:
            force = force + torch.stack([axis.force(path, placed) for axis in self.forces], -1)
        return self.clip(force)


def forces_of(
    axis: int, variable: int | None, terms: tuple[Term, ...], evidence: AxisEvidence, weights: Tensor, bounds: Tensor
) -> AxisForces:
    """`terms` with the coefficients that an axis's `weights` give. Their signals follow those of the basis."""
    first, count = len(evidence.parameters), sum(len(term.priors()) for term in terms)
    return AxisForces(axis, variable, terms, evidence.surface(weights, bounds, range(first, first + count)))


def _multiple(move: Reference, positions: Tensor) -> Reference | None:
    """`move`, scaled on each axis to give `positions` but for an offset; None if it cannot be."""
    if positions.shape != move.position.shape:
        return None
    own, wanted = move.position - move.position[0], positions - positions[0]
    factor = (own * wanted).sum(0) / own.square().sum(0).clamp_min(1e-300)
    if (wanted - factor * own).abs().max() > 1e-6 * wanted.abs().max():
        return None
    return mapped(move, lambda signal: factor * signal)


@dataclass(frozen=True, eq=False)
class RecordedTerm:
    """Stands in for a user's basis function after loading: it knows its signal on the trained move alone."""

    name: str
    position: Tensor
    signal: Tensor = field(repr=False)

    def __call__(self, reference: Reference) -> Tensor:
        if not torch.equal(reference.position.to(self.position), self.position):
            raise InputError(
                f"basis term {self.name!r} is your own; for other moves, pass it again in `terms`, from Python."
            )
        return self.signal


def recorded_terms(signals: Mapping[str, Tensor], move: Reference, given: OwnTerms | None) -> dict[str, Signal]:
    """The user's basis functions where they are `given` again, and their recorded `signals` otherwise."""
    return {name: RecordedTerm(name, move.position, signal) for name, signal in signals.items()} | functions(given)
