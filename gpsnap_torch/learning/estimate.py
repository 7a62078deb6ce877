"""The best parameters at one position, and how well the trials there determine them."""

from dataclasses import dataclass

import torch
from torch import Tensor

from gpsnap_torch.learning.correction import Corrector
from gpsnap_torch.learning.problem import Problem
from gpsnap_torch.learning.signals import noise_level
from gpsnap_torch.tensors import identity

_REPEATABILITY = 1e-3  # no trial is trusted to repeat more closely than this fraction of its error


@dataclass(frozen=True, eq=False)
class Estimate:
    """What the trials at one position say.

    Attributes:
        parameters: the best θ, `(parameters,)`.
        covariance: of θ, `(parameters, parameters)`.
        metric: R, such that a step Δθ changes the weighted error here by ‖R Δθ‖.
        error: the trace expected at the best θ, with the noise that was measured, `(samples, axes)`.
        noise: the white noise in the trials, per sample, `(axes,)`.
        correction: see `Correction.mean`.
        misfit: see `Correction.misfit`.
        trials: how many there were.
    """

    parameters: Tensor
    covariance: Tensor
    metric: Tensor
    error: Tensor
    noise: Tensor
    correction: Tensor
    misfit: Tensor
    trials: int

    @property
    def excess(self) -> Tensor:
        """The expected squared weighted error that the uncertainty in θ adds."""
        return (self.metric @ self.covariance * self.metric).sum()


def estimate(
    problem: Problem,
    corrector: Corrector,
    parameters: Tensor,
    errors: Tensor,
    measured_noise: Tensor,
    start: Tensor,
    misfit: Tensor,
) -> Estimate:
    """One ILCBF step with the corrected SGΨ, from the average of the trials that favours the smallest errors.

    Args:
        parameters: `(trials, parameters)`.
        errors: `(trials, samples, axes)`.
        measured_noise: `(trials, axes)`, from repeated recordings; zero where there were none.
        start, misfit: what the neighbouring positions say; see `Corrector.fit`.
    """
    white = torch.maximum(noise_level(errors.mT), measured_noise)
    size = problem.norm(errors)[:, None] / problem.weights / errors[0].numel() ** 0.5
    rounding = 1e-13 * problem.reference.position.abs().mul(problem.weights).amax() / problem.weights
    noise = (white.square() + (_REPEATABILITY * size).square() + rounding.square()).sqrt()
    correction = corrector.fit(parameters, errors, noise, start, misfit)
    response = corrector.response(correction.mean)

    share = size[:, 0].clamp_min(rounding[0]).pow(-2)
    share = share / share.sum()
    centre, mean_error = share @ parameters, torch.einsum("t,tno->no", share, errors)
    theta, r = problem.solve(mean_error + response @ centre, response)
    residual = mean_error - response @ (theta - centre)

    # To first order, δθ = H⁻¹ [δ(SGΨ)ᵀ W² e − (SGΨ)ᵀ W² δ(SGΨ) (θ − centre) + (SGΨ)ᵀ W² δe], with H = RᵀR.
    inverse = torch.linalg.solve_triangular(r, identity(len(r), r), upper=True)
    squared = problem.weights.square()
    directions, forces = (response @ inverse).movedim(-1, 0) * squared, (problem.psi @ inverse).movedim(-1, 0)
    slope = corrector.gradient(residual * squared, forces)
    slope = slope - corrector.gradient(directions, problem.psi @ (theta - centre))
    from_model = torch.einsum("pok,okl->pol", slope, correction.root).flatten(1)
    mean_noise = (share[:, None] * noise).norm(dim=0)
    from_noise = (directions * mean_noise * correction.scatter).flatten(1)
    root = inverse @ torch.cat([from_model, from_noise], 1)
    return Estimate(
        theta,
        root @ root.T,
        r,
        residual,
        (share[:, None] * white).norm(dim=0),
        correction.mean,
        correction.misfit,
        len(errors),
    )
