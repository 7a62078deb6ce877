"""A recording, reduced to sums of products whose size does not depend on its length.

Normal equations are kept, where QR would be usual, because recordings must be weighted again and parts of them left
out without going back to the samples. Their columns are scaled before any solve.
"""

from collections.abc import Iterator
from dataclasses import dataclass, replace
from itertools import cycle

import torch
from torch import Tensor

from gpsnap_torch.learning import filters
from gpsnap_torch.learning.recordings.design import Design
from gpsnap_torch.learning.recordings.equations import Equations, ForceEquations

FOLDS, _PIECES = 4, 24
_ROUNDING = 1e-13  # of the force's energy; no row's noise is taken to be less
_RESTRAINT = 0.25  # less than all, since the next recording corrects a step that went too far
_BINS = 8  # over which the residual's spectrum is smoothed


@dataclass(frozen=True, eq=False)
class Sums:
    """For X `(rows, weights)` and y of `Equations.matrix`.

    Attributes:
        grams: [X y]ᵀ [X y] over the rows of each fold, `(folds, weights + 1, weights + 1)`.
        rows: how many there are, by their masks.
        floor: the least variance of their noise.
        ceiling: on the prior variance of each weight, `(weights,)`.
        caution: the same product of `Equations.caution`, `(weights + 1, weights + 1)`, if there is any.
        correlation: how many times more the residual disturbs a fit than white noise of its power would.
        scatter: Xᵀ Ω X, where Ω is the covariance of the residual over its variance; None if it was not asked for.
    """

    grams: Tensor
    rows: float
    floor: float
    ceiling: Tensor
    caution: Tensor | None
    correlation: float = 1.0
    scatter: Tensor | None = None

    @classmethod
    def of(cls, part: Equations, design: Design, typical: Tensor | None = None) -> "Sums":
        """The residual of the `typical` weights, if they are given, shows what the noise is like."""
        matrix, caution = part.matrix(design), part.caution(design)
        grams = matrix.new_zeros(FOLDS, len(matrix), len(matrix))
        for fold, piece in _pieces(matrix):
            grams[fold].addmm_(piece, piece.T)
        peaks = torch.cat(
            [part.rows.signals(block, isinstance(part, ForceEquations)).abs().amax(-1) for block in design.blocks]
        ).clamp_min(1)
        brief = peaks.new_tensor([weight.prior.brief for weight in design.weights])
        ceiling = (brief * part.rows.sliding / peaks[[weight.signal for weight in design.weights]]) ** 2 + 1e-200
        ceiling = ceiling.where(brief > 0, torch.inf)
        floor = _ROUNDING * grams[:, -1, -1].sum().item() + part.bias + 1e-100
        doubt = None if caution is None else caution @ caution.T
        sums = cls(grams, max(part.mask.square().sum().item(), 1), floor, ceiling, doubt)
        if typical is None:
            return sums
        residual = left(matrix, typical)
        return replace(sums, correlation=correlation(residual), scatter=_scatter(part, matrix, residual))

    def cautious(self) -> "Sums":
        """With a share of the `caution` among the equations of every fold, which holds the step from here back."""
        if self.caution is None:
            return self
        caution = _RESTRAINT * self.caution
        scatter = None if self.scatter is None else self.scatter + self.correlation * caution[:-1, :-1]
        return replace(self, grams=self.grams + caution / FOLDS, scatter=scatter)


def left(matrix: Tensor, weights: Tensor) -> Tensor:
    """y − X w."""
    return matrix[-1] - weights @ matrix[:-1]


def _pieces(matrix: Tensor) -> Iterator[tuple[int, Tensor]]:
    """Each fold with some columns of `matrix`. The folds take turns, a stretch of time each."""
    return zip(cycle(range(FOLDS)), matrix.split(-(-matrix.shape[1] // _PIECES), 1))


def left_out(matrix: Tensor, weights: Tensor) -> Tensor:
    """y − X w, `(..., rows)`, where the rows of each fold get its own `weights` `(..., folds, weights)`."""
    return torch.cat([piece[-1] - weights[..., fold, :] @ piece[:-1] for fold, piece in _pieces(matrix)], -1)


def correlation(residual: Tensor) -> float:
    """`Sums.correlation`: the sum of its squared autocorrelation."""
    power = torch.fft.rfft(residual).abs().square()
    return max((power / power.mean().clamp_min(1e-300)).square().mean().item() / 2, 1)


def _scatter(part: Equations, matrix: Tensor, residual: Tensor) -> Tensor:
    """`Sums.scatter`. The noise is taken to have the `residual`'s spectrum, and to swell and fade as it does."""
    power = residual.square()
    power = power / power.mean().clamp_min(1e-300)
    envelope = ((filters.blur(power, part.rows.period).clamp_min(0) + 0.1) / 1.1).sqrt()
    size = filters.fft_size(len(residual))
    colour = filters.blur(torch.fft.rfft(residual / envelope, size).abs().square(), _BINS).clamp_min(0)
    shaped = torch.fft.rfft(matrix[:-1] * envelope, size) * (2 / size * colour / colour.mean().clamp_min(1e-300)).sqrt()
    parts = torch.view_as_real(shaped).flatten(1)
    return parts @ parts.T * (part.mask.square().mean())
