"""Correcting the nominal process sensitivity from the trials at one position.

The true SG is written as the nominal one plus E ∗ h: E is a smooth filter of the same size, and h a piecewise-linear
impulse response, the relative correction. The measured errors are linear in h, in two ways.

* Differences: e₁ − e₂ = −SG (f₁ − f₂). Whatever repeats from trial to trial, such as friction, cancels.
* The level: r − e = SG (C r + f). A single trial gives this, but only on a linear machine that starts at rest.

Each kind is weighted by how well it turns out to fit, and the level is dropped where it contradicts the
differences. h has a Gaussian prior around the neighbouring positions' corrections, with a scale for each band of
lags that is found by maximising the evidence (MacKay, 1992). One h serves every column of Ψ.
"""

from dataclasses import dataclass

import torch
from torch import Tensor
from torch.nn.functional import avg_pool1d, one_hot

from gpsnap_torch.learning.problem import Problem
from gpsnap_torch.learning.signals import convolve, correlate, correlation_length, envelope_filters
from gpsnap_torch.tensors import identity

_KNOTS = 144
_BANDS = 6
_MOST_ROWS = 2000  # longer traces are averaged in blocks
_PRIOR_SCALE = 0.3  # the relative correction that is expected before any data, per e-fold of lag
_PRIOR_STRENGTH = 0.5  # in well-determined coefficients
_ITERATIONS = 6
_DISAGREEMENT = 2.0  # how much worse the differences may fit once the level joins them


@dataclass(frozen=True, eq=False)
class Correction:
    """The posterior of h at one position.

    Attributes:
        mean: h at the knots, `(outputs, inputs·knots)`.
        root: a square root of each output's covariance, `(outputs, inputs·knots, inputs·knots)`.
        misfit: the white noise that is equivalent to what the level equation leaves unexplained, `(outputs,)`.
        scatter: the same for the differences, relative to the noise that was assumed, `(outputs,)`.
    """

    mean: Tensor
    root: Tensor
    misfit: Tensor
    scatter: Tensor


