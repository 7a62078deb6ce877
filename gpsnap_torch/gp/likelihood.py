"""Each observation's known noise, plus a nugget that is fitted."""

from typing import Any

import torch
from gpytorch.kernels import ScaleKernel
from gpytorch.likelihoods import FixedNoiseGaussianLikelihood
from linear_operator.operators import DiagLinearOperator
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
        return _JITTER * torch.stack([part.outputscale for part in self._scales], -1).prod(-1, keepdim=True)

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

    def _shaped_noise_covar(
        self, base_shape: torch.Size, *_: Any, noise: Tensor | None = None, **__: Any
    ) -> DiagLinearOperator:
        if noise is not None:
            return DiagLinearOperator(torch.maximum(noise, self.second_noise))
        if base_shape[-1] == self.noise_covar.noise.shape[-1]:
            return DiagLinearOperator(self.noise)
        return DiagLinearOperator(self.typical_noise.expand(base_shape))
