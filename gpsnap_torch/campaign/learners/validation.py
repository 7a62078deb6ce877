"""Checking a schedule from short moves at positions that it was not fitted to, against constant gains."""

from collections.abc import Sequence
from dataclasses import replace

import torch
from torch import Tensor

from gpsnap_torch.campaign.definition.definition import Definition
from gpsnap_torch.campaign.definition.positions import allowed_positions, fewest_positions, survey
from gpsnap_torch.campaign.definition.records import Result, visits
from gpsnap_torch.campaign.learners.sites import Sites
from gpsnap_torch.learning.moves.behaviour import Behaviour
from gpsnap_torch.learning.moves.estimate import Estimate
from gpsnap_torch.learning.moves.noise import Noise
from gpsnap_torch.learning.moves.problem import Problem
from gpsnap_torch.learning.moves.remainder import has_slow_force, lacking_term
from gpsnap_torch.learning.moves.visit import Visit
from gpsnap_torch.merit.assessment import Assessment
from gpsnap_torch.merit.findings import Finding
from gpsnap_torch.schedule.schedule import Schedule
from gpsnap_torch.tensors import solve

_FEWEST = 3  # positions: leaving one out must leave a slope
_BETTER = 0.9  # an error must fall to this fraction to count as lower
_HANDICAP = 6.0  # if leaving a position out widens σ this many times, any lower error counts
_NEGLIGIBLE = 1e-6  # of the error without feedforward
_NINETY = 1.645  # standard deviations each way hold 90%

_TOURS = "Start a campaign of tours: set `along` in [reference] to the variable that the axis travels along, and add"
_COGGING = Finding(
    "cogging",
    "A slow force that differs from place to place dominates the error.",
    "It is probably cogging, which short moves cannot learn.",
    f'{_TOURS} "cogging" to the basis, with "friction" unless the axis floats.',
)
_FRICTION = Finding(
    "friction",
    "The trials do not fit a linear machine that repeats itself.",
    "The usual cause is friction, and the schedule may then hold for the trained move alone.",
    f'{_TOURS} "friction" to the basis.',
)
_CONSTANT = Finding("constant gains", "The best parameters hardly vary with position, so constant gains will do.")
_NO_BETTER = "At positions left out of the fit, the schedule is no better than constant gains."
_TOO_FEW = Finding(
    "few positions",
    "The parameters change faster than {count:position} can follow.",
    remedy="Raise `max_trials` to train at more, or narrow the range.",
)
_LACKING = Finding(
    "lacking term",
    'Most of the error differs from place to place as "{term}" would.',
    remedy='Start a campaign with "{term}" in the basis.',
)


def validate(definition: Definition, learned: Sites, results: Sequence[Result], schedule: Schedule) -> Assessment:
    """Predict each position's error with parameters from the other positions alone: e = eᵢ + (SGΨ)ᵢ (θᵢ − θ)."""
    problem, (behaviour, sites) = definition.problem, learned.learn(results)
    trials = [learned.visit(here) for here in visits(results)]
    noise, response = behaviour.noise(trials[-1]), learned.corrector.response(sites[-1].correction)
    # Until the first position is left, neither the noise nor linearity has been tested.
    theta = schedule.predict_mean(results[-1].position)
    interval = _interval(sites[-1], response, noise, theta, behaviour.linear) if len(sites) > 1 else None
    if len(sites) < _FEWEST:
        return Assessment(interval=interval, findings=[] if behaviour.linear else [_FRICTION])
    tried = torch.stack([_constant_gains(problem.metric, sites), _scheduled(definition, schedule)], -1)
    errors = [
        site.error[..., None] + learned.corrector.response(site.correction) @ (site.parameters[:, None] - theta)
        for site, theta in zip(sites, tried, strict=True)
    ]
    constant, scheduled = torch.stack(errors).unbind(-1)
    squares = problem.norm(scheduled).square()
    fixed, expected = problem.norm(constant).square().mean(), squares.mean()
    better = bool(expected <= _BETTER**2 * fixed or (expected < fixed and _handicapped(definition, schedule)))
    reference = problem.reference.position.cpu().numpy()
    return Assessment(
        stages={"constant gains": _rms(constant), "with scheduling": _rms(scheduled)},
        doubt=(squares.std() / squares.mean().clamp_min(1e-300)).item() / (2 * len(sites) ** 0.5),
        gain=_gain(definition, schedule, noise.rms),
        interval=interval,
        findings=_findings(problem, behaviour, sites, trials, fixed, expected, better),
        traces=[(error, reference) for error in scheduled.cpu().numpy()],
    )


def cautious_errors(definition: Definition, schedule: Schedule) -> tuple[Tensor, Tensor]:
    """‖e‖ all over the range with the parameters off by 2σ, and with the best ones; each `(points,)`."""
    predicted, best = schedule.tracking_error(survey(definition))
    return (best.square() + 4 * (predicted.square() - best.square())).sqrt(), best


