"""GPyTorch's exact prediction, with one step made accurate enough for nearly exact data."""

import torch
from gpytorch.models.exact_prediction_strategies import DefaultPredictionStrategy
from linear_operator import to_dense
from torch import Tensor


class TriangularStrategy(DefaultPredictionStrategy):
    """Under `fast_pred_var`, solves with the cached Cholesky factor where GPyTorch multiplies by its inverse.

    At a condition number of 1e12, which a smooth parameter reaches, that product leaves no correct digit in the
    variance. Without `fast_pred_var` GPyTorch is as accurate as this, but factorises afresh for every prediction.
    """

    @property
    def covar_cache(self) -> Tensor:
        """The lower factor of the observations' covariance, `(..., points, points)`."""
        return self.lik_train_train_covar.cholesky().to_dense()

    def _exact_predictive_covar_inv_quad_form_root(self, precomputed_cache: Tensor, test_train_covar: Tensor) -> Tensor:
        return torch.linalg.solve_triangular(precomputed_cache.mT, to_dense(test_train_covar), upper=True, left=False)
