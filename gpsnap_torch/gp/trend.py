"""The GP's mean: a constant, or a low-order polynomial where one explains nearly all of a parameter.

Mass can vary with payload a hundred thousand times more than the accuracy to which it is needed. A stationary
kernel cannot span that range in float64, so such a trend is taken out first and the kernel models what is left.
"""

from functools import cache
from itertools import combinations_with_replacement
from typing import Any

import numpy as np
import torch
from gpytorch import settings
from gpytorch.kernels import AdditiveKernel, Kernel
from gpytorch.means import Mean
from linear_operator import to_dense
from torch import Tensor

_WORTHWHILE = 10.0  # how many times a richer trend must shrink the leave-one-out residual
_WORTH_A_CUBIC = 30.0  # a cubic that leaves more than noise may mimic a wave, which the kernel follows better
_TREND_VARIANCE = 10.0  # of each coefficient, relative to the residual's


def _monomials(variables: int) -> list[tuple[int, ...]]:
    terms = [term for degree in range(4) for term in combinations_with_replacement(range(variables), degree)]
    return sorted(terms, key=_richness)


def _richness(term: tuple[int, ...]) -> tuple[int, bool]:
    return len(term), len(term) == 2 and term[0] == term[1]


@cache
def _factors(variables: int) -> tuple[np.ndarray, np.ndarray]:
    """A and b such that A x + b lists three factors of each monomial, each 2 xᵢ − 1 or 1."""
    index = np.array([[*term, *[variables] * (3 - len(term))] for term in _monomials(variables)]).T.flatten()
    return 2 * np.eye(variables + 1, variables)[index], np.where(index < variables, -1.0, 1.0)


def features(x: Tensor) -> Tensor:
    """1, then the linear, cross, square and cubic monomials of `x` `(..., d)` about the unit cube's centre."""
    affine = (torch.from_numpy(part).to(x) for part in _factors(x.shape[-1]))
    first, second, third = torch.nn.functional.linear(x, *affine).chunk(3, -1)
    return first * second * third


def fit_trend(x: Tensor, y: Tensor, noise: Tensor) -> tuple[Tensor, Tensor]:
    """Each output's coefficients and a mask of the monomials that it uses, both `(outputs, monomials)`.

    Args:
        x: `(points, d)`.
        y: `(outputs, points)`, as is `noise`, its variance.
    """
    terms, levels = _monomials(x.shape[-1]), [len(set(values)) for values in x.T.tolist()]
    # On three levels x³ equals x, and would take its share of a slope, to overshoot between them.
    distinct = y.new_tensor([all(term.count(k) < levels[k] for k in term) for term in terms])
    design = features(x) * distinct
    sizes = [k for k in range(1, len(terms) + 1) if k == len(terms) or _richness(terms[k]) != _richness(terms[k - 1])]
    typical = noise.median(-1, keepdim=True).values
    weight = torch.where(typical > 0, (2 * typical / (noise + typical)).sqrt(), 1.0)
    coefficients, mask = y.new_zeros(2, len(y), len(terms))
    best = y.new_full((len(y), 1), torch.inf)
    for size in (size for size in sizes if size == 1 or size + 2 <= len(x)):
        columns = design[:, :size] * weight[..., None]
        inverse = torch.linalg.pinv(columns, rtol=1e-9)
        fitted = (inverse @ (y * weight)[..., None]).squeeze(-1)
        left_in = (1 - (columns * inverse.mT).sum(-1)).clamp_min(1e-9)
        score = ((y - fitted @ design[:, :size].T) * weight / left_in).norm(dim=-1, keepdim=True)
        score = score + 1e-12 * y.norm(dim=-1, keepdim=True)
        mimics = (score > 3 * (len(x) * typical).sqrt()) & (len(terms[size - 1]) == 3)
        better = torch.where(mimics, _WORTH_A_CUBIC * score, _WORTHWHILE * score) < best
        best = torch.where(better, score, best)
        coefficients[:, :size] = torch.where(better, fitted, coefficients[:, :size])
        mask[:, :size] = torch.where(better, distinct[:size], mask[:, :size])
    return coefficients, mask


class TrendMean(Mean):
    """The fitted polynomial; `coefficients` is `(..., monomials)`."""

    def __init__(self, coefficients: Tensor) -> None:
        super().__init__()
        self.register_buffer("coefficients", coefficients)

    def forward(self, x: Tensor) -> Tensor:
        return (features(x) @ self.coefficients[..., None]).squeeze(-1)


class TrendKernel(Kernel):
    """The covariance that comes from not knowing the trend's coefficients exactly; `mask` is `(..., monomials)`."""

    def __init__(self, mask: Tensor) -> None:
        super().__init__(batch_shape=mask.shape[:-1])
        self.register_buffer("mask", mask)

    def forward(self, x1: Tensor, x2: Tensor, diag: bool = False, **_: Any) -> Tensor:
        terms = features(x1)
        left, right = terms * (_TREND_VARIANCE * self.mask[..., None, :]), terms if x2 is x1 else features(x2)
        return (left * right).sum(-1) if diag else left @ right.mT


class WithTrend(AdditiveKernel):
    """A kernel plus a `TrendKernel`, as a plain tensor: at these sizes a lazy sum costs more than its arithmetic."""

    def forward(self, x1: Tensor, x2: Tensor, diag: bool = False, **params: Any) -> Tensor:
        with settings.lazily_evaluate_kernels(False):
            return torch.add(*(to_dense(kernel(x1, x2, diag=diag, **params)) for kernel in self.kernels))
