"""All recordings together: how much each counts, and how large each group of weights is.

A ridge regression whose variances follow MacKay's (1992) fixed point gives both. The survey judges terms by it, and
the GP takes its units from it.
"""

from collections.abc import Sequence
from dataclasses import replace

import torch
from scipy.optimize import nnls
from torch import Tensor

from gpsnap_torch.learning.recordings.design import Design
from gpsnap_torch.learning.recordings.equations import Equations
from gpsnap_torch.learning.recordings.sums import Sums, correlation, left
from gpsnap_torch.tensors import identity
from gpsnap_torch.terms.surface import order_of

JITTER = 1e-12  # of the diagonal; keeps a factor real where columns repeat each other
_VARIATION, _DECAY = 1e-2, 0.5  # a coefficient's variation over its mean, to start with, and its fall with each order
_FIRMNESS = 0.03  # in well-determined weights; it keeps a variance that no data bear on where it started
_LEAST = 0.1  # of its noise: the least prior variance of a weight
_ERROR_COUNTS = 2.0  # times as much as the force does, since it is the error that is to be small
_SETTLED, _MOST_ROUNDS = 0.3, 20  # a change in the logarithm of a variance


class Pool:
    """The ridge regression of `sums`.

    Attributes:
        noise: the variance `(recordings,)` of the white noise that is as bad as each one's residual.
        folds: the sum of all grams, each over its noise, and `gram`, the sum of those.
        variance: the prior's, `(weights,)`, as are the rest. It is 0 for a `positive` weight that would be negative.
        weights: the most probable ones.
    """

    def __init__(self, design: Design, sums: Sequence[Sums], used: Tensor | None = None) -> None:
        sums = [*sums[:-1], sums[-1].cautious()]  # the step starts from the last
        self.design, self.sums, weights, used = design, sums, design.weights, design.used if used is None else used
        grams = torch.stack([one.grams.sum(0) for one in sums])
        self.ceiling = torch.stack([one.ceiling for one in sums]).amax(0)
        self.group, varies = (
            torch.tensor(part, device=grams.device)
            for part in zip(
                *((g, w.varies + bool(w.detail)) for g, w in zip(design.columns.group, weights, strict=True)),
                strict=True,
            )
        )
        family, power = 3 * self.group + varies, grams.sum(0).diagonal()
        shape = grams.new_tensor(
            [(w.detail and 1 / order_of(w.degrees) ** 2) or _DECAY ** order_of(w.degrees) for w in weights]
        )
        start = power[-1].clamp_min(1e-90) / self.largest(power[:-1]) * _VARIATION ** varies.clamp_max(1)
        self._start = self.variance = start.minimum(self.ceiling) * shape * used

        # The noise starts low. From above, a large slow force would pass for correlated noise, and stay so.
        per_row, floor = grams.new_tensor([[one.correlation / one.rows, one.floor] for one in sums]).T
        self.noise = floor + 1e-8 * per_row * grams[:, -1, -1]
        for count in range(_MOST_ROUNDS):
            self.gram = torch.tensordot(1 / self.noise, grams, 1)
            self.weights, covariance = ridge(self.gram, self.variance)
            noise = floor + _noise(sums, per_row, grams, self.weights)
            known = (1 - covariance.diagonal() / self.variance).nan_to_num(0.0).clamp(0, 1)
            size, known = (
                _by(family, part) for part in ((self.weights.square() / self.variance).nan_to_num(0.0), known)
            )
            variance = self.variance * ((size + _FIRMNESS) / (known + _FIRMNESS) if count else 1)
            variance = variance.maximum(shape / self.largest(self.gram.diagonal()[:-1]) * _LEAST).minimum(self.ceiling)
            variance = variance * (self.variance > 0)
            change = torch.cat([noise / self.noise, (variance / self.variance)[known > 0.5]]).log().nan_to_num(0.0)
            if count and change.abs().max() < _SETTLED:
                break
            self.noise, self.variance = noise, variance
        self.sizes, self._covariance = self.variance, covariance
        self.positive = design.flags(weight.prior.positive and not weight.varies for weight in weights) & (
            self.variance > 0
        )
        self.variance = self.variance * ~at_zero(self.weights, covariance, self.positive)
        self.folds = sum((one.grams / noise for one, noise in zip(sums, self.noise, strict=True)), grams.new_zeros(()))
        self.gram = self.folds.sum(0)
        self.weights = self.using(True)

    def largest(self, power: Tensor) -> Tensor:
        """For each weight, the largest `power` `(weights,)` in its group; huge if the group has none."""
        largest = torch.zeros_like(power).scatter_reduce(0, self.group, power, "amax")[self.group]
        return largest.where(largest > 0, 1e100)

    def scatter(self) -> Tensor:
        """The covariance of the noise in Xᵀy, `(weights, weights)`.

        Each recording's residual gives its shape. But what the model lacks in every move alike is no noise, so its
        size is set by how much Xᵀy really differs between the folds of the recordings.
        """
        total, scores = 0 * self._covariance, []
        for one, noise in zip(self.sums, self.noise, strict=True):
            assert one.scatter is not None
            coloured = one.scatter * (noise - one.floor) / one.correlation
            total += (coloured + one.floor * one.grams.sum(0)[:-1, :-1]) / noise**2
            scores.append((one.grams[:, :-1, -1] - one.grams[:, :-1, :-1] @ self.weights) / noise)
        apart = torch.cat(scores)
        apart = apart - apart.mean(0)
        share = (apart @ self._covariance * apart).sum() / (self._covariance * total).sum().clamp_min(1e-300)
        share = share * (len(apart) / (len(apart) - 1)) ** 2
        return total * share.clamp(0.1, 10)

    def using(self, kept: Tensor | bool, free: Tensor | None = None) -> Tensor:
        """The weights if only those `kept` are used. Those that are `free` have no prior."""
        variance = self.variance if free is None else self.variance.maximum(1e-2 * self._start * free)
        return ridge(self.gram, variance * kept, False)[0]

    def left_out(self, kept: Tensor | bool = True) -> Tensor:
        """The misfit `(folds,)` of each fold, over its noise, if the others are fitted with the weights `kept`."""
        return misfit(self.folds, ridge(self.gram - self.folds, self.variance * kept, False)[0])


