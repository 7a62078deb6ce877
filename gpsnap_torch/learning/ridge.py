"""Ridge regression that finds its own prior and noise by MacKay's (1992) fixed point. A gram is [X y]ᵀ [X y]."""

from collections.abc import Callable
from dataclasses import dataclass

import torch
from scipy.optimize import nnls
from torch import Tensor

from gpsnap_torch.tensors import identity

_JITTER = 1e-12  # of the diagonal; keeps a factor real where columns repeat each other
_SETTLED, _MOST_ROUNDS = 0.3, 20  # a change in the logarithm of a variance


@dataclass(frozen=True, eq=False)
class Ridge:
    """What some blocks of equations say of the weights.

    Attributes:
        mean: `(..., weights)`, as is the prior's `variance`.
        root: a square root of the covariance, `(..., weights, weights)`.
        noise: the variance of each block's, `(blocks, ...)`.
    """

    mean: Tensor
    root: Tensor
    variance: Tensor
    noise: Tensor


def settle(
    solve: Callable[[Tensor, Tensor], tuple[Tensor, Tensor]],
    variance: Tensor,
    noise: Tensor,
    family: Tensor,
    noise_of: Callable[[Tensor], Tensor],
    pulled: Callable[[Ridge, Tensor, Tensor], Tensor],
) -> Ridge:
    """From this `variance` and `noise`, the fit after which neither changes any more.

    Args:
        solve: the `mean` and the `root` for a variance and a noise.
        family: a number for each weight; those that share one share a factor on their variance.
        noise_of: the noise that the residual of some weights shows.
        pulled: the next variance. It is given the fit, and for each weight its family's Σ mean² / variance and
            number of well-determined weights. Without a prior on the variance, their ratio would be the factor.
    """
    same = (family[:, None] == family).to(variance)
    for count in range(_MOST_ROUNDS):
        mean, root = solve(variance, noise)
        fit = Ridge(mean, root, variance, noise)
        size = (mean.square() / variance).nan_to_num(0.0) @ same
        known = (1 - root.square().sum(-1) / variance).nan_to_num(0.0).clamp(0, 1) @ same
        # The first fit only finds the noise, without which no weight's size can be judged.
        variance, noise = pulled(fit, size if count else known, known), noise_of(mean)
        change = torch.cat([(noise / fit.noise).flatten(), (variance / fit.variance)[known > 0.5]])
        if count and change.log().nan_to_num(0.0).abs().max() < _SETTLED:
            break
    return fit


def ridge(gram: Tensor, variance: Tensor) -> Tensor:
    """The most probable weights, for a `gram` that is divided by its noise."""
    return _solved(gram, variance)[0]


def posterior(gram: Tensor, variance: Tensor) -> tuple[Tensor, Tensor]:
    """Those weights, and a square root of their covariance."""
    mean, factor, scale = _solved(gram, variance)
    return mean, torch.linalg.solve_triangular(factor, scale.diag_embed(), upper=False).mT


def unconstrained(gram: Tensor, used: Tensor | bool = True) -> Tensor:
    """The `used` weights under a prior so wide that it only settles between columns that repeat each other."""
    return ridge(gram, 1e9 / gram.diagonal()[:-1].clamp_min(1e-200) * used)


def misfit(grams: Tensor, weights: Tensor) -> Tensor:
    """‖y − X w‖², `(...)`, from `grams` `(..., weights + 1, weights + 1)` and `weights` `(..., weights)`."""
    extended = torch.cat([weights, -torch.ones_like(weights[..., :1])], -1)
    return ((grams @ extended[..., None])[..., 0] * extended).sum(-1).clamp_min(0)


def root_of(matrix: Tensor, jitter: float = _JITTER) -> Tensor:
    """The Cholesky factor of `matrix` + `jitter` I, with more jitter where rounding has left that indefinite."""
    factor, failed = torch.linalg.cholesky_ex(matrix + jitter * identity(matrix.shape[-1], matrix))
    return root_of(matrix, 10 * jitter) if failed.any() and jitter < matrix.abs().max() else factor


def at_zero(mean: Tensor, covariance: Tensor, positive: Tensor) -> Tensor:
    """Which of the `positive` weights are 0 in the most probable solution, by non-negative least squares."""
    bound = torch.zeros_like(positive)
    if (mean[positive] < 0).any():
        own = covariance[positive][:, positive]
        size = own.diagonal().clamp_min(1e-300).sqrt()
        spectrum, vectors = torch.linalg.eigh(own / size / size[:, None])
        whiten = vectors.T / spectrum.clamp_min(_JITTER).sqrt()[:, None]
        nearest = nnls(whiten.cpu().numpy(), (whiten @ (mean[positive] / size)).cpu().numpy(), maxiter=100 * len(own))
        bound[positive] = mean.new_tensor(nearest[0]) == 0
    return bound


def _solved(gram: Tensor, variance: Tensor) -> tuple[Tensor, Tensor, Tensor]:
    """The mean; and the Cholesky factor of the precision, with the scale that gives that a unit diagonal."""
    scale = (gram.diagonal(0, -1, -2)[..., :-1].clamp_min(0) + 1 / variance).rsqrt()
    precision = gram[..., :-1, :-1] * scale[..., None] * scale[..., None, :]
    precision.diagonal(0, -1, -2).fill_(1)
    factor = root_of(precision)
    return scale * torch.cholesky_solve((scale * gram[..., :-1, -1])[..., None], factor)[..., 0], factor, scale
