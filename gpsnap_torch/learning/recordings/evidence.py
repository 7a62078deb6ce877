"""Bayesian least squares, with the prior's variances and each recording's noise found from the data."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass

import numpy as np
from scipy.linalg import cho_factor, cho_solve, lapack, solve_triangular
from scipy.optimize import nnls

_JITTER = 1e-13  # of the diagonal; keeps the factor real where columns repeat each other


@dataclass(frozen=True, eq=False)
class Prior:
    """Independent Gaussians around zero, whose variances are `start` times one unknown factor from each family.

    Attributes:
        start: `(columns,)`.
        families: each gives the index of every column's factor, `(columns,)`, and how firmly its factors are held
            near 1, in well-determined weights.
        positive: the columns whose weights cannot be negative, `(columns,)`.
        ceiling: on the variances.
    """

    start: np.ndarray
    families: Sequence[tuple[np.ndarray, float]]
    positive: np.ndarray
    ceiling: np.ndarray | float = np.inf


@dataclass(frozen=True, eq=False)
class Posterior:
    """`mean` and prior `variance` `(columns,)`, `covariance` `(columns, columns)`, `noise` `(recordings,)`."""

    mean: np.ndarray
    covariance: np.ndarray
    variance: np.ndarray
    noise: np.ndarray


def maximize_evidence(
    grams: np.ndarray, prior: Prior, noise_of: Callable[[np.ndarray], np.ndarray], rounds: int
) -> Posterior:
    """MacKay's (1992) fixed-point iteration.

    Normal equations are used, where QR would be usual, because recordings must be weighted again and left out
    without going back to their samples. The columns are scaled, and the prior bounds the condition number.

    Args:
        grams: [X y]ᵀ [X y] of each recording, `(recordings, columns + 1, columns + 1)`.
        noise_of: the variance `(recordings,)` of the white noise that equals the residual of some weights.
    """
    # Noise starts low. From above, a large slow force would pass for correlated noise, and stay so.
    variance, noise = np.minimum(prior.start, prior.ceiling), 1e-8 * noise_of(np.zeros_like(prior.start))
    factors = [np.ones(index.max() + 1) for index, _ in prior.families]
    for count in range(rounds):
        gram = np.tensordot(1 / noise, grams, 1)
        mean, covariance = _posterior(gram, variance, prior.positive)
        if count < 2 or count % 4 == 3:
            noise = noise_of(mean)
        if count < 2:
            continue
        family = (count // 2) % len(factors) if count >= 6 else 0
        (index, firmness), factor = prior.families[family], factors[family]
        determined = np.bincount(index, (1 - covariance.diagonal() / variance).clip(0))
        wanted = (factor * np.bincount(index, mean**2 / variance) + firmness) / (determined + firmness + 1e-9)
        factors[family] = wanted.clip(1e-3 * factor, 1e3 * factor)
        variance = np.minimum(variance * (factors[family] / factor)[index], prior.ceiling)
    return Posterior(*_posterior(np.tensordot(1 / noise, grams, 1), variance, prior.positive), variance, noise)


def solve(gram: np.ndarray, variance: np.ndarray, positive: np.ndarray) -> np.ndarray:
    """The most probable weights, for a `gram` that is already divided by the noise."""
    return _mode(*_factor(gram, variance), gram, positive)


def _posterior(gram: np.ndarray, variance: np.ndarray, positive: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    factor, scale = _factor(gram, variance)
    inverse = np.tril(lapack.dpotri(factor, lower=True)[0])
    return _mode(factor, scale, gram, positive), (inverse + np.tril(inverse, -1).T) * np.outer(scale, scale)


def _factor(gram: np.ndarray, variance: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The Cholesky factor of the posterior precision after its columns are scaled, and that scale."""
    scale = (gram.diagonal()[:-1] + 1 / variance) ** -0.5
    precision = gram[:-1, :-1] * np.outer(scale, scale)
    np.fill_diagonal(precision, 1 + _JITTER * len(scale))
    return cho_factor(precision, lower=True, overwrite_a=True, check_finite=False)[0], scale


def _mode(factor: np.ndarray, scale: np.ndarray, gram: np.ndarray, positive: np.ndarray) -> np.ndarray:
    """The `positive` weights come from non-negative least squares on their marginal, and the others follow them."""
    mean = cho_solve((factor, True), scale * gram[:-1, -1], check_finite=False)
    if (mean[positive] < 0).any():
        shared = cho_solve((factor, True), np.eye(len(mean))[:, positive], check_finite=False)
        root = np.linalg.cholesky(shared[positive])
        whiten = solve_triangular(root, np.eye(len(root)), lower=True)
        nearest = nnls(whiten, whiten @ mean[positive], maxiter=100 * len(root))[0]
        mean = mean + shared @ cho_solve((root, True), nearest - mean[positive])
        mean[positive] = nearest
    return scale * mean
