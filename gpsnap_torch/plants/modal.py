"""Modal structures whose mode shapes depend on position."""

import math
from collections.abc import Callable
from typing import TypeAlias

import numpy as np
import torch
from scipy.interpolate import RBFInterpolator
from torch import Tensor

from gpsnap_torch.errors import InputError
from gpsnap_torch.systems import StateSpace
from gpsnap_torch.tensors import ArrayLike, as_positions, as_tensor, block_matrix, identity, solve

Plant: TypeAlias = Callable[[Tensor], StateSpace]
OverPosition: TypeAlias = ArrayLike | Callable[[Tensor], ArrayLike]


class ModalPlant:
    """G(ρ, s) = M⁻¹/s² + Σ cᵢ(ρ) bᵢ(ρ)ᵀ / (s² + 2 ζᵢ ωᵢ s + ωᵢ²).

    Each argument but the last is a constant, or a function of positions `(..., d)` that returns it batched.

    Args:
        mass: M, `(axes, axes)`; a constant may be a number.
        frequencies: `(modes,)`, Hz.
        damping: ζ, `(modes,)`.
        output_shapes: c, `(axes, modes)`.
        input_shapes: bᵀ, `(modes, axes)`. The product of the two is in 1/kg, as with mass-normalised modes.
        variables: d, the number of scheduling variables.
    """

    def __init__(
        self,
        mass: OverPosition,
        frequencies: OverPosition,
        damping: OverPosition,
        output_shapes: OverPosition,
        input_shapes: OverPosition,
        variables: int = 1,
    ) -> None:
        self._parts = {
            "mass": mass,
            "frequencies": frequencies,
            "damping": damping,
            "output_shapes": output_shapes,
            "input_shapes": input_shapes,
        }
        self.variables = variables

    def __call__(self, positions: ArrayLike) -> StateSpace:
        """The continuous system frozen at each position. Its states are y_rigid, dy_rigid/dt, ω q and dq/dt."""
        positions = as_positions(positions, self.variables)
        mass, omega, damping, c, b = self._at(positions)
        axes, modes = c.shape[-2:]
        zeros, eye = c.new_zeros, identity(axes, c)
        spring, damper = omega.diag_embed(), (2 * damping * omega).diag_embed()
        A = block_matrix(
            [
                [zeros(axes, axes), eye, zeros(axes, 2 * modes)],
                [zeros(axes, 2 * axes + 2 * modes)],
                [zeros(modes, 2 * axes + modes), spring],
                [zeros(modes, 2 * axes), -spring, -damper],
            ]
        )
        B = block_matrix([[zeros(axes, axes)], [solve(mass, eye)], [zeros(modes, axes)], [b]])
        C = block_matrix([[eye, zeros(axes, axes), c / omega[..., None, :], zeros(axes, modes)]])
        return StateSpace(A, B, C, zeros(*positions.shape[:-1], axes, axes))

    def snap_limit(self, positions: ArrayLike) -> Tensor:
        """The snap parameter for slow moves, δ = −M (Σ cᵢ bᵢᵀ/ωᵢ²) M, `(..., axes, axes)` in kg·s²."""
        positions = as_positions(positions, self.variables)
        mass, omega, _, c, b = self._at(positions)
        return (-mass @ (c / omega[..., None, :].square()) @ b @ mass).expand(*positions.shape[:-1], -1, -1)

    def _at(self, positions: Tensor) -> tuple[Tensor, Tensor, Tensor, Tensor, Tensor]:
        mass, hertz, damping, c, b = (
            as_tensor(part(positions) if callable(part) else part, name, positions)
            for name, part in self._parts.items()
        )
        mass, hertz = torch.atleast_2d(mass), torch.atleast_1d(hertz)
        axes, modes = mass.shape[-1], hertz.shape[-1]
        for name, part, shape in [
            ("mass", mass, (axes, axes)),
            ("damping", damping, (modes,) if damping.ndim else ()),
            ("output_shapes", c, (axes, modes)),
            ("input_shapes", b, (modes, axes)),
        ]:
            if part.shape[part.ndim - len(shape) :] != shape:
                raise InputError(f"{name}: expected a shape that ends in {shape}, got {tuple(part.shape)}.")
        if mass.device.type == "cpu" and ((hertz <= 0).any() or (damping < 0).any() or (mass.det() == 0).any()):
            raise InputError("expected positive frequencies, damping of 0 or more, and an invertible mass.")
        return mass, 2 * math.pi * hertz, damping, c, b


def tabulated_shapes(positions: ArrayLike, shapes: ArrayLike) -> Callable[[Tensor], Tensor]:
    """Mode shapes between the nodes of a finite-element model, by a natural cubic spline in any dimension.

    Args:
        positions: `(nodes, d)`, on a grid or scattered.
        shapes: `(nodes, ...)`, for example `(nodes, axes, modes)` to serve as `output_shapes`.
    """
    nodes, values = as_tensor(positions, "positions").cpu().numpy(), as_tensor(shapes, "shapes").cpu().numpy()
    nodes = nodes[:, None] if nodes.ndim == 1 else nodes
    if nodes.ndim != 2 or len(nodes) != len(values) or len(np.unique(nodes, axis=0)) != len(nodes):
        raise InputError("mode shapes: expected one row for each node, and no node twice.")
    low, span = nodes.min(0), np.ptp(nodes, axis=0)
    if len(nodes) <= nodes.shape[1] or not span.all():
        raise InputError("mode shapes: expected nodes that spread over every scheduling variable.")
    spline = RBFInterpolator((nodes - low) / span, values, kernel="cubic", neighbors=100 if len(nodes) > 2000 else None)

    def at(query: Tensor) -> Tensor:
        unit = (query.detach().cpu().numpy().reshape(-1, len(low)) - low) / span
        if abs(unit - 0.5).max() > 0.5 + 1e-6:
            raise InputError(f"mode shapes are tabulated from {low} to {low + span}, and a position lies outside.")
        return as_tensor(spline(unit), "shapes", query).reshape(*query.shape[:-1], *values.shape[1:])

    return at
