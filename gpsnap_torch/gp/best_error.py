"""The error that the best parameters leave, between the trained positions."""

import torch
from torch import Tensor

from gpsnap_torch.gp.model import ParameterGP


class BestError:
    """‖Σ aᵢ(x) eᵢ‖², where eᵢ is the trace that remains at trained position i.

    The traces vary with position as smoothly as the parameters do, but their norm does not: it dips sharply where a
    mode's residue changes sign, and that is where parameters must be most exact. So the traces are interpolated,
    with the weights a(x) of whichever output's GP predicts them best when each is left out in turn.

    Args:
        overlap: ⟨eᵢ, eⱼ⟩, `(points, points)`.
    """

    def __init__(self, model: ParameterGP, overlap: Tensor) -> None:
        self._model, self._overlap = model, overlap
        precision = torch.cholesky_inverse(model.factor)
        certainty = precision.diagonal(0, -1, -2)
        leave_out = precision / certainty[..., None]
        leave_out = leave_out - leave_out.mean(-1, keepdim=True)
        missed = (leave_out @ overlap * leave_out).sum(-1).clamp_min(0)
        self._output = (missed / overlap.diagonal()).log1p().sum(-1).argmin(0, keepdim=True)
        self._spread = (missed * certainty)[self._output].median()

    def __call__(self, x: Tensor) -> Tensor:
        """The squared norm to expect, `(...)` for `x` `(..., d)`: the interpolated trace's, plus its uncertainty."""
        model, flat = self._model, x.reshape(-1, x.shape[-1])
        cross = model.prior_covariance(model.x, flat)[self._output]
        weights = torch.cholesky_solve(cross, model.factor[self._output])[0]
        weights = weights + (1 - weights.sum(0)) / len(weights)
        squared = (self._overlap @ weights * weights).sum(0).clamp_min(0)
        doubt = self._spread * model.moments(flat)[1][self._output]
        return (squared + doubt[0]).reshape(x.shape[:-1])
