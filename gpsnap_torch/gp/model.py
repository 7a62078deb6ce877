"""The exact GP, in dimensionless units: inputs in the unit cube, outputs of spread 1."""

from collections.abc import Callable
from typing import Any

import botorch
import gpytorch
import torch
from botorch.models import SingleTaskGP
from gpytorch.kernels import ScaleKernel
from linear_operator import to_dense
from torch import Tensor

from gpsnap_torch.gp.trend import TrendKernel, TrendMean


class ParameterGP(SingleTaskGP):
    """A GPyTorch `ExactGP` and BoTorch model with one independent output per parameter, in one batch.

    `posterior` is BoTorch's. `moments` and `covariance` give the same distribution from one Cholesky factor, free
    of GPyTorch's variance floor and of whichever solver settings are in force.

    Args:
        x: `(points, d)`.
        y: `(outputs, points)`, as is `noise`, its variance.
        trend: the mean's coefficients and mask; see `fit_trend`.
        importance: maps positions `(..., d)` to the weight `(outputs, ...)` of each output's variance there.
    """

    def __init__(
        self,
        x: Tensor,
        y: Tensor,
        noise: Tensor,
        kernel: ScaleKernel,
        trend: tuple[Tensor, Tensor],
        importance: Callable[[Tensor], Tensor],
    ) -> None:
        coefficients, mask = (part.reshape(*kernel.batch_shape, -1) for part in trend)
        with (
            torch.device("cpu"),
            botorch.settings.validate_input_scaling(False),
            gpytorch.settings.min_fixed_noise(double_value=1e-300),
        ):
            modules: dict[str, Any] = {
                "mean_module": TrendMean(coefficients),
                "covar_module": kernel + TrendKernel(mask),
            }
            super().__init__(x, y.T, noise.T, outcome_transform=None, **modules)
        self.eval().requires_grad_(False)
        self.x, self.y, self.noise, self.trend, self.importance = x, y, noise, trend, importance
        self.factor = torch.linalg.cholesky_ex(self.prior_covariance(x, x) + noise.diag_embed()).L
        self.alpha = torch.cholesky_solve((y - self.prior_mean(x))[..., None], self.factor)

    def prior_mean(self, x: Tensor) -> Tensor:
        """`(outputs, points)` at `x` `(points, d)`."""
        return self.mean_module(x).reshape(len(self.y), -1)

    def prior_covariance(self, first: Tensor, second: Tensor) -> Tensor:
        """`(outputs, first points, second points)`."""
        blocks = (to_dense(kernel(first, second)) for kernel in self.covar_module.kernels)
        return torch.add(*blocks).reshape(len(self.y), len(first), len(second))

    def moments(self, x: Tensor) -> tuple[Tensor, Tensor]:
        """The posterior mean and variance, each `(outputs, points)`, at `x` `(points, d)`."""
        cross = self.prior_covariance(self.x, x)
        prior = torch.add(*(kernel(x, x, diag=True) for kernel in self.covar_module.kernels))
        variance = prior - self._whiten(cross).square().sum(-2)
        return self.prior_mean(x) + (cross * self.alpha).sum(-2), variance.clamp_min(0)

    def covariance(self, first: Tensor, second: Tensor) -> Tensor:
        """The posterior covariance, `(outputs, first points, second points)`."""
        left, right = (self._whiten(self.prior_covariance(self.x, x)) for x in (first, second))
        return self.prior_covariance(first, second) - left.mT @ right

    def leave_one_out(self) -> tuple[Tensor, Tensor]:
        """Each observation minus its prediction from the others, and that difference's variance."""
        precision = torch.cholesky_inverse(self.factor).diagonal(0, -1, -2)
        return self.alpha.squeeze(-1) / precision, 1 / precision

    @property
    def typical_noise(self) -> Tensor:
        """The variance to expect of a further observation, `(outputs, 1)`."""
        return self.noise.median(-1, keepdim=True).values

    def with_pending(self, x: Tensor) -> "ParameterGP":
        """The model as it would be if observations at `x` `(points, d)` came out as predicted."""
        y = torch.cat([self.y, self.moments(x)[0]], -1)
        noise = torch.cat([self.noise, self.typical_noise.expand(-1, len(x))], -1)
        return ParameterGP(torch.cat([self.x, x]), y, noise, self.covar_module.kernels[0], self.trend, self.importance)

    def _whiten(self, cross: Tensor) -> Tensor:
        return torch.linalg.solve_triangular(self.factor, cross, upper=False)
