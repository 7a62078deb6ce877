"""BoTorch acquisitions that say where a trial would teach most. Each maps `(batch, 1, d)` to `(batch,)`."""

from collections.abc import Callable
from numbers import Integral
from typing import TypeAlias

import torch
from botorch.acquisition import AcquisitionFunction
from torch import Tensor

from gpsnap_torch.errors import InputError, suggest
from gpsnap_torch.gp.designs import covering, first_best
from gpsnap_torch.gp.model import ParameterGP

Acquisition: TypeAlias = str | Callable[[ParameterGP], AcquisitionFunction]


class _Pointwise(AcquisitionFunction):
    model: ParameterGP

    def forward(self, X: Tensor) -> Tensor:
        if X.shape[-2:] != (1, self.model.x.shape[-1]):
            raise InputError(f"expected positions (batch, 1, {self.model.x.shape[-1]}), got {tuple(X.shape)}.")
        return self._score(X.reshape(-1, X.shape[-1])).sum(0).reshape(X.shape[:-2])

    def _score(self, x: Tensor) -> Tensor:
        """Each output's part, `(outputs, points)`."""
        raise NotImplementedError


class PosteriorVariance(_Pointwise):
    """Σₖ wₖ(x) σₖ²(x): the squared tracking error that uncertainty adds at x, relative to the best there."""

    def _score(self, x: Tensor) -> Tensor:
        return self.model.importance(x) * self.model.moments(x)[1]


class IntegratedVariance(_Pointwise):
    """Σₖ ∫ wₖ(v) covₖ(v, x)² dv / (σₖ²(x) + noise): how far a trial at x lowers the mean `PosteriorVariance`."""

    def __init__(self, model: ParameterGP) -> None:
        super().__init__(model)
        self._nodes = covering(model.x, 65 if model.x.shape[-1] == 1 else 15, 256)
        self._weights = model.importance(self._nodes)[..., None] / len(self._nodes)

    def _score(self, x: Tensor) -> Tensor:
        shared = (self._weights * self.model.covariance(self._nodes, x).square()).sum(-2)
        return shared / (self.model.moments(x)[1] + self.model.typical_noise)


class MutualInformation(_Pointwise):
    """H(x | visited) − H(x | all other unvisited places): the greedy gain in information about the rest.

    The places are the nodes of a coarse grid. Outputs count by their share of the mean weighted variance.
    Poot et al. (IEEE TCST, 2024) place their experiments by this criterion.
    """

    def __init__(self, model: ParameterGP) -> None:
        super().__init__(model)
        self._nodes = covering(model.x, 33 if model.x.shape[-1] == 1 else 13, 256)
        share = (model.importance(self._nodes) * model.moments(self._nodes)[1]).sum(-1, keepdim=True)
        self._share = share / share.sum().clamp_min(1e-300)
        prior = model.prior_covariance(self._nodes, self._nodes)
        visited = torch.zeros_like(prior[0, 0]).index_fill(0, self._nearest(model.x), 1.0)
        noise = model.typical_noise + 1e6 * visited * prior.amax((-1, -2))[:, None]  # a visited node says nothing
        factor = torch.linalg.cholesky_ex(prior + noise.diag_embed()).L
        left_out = 1 / torch.cholesky_inverse(factor).diagonal(0, -1, -2)
        self._given_rest = (left_out - noise).clamp_min(0) + model.typical_noise

    def _nearest(self, x: Tensor) -> Tensor:
        return (x[:, None] - self._nodes).square().sum(-1).argmin(-1)

    def _score(self, x: Tensor) -> Tensor:
        given_visited = self.model.moments(x)[1] + self.model.typical_noise
        return self._share * (given_visited / self._given_rest[:, self._nearest(x)]).log() / 2


_NAMED = {
    "variance": PosteriorVariance,
    "integrated_variance": IntegratedVariance,
    "mutual_information": MutualInformation,
}


def choose(model: ParameterGP, acquisition: Acquisition, candidates: Tensor, count: int) -> list[int]:
    """The indices of `count` different `candidates` `(points, d)`, each the best given those before it."""
    if isinstance(acquisition, str) and acquisition not in _NAMED:
        raise InputError(f"unknown acquisition {acquisition!r}; {suggest(acquisition, _NAMED)}")
    if not isinstance(count, Integral) or not 1 <= count <= len(candidates):
        raise InputError(
            f"expected a whole number from 1 to the {len(candidates)} positions to choose from, got {count}."
        )
    build = _NAMED[acquisition] if isinstance(acquisition, str) else acquisition
    chosen: list[int] = []
    for _ in range(count):
        function = build(model.with_pending(candidates[chosen]) if chosen else model)
        with torch.no_grad():
            scores = torch.cat([function(part[:, None]) for part in candidates.split(2048)])
        if scores.shape != candidates.shape[:1] or scores.isnan().any():
            raise InputError("the acquisition must return one number, not NaN, for each position.")
        scores[chosen] = -torch.inf
        chosen.append(first_best(scores))
    return chosen
