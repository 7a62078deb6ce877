"""Functions of the scheduling variables, as Chebyshev series."""

import math
from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property

import torch
from torch import Tensor

Degrees = tuple[tuple[int, ...], ...]
_AT_ONCE = 2**20  # values of the features


@dataclass(frozen=True, eq=False)
class Features:
    """φₙ(ρ) = Πᵢ T_nᵢ(ρᵢ), the products of Chebyshev polynomials over a box. Beyond it they keep their edge values.

    Attributes:
        bounds: `(d, 2)`.
        degrees: each feature's nᵢ; the constant comes first.
        beyond: the fraction of the box by which they go on past each side.
    """

    bounds: Tensor
    degrees: Degrees
    beyond: float = 0.0

    def __call__(self, positions: Tensor) -> Tensor:
        """`(..., features)` at `positions` `(..., d)`."""
        (low, high), edge = self.bounds.T, 1 + 2 * self.beyond
        return self.on_cube(((2 * positions - low - high) / (high - low).where(high > low, 1.0)).clamp(-edge, edge))

    def on_cube(self, x: Tensor) -> Tensor:
        """The same for `x` `(..., d)` between −1 and 1."""
        values = [chebyshev(u, max(n))[list(n)] for u, n in zip(x.unbind(-1), self._by_variable, strict=True)]
        return math.prod(values[1:], start=values[0]).movedim(0, -1)

    @cached_property
    def _by_variable(self) -> list[tuple[int, ...]]:
        return list(zip(*self.degrees, strict=True))


@dataclass(frozen=True, eq=False)
class Surface:
    """Several coefficients that vary with position; `weights` is `(features, coefficients)`."""

    features: Features
    weights: Tensor

    def __call__(self, positions: Tensor) -> Tensor:
        """`(points, coefficients)` at `positions` `(points, d)`."""
        parts = positions.split(_AT_ONCE // len(self.weights))
        return torch.cat([self.features(part) @ self.weights for part in parts])


def chebyshev(x: Tensor, order: int) -> Tensor:
    """T₀ to T_`order` of `x`, `(order + 1, ...)`, by T_{m+k} = 2 T_m T_k − T_{m−k}, which doubles their number."""
    values = torch.stack([torch.ones_like(x), x])
    while (known := len(values)) <= order:
        count = min(known - 1, order + 1 - known)
        values = torch.cat([values, 2 * values[-1] * values[1 : count + 1] - values[-count - 1 : -1].flip(0)])
    return values[: order + 1]


def degrees_up_to(order: int, most: Sequence[int]) -> Degrees:
    """Those with nᵢ ≤ `most`[i] and Π(nᵢ + 1) ≤ `order` + 1, in rising order: fine detail in one variable only."""
    degrees: list[tuple[int, ...]] = [()]
    for highest in most:
        degrees = [(*head, n) for head in degrees for n in range(highest + 1) if order_of((*head, n)) <= order]
    return tuple(sorted(degrees, key=order_of))


def order_of(degrees: Sequence[int]) -> int:
    """Π(nᵢ + 1) − 1: the degree, if there is one variable."""
    return math.prod(n + 1 for n in degrees) - 1
