"""The rigid body that a model resembles at low frequencies."""

import math
from typing import NamedTuple

import torch
from torch import Tensor

from gpsnap_torch.systems.state_space import StateSpace


class RigidBody(NamedTuple):
    """force = mass · acceleration + damping · velocity + stiffness · position; each `(inputs, outputs)`."""

    mass: Tensor
    damping: Tensor
    stiffness: Tensor


def dynamic_stiffness(model: StateSpace, hertz: Tensor) -> Tensor:
    """G⁻¹, `(frequencies, inputs, outputs)`."""
    return torch.linalg.pinv(model.frequency_response(hertz))


def rigid_body(model: StateSpace, highest: float) -> RigidBody:
    """M, D and K in G⁻¹ ≈ K + jωD − ω²M over the decade below `highest` Hz.

    M is the slope of −Re G⁻¹ over ω², so a spring does not bias it. Medians keep a mode within the decade out.
    """
    hertz = highest * torch.logspace(-1, 0, 16, dtype=model.A.dtype, device=model.A.device)
    omega = 2 * math.pi * hertz[:, None, None]
    stiffness = dynamic_stiffness(model, hertz)
    mass = (-stiffness.real.diff(dim=0) / omega.square().diff(dim=0)).quantile(0.5, 0)
    spring = (stiffness.real + omega.square() * mass).quantile(0.5, 0)
    return RigidBody(mass, (stiffness.imag / omega).quantile(0.5, 0), spring)


def is_negative(mass: Tensor) -> bool:
    """Whether a force accelerates some direction backwards; `mass` is `(axes, axes)`.

    Where the inputs are motors that several axes share, the matrix is not symmetric and any sign may be right. So a
    negative entry counts only on an axis that its own input governs: one with a relative gain above 3/4.
    """
    own = mass.diagonal()
    size = own.abs().sqrt().clamp_min(1e-150)
    scaled = mass / size / size[:, None]
    if (own <= 0).any():
        return bool(((own <= 0) & (scaled.diagonal() * torch.linalg.pinv(scaled).diagonal() > 0.75)).any())
    return bool((scaled - scaled.T).abs().max() < 0.2 and torch.linalg.eigvalsh(scaled + scaled.T).min() < 0)


def in_words(mass: Tensor) -> str:
    """The diagonal of `mass`, for a message."""
    return ", ".join(f"{float(f'{value:.3g}'):,g}" for value in mass.diagonal().tolist())
