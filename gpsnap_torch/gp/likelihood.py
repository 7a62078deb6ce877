"""Each observation's known noise, plus a nugget that is fitted."""

from functools import reduce
from typing import Any

import torch
from gpytorch.kernels import ScaleKernel
from gpytorch.likelihoods import FixedNoiseGaussianLikelihood
from linear_operator.operators import DenseLinearOperator, DiagLinearOperator
from torch import Tensor

from gpsnap_torch.gp.kernels import add_default_prior

_NUGGET_PRIOR = (1e-6, 5.0)  # median, and standard deviation of the logarithm
_JITTER = 1e-11  # of the signal variance; keeps the Cholesky factor real


class NuggetLikelihood(FixedNoiseGaussianLikelihood):
    """The noise variance is known + nugget, with nugget = exp(raw) + jitter · signal variance.

    GPyTorch's `learn_additional_noise` has no floor that follows the signal variance, and counts the noise of a new
    observation twice. Here a `noise` that is passed for new observations is their whole variance, at least the nugget.

    Args:
        known: `(..., points)`.
    """

    def __init__(self, known: Tensor, kernel: ScaleKernel) -> None:
        super().__init__(known)
        self.raw_nugget = torch.nn.Parameter(known.new_full((*known.shape[:-1], 1), _NUGGET_PRIOR[0]).log())
        add_default_prior(self, "excess", *_NUGGET_PRIOR)
        self.follow(kernel)

    def follow(self, kernel: ScaleKernel) -> None:
        """Take the signal variance from `kernel`. A tuple keeps its priors from being counted here as well."""
        self._scales = tuple(part for part in (kernel, kernel.base_kernel) if isinstance(part, ScaleKernel))

    @property
    def jitter(self) -> Tensor:
        """`(..., 1)`, as are `excess` and `second_noise`."""
        return reduce(torch.mul, (part.outputscale for part in self._scales))[..., None] * _JITTER

    @property
    def excess(self) -> Tensor:
        """The fitted part of the nugget."""
        return self.raw_nugget.exp()

    @excess.setter
    def excess(self, value: Tensor) -> None:
        self.initialize(raw_nugget=value.clamp_min(1e-300).log())

    @property
    def second_noise(self) -> Tensor:
        """The nugget, under GPyTorch's name."""
        nugget = self.excess + self.jitter
        return nugget if self.training else nugget.detach()

    @property
    def typical_noise(self) -> Tensor:
        """The variance to expect of a further observation, `(..., 1)`."""
        return self.noise.median(-1, keepdim=True).values

    def get_fantasy_likelihood(self, *, noise: Tensor, **_: Any) -> "NuggetLikelihood":
        known = torch.broadcast_tensors(noise - self.second_noise, self.noise_covar.noise[..., :1])[0]
        return super().get_fantasy_likelihood(noise=known.clamp_min(0))

    def marginal(self, function_dist: Any, *_: Any, noise: Tensor | None = None, **__: Any) -> Any:
        """As GPyTorch's, but as a plain matrix: at these sizes a lazy sum costs more than its factorisation."""
        mean = function_dist.mean
        covariance = function_dist.covariance_matrix + self._variance(mean.shape, noise).diag_embed()
        mean = torch.broadcast_tensors(mean, covariance[..., 0])[0]
        return type(function_dist)(mean, DenseLinearOperator(covariance))

    def _shaped_noise_covar(self, base_shape: torch.Size, *_: Any, **given: Any) -> DiagLinearOperator:
        return DiagLinearOperator(self._variance(base_shape, given.get("noise")))

    def _variance(self, shape: torch.Size, noise: Tensor | None) -> Tensor:
        if noise is not None:
            return torch.maximum(noise, self.second_noise)
        return self.noise if shape[-1] == self.noise_covar.noise.shape[-1] else self.typical_noise.expand(shape)
