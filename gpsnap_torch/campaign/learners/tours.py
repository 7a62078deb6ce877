"""The learner for axes that travel: each trial is a tour, and one estimate serves them all."""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np
import torch
from torch import Tensor

from gpsnap_torch.campaign.cache import Cache
from gpsnap_torch.campaign.definition.definition import Definition
from gpsnap_torch.campaign.definition.records import Result
from gpsnap_torch.campaign.learners.protocol import Step
from gpsnap_torch.config.tables import ACQUISITIONS
from gpsnap_torch.errors import InputError
from gpsnap_torch.gp.acquisition import Acquisition
from gpsnap_torch.learning.recordings.axis import WHOLE
from gpsnap_torch.learning.recordings.estimator import Estimate, Estimator
from gpsnap_torch.learning.recordings.held_out import ENOUGH, assessment_of
from gpsnap_torch.learning.recordings.recording import Recording
from gpsnap_torch.merit.assessment import Assessment
from gpsnap_torch.merit.findings import Finding
from gpsnap_torch.motion import Reference
from gpsnap_torch.motion.reference import path_of
from gpsnap_torch.motion.tour import Leg, plan_tour, reach
from gpsnap_torch.plants.configured.controller import setpoint_force
from gpsnap_torch.schedule import file
from gpsnap_torch.schedule.file import Setup
from gpsnap_torch.schedule.schedule import Schedule, content_of
from gpsnap_torch.terms.cogging import Wave
from gpsnap_torch.terms.friction import Friction

_STOPS, _CANDIDATES, _SLOWER = 8, 65, 6
_HEADROOM = (0.7, 0.85)  # of the force limit for feedforward: while friction is unknown, and afterwards
_SETBACK = 5.0  # times the best tour's error; tours differ, but not by so much
_CONFIRMED = 3.0  # until a tour has measured within this times the prediction, no campaign ends on it
_INSIDE = 1 - 1e-12  # so that rounding cannot carry a tour out of its range

SET_BACK = Finding(
    "set back",
    "The last tour, which ran with the schedule, measured far worse than earlier tours, or than constant gains should.",
    "The likely causes are a tour that was played from the wrong place or without its feedforward (then undo it), a "
    "[controller] that differs from the one that runs, and feedforward that reaches the motor late or scaled.",
    "Run another tour before you use the schedule.",
)


