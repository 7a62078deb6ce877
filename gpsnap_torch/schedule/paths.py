"""θ and its rates while the position moves."""

from collections.abc import Callable

import torch
from torch import Tensor

from gpsnap_torch.motion import Reference
from gpsnap_torch.motion.reference import stacked

_STEP = 2e-3  # of the range, for differentiating the GP's mean
_FIRST = [1 / 12, -2 / 3, 0.0, 2 / 3, -1 / 12]
_SECOND = [-1 / 12, 4 / 3, -5 / 2, 4 / 3, -1 / 12]
_KNOTS = 1025


def parameters_along(
    mean: Callable[[Tensor], Tensor], path: Reference, span: Tensor, dynamic: bool
) -> tuple[Tensor, tuple[Tensor, Tensor] | None]:
    """θ = `mean`(ρ) at each sample of `path` and, if `dynamic`, its first two derivatives in time.

    A long path along one variable passes the same places again and again, so θ and its slopes are taken at knots.
    """
    low, high = path.position.detach().aminmax(dim=0)
    moving = (high > low).nonzero()[:, 0].tolist()
    if len(moving) != 1 or len(path.position) < 2 * _KNOTS or stacked(path).requires_grad:
        if not dynamic:
            return mean(path.position), None
        velocity, curvature = _slopes(mean, path.position, path.velocity, span)
        return mean(path.position), (velocity, curvature + _slopes(mean, path.position, path.acceleration, span)[0])
    (k,), stride = moving, (high - low) / (_KNOTS - 1)
    knots = low + stride * torch.arange(_KNOTS, device=low.device)[:, None]
    table = torch.stack([mean(knots), *_slopes(mean, knots, (stride / stride[k]).expand_as(knots), span)])
    place = (path.position[:, k] - low[k]) / stride[k]
    cell = place.long().clamp_max(_KNOTS - 2)
    share = (place - cell)[:, None]
    theta, slope, curvature = table[:, cell].lerp(table[:, cell + 1], share)
    v, a = path.velocity[:, k, None], path.acceleration[:, k, None]
    theta = theta - curvature * share * (1 - share) * stride[k] ** 2 / 2
    return theta, (slope * v, curvature * v.square() + slope * a) if dynamic else None


def _slopes(mean: Callable[[Tensor], Tensor], at: Tensor, direction: Tensor, span: Tensor) -> tuple[Tensor, Tensor]:
    """∇θ·u and uᵀ ∇²θ u for the `direction` u `(samples, d)`, each `(samples, parameters)`.

    Five-point stencils serve any kernel; automatic differentiation of GPyTorch's distances fails at trained points.
    """
    rate = ((direction.detach() / span).norm(dim=-1, keepdim=True) / _STEP).clamp_min(1e-3)
    values = mean(at + span.new_tensor([-2, -1, 0, 1, 2])[:, None, None] * direction / rate)
    first, second = torch.einsum("dk,ktp->dtp", span.new_tensor([_FIRST, _SECOND]), values - values[2])
    return first * rate, second * rate.square()
