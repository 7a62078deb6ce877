"""The learner for axes that travel: each trial is a tour, and one estimate serves them all."""

from collections.abc import Callable, Sequence
from dataclasses import replace
from functools import lru_cache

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
from gpsnap_torch.learning.recordings.design import Scope
from gpsnap_torch.learning.recordings.errors import ErrorEquations
from gpsnap_torch.learning.recordings.estimator import Estimate, Estimator
from gpsnap_torch.learning.recordings.held_out import ENOUGH, assessment_of, error_interval
from gpsnap_torch.learning.recordings.motion import Motion
from gpsnap_torch.learning.recordings.recording import Recording
from gpsnap_torch.learning.recordings.rows import Rows
from gpsnap_torch.merit.assessment import Assessment
from gpsnap_torch.merit.findings import Finding
from gpsnap_torch.plants.configured.controller import setpoint_force
from gpsnap_torch.schedule import file
from gpsnap_torch.schedule.file import Setup
from gpsnap_torch.schedule.schedule import Schedule, content_of
from gpsnap_torch.terms.cogging import Wave
from gpsnap_torch.terms.friction import Friction

_SETBACK = 5.0  # times the best tour's error; tours differ, but not by so much
# Times its error per move: in the first tours, and later. Their moves alone make two tours differ by about a third, but
# once the steps are small, going back by mistake costs little.
_CLEARLY, _FIRST_TOURS = (1.5, 1.15), 4
_NEARLY_ALL = 0.98  # of a range
_CONFIRMED = 3.0  # until a tour has measured within this times the prediction, no campaign ends on it

KEPT = Finding(
    "kept",
    "The schedule is the one that tour {tour} ran with, since no later one has been shown to track better.",
    remedy="A further tour would try a new one.",
    severity="note",
)
SET_BACK = Finding(
    "set back",
    "The last tour, which ran with the schedule, measured far worse than earlier tours, or than constant gains should.",
    "The likely causes are a tour that was played from the wrong place or without its feedforward (then undo it), a "
    "[controller] that differs from the one that runs, and feedforward that reaches the motor late or scaled.",
    "Run another tour before you use the schedule.",
)


class TourLearner:
    """A `Learner`. Each tour runs with all that the tours before it taught, and so puts that schedule to the test.

    The result is the latest schedule, unless the last tour clearly lost. Then it is that of the tour that did best.
    """

    def __init__(self, definition: Definition, setup: Setup, cache: Cache, acquisition: Acquisition | None) -> None:
        assert definition.touring is not None
        self._definition, self._touring = definition, definition.touring
        self._planner = Planner(definition, acquisition)
        self._recordings: dict[Result, Recording] = {}
        self._errors: dict[Result, float] = {}
        scope = replace(self._touring.scope, kernel=setup.kernel)
        self._known: dict[Result, tuple[Schedule, bool]] = {}
        self._latest, self._confirmed = (
            _Fit(name, scope, setup, cache, self._recorded, self._known) for name in ("schedule", "confirmed")
        )

    def schedule(self, results: Sequence[Result]) -> Schedule:
        better = self._better_tour(results)
        for spent in self._known.keys() - {results[-1], results[self._best(results) - 1]}:
            del self._known[spent]
        return self._confirmed.schedule(results[: better - 1]) if better else self._latest.schedule(results)

    def stay(self, results: Sequence[Result]) -> None:
        return None

    def arrive(self, results: Sequence[Result], position: Tensor, schedule: Schedule | None) -> Step:
        return self._planner.plan(results, position, schedule and self._latest.schedule(results))

    def assess(self, results: Sequence[Result], schedule: Schedule) -> Assessment:
        last, axes, measured = results[-1], self._definition.basis.axes, _measured(results)
        estimate, better = self._latest.estimate(results), self._better_tour(results)
        settled = estimate.scored & (torch.arange(len(last.error), device=last.error.device) >= _settled(last))
        estimate = replace(estimate, scored=settled) if settled.any() else estimate
        # Friction delivers about half of what a step promises, and leaves the rest to further tours.
        hoped = (estimate.size(estimate.held_out[WHOLE]) * estimate.fitted).sqrt()
        promised = 1 - hoped / estimate.size(last.error).clamp_min(1e-300)
        familiar = self._knows(results, -1)
        if familiar:  # the next tour is taken to gain no more than the last one did
            least = measured[-1] * np.minimum(measured[-1] / measured[-2].clip(1e-300), 1)
            estimate = estimate.no_better_than(last.error.new_tensor(measured[better - 1] if better else least))
        interval = error_interval(estimate, last.error.new_tensor(measured[-1]))
        found = assessment_of(estimate, last.reference.position, axes, interval)
        findings = list(found.findings or ())
        if familiar and _set_back(measured, found.stages["constant gains"]):
            findings = [*(finding for finding in findings if finding.kind != ENOUGH.kind), SET_BACK]
        if better:
            findings.append(KEPT.filled(tour=better))
        complete = self._covers(results, self._definition.bounds.cpu().numpy())
        confirmed = (measured[-1] <= _CONFIRMED * np.array(found.stages[WHOLE])).all()
        # A variable that is set trial by trial needs a few values before anything is known between them.
        if not (familiar and complete and confirmed) or len(results) < 4 * len(self._touring.fixed):
            return replace(found, gain=None, findings=findings)
        return replace(found, gain=max(found.gain or 0.0, promised.max().item() / 2), findings=findings)

    def is_linear(self, results: Sequence[Result]) -> bool:
        return not results or self._latest.is_linear(results)

    def _knows(self, results: Sequence[Result], count: int) -> bool:
        """Whether the first `count` tours had been everywhere that all of them have."""
        return bool(results[:count]) and self._covers(results[:count], self._planner.covered(results))

    def _covers(self, results: Sequence[Result], ranges: np.ndarray) -> bool:
        return bool((np.ptp(self._planner.covered(results), axis=1) >= _NEARLY_ALL * np.ptp(ranges, axis=1)).all())

    def _better_tour(self, results: Sequence[Result]) -> int | None:
        """The number of the best tour, if its schedule is the result."""
        best, clearly = self._best(results), _CLEARLY[len(results) > _FIRST_TOURS]
        lost = results[best] is not results[-1] and self._error(results[-1]) > clearly * self._error(results[best])
        return best + 1 if lost and self._knows(results, best) else None

    def _best(self, results: Sequence[Result]) -> int:
        """The index of the best tour that ran with a schedule. Tours with other payloads cannot be compared."""
        if len(results) < 3 or self._touring.fixed:
            return len(results) - 1
        return min(range(1, len(results)), key=lambda k: self._error(results[k]))

    def _error(self, result: Result) -> float:
        """As the step counts it, which is nearer to a job's than the tour's own RMS is."""
        if result not in self._errors:
            scope = self._touring.scope
            motion = Motion(self._recorded([result])[0], scope.along, scope.rotary)
            sizes = [ErrorEquations(Rows(motion, scope, axis)).per_move for axis in range(len(scope.along))]
            self._errors[result] = self._definition.problem.norm(torch.stack(sizes)[None]).item()
        return self._errors[result]

    def _recorded(self, results: Sequence[Result]) -> list[Recording]:
        self._recordings |= {r: self._recording(r) for r in results if r not in self._recordings}
        return [self._recordings[result] for result in results]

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


