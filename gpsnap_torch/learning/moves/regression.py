"""Bayesian linear regression that finds its own noise and prior from the evidence (MacKay, 1992)."""

from dataclasses import dataclass

import torch
from torch import Tensor

from gpsnap_torch.tensors import identity

PRIOR_SCALE = 0.3  # what is expected of a coefficient before any data
ITERATIONS = 3  # of the prior's scales alone, and as many again of the noises too
PRIOR_STRENGTH = 0.5  # in well-determined coefficients


@dataclass(frozen=True, eq=False)
class Posterior:
    """What the equations say of the coefficients.

    Attributes:
        mean: `(outputs, coefficients)`.
        root: a square root of the covariance, `(outputs, coefficients, coefficients)`.
        noises: the standard deviation found for each block of equations, each `(outputs,)`.
    """

    mean: Tensor
    root: Tensor
    noises: list[Tensor]


def regress(blocks: list[Tensor], least: list[Tensor], groups: Tensor) -> Posterior:
    """Solve y = X h + noise for each output, with h ~ N(0, s²) and one s for each group of coefficients.

    Args:
        blocks: equations [X | y], each `(outputs, rows, coefficients + 1)` and with a noise of its own.
        least: the least standard deviation of each block's noise, each `(outputs,)`.
        groups: 1 where a coefficient is in a group, `(coefficients, groups)`.
    """
    reduced = [torch.linalg.qr(block, mode="r").R for block in blocks]
    outputs, size = len(blocks[0]), blocks[0].shape[-1] - 1
    eye = identity(size + 1, blocks[0])[:size]
    variance, noises = eye.new_full((outputs, size), PRIOR_SCALE**2), least
    for iteration in range(2 * ITERATIONS):
        prior = eye * variance.rsqrt()[..., None]
        rows = [block / noise[:, None, None] for block, noise in zip(reduced, noises, strict=True)]
        r = torch.linalg.qr(torch.cat([*rows, prior], 1), mode="r").R[:, :size]
        root = torch.linalg.solve_triangular(r[..., :size], eye[:, :size], upper=True)
        mean = (root @ r[..., size:]).squeeze(-1)
        determined = (1 - root.square().sum(-1) / variance) @ groups
        energy = mean.square() @ groups
        variance = (energy + PRIOR_STRENGTH * PRIOR_SCALE**2) / (determined + PRIOR_STRENGTH) @ groups.T
        if iteration >= ITERATIONS:  # any earlier, and a resonance would pass for noise
            noises = [torch.maximum(low, _unexplained(block, mean)) for block, low in zip(blocks, least, strict=True)]
    return Posterior(mean, root, noises)


def _unexplained(equations: Tensor, solution: Tensor) -> Tensor:
    """The RMS of y − X h, `(outputs,)`."""
    return (equations[..., -1] - (equations[..., :-1] @ solution[..., None]).squeeze(-1)).square().mean(-1).sqrt()
