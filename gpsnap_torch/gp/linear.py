"""The exact GP whose observations are linear functions of all the coefficients at once."""

from dataclasses import dataclass
from typing import Any

import botorch
import torch
from botorch.models import SingleTaskGP
from botorch.posteriors import GPyTorchPosterior
from gpytorch import settings
from gpytorch.distributions import MultitaskMultivariateNormal, MultivariateNormal
from gpytorch.likelihoods import FixedNoiseGaussianLikelihood
from gpytorch.means import ZeroMean
from gpytorch.mlls import MarginalLogLikelihood
from linear_operator.operators import DenseLinearOperator
from torch import Tensor

from gpsnap_torch.gp.fitting import maximise
from gpsnap_torch.gp.model import Marginals
from gpsnap_torch.gp.series import SeriesKernel
from gpsnap_torch.gp.settings import exact
from gpsnap_torch.tensors import identity
from gpsnap_torch.terms.surface import Features

_ENOUGH = 0.03  # of the log likelihood; a step that gains less ends the fit


@dataclass(frozen=True, eq=False)
class Outputs:
    """How the model's outputs at x in the unit cube follow from its weights v: φ(x) (`centre` + `gain` v[`index`]).

    Attributes:
        features: φ, on the unit cube.
        index: `(outputs, features)`, as are the next two.
        importance: what a unit of each output's variance adds to the squared tracking error, `(outputs,)`.
        nodes: positions that stand for everywhere that was recorded, `(nodes, d)`.
    """

    features: Features
    index: Tensor
    gain: Tensor
    centre: Tensor
    importance: Tensor
    nodes: Tensor

    def series(self, weights: Tensor) -> Tensor:
        """The coefficients of φ, `(..., outputs, features)`, for `weights` `(..., weights)`."""
        return self.centre + self.gain * weights[..., self.index]

    def covariance(self, covariance: Tensor) -> Tensor:
        """That of each output's series, `(..., outputs, features, features)`, from that of the weights."""
        return covariance[..., self.index[:, :, None], self.index[:, None]] * self.gain[:, :, None] * self.gain[:, None]