class Corrector:
    """Fits and applies corrections for one problem."""

    def __init__(self, problem: Problem) -> None:
        self._problem = problem
        self._envelope = envelope_filters(problem.impulse)
        self._feedback = problem.model.controller.simulate(problem.reference.position)
        self._signals = problem.basis.signals(problem.reference).T
        self._inputs = [column.input for column in problem.basis.columns]
        samples, axes = problem.unforced.shape
        count = min(_KNOTS, samples)
        lags = torch.arange(samples, dtype=self._envelope.dtype, device=self._envelope.device)
        index = lags[:count]
        knots = (index + (samples - count) * (index / (count - 1)) ** 3).round()  # slow ringing outlasts fast
        self._left = (torch.searchsorted(knots, lags, right=True) - 1).clamp_max(count - 2)
        self._fraction = (lags - knots[self._left]) / knots.diff()[self._left]
        self._count, self._block = count, -(-samples // _MOST_ROWS)
        self._prior = (self._collect(torch.ones_like(lags)) * (knots + 1)).rsqrt().repeat(axes)
        band = (_BANDS * (knots + 1).log() / (knots[-1] + 2).log()).long()
        self._bands = torch.block_diag(*[one_hot(band, _BANDS).to(lags)] * axes)

    def zero(self) -> Tensor:
        """The `mean` that leaves the nominal model as it is."""
        return self._prior.new_zeros(len(self._envelope), len(self._prior))

    def response(self, mean: Tensor) -> Tensor:
        """The corrected SGΨ, `(samples, outputs, parameters)`."""
        filters = convolve(self._envelope, self._interpolate(mean.unflatten(-1, (-1, self._count))))
        return self._problem.response + convolve(filters[:, self._inputs], self._signals).movedim(-1, 0)

    def gradient(self, errors: Tensor, forces: Tensor) -> Tensor:
        """d⟨error, SG force⟩/d mean, `(..., outputs, inputs·knots)`, for signals `(..., samples, axes)`."""
        filtered = convolve(self._envelope, forces.mT[..., None, :, :])
        return self._collect(correlate(errors.mT[..., None, :], filtered)).flatten(-2)

    def fit(self, parameters: Tensor, errors: Tensor, noise: Tensor, start: Tensor, misfit: Tensor) -> Correction:
        """The posterior after the trials at one position.

        Args:
            parameters: `(trials, parameters)`.
            errors: `(trials, samples, outputs)`.
            noise: each trial's standard deviation, `(trials, outputs)`.
            start: the prior mean, shaped like `zero()`.
            misfit: of the level equation where it was last checked, `(outputs,)`; used if there is just one trial.
        """
        problem = self._problem
        relative = noise.amin(0) / noise
        weight = relative.mean(-1)
        share = weight.square() / weight.square().sum()
        unit = noise.amin(0)
        surprise = problem.unforced - torch.einsum("nop,tp->tno", problem.response, parameters) - errors
        centre, mean_surprise = share @ parameters, torch.einsum("t,tno->no", share, surprise)
        level = self._equations(self._feedback + problem.psi @ centre, mean_surprise, start)
        if len(parameters) == 1:
            mean, root, (misfit,) = self._posterior([level], [torch.maximum(unit, misfit)])
            scatter = unit
        else:
            # However many trials there are, their differences amount to at most one experiment per parameter.
            steps = weight[:, None] * (parameters - centre)
            mix = torch.linalg.svd(steps @ problem.metric.T, full_matrices=False).U[:, : len(parameters) - 1]
            changes = torch.einsum("tk,t,tno->kno", mix, weight, surprise - mean_surprise)
            pairs = zip(mix.T @ steps, changes, strict=True)
            differences = torch.cat([self._equations(problem.psi @ step, change, start) for step, change in pairs], 1)
            mean, root, misfit, scatter = self._reconcile(level, differences, unit / weight.norm(), unit)
        return Correction(start + mean * self._prior, root * self._prior[:, None], misfit, scatter / unit)

    def _reconcile(self, level: Tensor, differences: Tensor, level_noise: Tensor, noise: Tensor) -> list[Tensor]:
        """The joint fit for each output whose level agrees with its differences, else that of the differences."""
        alone, alone_root, (scatter,) = self._posterior([differences], [noise])
        joint, joint_root, (misfit, strain) = self._posterior([level, differences], [level_noise, scatter])
        agrees = strain <= _DISAGREEMENT * scatter
        return [
            torch.where(agrees[:, None], joint, alone),
            torch.where(agrees[:, None, None], joint_root, alone_root),
            torch.where(agrees, misfit, _unexplained(level, alone)),
            scatter,
        ]

    def _posterior(self, blocks: list[Tensor], noises: list[Tensor]) -> tuple[Tensor, Tensor, list[Tensor]]:
        """h's mean and covariance root in prior units, and each block's noise, which is at least that given."""
        reduced = [torch.linalg.qr(block, mode="r").R for block in blocks]
        size = len(self._prior)
        eye = identity(size + 1, self._prior)
        variance = torch.full_like(self.zero(), _PRIOR_SCALE**2)
        sigmas = noises
        for iteration in range(_ITERATIONS):
            rows = [block / sigma[:, None, None] for block, sigma in zip(reduced, sigmas, strict=True)]
            r = torch.linalg.qr(torch.cat([*rows, eye[:size] * variance.rsqrt()[..., None]], 1), mode="r").R
            root = torch.linalg.solve_triangular(r[:, :size, :size], eye[:size, :size], upper=True)
            mean = (root @ r[:, :size, size:]).squeeze(-1)
            determined = 1 - root.square().sum(-1) / variance
            evidence = mean.square() @ self._bands + _PRIOR_STRENGTH * _PRIOR_SCALE**2
            variance = (evidence / (determined @ self._bands + _PRIOR_STRENGTH)) @ self._bands.T
            if iteration >= _ITERATIONS - 3:  # any earlier, and a resonance would pass for noise
                sigmas = [
                    torch.maximum(least, _unexplained(block, mean)) for block, least in zip(blocks, noises, strict=True)
                ]
        return mean, root, sigmas

    def _equations(self, force: Tensor, surprise: Tensor, start: Tensor) -> Tensor:
        """[X | y], `(outputs, rows, inputs·knots + 1)`, of surprise = E ∗ h ∗ force, for h − start in prior units."""
        filtered = convolve(self._envelope, force.T)[:, :, None, :]
        knots = torch.arange(self._count, device=force.device)
        chunks = knots.split(max(1, 2**22 // filtered.numel()))
        hats = (self._interpolate(one_hot(chunk, self._count).to(force)) for chunk in chunks)
        columns = torch.cat([self._pool(convolve(filtered, hat)) for hat in hats], 2).flatten(1, 2).mT
        target = self._pool(surprise.T)[..., None] - columns @ start[..., None]
        return torch.cat([columns * self._prior, target], -1)

    def _pool(self, signal: Tensor) -> Tensor:
        """Block averages, scaled so that white noise keeps its size."""
        pooled = avg_pool1d(signal.flatten(0, -2), self._block) * self._block**0.5
        return pooled.unflatten(0, signal.shape[:-1])

    def _interpolate(self, values: Tensor) -> Tensor:
        return torch.lerp(values[..., self._left], values[..., self._left + 1], self._fraction)

    def _collect(self, signal: Tensor) -> Tensor:
        """The transpose of `_interpolate`."""
        total = signal.new_zeros(*signal.shape[:-1], self._count)
        total = total.index_add(-1, self._left, signal * (1 - self._fraction))
        return total.index_add(-1, self._left + 1, signal * self._fraction)


def _unexplained(equations: Tensor, solution: Tensor) -> Tensor:
    """The white noise that would disturb the fit as much as its residual does, `(outputs,)`."""
    residual = equations[..., -1] - (equations[..., :-1] @ solution[..., None]).squeeze(-1)
    return (residual.square().mean(-1) * correlation_length(residual)).sqrt()
