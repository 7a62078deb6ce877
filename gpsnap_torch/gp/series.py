"""A GP prior on every coefficient θₖ(ρ), as the covariance Σ of their Chebyshev weights."""

import math
from collections.abc import Iterable
from dataclasses import dataclass
from typing import Any, cast

import torch
from gpytorch import Module
from gpytorch.kernels import Kernel
from gpytorch.priors import NormalPrior
from linear_operator.operators import DenseLinearOperator
from torch import Tensor

from gpsnap_torch.gp.designs import design
from gpsnap_torch.gp.kernels import KernelChoice, build_kernel
from gpsnap_torch.gp.settings import exact
from gpsnap_torch.terms.surface import Degrees, Features

SMOOTH_ORDER = 12  # a series of about this order holds a kernel with the usual length scale
_LEVEL_SPREAD = 2.0  # the standard deviation of the logarithm of a constant's prior variance


@dataclass(frozen=True)
class Columns:
    """What each weight wⱼ is: the coefficient of one feature in the θₖ(ρ) of one signal.

    Attributes:
        signal: its index k.
        group: signals of one group have independent coefficients with the same kernel.
        degrees: of the feature.
        detail: 0, or the order of a further series along one variable, whose kernel resolves narrow features.
    """

    signal: tuple[int, ...]
    group: tuple[int, ...]
    degrees: Degrees
    detail: tuple[int, ...]


@dataclass(frozen=True, eq=False)
class Sizes:
    """Variances for each weight, `(weights,)`, in units of its own noise. The hyperparameters are factors on them.

    Attributes:
        level: of the constant in θ(ρ).
        spread: of θ(ρ) about that.
        ceiling: on both.
        free: added to Σ's diagonal, for a weight that needs no prior.
        used: 0 for a weight that stays at its centre, else 1.
    """

    level: Tensor
    spread: Tensor
    ceiling: Tensor
    free: Tensor
    used: Tensor


class SeriesPrior(Module):
    """θₖ(ρ) = cₖ + gₖ(ρ), with cₖ normal and gₖ a GP, for the signals of one axis.

    A GPyTorch kernel K, evaluated at nodes over the unit cube, gives the weights of gₖ the covariance P K Pᵀ, where P
    fits the series to values at those nodes.
    """

    def __init__(self, columns: Columns, sizes: Sizes, kernel: KernelChoice) -> None:
        super().__init__()
        self.sizes, like = sizes, sizes.level
        series: dict[int, set[tuple[int, ...]]] = {}
        for group, degrees, detail in zip(columns.group, columns.degrees, columns.detail, strict=True):
            series.setdefault(group, set()).update([] if detail else [degrees])
        # A kernel's cost goes with the square of its nodes, so series of several variables are batched by their size.
        several = len(columns.degrees[0]) > 1
        batches: dict[tuple[int, int], list[int]] = {}
        for j, (group, detail) in enumerate(zip(columns.group, columns.detail, strict=True)):
            if len(series[group]) > 1:
                batches.setdefault((detail, several * len(series[group]).bit_length()), []).append(j)
        self.parts = torch.nn.ModuleList(
            _Variation(columns, own, "matern32" if detail else kernel, detail, like)
            for (detail, _), own in batches.items()
        )
        self._group = torch.tensor(columns.group, device=like.device)
        self.raw_level = torch.nn.Parameter(like.new_zeros(max(columns.group) + 1))
        self.register_prior("level_prior", NormalPrior(*like.new_tensor([0.0, _LEVEL_SPREAD])), "raw_level")

    def covariance(self) -> Tensor:
        """Σ, `(weights, weights)`."""
        sizes = self.sizes
        level = sizes.level * self.raw_level.exp()[self._group]
        total = (level / (1 + level / sizes.ceiling) + sizes.free).diag_embed()
        for part in cast(Iterable[_Variation], self.parts):
            total = total.index_put(*part.entries(sizes), accumulate=True)
        return total * sizes.used * sizes.used[:, None]


class _Variation(Module):
    """The entries of Σ that one batch of kernels gives, for the weights `own`."""

    def __init__(self, columns: Columns, own: list[int], kernel: KernelChoice, detail: int, like: Tensor) -> None:
        super().__init__()
        groups = list(dict.fromkeys(columns.group[j] for j in own))
        degrees = list(dict.fromkeys(columns.degrees[j] for j in own))
        self._own = torch.tensor(own, device=like.device)
        self._group, feature, signal = torch.tensor(
            [[groups.index(columns.group[j]), degrees.index(columns.degrees[j]), columns.signal[j]] for j in own],
            device=like.device,
        ).T
        self._pairs = first, second = (signal[:, None] == signal).nonzero(as_tuple=True)
        self._source, self._entries = (
            (self._group[first], feature[first], feature[second]),
            (
                self._own[first],
                self._own[second],
            ),
        )
        # Fine detail has one variable, stretched so that the usual prior of a length scale suits its order.
        series = tuple((n,) for n in range(detail + 1)) if detail else tuple(degrees)
        variables = len(series[0])
        count = len(series) + 4 if variables == 1 else 2 * len(series) + 8
        angles = math.pi * design("equispaced" if variables == 1 else "sobol", count, like.new_zeros(variables))
        projection = torch.linalg.pinv(Features(like, series).on_cube(angles.cos()))
        self._projection = projection[[max(n) for n in degrees]] if detail else projection
        self._nodes = (1 + angles.cos()) / 2 * max(detail / SMOOTH_ORDER, 1)
        self.kernel = build_kernel(kernel, torch.Size([len(groups)]), variables).to(like)

    def entries(self, sizes: Sizes) -> tuple[tuple[Tensor, Tensor], Tensor]:
        values = self.kernel(self._nodes).to_dense()
        spread, variance = sizes.spread[self._own], values.diagonal(0, -1, -2).mean(-1)[self._group]
        scale = spread.sqrt() * (1 + spread * variance / sizes.ceiling[self._own]).rsqrt()
        weights = self._projection @ values @ self._projection.T
        return self._entries, weights[self._source] * scale[self._pairs[0]] * scale[self._pairs[1]]


class SeriesKernel(Kernel):
    """k(a, b) = a Σ bᵀ: the covariance of two linear functions of the weights. The axes are independent."""

    def __init__(self, *axes: SeriesPrior) -> None:
        with exact():
            super().__init__()
        self.axes = torch.nn.ModuleList(axes)

    @property
    def batch_shape(self) -> torch.Size:
        """None. GPyTorch would take that of the kernels within, which stand for groups of weights."""
        return torch.Size()

    def covariance(self) -> Tensor:
        """Σ, `(weights, weights)`."""
        return torch.block_diag(*(axis.covariance() for axis in self.axes))  # type: ignore[operator]

    def forward(self, x1: Tensor, x2: Tensor, diag: bool = False, **_: Any) -> Any:
        left = x1 @ self.covariance()
        return (left * x2).sum(-1) if diag else DenseLinearOperator(left @ x2.mT)