class _Fit:
    """The estimate and the schedule of some tours. The last estimate is kept, and its schedule in the cache too.

    Args:
        known: by the last of its tours, each schedule that may still be wanted, and whether its machine is linear.
    """

    def __init__(
        self,
        name: str,
        scope: Scope,
        setup: Setup,
        cache: Cache,
        recorded: Callable[[Sequence[Result]], list[Recording]],
        known: dict[Result, tuple[Schedule, bool]],
    ) -> None:
        self._name, self._scope, self._setup, self._cache = name, scope, setup, cache
        estimator = Estimator(scope)
        self._estimate = lru_cache(1)(lambda *results: estimator(recorded(results)))
        self._known = known

    def estimate(self, results: Sequence[Result]) -> Estimate:
        return self._estimate(*results)

    def schedule(self, results: Sequence[Result]) -> Schedule:
        return self._entry(results)[0]

    def is_linear(self, results: Sequence[Result]) -> bool:
        return self._entry(results)[1]

    def _entry(self, results: Sequence[Result]) -> tuple[Schedule, bool]:
        if results[-1] not in self._known:
            self._known[results[-1]] = self._recalled(results)
        return self._known[results[-1]]

    def _recalled(self, results: Sequence[Result]) -> tuple[Schedule, bool]:
        if entry := self._cache.get(self._name, results[-1].history):
            terms, device = self._scope.basis.custom, self._scope.bounds.device
            return file.from_json(entry["content"], "the cache", Schedule, terms, None, device), entry["linear"]
        found = self.estimate(results)
        schedule = found.schedule(self._setup)
        linear = not any(a.unlearned or any(isinstance(term, Friction | Wave) for term in a.terms) for a in found.axes)
        if self._cache.keeps:
            self._cache.put(self._name, results[-1].history, {"content": content_of(schedule), "linear": linear})
        return schedule, linear


def _settled(result: Result) -> int:
    """The first sample that counts. A slow integrator takes longer than the run-in to forget how a tour began."""
    return max(result.run_in, len(result.error) // 3)


def _measured(results: Sequence[Result]) -> np.ndarray:
    """The RMS errors `(tours, axes)`."""
    return np.array([r.error[_settled(r) :].square().mean(0).sqrt().tolist() for r in results])


def _set_back(measured: np.ndarray, constant: Sequence[float]) -> bool:
    """Whether the last of the RMS errors `(tours, axes)` is far above the first, the best, or `constant` gains'."""
    allowed = np.min([measured[0], _SETBACK * measured[:-1].min(0), constant], axis=0)
    return bool((measured[-1] > 1.5 * allowed).any())
