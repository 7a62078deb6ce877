"""Turning scheduled parameters into force."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass, field

import torch
from torch import Tensor

from gpsnap_torch.errors import InputError
from gpsnap_torch.motion import Basis, Reference
from gpsnap_torch.motion.basis import Term
from gpsnap_torch.motion.reference import mapped
from gpsnap_torch.systems.state_space import require_same_rate
from gpsnap_torch.tensors import ArrayLike, as_tensor

_STEP = 2e-3  # of the range, for differentiating the GP's mean
_FIRST = [1 / 12, -2 / 3, 0.0, 2 / 3, -1 / 12]
_SECOND = [-1 / 12, 4 / 3, -5 / 2, 4 / 3, -1 / 12]


@dataclass(frozen=True, eq=False)
class Drive:
    """What the parameters multiply.

    Attributes:
        reference: the move that was trained on, if any.
        force_limit: `(inputs,)`; the feedforward is clipped to it.
    """

    basis: Basis
    reference: Reference | None = None
    force_limit: Tensor | None = None

    def move(self, reference: Reference | ArrayLike | None) -> Reference:
        """`reference`, or else the trained move. Bare positions will do if they are a multiple of that move."""
        move = self.reference if reference is None else reference
        if self.reference is not None and reference is not None and not isinstance(reference, Reference):
            move = _multiple(self.reference, as_tensor(reference, "reference", self.reference.position))
        if not isinstance(move, Reference):
            raise InputError("expected a Reference, such as plan_move returns: feedforward needs its derivatives.")
        if "preview" in self.basis.terms and self.reference is not None:
            require_same_rate(self.reference.sample_time, move.sample_time)
            if move.snap[: max(*self.basis.preview, 0)].any():
                lead_in = max(self.basis.preview) * move.sample_time
                raise InputError(f"the preview term acts before the move, so it needs a lead_in of {lead_in:g} s.")
        return move

    def clip(self, force: Tensor) -> Tensor:
        return force if self.force_limit is None else force.clamp(-self.force_limit, self.force_limit)

    def along(self, move: Reference, theta: Tensor, rates: tuple[Tensor, Tensor] | None) -> Tensor:
        """Ψ(t) θ(t), `(samples, inputs)`; given θ's two `rates`, δ r⁗ becomes d²/dt² (δ r″)."""
        terms = self.basis.signals(move) * theta
        if rates is not None:
            axes = [column.axis for column in self.basis.columns]
            is_snap = self.basis.indicator("snap", theta)
            terms = terms + is_snap * (2 * rates[0] * move.jerk[:, axes] + rates[1] * move.acceleration[:, axes])
        return self.clip(terms @ self.basis.routing(terms).T)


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
            raise InputError(f"basis term {self.name!r} is your own; for another move, pass it again in `terms`.")
        return self.signal


def recorded_terms(signals: Mapping[str, Tensor], move: Reference, given: Mapping[str, Term] | None) -> dict[str, Term]:
    """The user's terms where they are `given` again, and their recorded `signals` otherwise."""
    return {name: RecordedTerm(name, move.position, signal) for name, signal in signals.items()} | dict(given or {})


def rates_along(mean: Callable[[Tensor], Tensor], path: Reference, span: Tensor) -> tuple[Tensor, Tensor]:
    """dθ/dt = ∇θ·ρ̇ and d²θ/dt² = ρ̇ᵀ ∇²θ ρ̇ + ∇θ·ρ̈, each `(samples, parameters)`.

    Five-point stencils serve any kernel; automatic differentiation of GPyTorch's distances fails at trained points.
    """

    def directional(direction: Tensor) -> tuple[Tensor, Tensor]:
        rate = (direction / span).norm(dim=-1, keepdim=True) / _STEP
        offsets = span.new_tensor([-2, -1, 0, 1, 2])[:, None, None]
        values = mean(path.position + offsets * direction / torch.where(rate > 0, rate, 1.0))
        first, second = torch.einsum("dk,ktp->dtp", span.new_tensor([_FIRST, _SECOND]), values - values[2])
        return first * rate, second * rate.square()

    velocity, curvature = directional(path.velocity)
    return velocity, curvature + directional(path.acceleration)[0]
