"""The default learner for short moves: what to try at a position, and when to leave it."""

from collections.abc import Sequence
from dataclasses import replace

import torch
from torch import Tensor

from gpsnap_torch.definition.definition import Definition
from gpsnap_torch.definition.records import Result, visits
from gpsnap_torch.gp.designs import Box, nearness
from gpsnap_torch.gp.regression import Observations
from gpsnap_torch.learners.assessment import Assessment
from gpsnap_torch.learners.protocol import Step
from gpsnap_torch.learning.constraint import limit_feedforward, within_limit
from gpsnap_torch.learning.correction import Corrector
from gpsnap_torch.learning.estimate import Estimate, estimate
from gpsnap_torch.schedule.schedule import Schedule
from gpsnap_torch.systems.lifted import filter_columns

_WORTH_A_TRIAL = 0.05  # of the squared error: uncertainty that adds less does not pay for another trial here
_PROBE_IN_NOISE = 150.0  # a probe changes ‖e‖ by this many standard deviations of one sample's noise,
_PROBE_IN_ERROR = 0.3  # or by this fraction of the error that remains, whichever is more
_GROWTH = 2.0
_PROGRESS = 0.9  # with friction, a trial must lower the least error to this fraction to earn another
_UNEXPLAINED = 0.1  # of the error without feedforward: a larger misfit may be friction
_HEADROOM = 0.95  # of the force limit, for the total force, which is only predicted


