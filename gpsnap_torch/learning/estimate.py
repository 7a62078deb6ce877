"""The best parameters at one position, and how well the trials there determine them."""

from dataclasses import dataclass

import torch
from torch import Tensor

from gpsnap_torch.learning.correction import Corrector
from gpsnap_torch.learning.problem import Problem
from gpsnap_torch.learning.signals import noise_level
from gpsnap_torch.tensors import identity, solve

_REPEATABILITY = 1e-3  # no trial is trusted to repeat more closely than this fraction of its error
_NONLINEAR = 30.0  # differences between trials that no linear system explains to within this many times the noise
_SECANT_PRIOR = 0.5  # the relative error of SGΨ to expect on such a machine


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
        linear: whether the machine acts as a linear one, so that a prediction needs no trial to confirm it.
    """

    parameters: Tensor
    covariance: Tensor
    metric: Tensor
    error: Tensor
    noise: Tensor
    correction: Tensor
    misfit: Tensor
    trials: int
    linear: bool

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
    linear: bool,
) -> Estimate:
    """One ILCBF step with the corrected SGΨ, from the average of the trials that favours the smallest errors.

    Args:
        parameters: `(trials, parameters)`.
        errors: `(trials, samples, axes)`.
        measured_noise: `(trials, axes)`, from repeated recordings; zero where there were none.
        start, misfit: what the neighbouring positions say; see `Corrector.fit`.
        linear: whether the machine has acted as a linear one at all of them.
    """
    white = torch.maximum(noise_level(errors.mT), measured_noise)
    size = problem.norm(errors)[:, None] / problem.weights / errors[0].numel() ** 0.5
    rounding = 1e-13 * problem.reference.position.abs().mul(problem.weights).amax() / problem.weights
    noise = (white.square() + (_REPEATABILITY * size).square() + rounding.square()).sqrt()
    correction = corrector.fit(parameters, errors, noise, start, misfit)
    linear = linear and bool((correction.scatter < _NONLINEAR).all())
    adjustment = correction.mean if linear else corrector.zero()  # fitted to friction, it is worse than none
    response = corrector.response(adjustment)

    share = size[:, 0].clamp_min(rounding[0]).pow(-2)
    share = share / share.sum()
    centre, mean_error = share @ parameters, torch.einsum("t,tno->no", share, errors)
    if not linear:
        response = _along_secants(problem, response, parameters - centre, errors - mean_error, share, noise)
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
    if not linear:  # the step that no trial has confirmed may be as wrong as it is long
        root = torch.column_stack([root, theta - parameters[share.argmax()]])
    return Estimate(
        theta,
        root @ root.T,
        r,
        residual,
        (share[:, None] * white).norm(dim=0),
        adjustment,
        correction.misfit,
        len(errors),
        linear,
    )


def _along_secants(
    problem: Problem, response: Tensor, steps: Tensor, changes: Tensor, share: Tensor, noise: Tensor
) -> Tensor:
    """SGΨ, changed as little as possible to give the measured `changes` for the `steps` (Broyden's update).

    While friction holds an axis, force has no effect. No time-invariant model can express that, and with one alone
    the parameters creep towards their best values.
    """
    missed = -changes - torch.einsum("nop,tp->tno", response, steps)
    moved = steps @ problem.metric.T
    ridge = share @ (noise * problem.weights).square().sum(-1) * len(response) / _SECANT_PRIOR**2
    weighted = moved.T * share
    gain = solve(weighted @ moved + ridge * identity(len(weighted), moved), weighted)
    return response + torch.einsum("tno,tp->nop", missed, gain.T @ problem.metric)
