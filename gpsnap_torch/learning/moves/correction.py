"""Correcting the nominal process sensitivity from the trials at one position; docs/method.md derives it.

SG = SG₀ + E ∗ h, where E is a smooth filter as large as SG₀, and h a piecewise-linear impulse response. The measured
errors are linear in h, in two ways:

* differences, e₁ − e₂ = −SG (f₁ − f₂), from which friction and whatever else repeats has cancelled;
* the level, r − e = SG (C r + f), which one trial gives, but only if no other force acts.
"""

from dataclasses import replace

import torch
from torch import Tensor
from torch.nn.functional import avg_pool1d

from gpsnap_torch.learning.filters import convolved, correlated
from gpsnap_torch.learning.moves.envelope import envelope_filters
from gpsnap_torch.learning.moves.problem import Problem
from gpsnap_torch.learning.moves.visit import Visit
from gpsnap_torch.learning.ridge import Ridge, settle
from gpsnap_torch.tensors import identity

KNOTS = 96, 144  # the fewest and the most; between them, one for every five samples
BANDS = 6  # of lags, evenly in the logarithm, each with a prior scale of its own
DISAGREEMENT = 2.0  # how much worse the differences may fit once the level joins them
_EXPECTED, _FIRMNESS = 0.3, 0.5  # the size of h before any data, and its worth in well-determined knots
_MOST_ROWS = 2000  # longer traces are averaged in blocks
_AT_ONCE = 2**22  # samples to convolve


