"""BoTorch acquisitions that say where a trial would teach most. Each maps `(batch, 1, d)` to `(batch,)`."""

from collections.abc import Callable
from typing import TypeAlias

import torch
from botorch.acquisition import AcquisitionFunction
from linear_operator.utils.cholesky import psd_safe_cholesky
from torch import Tensor

from gpsnap_torch.errors import InputError
from gpsnap_torch.gp.designs import covering
from gpsnap_torch.gp.linear import LinearGP
from gpsnap_torch.gp.model import ParameterGP

Model: TypeAlias = ParameterGP | LinearGP
_UNSEEN = 0.25  # of the best squared error: what the whole range would be taken to hide, were it free of trials


class _Pointwise(AcquisitionFunction):
    """Scores one position at a time, given any pending ones. A batch of fantasy models is averaged over."""

    model: Model

    def __init__(self, model: Model, X_pending: Tensor | None = None) -> None:
        super().__init__(model)
        self.set_X_pending(X_pending)

    def set_X_pending(self, X_pending: Tensor | None = None) -> None:
        """Score as if trials had been run at `X_pending` `(points, d)`."""
        super().set_X_pending(X_pending)
        pending = self.X_pending
        self._given = self.model if pending is None or not len(pending) else self.model.with_pending(pending)
        self._prepare(self._given)

    def forward(self, X: Tensor) -> Tensor:
        variables = self.model.x.shape[-1]
        if X.shape[-2:] != (1, variables):
            raise InputError(
                f"expected positions (batch, 1, {variables}), got {tuple(X.shape)}; "
                "to choose several, pass sequential=True to optimize_acqf."
            )
        scores = self._score(self._given, X.reshape(-1, variables)).sum(-2)
        return scores.reshape(-1, scores.shape[-1]).mean(0).reshape(X.shape[:-2])

    def _prepare(self, model: Model) -> None:
        """Compute what does not depend on the position to be scored."""

    def _score(self, model: Model, x: Tensor) -> Tensor:
        """Each output's part, `(..., outputs, points)`."""
        raise NotImplementedError


class PosteriorVariance(_Pointwise):
    """Σₖ wₖ(x) σₖ²(x): the squared tracking error that uncertainty adds at x, relative to the best there.

    A GP that has met no narrow feature rules one out, and would spend every further trial on averaging noise. So in a
    campaign the volume of the empty cube around x counts too, which decides once the GP expects to gain little.
    """

    def _score(self, model: Model, x: Tensor) -> Tensor:
        marginals = model.marginals(x)
        added = model.importance(x, marginals) * marginals.variance
        if not model.relative:
            return added
        empty = (2 * torch.cdist(x, model.x, p=torch.inf).amin(-1)) ** x.shape[-1]
        return added + _UNSEEN * empty / model.num_outputs


class IntegratedVariance(_Pointwise):
    """Σₖ ∫ wₖ(v) covₖ(v, x)² dv / (σₖ²(x) + noise): how far a trial at x lowers the mean `PosteriorVariance`.

    BoTorch's `qNegIntegratedPosteriorVariance` has no weights, and makes a fantasy model for each position.
    """

    def _prepare(self, model: Model) -> None:
        self._nodes = covering(model.x, 65 if model.x.shape[-1] == 1 else 15, 256)
        self._weights = model.importance(self._nodes)[..., None] / len(self._nodes)

    def _score(self, model: Model, x: Tensor) -> Tensor:
        count, parts = len(self._nodes), []
        for part in x.split(count):  # GPyTorch gives only square covariances, and this size wastes least of them
            covariance = model.joint(torch.cat([self._nodes, part]))[1][..., count:]
            variance = covariance[..., count:, :].diagonal(0, -1, -2).clamp_min(0)
            shared = (self._weights * covariance[..., :count, :].square()).sum(-2)
            parts.append(shared / (variance + model.typical_noise))
        return torch.cat(parts, -1)


class MutualInformation(_Pointwise):
    """H(x | visited) − H(x | all other unvisited places): the greedy gain in information about the rest.

    The places are the nodes of a coarse grid. Outputs count by their share of the mean weighted variance.
    Poot et al. (IEEE TCST, 2024) place their experiments by this criterion.
    """

    def _prepare(self, model: Model) -> None:
        self._nodes = covering(model.x, 33 if model.x.shape[-1] == 1 else 13, 256)
        marginals = model.marginals(self._nodes)
        share = (model.importance(self._nodes, marginals) * marginals.variance).sum(-1, keepdim=True)
        self._share = share / share.sum(-2, keepdim=True).clamp_min(1e-300)
        prior = model.joint(self._nodes, prior=True)[1]
        visited = torch.zeros_like(self._nodes[:, 0]).index_fill(0, self._nearest(model.x), 1.0)
        noise = model.typical_noise + 1e6 * visited * prior.amax((-1, -2))[..., None]  # a visited node says nothing
        factor = psd_safe_cholesky(prior + noise.diag_embed())
        left_out = 1 / torch.cholesky_inverse(factor).diagonal(0, -1, -2)
        self._given_rest = (left_out - noise).clamp_min(0) + model.typical_noise

    def _nearest(self, x: Tensor) -> Tensor:
        return (x[:, None] - self._nodes).square().sum(-1).argmin(-1)

    def _score(self, model: Model, x: Tensor) -> Tensor:
        given_visited = model.moments(x)[1] + model.typical_noise
        return self._share * (given_visited / self._given_rest[..., self._nearest(x)]).log() / 2


Acquisition: TypeAlias = str | Callable[[Model], AcquisitionFunction]
NAMED = {
    "variance": PosteriorVariance,
    "integrated_variance": IntegratedVariance,
    "mutual_information": MutualInformation,
}
