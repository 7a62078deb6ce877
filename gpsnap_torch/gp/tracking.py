"""What the GP's uncertainty means for the tracking error, which gives the acquisitions their weights."""

from dataclasses import dataclass

import torch
from torch import Tensor

from gpsnap_torch.gp.designs import nearness
from gpsnap_torch.gp.model import Marginals, ParameterGP


@dataclass(frozen=True, eq=False)
class EqualWeights:
    """For bare values: every output counts alike, except those that do not vary. `varies` is `(outputs, 1)`."""

    varies: Tensor

    def __call__(self, model: ParameterGP, x: Tensor, marginals: Marginals) -> Tensor:
        return (self.varies.to(x) + 1e-6).expand(-1, len(x))


@dataclass(frozen=True, eq=False)
class TrackingError:
    """The squared tracking error between the trained positions.

    The model that each method takes may have been refitted, or conditioned on further points, since.

    Attributes:
        sites: the trained positions in the unit cube, `(points, d)`.
        effect: what a unit of each output's variance adds to the squared error there, `(outputs, points)`.
        overlap: ⟨eᵢ, eⱼ⟩ of the traces that the best parameters leave there, `(points, points)`.
    """

    sites: Tensor
    effect: Tensor
    overlap: Tensor

    def __call__(self, model: ParameterGP, x: Tensor, marginals: Marginals) -> Tensor:
        """What a unit of each output's variance adds to the squared error at `x`, relative to what is in reach."""
        noise = _first(model.noise, 2)[:, : len(self.sites)]
        rows = between(x, self.sites, torch.cat([self.effect, unavoidable(self.effect, noise)[None]]))
        return rows[:-1] / (self.best(model, marginals) + rows[-1])

    def best(self, model: ParameterGP, marginals: Marginals) -> Tensor:
        """‖Σ aᵢ(x) eᵢ‖² plus its uncertainty, `(points,)`: the squared error that the best parameters leave.

        The traces vary with position as smoothly as the parameters do, but their norm does not: it dips sharply where
        a mode's residue changes sign, and that is where parameters must be most exact. So the traces are interpolated,
        with the weights a(x) of whichever output's GP predicts them best when each is left out in turn.
        """
        count, factor = len(self.sites), _first(model.factor, 3)
        own = factor[:, :count, :count]  # later points leave this block as it was
        precision = torch.cholesky_inverse(own)
        certainty = precision.diagonal(0, -1, -2)
        leave_out = precision / certainty[..., None]
        leave_out = leave_out - leave_out.mean(-1, keepdim=True)
        missed = (leave_out @ self.overlap * leave_out).sum(-1).clamp_min(0)
        output = int((missed / self.overlap.diagonal()).log1p().sum(-1).argmin())

        white = torch.linalg.solve_triangular(
            factor[output].T, _first(marginals.cross, 3)[output], upper=True, left=False
        )
        weights = torch.linalg.solve_triangular(own[output], white[:, :count], upper=False, left=False)
        weights = weights + (1 - weights.sum(-1, keepdim=True)) / count
        squared = (weights @ self.overlap * weights).sum(-1).clamp_min(0)
        variance = _first(marginals.variance, 2)[output] + white[:, count:].square().sum(-1)  # without later points
        return squared + (missed * certainty)[output].median() * variance


def unavoidable(effect: Tensor, noise: Tensor) -> Tensor:
    """The squared error `(points,)` that `noise` may add at 2σ; both arguments are `(outputs, points)`."""
    return 4 * (effect * noise).sum(0)


def between(x: Tensor, sites: Tensor, positive: Tensor) -> Tensor:
    """`positive` `(rows, sites)`, interpolated in the logarithm to `(rows, points)` at `x` `(points, d)`."""
    return (positive.clamp_min(1e-300).log() @ nearness(x, sites).T).exp()


def _first(tensor: Tensor, dimensions: int) -> Tensor:
    """The first of a batch of fantasies, which all agree on the trained positions."""
    return tensor[(0,) * (tensor.ndim - dimensions)]