class Corrector:
    """Fits and applies corrections for one problem."""

    def __init__(self, problem: Problem) -> None:
        self._problem = problem
        self._envelope = envelope_filters(problem.impulse)
        self._feedback = problem.model.controller.simulate(problem.reference.position) + problem.built_in
        signals = problem.basis.signals(problem.reference).T
        self._inputs = [column.input for column in problem.basis.columns]
        self._filtered_basis = convolved(self._envelope[:, self._inputs], signals)
        samples, axes = problem.unforced.shape
        count = min(max(KNOTS[0], samples // 5), KNOTS[1], samples)
        lags = torch.arange(samples, dtype=self._envelope.dtype, device=self._envelope.device)
        index = lags[:count]
        knots = (index + (samples - count) * (index / (count - 1)) ** 3).round()  # slow ringing outlasts fast
        self._left = (torch.searchsorted(knots, lags, right=True) - 1).clamp_max(count - 2)
        self._fraction = (lags - knots[self._left]) / knots.diff()[self._left]
        self._count, self._block = count, -(-samples // _MOST_ROWS)
        # In these units, every e-fold of lag is expected to change SG by the same fraction.
        self._unit = (self._collect(torch.ones_like(lags)) * (knots + 1)).rsqrt().repeat(axes)
        band = (BANDS * (knots + 1).log() / (knots[-1] + 2).log()).long()
        self._family = torch.cat([band + BANDS * axis for axis in range(axes)])

    def response(self, mean: Tensor) -> Tensor:
        """The corrected SGΨ, `(samples, outputs, parameters)`."""
        h = self._interpolate((mean * self._unit).unflatten(-1, (-1, self._count)))
        return self._problem.response + convolved(h[:, self._inputs], self._filtered_basis).movedim(-1, 0)

    def gradient(self, errors: Tensor, forces: Tensor) -> Tensor:
        """d⟨error, SG force⟩/d mean, `(..., outputs, inputs·knots)`, for signals `(..., samples, axes)`."""
        filtered = convolved(self._envelope, forces.mT[..., None, :, :])
        return self._collect(correlated(errors.mT[..., None, :], filtered)).flatten(-2) * self._unit

    def zero(self) -> Tensor:
        """The `mean` that leaves the nominal model as it is."""
        return self._unit.new_zeros(len(self._envelope), len(self._unit))

    def fit(self, visit: Visit, noise: Tensor, use_level: Tensor) -> Ridge:
        """The posterior of h at the knots, `(outputs, inputs·knots)`, in units of its prior.

        Args:
            noise: the least standard deviation to assume of a trial, `(outputs,)`.
            use_level: on which outputs to trust the level, `(outputs,)`.
        """
        blocks = self._blocks(visit)
        return regress(blocks, [noise.where(use_level, torch.inf), noise][: len(blocks)], self._family)

    def compare(self, visit: Visit, noise: Tensor) -> tuple[Ridge, Ridge, Tensor]:
        """The posterior with the level where it agrees with the differences, with it everywhere, and where it does."""
        level, *differences = self._blocks(visit)
        if not differences:
            return (only := regress([level], [noise], self._family)), only, noise > 0
        alone = regress(differences, [noise], self._family)
        joint = regress([level, *differences], [noise, *alone.noise.sqrt()], self._family)
        agrees = joint.noise[1] <= DISAGREEMENT**2 * alone.noise[0]
        mean, root = joint.mean.where(agrees[:, None], alone.mean), joint.root.where(agrees[:, None, None], alone.root)
        return replace(alone, mean=mean, root=root), joint, agrees

    def _blocks(self, visit: Visit) -> list[Tensor]:
        """The equations of the best trial's level and, if there are several trials, those of their differences."""
        problem, parameters = self._problem, visit.parameters
        surprise = problem.unforced - torch.einsum("nop,tp->tno", problem.response, parameters) - visit.errors
        level = self._equations(self._feedback + problem.psi @ parameters[visit.best], surprise[visit.best])
        if len(visit) == 1:
            return [level]
        # However many trials there are, their differences amount to at most one experiment per parameter.
        steps = parameters - parameters.mean(0)
        mix = torch.linalg.svd(steps @ problem.metric.T, full_matrices=False).U[:, : len(visit) - 1]
        changes = zip(mix.T @ steps, torch.einsum("tk,tno->kno", mix, surprise - surprise.mean(0)), strict=True)
        return [level, torch.cat([self._equations(problem.psi @ step, change) for step, change in changes], 1)]

    def _equations(self, force: Tensor, surprise: Tensor) -> Tensor:
        """[X | y], `(outputs, rows, inputs·knots + 1)`, of surprise = E ∗ h ∗ force."""
        filtered = convolved(self._envelope, force.T)[:, :, None, :]
        triangles = identity(self._count, force).split(max(1, _AT_ONCE // filtered.numel()))
        columns = torch.cat([self._pooled(convolved(filtered, self._interpolate(some))) for some in triangles], 2)
        return torch.cat([columns.flatten(1, 2) * self._unit[:, None], self._pooled(surprise.T)[:, None]], 1).mT

    def _pooled(self, signal: Tensor) -> Tensor:
        """Block averages, scaled so that white noise keeps its size."""
        if self._block == 1:
            return signal
        return (avg_pool1d(signal.flatten(0, -2), self._block) * self._block**0.5).unflatten(0, signal.shape[:-1])

    def _interpolate(self, knots: Tensor) -> Tensor:
        return torch.lerp(knots[..., self._left], knots[..., self._left + 1], self._fraction)

    def _collect(self, signal: Tensor) -> Tensor:
        """The transpose of `_interpolate`."""
        total = signal.new_zeros(*signal.shape[:-1], self._count)
        total = total.index_add(-1, self._left, signal * (1 - self._fraction))
        return total.index_add(-1, self._left + 1, signal * self._fraction)


def regress(blocks: list[Tensor], least: list[Tensor], family: Tensor) -> Ridge:
    """Solve y = X h + noise for each output.

    Args:
        blocks: equations [X | y], each `(outputs, rows, coefficients + 1)` and with a noise of its own.
        least: the least standard deviation of each block's noise, each `(outputs,)`.
    """
    reduced, floor = [torch.linalg.qr(block, mode="r").R for block in blocks], torch.stack(least).square()
    eye = identity(len(family) + 1, floor)[:-1]

    def solve(variance: Tensor, noise: Tensor) -> tuple[Tensor, Tensor]:
        """By QR, since these equations hold to more digits than their gram would keep."""
        rows = [block * own.rsqrt()[:, None, None] for block, own in zip(reduced, noise, strict=True)]
        r = torch.linalg.qr(torch.cat([*rows, eye * variance.rsqrt()[..., None]], 1), mode="r").R[:, : len(eye)]
        root = torch.linalg.solve_triangular(r[..., :-1], eye[:, :-1], upper=True)
        return (root @ r[..., -1:])[..., 0], root

    def noise_of(mean: Tensor) -> Tensor:
        left = (block[..., -1] - (block[..., :-1] @ mean[..., None])[..., 0] for block in blocks)
        return torch.stack([residual.square().mean(-1) for residual in left]).maximum(floor)

    def pulled(fit: Ridge, size: Tensor, known: Tensor) -> Tensor:
        return (fit.variance * size + _FIRMNESS * _EXPECTED**2) / (known + _FIRMNESS)

    # The noise is held at first, or a resonance would pass for it.
    start = eye.new_full((len(blocks[0]), len(eye)), _EXPECTED**2)
    held = settle(solve, start, floor, family, lambda _: floor, pulled)
    return settle(solve, held.variance, noise_of(held.mean), family, noise_of, pulled)
