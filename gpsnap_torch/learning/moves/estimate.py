"""The best parameters at one position, and how well the trials there determine them."""

from dataclasses import dataclass

import torch
from torch import Tensor
from torch.nn.functional import pad

from gpsnap_torch.learning.moves.behaviour import Behaviour
from gpsnap_torch.learning.moves.correction import Corrector
from gpsnap_torch.learning.moves.problem import Problem
from gpsnap_torch.learning.moves.visit import Visit, moving
from gpsnap_torch.learning.ridge import Ridge
from gpsnap_torch.tensors import identity

STANDING_WEIGHT = 0.01  # not zero, since an axis that is meant to stand may be all that a cross term acts on


@dataclass(frozen=True, eq=False)
class Estimate:
    """What the trials at one position say.

    Attributes:
        parameters: the best θ, `(parameters,)`.
        covariance: of θ, `(parameters, parameters)`.
        metric: R, such that a step Δθ changes the weighted error here by ‖R Δθ‖.
        error: the trace expected at the best θ, with the noise that was measured, `(samples, axes)`.
        noise: the RMS of that noise, `(axes,)`.
        correction: h at the knots, for `Corrector.response`.
        reducible: the part of `excess` that only another trial at this position can remove.
    """

    parameters: Tensor
    covariance: Tensor
    metric: Tensor
    error: Tensor
    noise: Tensor
    correction: Tensor
    reducible: Tensor

    @property
    def excess(self) -> Tensor:
        """The expected squared weighted error that the uncertainty in θ adds."""
        return (self.metric @ self.covariance * self.metric).sum()


def corrected_step(
    problem: Problem, corrector: Corrector, visit: Visit, behaviour: Behaviour, correction: Ridge
) -> Estimate:
    """One ILCBF step with the corrected SGΨ, from the average of the trials that favours the smallest errors."""
    response = corrector.response(correction.mean)
    share = (visit.norms.square() + problem.norm(visit.white[None]).square()).reciprocal()
    share = share / share.sum()
    centre, error = share @ visit.parameters, torch.einsum("t,tno->no", share, visit.errors)
    theta, r = problem.solve(error + response @ centre, response)
    residual = error - response @ (theta - centre)

    # To first order, R δθ = R⁻ᵀ [δ(SGΨ)ᵀ W e − (SGΨ)ᵀ W δ(SGΨ) (θ − centre) + (SGΨ)ᵀ W δe].
    inverse, directions = _directions(problem, response, r)
    slope = corrector.gradient(residual * problem.weights.square(), (problem.psi @ inverse).movedim(-1, 0))
    slope = slope - corrector.gradient(directions, problem.psi @ (theta - centre))
    root = torch.einsum("pok,okl->pol", slope, correction.root).flatten(1)
    from_model = root @ root.T
    noise = behaviour.noise(visit)
    from_noise = noise.covariance(directions) * share.square().sum()
    covariance = inverse @ (from_model + from_noise) @ inverse.T
    return Estimate(theta, covariance, r, residual, noise.rms * share.norm(), correction.mean, from_model.trace())


def sliding_step(problem: Problem, corrector: Corrector, visit: Visit, behaviour: Behaviour) -> Estimate:
    """One ILCBF step from the best trial, on the samples at which the axis slides; no step if that one has failed.

    While friction holds an axis, force has no effect. A time-invariant correction fitted to that is worse than none.
    """
    best, error, reference = visit.parameters[visit.best], visit.errors[visit.best], problem.reference.position
    sliding = moving(reference) & moving(reference - error)
    weight = sliding.to(error).clamp_min(STANDING_WEIGHT)[..., None]
    unknown = breakaway(problem, sliding) * weight
    response, target = (problem.outside(unknown, part * weight) for part in (problem.response, error[..., None]))
    theta, r = problem.solve(target[..., 0] + response @ best, response)
    step, failed = theta - best, bool(visit.tried(theta).any())

    inverse, directions = _directions(problem, response, r)
    noise = behaviour.noise(visit)
    from_noise = inverse @ noise.covariance(directions * weight[..., 0]) @ inverse.T
    covariance = from_noise + step.outer(step)  # the step may be as wrong as it is long
    reducible = (problem.metric @ step).square().sum() * (not failed)
    theta = best if failed else theta
    return Estimate(theta, covariance, problem.metric, error, noise.rms, corrector.zero(), reducible)


def breakaway(problem: Problem, sliding: Tensor) -> Tensor:
    """The errors `(samples, axes, 2·axes)` that follow a speed and an offset with which each axis starts to slide."""
    starts = sliding.byte().argmax(0).tolist()
    kicks = torch.stack([pad(problem.impulse[:, axis], (start, -start)).T for axis, start in enumerate(starts)], -1)
    return torch.cat([kicks, torch.gradient(kicks, dim=0)[0]], -1)


def _directions(problem: Problem, response: Tensor, r: Tensor) -> tuple[Tensor, Tensor]:
    """R⁻¹, and the traces `(parameters, samples, axes)` whose products with an error give the step R Δθ."""
    inverse = torch.linalg.solve_triangular(r, identity(len(r), r), upper=True)
    return inverse, (response @ inverse).movedim(-1, 0) * problem.weights.square()
