"""The exact GP, in dimensionless units. GPyTorch computes its posterior, and nothing else does."""

import warnings
from collections.abc import Callable
from typing import Any, NamedTuple

import botorch
import torch
from botorch.cross_validation import efficient_loo_cv
from botorch.models import SingleTaskGP
from gpytorch import settings
from gpytorch.distributions import MultivariateNormal
from gpytorch.kernels import ScaleKernel
from gpytorch.mlls import MarginalLogLikelihood
from linear_operator.operators import DiagLinearOperator
from linear_operator.utils.warnings import NumericalWarning
from torch import Tensor

from gpsnap_torch.gp.fitting import maximise
from gpsnap_torch.gp.likelihood import NuggetLikelihood
from gpsnap_torch.gp.settings import exact
from gpsnap_torch.gp.strategy import TriangularStrategy
from gpsnap_torch.gp.trend import TrendKernel, TrendMean, WithTrend

_STALLED, _STEPS = 5e-3, 30  # a fit ends once a step gains less log likelihood, or after so many
_DENSE = 100  # up to this many test points, a dense covariance is quicker than a lazy one
_CHUNK = 2**19  # covariances between test and trained points that are held at once


class Marginals(NamedTuple):
    """The posterior at each of some points by itself. The model's batch dimensions, if any, come first.

    Attributes:
        mean: `(..., outputs, points)`, as is `variance`.
        cross: the prior covariance with the trained points, `(..., outputs, points, trained)`.
    """

    mean: Tensor
    variance: Tensor
    cross: Tensor


