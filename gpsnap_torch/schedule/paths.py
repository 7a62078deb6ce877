"""θ and its rates while the position moves."""

from collections.abc import Callable

import numpy as np
import torch
from scipy.interpolate import CubicSpline
from torch import Tensor

from gpsnap_torch.motion import Reference

_STEP = 2e-3  # of the range, for differentiating the GP's mean
_FIRST = [1 / 12, -2 / 3, 0.0, 2 / 3, -1 / 12]
_SECOND = [-1 / 12, 4 / 3, -5 / 2, 4 / 3, -1 / 12]
_KNOTS = 1025


def parameters_along(
    mean: Callable[[Tensor], Tensor], path: Reference, span: Tensor, dynamic: bool
) -> tuple[Tensor, tuple[Tensor, Tensor] | None]:
    """θ = `mean`(ρ) at each sample of `path` and, if `dynamic`, its first two derivatives in time.

    A long path along one variable passes the same places again and again, so a spline through the GP serves it.
    """
    low, high = path.position.aminmax(dim=0)
    moving = (high > low).nonzero()[:, 0].tolist()
    if len(moving) != 1 or len(path.position) < 2 * _KNOTS or path.position.requires_grad:
        return mean(path.position), _rates(mean, path, span) if dynamic else None
    (k,), steps = moving, max(4, round(_KNOTS * min(((high - low) / span).max().item(), 1)))
    knots = torch.lerp(low, high, low.new_tensor(np.linspace(0, 1, steps))[:, None])
    spline = CubicSpline(knots[:, k].cpu().numpy(), mean(knots).detach().cpu().numpy())
    theta, slope, curvature = (span.new_tensor(spline(path.position[:, k].cpu().numpy(), order)) for order in range(3))
    v, a = path.velocity[:, k, None], path.acceleration[:, k, None]
    return theta, (slope * v, curvature * v.square() + slope * a) if dynamic else None


def _rates(mean: Callable[[Tensor], Tensor], path: Reference, span: Tensor) -> tuple[Tensor, Tensor]:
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
