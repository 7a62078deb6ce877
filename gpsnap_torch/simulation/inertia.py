"""A mass matrix that is a polynomial of position and payload, and the Coriolis forces that come with it."""

from collections.abc import Sequence

import torch
from torch import Tensor

from gpsnap_torch.config.plant import Plant
from gpsnap_torch.errors import InputError, suggest
from gpsnap_torch.motion import Reference
from gpsnap_torch.tensors import as_tensor


def mass_matrix(table: Plant, variables: Sequence[str], positions: Tensor) -> tuple[Tensor, Tensor]:
    """`mass`, and M `(..., axes, axes)` at `positions` `(..., d)` while the axes without a variable are at 0."""
    whole = constant = _square(table.mass or [], len(table.mass or []), positions)
    for term in table.inertia:
        if set(term.times) <= set(variables):
            factor = positions[..., [variables.index(name) for name in term.times]].prod(-1)
            whole = whole + factor[..., None, None] * _square(term.mass, len(constant), positions)
    if whole.is_cpu and torch.linalg.cholesky_ex(whole).info.any():
        raise InputError("plant.inertia: the mass matrix must stay positive definite over the range of [positions].")
    return constant, whole


def inertial_force(
    table: Plant, variables: Sequence[str], coordinates: Sequence[str], path: Tensor, move: Reference
) -> Tensor:
    """Lagrange's d/dt (M q̇) − ½ ∂/∂q (q̇ᵀ M q̇), less `mass_matrix` times q̈, on the setpoint, `(samples, axes)`.

    Args:
        coordinates: for each axis, the variable that it travels along, or else its own name.
        path: the variables, `(samples, d)`.
    """
    values = dict(zip(coordinates, move.position.T, strict=True)) | dict(zip(variables, path.T, strict=True))
    force, speed = torch.zeros_like(move.position), move.velocity
    for term in table.inertia:
        if unknown := [name for name in term.times if name not in values]:
            raise InputError(
                f"plant.inertia.times: {unknown[0]!r} is neither a variable nor an axis without one; "
                f"{suggest(unknown[0], values)}"
            )
        mass, factors = _square(term.mass, len(coordinates), force), torch.stack([values[n] for n in term.times], -1)
        slope = torch.zeros_like(force)
        for k, name in enumerate(term.times):
            if name in coordinates:
                slope[:, coordinates.index(name)] += factors[:, :k].prod(-1) * factors[:, k + 1 :].prod(-1)
        # M is held for a sample, so its rate of change meets the momentum of half a sample later.
        later = (speed + move.acceleration * move.sample_time / 2) @ mass
        force += (slope * speed).sum(-1, True) * later - slope * (speed @ mass * speed).sum(-1, True) / 2
        if not set(term.times) <= set(variables):
            force += factors.prod(-1, True) * move.acceleration @ mass
    return force


def _square(rows: list[list[float]], axes: int, like: Tensor) -> Tensor:
    matrix = as_tensor(rows, "plant.inertia.mass")
    matrix = matrix.flatten().diag() if matrix.shape[1] == 1 else matrix  # a flat list is a diagonal
    if matrix.shape != (axes, axes) or not torch.equal(matrix, matrix.T):
        raise InputError(f"plant.inertia: expected masses that are symmetric and {axes} by {axes}, got {rows}.")
    return matrix.to(like)
