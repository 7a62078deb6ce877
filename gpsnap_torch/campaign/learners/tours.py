"""The learner for axes that travel: each trial is a tour, and one estimate serves them all."""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np
import torch
from torch import Tensor

from gpsnap_torch.campaign.cache import Cache
from gpsnap_torch.campaign.definition.definition import Definition
from gpsnap_torch.campaign.definition.records import Result
from gpsnap_torch.campaign.learners.planner import Planner
from gpsnap_torch.campaign.learners.protocol import Step
from gpsnap_torch.gp.acquisition import Acquisition
from gpsnap_torch.learning.recordings.axis import WHOLE
from gpsnap_torch.learning.recordings.estimator import Estimate, Estimator
from gpsnap_torch.learning.recordings.held_out import ENOUGH, assessment_of, error_interval
from gpsnap_torch.learning.recordings.recording import Recording
from gpsnap_torch.merit.assessment import Assessment
from gpsnap_torch.merit.findings import Finding
from gpsnap_torch.plants.configured.controller import setpoint_force
from gpsnap_torch.schedule import file
from gpsnap_torch.schedule.file import Setup
from gpsnap_torch.schedule.schedule import Schedule, content_of
from gpsnap_torch.terms.cogging import Wave
from gpsnap_torch.terms.friction import Friction

_SETBACK = 5.0  # times the best tour's error; tours differ, but not by so much
_CONFIRMED = 3.0  # until a tour has measured within this times the prediction, no campaign ends on it

SET_BACK = Finding(
    "set back",
    "The last tour, which ran with the schedule, measured far worse than earlier tours, or than constant gains should.",
    "The likely causes are a tour that was played from the wrong place or without its feedforward (then undo it), a "
    "[controller] that differs from the one that runs, and feedforward that reaches the motor late or scaled.",
    "Run another tour before you use the schedule.",
)


class TourLearner:
    """A `Learner`."""

    def __init__(self, definition: Definition, setup: Setup, cache: Cache, acquisition: Acquisition | None) -> None:
        assert definition.touring is not None
        self._definition, self._touring, self._setup, self._cache = definition, definition.touring, setup, cache
        self._planner = Planner(definition, acquisition)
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
        return self._planner.plan(results, position, schedule)

    def assess(self, results: Sequence[Result], schedule: Schedule) -> Assessment:
        last, axes = results[-1], self._definition.basis.axes
        estimate = self._estimate(results)
        # A slow integrator takes longer than the run-in to forget how the tour began.
        measured = np.array(
            [r.error[max(r.run_in, len(r.error) // 3) :].square().mean(0).sqrt().tolist() for r in results]
        )
        covered, fitted = self._planner.covered(results), np.array(estimate.stages[WHOLE])
        if familiar := len(results) > 1 and np.allclose(self._planner.covered(results[:-1]), covered):
            least = measured[-1] * np.minimum(
                measured[-1] / measured[-2].clip(1e-300), 1
            )  # if it gains as the last did
            estimate = estimate.no_better_than(last.error.new_tensor(least))
        interval = error_interval(estimate, last.error.new_tensor(measured[-1]))
        found = assessment_of(estimate, last.reference.position, axes, interval)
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


def _set_back(measured: np.ndarray, constant: Sequence[float]) -> bool:
    """Whether the last of the RMS errors `(tours, axes)` is far above the first, the best, or `constant` gains'."""
    allowed = np.min([measured[0], _SETBACK * measured[:-1].min(0), constant], axis=0)
    return bool((measured[-1] > 1.5 * allowed).any())
