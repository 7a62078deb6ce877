"""Many small, independent minimisations at once.

One optimiser on their sum would let a single output's failed step halt all the others, and would leave the device
at every step.
"""

from collections.abc import Callable

import torch
from torch import Tensor

from gpsnap_torch.tensors import identity

_STEPS = 30
_LONGEST = 1.5  # the variables are logarithms
_SETTLED = 5e-3  # a gain in log likelihood that is not worth another step


def minimize_each(objective: Callable[[Tensor], tuple[Tensor, Tensor]], start: Tensor) -> Tensor:
    """BFGS with backtracking on each row of `start`, `(problems, variables)`.

    Args:
        objective: gives each row's value `(problems,)`, which may be infinite, and its gradient.
    """
    x, (value, gradient) = start, objective(start)
    eye = identity(x.shape[-1], x)
    inverse, length = eye / gradient.norm(dim=-1).clamp_min(1)[:, None, None], torch.ones_like(value)
    for count in range(_STEPS):
        step = -(inverse @ gradient[..., None])[..., 0]
        step = step * (length * (_LONGEST / step.abs().amax(-1)).clamp_max(1))[:, None]
        gain = -(step * gradient).sum(-1)
        moving = (gain > _SETTLED) | ((length == 1) & (gradient.abs().amax(-1) > 0.2))
        if x.device.type == "cpu" and not moving.any():
            break
        new_value, new_gradient = objective(x + step)
        better = moving & (new_value <= value - 1e-4 * gain)
        change = new_gradient - gradient
        curvature = (step * change).sum(-1)[:, None, None]
        left = eye - step[:, :, None] * change[:, None] / curvature
        updated = left @ (inverse if count else eye) @ left.mT + step[:, :, None] * step[:, None] / curvature
        inverse = torch.where(better[:, None, None], torch.where(curvature > 1e-8, updated, 2 * inverse), inverse)
        x, gradient = (torch.where(better[:, None], *pair) for pair in [(x + step, x), (new_gradient, gradient)])
        value = torch.where(better, new_value, value)
        length = torch.where(better, 1.0, torch.where(moving, 0.3 * length, length))
    return x
