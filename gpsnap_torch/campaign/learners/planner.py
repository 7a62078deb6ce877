"""Which tour to run next, and with what force."""

from collections.abc import Sequence
from dataclasses import replace
from functools import partial

import numpy as np
from torch import Tensor

from gpsnap_torch.campaign.definition.definition import Definition
from gpsnap_torch.campaign.definition.records import Result
from gpsnap_torch.campaign.learners.protocol import Step
from gpsnap_torch.campaign.learners.worth import Chooser
from gpsnap_torch.campaign.placement import next_settings
from gpsnap_torch.config.tables import ACQUISITIONS
from gpsnap_torch.errors import InputError
from gpsnap_torch.gp.acquisition import Acquisition
from gpsnap_torch.motion import Reference
from gpsnap_torch.motion.reference import path_of
from gpsnap_torch.motion.tour import Choice, Leg, plan_tour, reach
from gpsnap_torch.plants.configured.controller import setpoint_force
from gpsnap_torch.schedule.schedule import Schedule

_STOPS, _CANDIDATES, _SLOWER = 8, 65, 6
_HEADROOM = (0.7, 0.85)  # of the force limit for feedforward: while friction is unknown, and afterwards
_INSIDE = 1 - 1e-12  # so that rounding cannot carry a tour out of its range


class Planner:
    """The strategy "variance" picks whole moves. The user's `acquisition`, or another that is named, picks stops."""

    def __init__(self, definition: Definition, acquisition: Acquisition | None) -> None:
        assert definition.touring is not None
        self._definition, self._touring, self._bounds = definition, definition.touring, definition.bounds.cpu().numpy()
        strategy = definition.config.placement.strategy
        self._acquisition = acquisition or (strategy if strategy in ACQUISITIONS else None)

    def plan(self, results: Sequence[Result], position: Tensor, schedule: Schedule | None) -> Step:
        """The next tour, from `position` or near it. Under a force limit it keeps its moves, and slows them."""
        touring, limit, limits = self._touring, self._definition.force_limit, self._touring.limits.copy()
        seed, choice = [self._definition.config.learning.seed, len(results)], None
        start, legs = self._legs(results, position, limits)
        if schedule is not None and self._acquisition == "variance":
            start, choice = self._choice(results, start, legs, schedule, seed)
        elif schedule is not None and self._acquisition is not None:
            legs = [self._with_stops(leg, axis, start, schedule, self._acquisition) for axis, leg in enumerate(legs)]
        for _ in range(_SLOWER):
            move, routes = plan_tour(legs, touring.timing, seed, choice)
            move = move.to(start.device)
            theta, force = self._driven(move, start, schedule)
            if limit is None:
                return Step(theta, start.new_zeros(()), (start, move, force))
            load = np.quantile((force.abs() / limit).cpu().numpy(), 0.995, 0) / _HEADROOM[bool(results)]
            if load.max() <= 1:
                return Step(theta, start.new_zeros(()), (start, move, force.clamp(-limit, limit)))
            limits[:, :2] *= np.where(load > 1, 0.9 / load, 1)[:, None] ** [0.5, 1]
            start, legs = self._legs(results, start, limits)
            legs, choice = [replace(leg, planned=route) for leg, route in zip(legs, routes, strict=True)], None
        raise InputError(
            "even a slow tour needs more feedforward than safety.force_limit leaves room for; "
            "raise the limit. For a cascade, turn on the drive's own velocity feedforward."
        )

    def covered(self, results: Sequence[Result]) -> np.ndarray:
        """The range `(d, 2)` that the tours have been over."""
        along = self._touring.scope.along
        paths = [path_of(result.reference, result.position, along).position.cpu().numpy() for result in results]
        return np.column_stack([np.min([p.min(0) for p in paths], 0), np.max([p.max(0) for p in paths], 0)])

    def _legs(self, results: Sequence[Result], position: Tensor, limits: np.ndarray) -> tuple[Tensor, list[Leg]]:
        """A range too long for one tour is covered in parts that overlap, so that no cogging period is miscounted."""
        touring, start, legs = self._touring, position.cpu().numpy().copy(), []
        covered = self.covered(results) if results else None
        for distance, most, k, usual in zip(
            touring.distances, limits, touring.scope.along, touring.habits, strict=True
        ):
            if k is None:
                legs.append(Leg(-distance * _INSIDE, distance * _INSIDE, distance, most, None, usual))
                continue
            (low, high), width = self._bounds[k], reach(distance, most, touring.timing)
            if width < high - low:
                if covered is not None and not self._definition.config.placement.allowed:
                    start[k] = np.clip(start[k], covered[k, 0] - 0.4 * width, covered[k, 1] + 0.4 * width)
                low = np.clip(start[k] - width / 2, low, high - width)
                high = min(low + width, high)
            legs.append(Leg((low - start[k]) * _INSIDE, (high - start[k]) * _INSIDE, distance, most, (), usual))
        return position.new_tensor(start), legs

    def _choice(
        self, results: Sequence[Result], start: Tensor, legs: Sequence[Leg], schedule: Schedule, seed: list[int]
    ) -> tuple[Tensor, Choice]:
        """How to pick moves; and `start`, with the best payload or other such variable."""
        definition, touring, played = self._definition, self._touring, sum(len(result.error) for result in results)
        draft = plan_tour(legs, touring.timing, seed)[0]
        chooser = Chooser(schedule, touring, draft, start, definition.problem.weights, played)
        placement = definition.config.placement
        if touring.fixed and not (placement.allowed or placement.count):
            start = chooser.start(next_settings(definition, results, start))
        return start, partial(chooser.move, start)

    def _with_stops(self, leg: Leg, axis: int, start: Tensor, schedule: Schedule, acquisition: Acquisition) -> Leg:
        if (k := self._touring.scope.along[axis]) is None:
            return leg
        line = start.repeat(_CANDIDATES, 1)
        line[:, k] += start.new_tensor(np.linspace(leg.low, leg.high, _CANDIDATES))
        stops = schedule.suggest(_STOPS, acquisition=acquisition, allowed=line)[:, k] - start[k]
        return replace(leg, stops=stops.tolist())

    def _driven(self, move: Reference, start: Tensor, schedule: Schedule | None) -> tuple[Tensor, Tensor]:
        """θ at the start and the force: the schedule's, or at first that of the nominal mass and damping."""
        if schedule is not None:
            force = schedule.feedforward_along(path_of(move, start, self._touring.scope.along), move)
            # At rest an integrator already holds what the axis needs, and would take the same again as a blow.
            force = force - force[0] * force.new_tensor(self._touring.integrates)
            return schedule.predict_mean(start), force
        basis, response = self._definition.basis, self._touring.response
        nominal = {"acceleration": response.mass.tolist(), "velocity": response.damping.tolist()}
        theta = start.new_tensor([nominal[c.term][c.input][c.axis] if c.term in nominal else 0 for c in basis.columns])
        return theta, basis.apply(move, theta) - setpoint_force(self._definition.config.controller, move)