class LinearGP(SingleTaskGP):
    """A GPyTorch `ExactGP` for z = R v + ε with ε ~ N(0, I), where v holds the weights of every θₖ(ρ).

    Its training inputs are the rows of R, and its kernel is k(a, b) = a Σ bᵀ. The value of a parameter at a position
    is one more such row, so with `outputs` it is a BoTorch model from positions to parameters.

    Args:
        rows: R, `(..., observations, weights)`.
        values: z, `(..., observations)`.
        known: what `weights` gives for these hyperparameters, if it was computed before.
    """

    covar_module: SeriesKernel
    _weights: tuple[Tensor, Tensor] | None
    relative, chunk = False, 4096

    def __init__(
        self,
        rows: Tensor,
        values: Tensor,
        kernel: SeriesKernel,
        outputs: Outputs | None = None,
        known: tuple[Tensor, Tensor] | None = None,
    ) -> None:
        with exact(), botorch.settings.validate_input_scaling(False):
            likelihood = FixedNoiseGaussianLikelihood(values.new_ones(values.shape[-1]))
            modules: dict[str, Any] = {"likelihood": likelihood, "covar_module": kernel, "mean_module": ZeroMean()}
            rows = rows.expand(*values.shape, -1)
            super().__init__(rows, values[..., None], outcome_transform=None, **modules)
        self._outputs = outputs
        self.eval()
        self._weights = known

    def train(self, mode: bool = True) -> "LinearGP":
        """As GPyTorch's, which forgets the posterior."""
        if mode or self.training:
            self._weights = None
        return super().train(mode)

    @property
    def outputs(self) -> Outputs:
        assert self._outputs is not None
        return self._outputs

    @property
    def num_outputs(self) -> int:
        return 1 if self._outputs is None or self.training else len(self._outputs.centre)

    @property
    def x(self) -> Tensor:
        """The nodes, `(points, d)`."""
        return self.outputs.nodes

    @property
    def typical_noise(self) -> Tensor:
        """The variance of a further observation at one position, `(outputs, 1)`: what is usual at the nodes."""
        return self.moments(self.x)[1].flatten(0, -2)[: self.num_outputs].median(-1, True).values.clamp_min(1e-12)

    def weights(self) -> tuple[Tensor, Tensor]:
        """The posterior mean `(..., weights)` and covariance `(..., weights, weights)` of v."""
        if self.training:
            self.eval()
        if self._weights is None:
            rows = self.train_inputs[0]
            with exact(), torch.no_grad(), settings.lazily_evaluate_kernels(False), settings.fast_pred_var(False):
                belief = super().__call__(identity(rows.shape[-1], rows))
                covariance = belief.covariance_matrix
                self._weights = belief.mean, (covariance + covariance.mT) / 2
        return self._weights

    @torch.no_grad()
    def prior(self) -> Tensor:
        """Σ, `(weights, weights)`."""
        with exact():
            return self.covar_module.covariance()

    def __call__(self, *inputs: Tensor, **kwargs: Any) -> MultivariateNormal:
        """As `ExactGP`'s for rows. For positions `(points, d)`, the posterior with the outputs in a batch."""
        if inputs[0].shape[-1] == self.train_inputs[0].shape[-1]:
            with exact():
                return super().__call__(*inputs, **kwargs)
        mean, covariance = self.joint(inputs[0], prior=settings.prior_mode.on())
        return MultivariateNormal(mean.squeeze(-2), DenseLinearOperator(covariance.squeeze(-3)))

    def marginals(self, x: Tensor) -> Marginals:
        """The posterior at each of `x` `(points, d)` by itself, in linear time and memory."""
        (mean, covariance), phi = self._series(False), self.outputs.features(x).T
        return Marginals(mean @ phi, (phi * (covariance @ phi)).sum(-2).clamp_min(0), phi)

    def moments(self, x: Tensor) -> tuple[Tensor, Tensor]:
        """The posterior mean and variance, each `(..., outputs, points)`, at `x` `(points, d)`."""
        return self.marginals(x)[:2]

    def joint(self, x: Tensor, *, prior: bool = False) -> tuple[Tensor, Tensor]:
        """The mean `(..., outputs, points)` and covariance `(..., outputs, points, points)` at `x` `(points, d)`."""
        (mean, covariance), phi = self._series(prior), self.outputs.features(x).mT
        return mean @ phi, phi.mT @ covariance @ phi

    def importance(self, x: Tensor, marginals: Marginals | None = None) -> Tensor:
        """The weight `(outputs, points)` of each output's variance at `x` `(points, d)`."""
        return self.outputs.importance[:, None].expand(-1, len(x))

    def posterior(  # type: ignore[override]
        self,
        X: Tensor,
        output_indices: list[int] | None = None,
        observation_noise: bool | Tensor = False,
        posterior_transform: Any = None,
    ) -> Any:
        """As BoTorch's, at positions `(..., q, d)`, with the covariance between the outputs."""
        (mean, covariance), (rows, centre) = self.weights(), self._rows(X, output_indices)
        shape, rows = centre.shape[-2:], rows.flatten(-3, -2)
        mean, covariance = (rows @ mean[..., None]).unflatten(-2, shape)[..., 0] + centre, rows @ covariance @ rows.mT
        if observation_noise is not False:
            noise = (
                self.typical_noise[output_indices or slice(None), 0] if observation_noise is True else observation_noise
            )
            covariance = covariance + (noise + 0 * centre).flatten(-2).diag_embed()
        lazy = DenseLinearOperator(covariance.expand(*mean.shape[:-2], -1, -1))
        belief = MultitaskMultivariateNormal(mean, lazy) if shape[1] > 1 else MultivariateNormal(mean[..., 0], lazy)
        return (posterior_transform or (lambda posterior, X: posterior))(posterior=GPyTorchPosterior(belief), X=X)

    def condition_on_observations(self, X: Tensor, Y: Tensor, noise: Tensor | None = None, **_: Any) -> "LinearGP":
        """As BoTorch's. `noise`, shaped like `Y`, is the whole variance; by default the typical one."""
        (rows, centre), deviation = self._rows(X), (self.typical_noise.T if noise is None else noise).sqrt()
        return self.given((rows / deviation[..., None]).flatten(-3, -2), ((Y - centre) / deviation).flatten(-2))

    def given(self, rows: Tensor, values: Tensor) -> "LinearGP":
        """The model with further observations, `values` `(..., count)` of `rows` `(..., count, weights)`."""
        batch = torch.broadcast_shapes(self.batch_shape, values.shape[:-1])
        rows = torch.cat([part.expand(*batch, -1, -1) for part in (self.train_inputs[0], rows)], -2)
        values = torch.cat([part.expand(*batch, -1) for part in (self.train_targets, values)], -1)
        return LinearGP(rows, values, self.covar_module, self._outputs)

    def fantasize(self, X: Tensor, sampler: Any, observation_noise: Tensor | None = None, **_: Any) -> "LinearGP":
        """As BoTorch's: a batch of models, each conditioned on a draw at `X`."""
        drawn = sampler(self.posterior(X, observation_noise=True if observation_noise is None else observation_noise))
        return self.condition_on_observations(X, drawn, observation_noise)

    def with_pending(self, x: Tensor) -> "LinearGP":
        """The model as it would be if observations at `x` `(points, d)` came out as predicted."""
        return self.condition_on_observations(x, self.moments(x)[0].mT)

    def custom_fit(self, mll: MarginalLogLikelihood, **given: Any) -> MarginalLogLikelihood:
        """BoTorch's `fit_gpytorch_mll` calls this."""
        return maximise(mll, _ENOUGH, **given)

    def _rows(self, x: Tensor, outputs: list[int] | None = None) -> tuple[Tensor, Tensor]:
        """The outputs at `x` `(..., d)` as rows `(..., outputs, weights)`, and their centres `(..., outputs)`."""
        phi, chosen = self.outputs.features(x), outputs or slice(None)
        entries = phi[..., None, :] * self.outputs.gain[chosen]
        rows = entries.new_zeros(*entries.shape[:-1], self.train_inputs[0].shape[-1])
        return rows.scatter_add(-1, self.outputs.index[chosen].expand_as(entries), entries), phi @ self.outputs.centre[
            chosen
        ].T

    def _series(self, prior: bool) -> tuple[Tensor, Tensor]:
        mean, covariance = self.weights()
        return self.outputs.series(mean * (not prior)), self.outputs.covariance(self.prior() if prior else covariance)
