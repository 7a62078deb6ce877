"""Correcting the nominal process sensitivity from the trials at one position; docs/method.md derives it.

SG = SG₀ + E ∗ h, where E is a smooth filter as large as SG₀, and h a piecewise-linear impulse response. The measured
errors are linear in h, in two ways:

* differences, e₁ − e₂ = −SG (f₁ − f₂), from which friction and whatever else repeats has cancelled;
* the level, r − e = SG (C r + f), which one trial gives, but only if no other force acts.
"""

from dataclasses import dataclass

import torch
from torch import Tensor
from torch.nn.functional import avg_pool1d, one_hot, pad

from gpsnap_torch.learning.problem import Problem
from gpsnap_torch.learning.regression import regress
from gpsnap_torch.learning.signals import convolve, correlate, envelope_filters
from gpsnap_torch.learning.visit import Visit

KNOTS = 144
BANDS = 6  # of lags, each with its own prior scale
DISAGREEMENT = 2.0  # how much worse the differences may fit once the level joins them
_MOST_ROWS = 2000  # longer traces are averaged in blocks


@dataclass(frozen=True, eq=False)
class Correction:
    """The posterior of h at one position.

    Attributes:
        mean: h at the knots, in units of its prior, `(outputs, inputs·knots)`.
        root: a square root of each output's covariance, `(outputs, inputs·knots, inputs·knots)`.
        misfit: the RMS that the level equation leaves unexplained, `(outputs,)`; infinite where it was dropped.
        with_level: what `mean` would be if the level were trusted on every output.
    """

    mean: Tensor
    root: Tensor
    misfit: Tensor
    with_level: Tensor


class Corrector:
    """Fits and applies corrections for one problem."""

    def __init__(self, problem: Problem) -> None:
        self._problem = problem
        self._envelope = envelope_filters(problem.impulse)
        self._feedback = problem.model.controller.simulate(problem.reference.position) + problem.built_in
        signals = problem.basis.signals(problem.reference).T
        self._inputs = [column.input for column in problem.basis.columns]
        self._filtered_basis = convolve(self._envelope[:, self._inputs], signals)
        samples, axes = problem.unforced.shape
        count = min(KNOTS, samples)
        lags = torch.arange(samples, dtype=self._envelope.dtype, device=self._envelope.device)
        index = lags[:count]
        self._knots = (index + (samples - count) * (index / (count - 1)) ** 3).round()  # slow ringing outlasts fast
        self._left = (torch.searchsorted(self._knots, lags, right=True) - 1).clamp_max(count - 2)
        self._fraction = (lags - self._knots[self._left]) / self._knots.diff()[self._left]
        self._block = -(-samples // _MOST_ROWS)
        self._rows = lags[self._block - 1 :: self._block].long()
        self._since_knot = (self._rows - self._knots.long()[:, None]).clamp_min(0)
        # In these units, every e-fold of lag is expected to change SG by the same fraction.
        self._unit = (self._collect(torch.ones_like(lags)) * (self._knots + 1)).rsqrt().repeat(axes)
        band = (BANDS * (self._knots + 1).log() / (self._knots[-1] + 2).log()).long()
        self._bands = torch.block_diag(*[one_hot(band, BANDS).to(lags)] * axes)

    def response(self, mean: Tensor) -> Tensor:
        """The corrected SGΨ, `(samples, outputs, parameters)`."""
        knots = (mean * self._unit).unflatten(-1, (-1, len(self._knots)))
        h = torch.lerp(knots[..., self._left], knots[..., self._left + 1], self._fraction)
        return self._problem.response + convolve(h[:, self._inputs], self._filtered_basis).movedim(-1, 0)

    def gradient(self, errors: Tensor, forces: Tensor) -> Tensor:
        """d⟨error, SG force⟩/d mean, `(..., outputs, inputs·knots)`, for signals `(..., samples, axes)`."""
        filtered = convolve(self._envelope, forces.mT[..., None, :, :])
        return self._collect(correlate(errors.mT[..., None, :], filtered)).flatten(-2) * self._unit

    def zero(self) -> Tensor:
        """The `mean` that leaves the nominal model as it is."""
        return self._unit.new_zeros(len(self._envelope), len(self._unit))

    def fit(self, visit: Visit, noise: Tensor, misfit: Tensor) -> Correction:
        """The posterior after the trials at one position.

        Args:
            noise: the least standard deviation to assume of a trial, `(outputs,)`.
            misfit: of the level equation where it could be checked, `(outputs,)`; used if there is just one trial.
        """
        problem, parameters, best = self._problem, visit.parameters, visit.best
        surprise = problem.unforced - torch.einsum("nop,tp->tno", problem.response, parameters) - visit.errors
        level = self._equations(self._feedback + problem.psi @ parameters[best], surprise[best])
        if len(parameters) == 1:
            fit = regress([level], [torch.maximum(noise, misfit)], self._bands)
            return Correction(fit.mean, fit.root, fit.noises[0], fit.mean)

        # However many trials there are, their differences amount to at most one experiment per parameter.
        steps = parameters - parameters.mean(0)
        mix = torch.linalg.svd(steps @ problem.metric.T, full_matrices=False).U[:, : len(parameters) - 1]
        changes = zip(mix.T @ steps, torch.einsum("tk,tno->kno", mix, surprise - surprise.mean(0)), strict=True)
        differences = torch.cat([self._equations(problem.psi @ step, change) for step, change in changes], 1)
        alone = regress([differences], [noise], self._bands)
        joint = regress([level, differences], [noise, alone.noises[0]], self._bands)
        agrees = joint.noises[1] <= DISAGREEMENT * alone.noises[0]
        mean = torch.where(agrees[:, None], joint.mean, alone.mean)
        root = torch.where(agrees[:, None, None], joint.root, alone.root)
        return Correction(mean, root, joint.noises[0].where(agrees, torch.inf), joint.mean)

    def _equations(self, force: Tensor, surprise: Tensor) -> Tensor:
        """[X | y], `(outputs, rows, inputs·knots + 1)`, of surprise = E ∗ h ∗ force.

        A knot's triangle is a sum of three ramps, so its column of X is a second difference of one ramp response.
        """
        step = self._averaged(convolve(self._envelope, force.T)).cumsum(-1)
        ramps = pad(step.cumsum(-1), (1, 0))[..., self._since_knot]
        slopes = -ramps.diff(dim=-2) / self._knots.diff()[:, None]
        first = step[..., None, self._rows]
        columns = -slopes.diff(dim=-2, prepend=first, append=0 * first).flatten(1, 2) * self._unit[:, None]
        return torch.cat([columns, self._averaged(surprise.T)[:, None, self._rows]], 1).mT

    def _averaged(self, signal: Tensor) -> Tensor:
        """The mean over the last block of samples, scaled so that white noise keeps its size."""
        return avg_pool1d(pad(signal, (self._block - 1, 0)), self._block, 1) * self._block**0.5

    def _collect(self, signal: Tensor) -> Tensor:
        """The transpose of interpolating between the knots."""
        total = signal.new_zeros(*signal.shape[:-1], len(self._knots))
        total = total.index_add(-1, self._left, signal * (1 - self._fraction))
        return total.index_add(-1, self._left + 1, signal * self._fraction)
