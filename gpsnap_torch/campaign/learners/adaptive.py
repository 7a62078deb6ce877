"""The default learner for short moves: what to try at a position, and when to leave it. See docs/method.md."""

from collections.abc import Sequence
from dataclasses import replace

import torch
from torch import Tensor

from gpsnap_torch.campaign.definition.records import Result, visits
from gpsnap_torch.campaign.learners.points import PointLearner
from gpsnap_torch.campaign.learners.protocol import Step
from gpsnap_torch.gp.designs import Box, nearness
from gpsnap_torch.gp.regression import Observations
from gpsnap_torch.learning.moves.constraint import limit_feedforward, limit_total_force
from gpsnap_torch.learning.moves.estimate import Estimate
from gpsnap_torch.schedule.schedule import Schedule

WORTH_A_TRIAL = 0.05  # of the squared error: uncertainty that adds less does not pay for another trial here


class AdaptiveLearner(PointLearner):
    """Starts from the GP, corrects the model from the data, and leaves as soon as the parameters are sure enough."""

    def observations(self, results: Sequence[Result]) -> Observations:
        sites, limit, psi = self._sites.learn(results)[1], self._definition.force_limit, self._problem.psi
        return Observations(
            torch.stack([here[0].position for here in visits(results)]),
            torch.stack([limit_feedforward(site.parameters, site.metric, psi, limit) for site in sites]),
            torch.stack([site.covariance for site in sites]),
            torch.stack([site.metric for site in sites]),
            self._overlap(sites),
        )

    def arrive(self, results: Sequence[Result], position: Tensor, schedule: Schedule | None) -> Step:
        problem, limit = self._problem, self._definition.force_limit
        if schedule is None:
            theta, _ = problem.solve(problem.unforced, problem.response)
            safe = limit_total_force(problem, theta, problem.metric, problem.unforced, problem.response, limit)
            return Step(safe, problem.norm(problem.unforced))
        box = Box(schedule.bounds)
        near = nearness(box.to_unit(position), box.to_unit(schedule.positions))
        nearest = self._sites.learn(results)[1][int(near.argmax())]
        wanted = schedule.predict_mean(position)
        theta = self._safe(wanted, replace(nearest, parameters=wanted))
        expected = schedule.tracking_error(position)[0] + (nearest.metric @ (theta - wanted)).norm()
        return Step(theta, expected + problem.norm(nearest.noise.expand_as(nearest.error)))

    def stay(self, results: Sequence[Result]) -> Step | None:
        problem, config, axes = self._problem, self._definition.config, len(self._problem.weights)
        behaviour, (*earlier, site) = self._sites.learn(results)
        visit, remaining = self._sites.visit(visits(results)[-1]), problem.norm(site.error)
        # Only differences between trials show whether one trial can be trusted, so the first position has several.
        # So has each of a few allowed positions, where the budget allows it.
        few = 0 < len(config.placement.allowed or []) * (1 + axes) <= config.learning.max_trials
        checks = 2 * (behaviour.disturbed and not earlier)  # one to measure the noise, and one to test linearity
        least = 1 + axes * (few or not earlier) + checks
        most = (2 if behaviour.linear else 4) * (1 + axes) + checks
        if len(visit) >= most or (len(visit) >= least and site.reducible <= WORTH_A_TRIAL * remaining.square()):
            return None
        if checks and visit.vibration is None:
            again, limit = visit.parameters[visit.best], self._definition.force_limit
            return Step(limit_feedforward(again, site.metric, problem.psi, limit), visit.norms[visit.best])
        theta = self._safe(site.parameters, site)
        away = (site.metric @ (theta - site.parameters)).norm()
        return Step(theta, (remaining.square() + away.square() + site.excess).sqrt())

    def is_linear(self, results: Sequence[Result]) -> bool:
        return not results or self._sites.learn(results)[0].linear

    def _overlap(self, sites: list[Estimate]) -> Tensor:
        """⟨eᵢ, eⱼ⟩ of the errors that remain, less their noise, but none smaller than that noise lets one tell."""
        weights, (samples, _, parameters) = self._problem.weights, self._problem.psi.shape
        traces = (torch.stack([site.error for site in sites]) * weights).flatten(1)
        variance = (torch.stack([site.noise for site in sites]) * weights).square().sum(-1)
        overlap = traces @ traces.T
        clean = torch.maximum(overlap.diagonal() - samples * variance, (samples**0.5 + parameters) * variance)
        return overlap.diagonal_scatter(clean)

    def _safe(self, theta: Tensor, site: Estimate) -> Tensor:
        if (limit := self._definition.force_limit) is None:
            return theta
        response = self._sites.corrector.response(site.correction)
        unforced = site.error + response @ site.parameters
        return limit_total_force(self._problem, theta, site.metric, unforced, response, limit)
