"""Smooth functions of the scheduling variables, as Chebyshev series."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
from numpy.polynomial.chebyshev import chebvander


@dataclass(frozen=True, eq=False)
class Features:
    """φₙ(ρ) = Πᵢ T_nᵢ(ρᵢ), the products of Chebyshev polynomials over a box. Beyond it they keep their edge values.

    Attributes:
        bounds: `(d, 2)`.
        degrees: each feature's nᵢ, `(features, d)`; the constant comes first.
    """

    bounds: np.ndarray
    degrees: np.ndarray

    @classmethod
    def up_to(cls, bounds: np.ndarray, most: Sequence[int], order: int) -> "Features":
        """Those with nᵢ ≤ `most`[i] and Π(nᵢ + 1) ≤ `order` + 1, in rising order: fine detail in one variable only."""
        degrees: list[tuple[int, ...]] = [()]
        for highest in most:
            degrees = [(*head, n) for head in degrees for n in range(highest + 1) if _order((*head, n)) <= order]
        return cls(bounds, np.array(sorted(degrees, key=_order)))

    @property
    def orders(self) -> np.ndarray:
        """Π(nᵢ + 1) − 1, `(features,)`: the degree, if there is one variable."""
        return (self.degrees + 1).prod(-1) - 1

    def __call__(self, positions: np.ndarray) -> np.ndarray:
        """`(points, features)` at `positions` `(points, d)`."""
        low, high = self.bounds.T
        unit = ((2 * positions - low - high) / np.where(high > low, high - low, 1.0)).clip(-1, 1)
        values = np.ones((len(positions), len(self.degrees)))
        for x, degrees in zip(unit.T, self.degrees.T, strict=True):
            values *= chebvander(x, degrees.max())[:, degrees]
        return values


@dataclass(frozen=True, eq=False)
class Surface:
    """Several coefficients that vary with position; `weights` is `(features, coefficients)`."""

    features: Features
    weights: np.ndarray

    def __call__(self, positions: np.ndarray, which: slice = slice(None)) -> np.ndarray:
        """`(points, coefficients)` at `positions` `(points, d)`."""
        return self.features(positions) @ self.weights[:, which]


def _order(degrees: tuple[int, ...]) -> int:
    return int(np.prod(np.add(degrees, 1))) - 1