def _interval(site: Estimate, response: Tensor, noise: Noise, theta: Tensor, linear: bool) -> list[list[float]]:
    """For each axis, the 90% interval of the RMS error in one more trial with `theta` at the position of `site`.

    That error is e + d + n: what the trials there predict, what they leave open, and fresh noise. Its mean square is
    taken as log-normal, with the mean and the variance that those three give it.
    """
    change = response @ (site.parameters - theta)
    error, power = site.error + change, noise.power
    spectrum = torch.fft.fft(error, dim=0, norm="ortho").abs().square()
    unsure = (response @ site.covariance * response).sum(-1).mean(0)
    if not linear:  # with friction, the effect of a step may be as wrong as it is large
        unsure = unsure + change.square().mean(0)
    mean = (spectrum.mean(0) - site.noise.square()).clamp_min(0) + noise.rms.square() + unsure
    # The noise counts twice: it differs in the next trial, and it was in those that the prediction rests on.
    from_noise = 2 * (4 * spectrum * power + 2 * power.square()).mean(0) / len(error)
    directions = len(theta) if linear else 1  # over which the power of d is spread
    variance = from_noise + (4 * unsure * spectrum.mean(0) + 2 * unsure.square()) / directions
    width = (_NINETY / 2 * (variance / mean.square()).log1p().sqrt()).exp()
    return (mean.sqrt()[:, None] * torch.stack([1 / width, width], -1)).tolist()


def _findings(
    problem: Problem,
    behaviour: Behaviour,
    sites: list[Estimate],
    trials: list[Visit],
    constant: Tensor,
    scheduled: Tensor,
    better: bool,
) -> list[Finding]:
    """`constant` and `scheduled` are the mean squared errors to expect with each; `better` is the verdict."""
    own = torch.stack([site.error for site in sites])
    cogging = behaviour.disturbed and has_slow_force(problem, trials, sliding=not behaviour.linear)
    causes = [_COGGING] * cogging + [_FRICTION] * (not behaviour.linear)
    if not cogging and (term := lacking_term(problem, own, scheduled)):
        causes.append(_LACKING.filled(term=term))
    chance = 2 * torch.stack([site.excess for site in sites]).mean()
    attainable = problem.norm(own).square().mean() + chance + problem.norm(_NEGLIGIBLE * problem.unforced).square()
    if not causes and _BETTER**2 * constant <= attainable:
        return [_CONSTANT]
    if not better:
        first, *others = causes or [_TOO_FEW.filled(count=len(sites))]
        return [replace(first, problem=f"{_NO_BETTER} {first.problem}"), *others]
    return causes


def _scheduled(definition: Definition, schedule: Schedule) -> Tensor:
    """θ at each trained position from the others; or from all, if the machine will be at none but these."""
    allowed = allowed_positions(definition)
    if allowed is not None and (allowed[:, None] == schedule.positions).all(-1).any(-1).all():
        return schedule.predict_mean(schedule.positions)
    return schedule.values - schedule.leave_one_out()[0]


def _handicapped(definition: Definition, schedule: Schedule) -> bool:
    """Whether the GP is far less sure of a position left out, across a double gap or beyond an end, than in use."""
    effect = definition.problem.metric.square().sum(0)
    spreads = schedule.leave_one_out()[1], schedule.predict(survey(definition)).std
    left_out, in_use = (spread.square().mean(0) @ effect for spread in spreads)
    return bool(left_out > _HANDICAP**2 * in_use)


def _constant_gains(metric: Tensor, sites: list[Estimate]) -> Tensor:
    """For each position, the one θ that is best at all the others, `(points, parameters)`."""
    relative = torch.linalg.solve_triangular(
        metric, torch.stack([site.metric for site in sites]), upper=True, left=False
    )
    hessians = relative.mT @ relative  # of φ = R θ, in which they are well conditioned
    pulls = hessians @ metric @ torch.stack([site.parameters for site in sites])[..., None]
    phi = solve(hessians.sum(0) - hessians, pulls.sum(0) - pulls)
    return torch.linalg.solve_triangular(metric, phi, upper=True)[..., 0]


def _gain(definition: Definition, schedule: Schedule, noise: Tensor) -> float | None:
    """The largest fraction of the error, at any position, that the parameters' uncertainty may cause."""
    problem = definition.problem
    if len(schedule.positions) < fewest_positions(definition) or definition.config.learning.method == "paper":
        return None
    predicted, best = cautious_errors(definition, schedule)
    floor = problem.norm(noise.expand_as(problem.unforced))
    return 1 - (torch.hypot(best, floor) / torch.hypot(predicted, floor)).min().item()


def _rms(errors: Tensor) -> list[float]:
    return errors.square().mean((0, 1)).sqrt().tolist()