class ParameterGP(SingleTaskGP):
    """A GPyTorch `ExactGP` and BoTorch model on the unit cube, with independent outputs in one batch.

    Args:
        x: `(points, d)`.
        y: `(outputs, points)`, as is `known`, the variance of its known noise.
        trend: the mean's coefficients and mask; see `fit_trend`.
        weigh: gives `importance` from the model, the points and their marginals.
        relative: whether that makes the weighted variance a fraction of the best squared error.
    """

    likelihood: NuggetLikelihood
    prediction_strategy: Any

    def __init__(
        self,
        x: Tensor,
        y: Tensor,
        known: Tensor,
        kernel: ScaleKernel,
        trend: tuple[Tensor, Tensor],
        weigh: Callable[["ParameterGP", Tensor, Marginals], Tensor],
        relative: bool = False,
    ) -> None:
        coefficients, mask, known = (part.squeeze(0) for part in (*trend, known))
        with exact(), botorch.settings.validate_input_scaling(False):
            modules: dict[str, Any] = {
                "likelihood": NuggetLikelihood(known, kernel),
                "mean_module": TrendMean(coefficients),
                "covar_module": WithTrend(kernel, TrendKernel(mask)),
            }
            super().__init__(x, y.T, outcome_transform=None, **modules)
        self._weigh, self.relative = weigh, relative
        self.eval()

    @property
    def x(self) -> Tensor:
        """The trained points, `(points, d)`; in a batch of fantasies, those of the first."""
        return self.train_inputs[0].reshape(-1, *self.train_inputs[0].shape[-2:])[0]

    @property
    def y(self) -> Tensor:
        """`(..., outputs, points)`, as is `noise`."""
        return self._by_output(self.train_targets)

    @property
    def noise(self) -> Tensor:
        """The variance of each observation, with the nugget."""
        return self._by_output(self.likelihood.noise)

    @property
    def typical_noise(self) -> Tensor:
        """The variance to expect of a further observation, `(..., outputs, 1)`."""
        return self._by_output(self.likelihood.typical_noise)

    @property
    def factor(self) -> Tensor:
        """GPyTorch's Cholesky factor of the observations' covariance, `(..., outputs, points, points)`."""
        with exact():
            return self._by_output(self._strategy().covar_cache, 2)

    @property
    def chunk(self) -> int:
        """How many points to predict at once."""
        return max(_CHUNK // self.train_targets.numel(), 64)

    def __call__(self, *inputs: Tensor, **kwargs: Any) -> MultivariateNormal:
        """As `ExactGP`'s. Predictions carry gradients only if some position or observation does."""
        with exact(), settings.fast_pred_var(), self._gradients(*inputs):
            if not self.training:
                self._strategy()
            return super().__call__(*inputs, **kwargs)

    def marginals(self, x: Tensor, *, variance: bool = True) -> Marginals:
        """The posterior at `x` `(points, d)` in linear time and memory; without `variance`, that is left at zero."""
        if self.training:
            self.eval()
        trained = self.train_inputs[0]
        x = x.reshape(*[1] * (trained.ndim - 2), *x.shape)
        with (
            exact(),
            self._gradients(x),
            settings.lazily_evaluate_kernels(False),
            settings.max_eager_kernel_size(trained.shape[-2] + _DENSE),
            settings.skip_posterior_variances(not variance),
        ):
            cross = self.covar_module.forward(trained, x).mT
            posterior = self(x, cross=cross)
            spread = posterior.lazy_covariance_matrix.diagonal() if variance else torch.zeros_like(posterior.mean)
        mean, spread = self._by_output(posterior.mean), self._by_output(spread.clamp_min(0))
        return Marginals(mean, spread, self._by_output(cross, 2))

    def moments(self, x: Tensor) -> tuple[Tensor, Tensor]:
        """The posterior mean and variance, each `(..., outputs, points)`, at `x` `(points, d)`."""
        return self.marginals(x)[:2]

    def joint(self, x: Tensor, *, prior: bool = False) -> tuple[Tensor, Tensor]:
        """The mean `(..., outputs, points)` and covariance `(..., outputs, points, points)` at `x` `(points, d)`."""
        with exact(), self._gradients(x), settings.prior_mode(prior):
            belief = self.eval()(x)
            return self._by_output(belief.mean), self._by_output(belief.covariance_matrix, 2)

    def importance(self, x: Tensor, marginals: Marginals | None = None) -> Tensor:
        """The weight `(outputs, points)` of each output's variance at `x` `(points, d)`, given `marginals` there."""
        return self._weigh(self, x, self.marginals(x) if marginals is None else marginals)

    def leave_one_out(self) -> tuple[Tensor, Tensor]:
        """Each observation minus its prediction from the others, and that difference's variance."""
        with exact(), torch.no_grad():
            posterior: Any = efficient_loo_cv(self.eval()).posterior
            return self.y - posterior.mean[:, 0].T, posterior.variance[:, 0].T

    def surprises(self) -> Tensor:
        """By how many standard deviations each observation misses what those before it predict; shaped like `y`."""
        with exact():
            return (self._by_output(self._strategy().mean_cache)[..., None] * self.factor).sum(-2).abs()

    def with_pending(self, x: Tensor) -> "ParameterGP":
        """The model as it would be if observations at `x` `(points, d)` came out as predicted."""
        predicted = self.moments(x)[0].mT
        return self.condition_on_observations(x.expand(*predicted.shape[:-1], -1), predicted)

    def condition_on_observations(self, X: Tensor, Y: Tensor, noise: Tensor | None = None, **kwargs: Any) -> Any:
        """As BoTorch's. `noise`, shaped like `Y`, is the whole variance; by default the typical one."""
        if noise is None:
            noise = self.typical_noise.mT.expand(*torch.broadcast_shapes(self.batch_shape, X.shape[:-2]), *Y.shape[-2:])
        with exact(), self._gradients(X, Y), warnings.catch_warnings():
            warnings.simplefilter("ignore", NumericalWarning)
            self._strategy()
            conditioned: Any = super().condition_on_observations(X, Y, noise=noise, **kwargs)
        conditioned.likelihood.follow(conditioned.covar_module.kernels[0])
        conditioned.prediction_strategy = None  # its update of the factor is lost in rounding on nearly exact data
        return conditioned

    def custom_fit(self, mll: MarginalLogLikelihood, **given: Any) -> MarginalLogLikelihood:
        """BoTorch's `fit_gpytorch_mll` calls this."""
        return maximise(mll, _STALLED, _STEPS, several_starts=True, **given)

    def _get_test_prior_mean_and_covariances(
        self, train_inputs: Any, test_inputs: Any, cross: Tensor | None = None, **kwargs: Any
    ) -> tuple[Any, ...]:
        """GPyTorch's hook for the prior at test points. Its own forms their whole covariance, which marginals skip."""
        if cross is None:
            return super()._get_test_prior_mean_and_covariances(train_inputs, test_inputs, **kwargs)
        (x,), shape = test_inputs, cross.shape[:-1]
        skipped = settings.skip_posterior_variances.on()
        variance = x.new_zeros(()) if skipped else self.covar_module.forward(x, x, diag=True)
        covariance = DiagLinearOperator(variance.expand(shape))
        return self.mean_module(x), covariance, cross, shape[:-1], shape[-1:], MultivariateNormal

    def _strategy(self) -> Any:
        """The factorised training data, which GPyTorch keeps until the model is trained or given other data."""
        if self.training:
            self.eval()
        if self.prediction_strategy is None:
            with self._gradients(), settings.lazily_evaluate_kernels(False):
                prior = self.forward(*self.train_inputs)
                strategy = TriangularStrategy(list(self.train_inputs), prior, self.train_targets, self.likelihood)
            self.prediction_strategy = strategy
        return self.prediction_strategy

    def _gradients(self, *inputs: Tensor) -> torch.set_grad_enabled:
        tracked = any(tensor.requires_grad for tensor in (*inputs, *self.train_inputs, self.train_targets))
        return torch.set_grad_enabled(torch.is_grad_enabled() and (self.training or tracked))

    def _by_output(self, tensor: Tensor, trailing: int = 1) -> Tensor:
        """BoTorch gives a single output no dimension of its own."""
        return tensor if self.num_outputs > 1 else tensor.unsqueeze(-1 - trailing)