class AdaptiveLearner:
    """Starts from the GP, corrects the model from the data, and leaves as soon as the parameters are sure enough."""

    def __init__(self, definition: Definition) -> None:
        self._definition, self._problem = definition, definition.problem
        self._corrector, self._box = Corrector(self._problem), Box(definition.bounds)
        self._cache: dict[Result, Estimate] = {}

    def observations(self, results: Sequence[Result]) -> Observations:
        positions, estimates = self._estimates(results)
        limit, psi = self._definition.force_limit, self._problem.psi
        return Observations(
            positions,
            torch.stack([limit_feedforward(site.parameters, site.metric, psi, limit) for site in estimates]),
            torch.stack([site.covariance for site in estimates]),
            torch.stack([site.metric for site in estimates]),
            self._overlap(estimates),
        )

    def arrive(self, results: Sequence[Result], position: Tensor, schedule: Schedule | None) -> Step:
        problem = self._problem
        if schedule is None:
            theta, _ = problem.solve(problem.unforced, problem.response)
            safe = self._safe(theta, problem.metric, problem.unforced, problem.response)
            return Step(safe, problem.norm(problem.unforced))
        positions, estimates = self._estimates(results)
        nearest = estimates[int(self._nearness(position, positions).argmax())]
        wanted = schedule.predict(position).mean
        theta = self._safe_near(wanted, replace(nearest, parameters=wanted))
        expected = schedule.tracking_error(position)[0] + (nearest.metric @ (theta - wanted)).norm()
        return Step(theta, expected + self._noise(nearest) * len(nearest.error) ** 0.5)

    def stay(self, results: Sequence[Result]) -> Step | None:
        *earlier, here = visits(results)
        site = self._estimates(results)[1][-1]
        if self._is_learned(here, site, first=not earlier):
            return None
        remaining = self._problem.norm(site.error)
        theta = site.parameters
        size = torch.maximum(_PROBE_IN_NOISE * self._noise(site), _PROBE_IN_ERROR * remaining)
        size = size.clamp_max(0.3 * self._problem.norm(self._problem.unforced))
        tried = torch.stack([result.parameters for result in here])
        step = ((tried - theta) @ site.metric.T).norm(dim=-1).min()
        if site.linear and not self._grew(here) and step < size:  # a longer step is a probe itself
            doubt = torch.linalg.eigh(site.metric @ site.covariance @ site.metric.T).eigenvectors[:, -1:]
            probe = size * torch.linalg.solve_triangular(site.metric, doubt, upper=True)[:, 0]
            options = [
                self._safe_near(theta + sign * probe * doubt[doubt.abs().argmax()].sign(), site) for sign in (1, -1)
            ]
            novelty = [((tried - option) @ site.metric.T).norm(dim=-1).min() for option in options]
            theta = options[int(novelty[1] > 1.001 * novelty[0])]
        theta = self._safe_near(theta, site)
        away = (site.metric @ (theta - site.parameters)).norm()
        return Step(theta, (remaining.square() + away.square() + site.excess).sqrt())

    def assess(self, results: Sequence[Result], schedule: Schedule) -> Assessment:
        return Assessment()

    def is_linear(self, results: Sequence[Result]) -> bool:
        return not results or self._estimates(results)[1][-1].linear

    def _is_learned(self, here: list[Result], site: Estimate, first: bool) -> bool:
        problem, config, axes = self._problem, self._definition.config, len(self._problem.weights)
        if not site.linear:  # predictions fail, so measured progress decides
            *before, last = (problem.norm(result.error).item() for result in here)
            return len(here) >= 4 + 4 * axes or (bool(before) and last > _PROGRESS * min(before))
        # Only differences between trials show whether one trial can be trusted, so the first position has several,
        # and one more if they might not be linear. So has each of a few positions, which no neighbour would correct.
        few = 0 < len(config.placement.allowed or []) * (axes + 1) <= config.learning.max_trials
        misfit = (site.misfit * problem.weights).norm() * len(site.error) ** 0.5
        doubtful = first and bool(misfit > _UNEXPLAINED * problem.norm(problem.unforced))
        least = 1 + axes * (first or few) + doubtful
        sure = bool(site.excess <= _WORTH_A_TRIAL * problem.norm(site.error).square())
        return len(here) >= 2 + 2 * axes or (len(here) >= least and sure and not self._grew(here))

    def _estimates(self, results: Sequence[Result]) -> tuple[Tensor, list[Estimate]]:
        """Each position's estimate, with the positions visited before it as the prior."""
        by_position = visits(results)
        positions = torch.stack([here[0].position for here in by_position])
        estimates: list[Estimate] = []
        for k, here in enumerate(by_position):
            if here[-1] not in self._cache:
                self._cache[here[-1]] = self._estimate(here, positions[:k], estimates)
            estimates.append(self._cache[here[-1]])
        self._cache = {here[-1]: site for here, site in zip(by_position, estimates, strict=True)}
        return positions, estimates

    def _estimate(self, here: list[Result], positions: Tensor, earlier: list[Estimate]) -> Estimate:
        start, misfit = self._corrector.zero(), torch.zeros_like(self._problem.weights)
        if earlier:
            near = self._nearness(here[0].position, positions)
            start = torch.einsum("s,sok->ok", near, torch.stack([site.correction for site in earlier]))
            misfit = earlier[int((near * near.new_tensor([site.trials > 1 for site in earlier])).argmax())].misfit
        parameters, errors, noise = (
            torch.stack([getattr(result, key) for result in here]) for key in ("parameters", "error", "noise")
        )
        site = estimate(
            self._problem, self._corrector, parameters, errors, noise, start, misfit, all(e.linear for e in earlier)
        )
        if not self._grew(here):
            return site
        best = min(here, key=lambda result: self._problem.norm(result.error).item())
        doubt = site.parameters - best.parameters
        return replace(
            site, parameters=best.parameters, error=best.error, covariance=site.covariance + doubt.outer(doubt)
        )

    def _grew(self, here: list[Result]) -> bool:
        """Whether the last error is far above both the best before it and what was predicted."""
        *before, last = (self._problem.norm(result.error) for result in here)
        return bool(before) and bool(last > _GROWTH * torch.maximum(torch.stack(before).min(), here[-1].expected))

    def _noise(self, site: Estimate) -> Tensor:
        return (site.noise * self._problem.weights).norm()

    def _overlap(self, estimates: list[Estimate]) -> Tensor:
        """⟨eᵢ, eⱼ⟩ of the errors that remain, less their noise, but none smaller than that noise lets one tell."""
        traces = torch.stack([(site.error * self._problem.weights).flatten() for site in estimates])
        variance = torch.stack([self._noise(site) for site in estimates]).square()
        samples, _, parameters = self._problem.psi.shape
        overlap = traces @ traces.T
        clean = torch.maximum(overlap.diagonal() - samples * variance, (samples**0.5 + parameters) * variance)
        return overlap.diagonal_scatter(clean.clamp_min(1e-300))

    def _nearness(self, position: Tensor, positions: Tensor) -> Tensor:
        return nearness(self._box.to_unit(position), self._box.to_unit(positions))

    def _safe_near(self, theta: Tensor, site: Estimate) -> Tensor:
        if self._definition.force_limit is None:
            return theta
        response = self._corrector.response(site.correction)
        return self._safe(theta, site.metric, site.error + response @ site.parameters, response)

    def _safe(self, theta: Tensor, metric: Tensor, unforced: Tensor, response: Tensor) -> Tensor:
        """The nearest θ whose feedforward is within the limit and, if that can be had, whose total force is too."""
        limit, psi, controller = self._definition.force_limit, self._problem.psi, self._problem.model.controller
        if limit is None:
            return theta
        feedback = controller.simulate(unforced) / _HEADROOM
        rows = torch.cat([psi, (psi - filter_columns(controller, response)) / _HEADROOM]) / limit[:, None]
        offset = torch.cat([torch.zeros_like(feedback), feedback]) / limit
        both = within_limit(theta, metric, rows.flatten(0, 1), offset.flatten())
        return limit_feedforward(theta if both is None else both, metric, psi, limit)
