"""All recordings together: how much each counts, and how large each group of weights is.

A ridge regression gives both. The survey judges terms by it, and the GP takes its units from it.
"""

from collections.abc import Sequence
from dataclasses import replace

import torch
from torch import Tensor

from gpsnap_torch.learning.recordings.design import Design
from gpsnap_torch.learning.recordings.equations import Equations
from gpsnap_torch.learning.recordings.sums import Sums, correlation, left
from gpsnap_torch.learning.ridge import Ridge, at_zero, misfit, posterior, ridge, settle, unconstrained
from gpsnap_torch.terms.surface import order_of

_VARIATION, _DECAY = 1e-2, 0.5  # a coefficient's variation over its mean, to start with, and its fall with each order
_FIRMNESS = 0.03  # in well-determined weights; it keeps a variance that no data bear on where it started
_LEAST = 0.1  # of its noise: the least prior variance of a weight
_OBSERVED = 0.01  # how far from 1 the weight of a block that is `observed` may be, by its own fit
_ERROR_COUNTS = 2.0  # times as much as the force does, since it is the error that is to be small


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
        self._start = start.minimum(self.ceiling) * shape * used
        per_row, floor = grams.new_tensor([[one.correlation / one.rows, one.floor] for one in sums]).T

        observed = grams.new_tensor([w.block.observed is not None for w in weights]) * used
        equation = torch.cat([observed, observed.amax()[None]]) / _OBSERVED
        self._anchor = equation.outer(equation)

        def solve(variance: Tensor, noise: Tensor) -> tuple[Tensor, Tensor]:
            return posterior(torch.tensordot(1 / noise, grams, 1) + self._anchor, variance)

        def pulled(fit: Ridge, size: Tensor, known: Tensor) -> Tensor:
            least = _LEAST * shape / self.largest((1 / fit.noise) @ grams.diagonal(0, 1, 2)[:, :-1])
            return (fit.variance * (size + _FIRMNESS) / (known + _FIRMNESS)).clamp(least, self.ceiling) * used

        # The noise starts low. From above, a large slow force would pass for correlated noise, and stay so.
        low = floor + 1e-8 * per_row * grams[:, -1, -1]
        fit = settle(solve, self._start, low, family, lambda w: floor + _noise(sums, per_row, grams, w), pulled)
        self.noise, self.sizes, self._covariance = fit.noise, fit.variance, fit.root @ fit.root.T
        self.positive = design.flags(weight.prior.positive and not weight.varies for weight in weights) & (
            self.sizes > 0
        )
        self.variance = self.sizes * ~at_zero(fit.mean, self._covariance, self.positive)
        self.folds = sum((one.grams / noise for one, noise in zip(sums, self.noise, strict=True)), grams.new_zeros(()))
        self.folds = self.folds + self._anchor / len(self.folds)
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
        return total * share.clamp(0.1, 10) + self._anchor[:-1, :-1]

    def using(self, kept: Tensor | bool, free: Tensor | None = None) -> Tensor:
        """The weights if only those `kept` are used. Those that are `free` have no prior."""
        variance = self.variance if free is None else self.variance.maximum(1e-2 * self._start * free)
        return ridge(self.gram, variance * kept)

    def left_out(self, kept: Tensor | bool = True) -> Tensor:
        """The misfit `(folds,)` of each fold, over its noise, if the others are fitted with the weights `kept`."""
        return misfit(self.folds, ridge(self.gram - self.folds, self.variance * kept))


def pooled(design: Design, parts: Sequence[Equations], used: Tensor | None = None) -> tuple[Pool, list[Tensor]]:
    """The pool of a few recordings whose samples are at hand, and the residual `(rows,)` of each."""
    matrices, used = [part.matrix(design) for part in parts], design.used if used is None else used
    sums = [Sums.of(part, design) for part in parts]
    gram = sum(
        (one.grams.sum(0) / one.grams[:, -1, -1].sum().clamp_min(1e-100) for one in sums), matrices[0].new_zeros(())
    )
    rough = unconstrained(gram, used)
    sums = [replace(one, correlation=correlation(left(m, rough))) for one, m in zip(sums, matrices, strict=True)]
    pool = Pool(design, sums, used)
    return pool, [left(matrix, pool.weights) for matrix in matrices]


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