def pooled(design: Design, parts: Sequence[Equations], used: Tensor | None = None) -> tuple[Pool, list[Tensor]]:
    """The pool of a few recordings whose samples are at hand, and the residual `(rows,)` of each."""
    matrices, used = [part.matrix(design) for part in parts], design.used if used is None else used
    sums = [Sums.of(part, design) for part in parts]
    gram = sum(
        (one.grams.sum(0) / one.grams[:, -1, -1].sum().clamp_min(1e-100) for one in sums), matrices[0].new_zeros(())
    )
    rough = ridge(gram, 1e9 / gram.diagonal()[:-1].clamp_min(1e-200) * used, False)[0]
    sums = [replace(one, correlation=correlation(left(m, rough))) for one, m in zip(sums, matrices, strict=True)]
    pool = Pool(design, sums, used)
    return pool, [left(matrix, pool.weights) for matrix in matrices]


def misfit(grams: Tensor, weights: Tensor) -> Tensor:
    """‖y − X w‖², `(...)`, from `grams` `(..., weights + 1, weights + 1)` and `weights` `(..., weights)`."""
    extended = torch.cat([weights, -torch.ones_like(weights[..., :1])], -1)
    return ((grams @ extended[..., None])[..., 0] * extended).sum(-1).clamp_min(0)


def ridge(gram: Tensor, variance: Tensor, covariance: bool = True) -> tuple[Tensor, Tensor]:
    """The mean and, if asked for, the `covariance` of the weights, for a `gram` that is divided by its noise."""
    scale = (gram.diagonal(0, -1, -2)[..., :-1].clamp_min(0) + 1 / variance).rsqrt()
    precision = gram[..., :-1, :-1] * scale[..., None] * scale[..., None, :]
    precision.diagonal(0, -1, -2).fill_(1)
    factor = root_of(precision)
    mean = scale * torch.cholesky_solve((scale * gram[..., :-1, -1])[..., None], factor)[..., 0]
    return mean, torch.cholesky_inverse(factor) * scale * scale[:, None] if covariance else factor


def root_of(matrix: Tensor, jitter: float = JITTER) -> Tensor:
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
        whiten = vectors.T / spectrum.clamp_min(JITTER).sqrt()[:, None]
        nearest = nnls(whiten.cpu().numpy(), (whiten @ (mean[positive] / size)).cpu().numpy(), maxiter=100 * len(own))
        bound[positive] = mean.new_tensor(nearest[0]) == 0
    return bound


def _noise(sums: Sequence[Sums], per_row: Tensor, grams: Tensor, weights: Tensor) -> Tensor:
    """From each residual, `(recordings,)`. A step's grows with its length, and is otherwise alike for all steps.

    A few stops make most of that residual, so with a noise for each, the luckiest recording would rule.
    """
    noise = per_row * misfit(grams, weights)
    if cautions := {k: one.caution for k, one in enumerate(sums) if one.caution is not None}:
        steps = list(cautions)
        lengths = per_row[steps] * misfit(torch.stack(list(cautions.values())), weights)
        noise[steps] = noise[steps].log().mean().exp() / _ERROR_COUNTS + lengths
    return noise


def _by(family: Tensor, values: Tensor) -> Tensor:
    """For each weight, the sum of `values` over its family."""
    return values.new_zeros(int(family.max()) + 1).index_add(0, family, values)[family]