class TourLearner:
    """A `Learner`. The `acquisition`, or else the one that the configuration names, picks each tour's stops."""

    def __init__(self, definition: Definition, setup: Setup, cache: Cache, acquisition: Acquisition | None) -> None:
        assert definition.touring is not None
        self._definition, self._touring, self._setup, self._cache = definition, definition.touring, setup, cache
        strategy = definition.config.placement.strategy
        self._acquisition = acquisition or (strategy if strategy in ACQUISITIONS else None)
        self._bounds = definition.bounds.cpu().numpy()
        self._estimator = Estimator(replace(self._touring.scope, kernel=setup.kernel))
        self._recordings: dict[Result, Recording] = {}
        self._estimated: tuple[Result, Estimate] | None = None

    def schedule(self, results: Sequence[Result]) -> Schedule:
        """One estimate serves all tours, so the schedule is cached whole."""
        if entry := self._cache.get("schedule", results[-1].history):
            terms, device = self._definition.basis.custom, self._definition.bounds.device
            return file.from_json(entry["content"], "the cache", Schedule, terms, None, device)
        schedule = self._estimate(results).schedule(self._setup)
        self._cache.put(
            "schedule", results[-1].history, {"content": content_of(schedule), "linear": self.is_linear(results)}
        )
        return schedule

    def stay(self, results: Sequence[Result]) -> None:
        return None

    def arrive(self, results: Sequence[Result], position: Tensor, schedule: Schedule | None) -> Step:
        """The next tour, from `position` or near it."""
        start, acquisition = position, self._acquisition
        touring, limit = self._touring, self._definition.force_limit
        limits = touring.limits.copy()
        for _ in range(_SLOWER):
            place, legs = self._legs(results, start.cpu().numpy(), limits)
            here = start.new_tensor(place)
            if schedule is not None and acquisition is not None:
                legs = [self._with_stops(leg, axis, here, schedule, acquisition) for axis, leg in enumerate(legs)]
            seed = [self._definition.config.learning.seed, len(results)]
            move = plan_tour(legs, touring.timing, seed).to(start.device)
            theta, force = self._driven(move, here, schedule)
            if limit is None:
                return Step(theta, start.new_zeros(()), (here, move, force))
            load = np.quantile((force.abs() / limit).cpu().numpy(), 0.995, 0) / _HEADROOM[bool(results)]
            if load.max() <= 1:
                return Step(theta, start.new_zeros(()), (here, move, force.clamp(-limit, limit)))
            limits[:, :2] *= np.where(load > 1, 0.9 / load, 1)[:, None] ** [0.5, 1]
        raise InputError(
            "even a slow tour needs more feedforward than safety.force_limit leaves room for; "
            "raise the limit. For a cascade, turn on the drive's own velocity feedforward."
        )

    def assess(self, results: Sequence[Result], schedule: Schedule) -> Assessment:
        last, axes = results[-1], self._definition.basis.axes
        estimate = self._estimate(results)
        # A slow integrator takes longer than the run-in to forget how the tour began.
        measured = np.array(
            [r.error[max(r.run_in, len(r.error) // 3) :].square().mean(0).sqrt().tolist() for r in results]
        )
        covered, fitted = self._covered(results), np.array(estimate.stages[WHOLE])
        if familiar := len(results) > 1 and np.allclose(self._covered(results[:-1]), covered):
            least = measured[-1] * np.minimum(
                measured[-1] / measured[-2].clip(1e-300), 1
            )  # if it gains as the last did
            estimate = estimate.no_better_than(last.error.new_tensor(least))
        found = assessment_of(estimate, last.reference.position, axes)
        findings = list(found.findings or ())
        if familiar and _set_back(measured, found.stages["constant gains"]):
            findings = [*(finding for finding in findings if finding.kind != ENOUGH.kind), SET_BACK]
        complete = (np.ptp(covered, axis=1) >= 0.98 * np.ptp(self._bounds, axis=1)).all()
        confirmed = (measured[-1] <= _CONFIRMED * np.array(found.stages[WHOLE])).all()
        # A variable that is set trial by trial needs a few values before anything is known between them.
        fixed = sum(k not in self._touring.scope.along for k in range(len(self._bounds)))
        if not (familiar and complete and confirmed) or len(results) < 4 * fixed:
            return replace(found, gain=None, findings=findings)
        # Friction makes each tour's gain depend on the one before, which only the measured errors show.
        unseen = 1 - (fitted / np.array(found.stages[WHOLE]).clip(1e-300))
        progress = (1 - measured[-1] / measured[:-1].min(0).clip(1e-300)) * unseen
        return replace(found, gain=max(found.gain or 0.0, float(progress.max())), findings=findings)

    def is_linear(self, results: Sequence[Result]) -> bool:
        if not results:
            return True
        if entry := self._cache.get("schedule", results[-1].history):
            return entry["linear"]
        axes = self._estimate(results).axes
        return not any(axis.unlearned or any(isinstance(t, Friction | Wave) for t in axis.terms) for axis in axes)

    def _estimate(self, results: Sequence[Result]) -> Estimate:
        if self._estimated is None or self._estimated[0] is not results[-1]:
            self._recordings = {r: self._recordings.get(r) or self._recording(r) for r in results}
            self._estimated = results[-1], self._estimator(list(self._recordings.values()))
        return self._estimated[1]

    def _recording(self, result: Result) -> Recording:
        """The force is not logged, but follows from the error: C e + f, but for the controller's state at the start."""
        definition, touring, move = self._definition, self._touring, result.reference
        controller, builtin = definition.loop.controller, setpoint_force(definition.config.controller, move)
        force = controller.simulate(result.error) + result.feedforward + builtin
        usable = force.abs() < (torch.inf if definition.force_limit is None else definition.force_limit)
        usable[: result.run_in - touring.timing.rest] = False
        poles = controller.poles().real.round(decimals=12).unique()
        slow = poles[(poles > 0) & (poles.clamp(0, 1) ** result.run_in > 1e-3)].clamp(0, 1)
        drifts = slow ** torch.arange(len(force), device=slow.device)[:, None] if len(slow) else None
        origin = force.new_tensor([0.0 if k is None else result.position[k].item() for k in touring.scope.along])
        setpoint = replace(move, position=move.position + origin)
        position = setpoint.position - result.error
        return Recording(
            move.sample_time,
            position,
            force,
            result.position,
            setpoint,
            touring.response,
            usable,
            builtin,
            drifts,
            result.feedforward + builtin,
        )

    def _covered(self, results: Sequence[Result]) -> np.ndarray:
        """The range `(d, 2)` that the tours have been over."""
        along = self._touring.scope.along
        paths = [path_of(result.reference, result.position, along).position.cpu().numpy() for result in results]
        return np.column_stack([np.min([p.min(0) for p in paths], 0), np.max([p.max(0) for p in paths], 0)])

    def _legs(self, results: Sequence[Result], start: np.ndarray, limits: np.ndarray) -> tuple[np.ndarray, list[Leg]]:
        """A range too long for one tour is covered in parts that overlap, so that no cogging period is miscounted."""
        touring, start, legs = self._touring, start.copy(), []
        covered = self._covered(results) if results else None
        for distance, most, k in zip(touring.distances, limits, touring.scope.along, strict=True):
            if k is None:
                legs.append(Leg(-distance * _INSIDE, distance * _INSIDE, distance, most))
                continue
            (low, high), width = self._bounds[k], reach(distance, most, touring.timing)
            if width < high - low:
                if covered is not None and not self._definition.config.placement.allowed:
                    start[k] = np.clip(start[k], covered[k, 0] - 0.4 * width, covered[k, 1] + 0.4 * width)
                low = np.clip(start[k] - width / 2, low, high - width)
                high = min(low + width, high)
            legs.append(Leg((low - start[k]) * _INSIDE, (high - start[k]) * _INSIDE, distance, most, ()))
        return start, legs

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


def _set_back(measured: np.ndarray, constant: Sequence[float]) -> bool:
    """Whether the last of the RMS errors `(tours, axes)` is far above the first, the best, or `constant` gains'."""
    allowed = np.min([measured[0], _SETBACK * measured[:-1].min(0), constant], axis=0)
    return bool((measured[-1] > 1.5 * allowed).any())
