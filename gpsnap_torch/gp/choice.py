"""Choosing among candidate positions with BoTorch's discrete optimiser."""

import warnings
from collections.abc import Callable
from numbers import Integral

import torch
from botorch.acquisition import AcquisitionFunction
from botorch.optim import optimize_acqf_discrete
from linear_operator.utils.warnings import NumericalWarning
from torch import Tensor

from gpsnap_torch.errors import InputError, suggest
from gpsnap_torch.gp.acquisition import NAMED, Acquisition, Model
from gpsnap_torch.gp.designs import Box, level_ties
from gpsnap_torch.gp.settings import exact


def choose(model: Model, box: Box, acquisition: Acquisition, candidates: Tensor, count: int) -> Tensor:
    """`count` different ones of `candidates` `(points, d)`, in physical units, each the best given those before it."""
    if isinstance(acquisition, str) and acquisition not in NAMED:
        raise InputError(f"unknown acquisition {acquisition!r}; {suggest(acquisition, NAMED)}")
    if not isinstance(count, Integral) or not 1 <= count <= len(candidates):
        raise InputError(
            f"expected a whole number from 1 to the {len(candidates)} positions to choose from, got {count}."
        )
    ranking = _Ranking(model, box, NAMED[acquisition] if isinstance(acquisition, str) else acquisition)
    with exact(), warnings.catch_warnings():
        warnings.simplefilter("ignore", NumericalWarning)  # a variance that rounds to below zero
        return optimize_acqf_discrete(ranking, int(count), candidates, max_batch_size=len(candidates))[0]


class _Ranking(AcquisitionFunction):
    """Any acquisition, over all candidates at once so that near-ties can be levelled.

    Pending points condition the model, since BoTorch's analytic acquisitions take no `X_pending`.
    """

    model: Model

    def __init__(self, model: Model, box: Box, build: Callable[[Model], AcquisitionFunction]) -> None:
        super().__init__(model)
        self._box, self._build = box, build
        self.set_X_pending(None)

    def forward(self, X: Tensor) -> Tensor:
        pending = self.X_pending
        function = self._build(self.model if pending is None else self.model.with_pending(self._box.to_unit(pending)))
        scores = torch.cat([function(part) for part in self._box.to_unit(X).split(self.model.chunk)])
        if scores.shape != X.shape[:1] or scores.isnan().any():
            raise InputError("the acquisition must return one number, not NaN, for each position.")
        return level_ties(scores)
