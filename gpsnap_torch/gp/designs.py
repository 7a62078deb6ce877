"""Point sets in the unit cube, and weights for interpolating between them."""

import math

import torch
from torch import Tensor
from torch.quasirandom import SobolEngine

from gpsnap_torch.tensors import ArrayLike, as_tensor


class Box:
    """The range of the scheduling variables; `bounds` is `(d, 2)`."""

    def __init__(self, bounds: Tensor) -> None:
        self.bounds = bounds
        self.low, self.high = bounds.T
        self.span = torch.where(self.high > self.low, self.high - self.low, self.low.abs() + (self.low == 0))

    def to_unit(self, positions: Tensor) -> Tensor:
        return (positions - self.low) / self.span

    def from_unit(self, x: Tensor) -> Tensor:
        return torch.lerp(self.low, self.high, x).clamp(self.low, self.high)


def grid(levels: ArrayLike, like: Tensor) -> Tensor:
    """All combinations `(levels^d, d)` of `levels`, in as many dimensions as `like` `(..., d)` has."""
    return torch.cartesian_prod(*[as_tensor(levels, "levels", like)] * like.shape[-1]).reshape(-1, like.shape[-1])


def design(kind: str, count: int, like: Tensor, seed: int = 0) -> Tensor:
    """At most `count` points: an "equispaced" or "chebyshev" grid that includes the ends, "sobol", or "random"."""
    variables = like.shape[-1]
    with torch.device("cpu"):
        if kind == "sobol":
            return SobolEngine(variables, scramble=True, seed=seed).draw(count, dtype=torch.float64).to(like)
        if kind == "random":
            generator = torch.Generator().manual_seed(seed)
            return torch.rand(count, variables, generator=generator, dtype=torch.float64).to(like)
        side = math.floor(count ** (1 / variables) + 1e-9)
        levels = torch.linspace(0, 1, side, dtype=torch.float64) if side > 1 else torch.tensor([0.5])
        return grid(levels if kind == "equispaced" else (1 - (math.pi * levels).cos()) / 2, like)


def covering(like: Tensor, side: int, most: int, seed: int = 0) -> Tensor:
    """A grid with `side` levels or, if that exceeds `most` points, Sobol points that also reach the faces."""
    if side ** like.shape[-1] <= most:
        return design("equispaced", side ** like.shape[-1], like)
    return (1.4 * design("sobol", most, like, seed) - 0.2).clamp(0, 1)


def level_ties(scores: Tensor) -> Tensor:
    """`scores` with those near the largest made equal, so that rounding cannot pick between mirror images."""
    best = scores.max()
    return scores.clamp_max(best * (1 - 1e-6 * best.sign()))


def first_best(scores: Tensor) -> int:
    """The index of the largest score; near-ties go to the first."""
    return int(level_ties(scores).argmax())


def nearness(x: Tensor, sites: Tensor) -> Tensor:
    """Inverse-distance weights `(..., sites)` that sum to 1, for `x` `(..., d)` and `sites` `(sites, d)`."""
    squared = x.new_full((), 1e-12)
    for own, theirs in zip(x.unbind(-1), sites.T.contiguous(), strict=True):  # quicker than a sum over d
        gap = own[..., None] - theirs
        squared = torch.addcmul(squared, gap, gap)
    weights = squared.rsqrt().pow(2 + sites.shape[-1])
    return weights / weights.sum(-1, keepdim=True)
