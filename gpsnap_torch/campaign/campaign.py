"""The ask-and-tell loop."""

import copy
import threading
from collections.abc import Mapping
from os import PathLike
from typing import Any

import numpy as np
import torch
from gpytorch.kernels import Kernel
from torch import Tensor

from gpsnap_torch.campaign import guards
from gpsnap_torch.campaign.placement import is_allowed, next_positions, next_start, tolerance_met
from gpsnap_torch.campaign.store import Arrays, Row, Store, holds_campaign, occupied
from gpsnap_torch.config import Config, ConfigSource, read_config
from gpsnap_torch.config.changes import check_adjustable
from gpsnap_torch.config.tables import ACQUISITIONS
from gpsnap_torch.definition.definition import Definition
from gpsnap_torch.definition.records import Result, Trial, visits
from gpsnap_torch.errors import InputError, SuspectTraceError
from gpsnap_torch.gp.acquisition import Acquisition
from gpsnap_torch.gp.checks import check_plug_ins
from gpsnap_torch.learners.adaptive import AdaptiveLearner
from gpsnap_torch.learners.assessment import Assessment
from gpsnap_torch.learners.paper import PaperLearner
from gpsnap_torch.learners.protocol import Learner
from gpsnap_torch.learners.tours import TourLearner
from gpsnap_torch.limits import MAX_SAMPLE_VALUE
from gpsnap_torch.motion import Basis, Reference
from gpsnap_torch.motion.basis import Term
from gpsnap_torch.motion.reference import DERIVATIVES
from gpsnap_torch.schedule.drive import Drive
from gpsnap_torch.schedule.file import Setup
from gpsnap_torch.schedule.schedule import Schedule, held_parameters
from gpsnap_torch.systems import Loop
from gpsnap_torch.tensors import ArrayLike, Device, as_tensor, available_device


class Campaign:
    """Asks for trials, is told their errors, and learns θ(ρ). Start one with `create`, or resume it with `open`.

    What it asks follows from its configuration and the trials so far alone, so it may be reopened at any time.
    """

    def __init__(
        self,
        store: Store,
        terms: Mapping[str, Term] | None,
        kernel: Kernel | None,
        acquisition: Acquisition | None,
        device: torch.device,
    ) -> None:
        self._store, self._lock = store, threading.RLock()  # the lock guards what was learned, and is taken first
        self._kernel, self._acquisition = kernel, acquisition
        self._rows: list[Row] = []
        self._results: dict[Row, Result] = {}
        with store.transaction():
            self._settings = store.settings()
            self._use(Definition.restore(self._settings, store.arrays(), terms, device))

    @classmethod
    def create(
        cls,
        directory: str | PathLike[str] | None,
        config: ConfigSource,
        *,
        model: Any = None,
        controller: Any = None,
        reference: Reference | None = None,
        terms: Mapping[str, Term] | None = None,
        kernel: Kernel | None = None,
        acquisition: Acquisition | None = None,
        device: Device = "cpu",
    ) -> "Campaign":
        """Start a campaign.

        Args:
            directory: where it is stored; None keeps it in memory.
            config: a TOML file, a preset's name, or the same tables as a mapping. Its `[plant]` is discarded.
            model: in place of `[model]`: our `StateSpace`, a python-control or SciPy system, python-control's
                frequency response data, or a function from position to a system.
            controller: in place of `[controller]`; a system of any of those libraries.
            reference: in place of `[reference]`.
            terms: your own basis functions, under the names that `learning.basis` gives them.
            kernel: a GPyTorch kernel, in place of `gp.kernel`.
            acquisition: a function from the GP to a BoTorch acquisition, in place of `placement.strategy`.
        """
        place = available_device(device)
        if directory is not None and holds_campaign(directory):
            raise occupied(directory)
        if not isinstance(kernel, Kernel | None) or not (acquisition is None or callable(acquisition)):
            raise InputError("expected a GPyTorch kernel and a callable acquisition; names go in the configuration.")
        definition = Definition.build(read_config(config), model, controller, reference, terms)
        definition.check()
        definition.check_model()
        names = definition.basis.names
        varying = len(names) - len(held_parameters(definition.config.gp.constant, names))
        check_plug_ins(kernel, acquisition, len(definition.bounds), varying)
        settings, arrays = definition.stored()
        settings["own"] = [
            name for name, given in [("kernel", kernel), ("acquisition", acquisition)] if given is not None
        ]
        return cls(Store.create(directory, settings, arrays), terms, kernel, acquisition, place)

    @classmethod
    def open(
        cls,
        directory: str | PathLike[str],
        *,
        terms: Mapping[str, Term] | None = None,
        kernel: Kernel | None = None,
        acquisition: Acquisition | None = None,
        device: Device = "cpu",
    ) -> "Campaign":
        """Resume a campaign. Code is never stored, so pass your own `kernel` or `acquisition` again.

        Your own `terms` are needed again only for feedforward on another move.
        """
        return cls(Store.open(directory), terms, kernel, acquisition, available_device(device))

    @property
    def config(self) -> Config:
        """The configuration, with every default filled in."""
        return self.definition.config

    @property
    def reference(self) -> Reference:
        """The move, with its derivatives. In a campaign of tours it is only a typical one."""
        return self.definition.reference

    @property
    def basis(self) -> Basis:
        return self.definition.basis

    @property
    def model(self) -> Loop:
        """The nominal loop: its `plant` and its `controller`, both sampled."""
        return self.definition.loop

    @property
    def results(self) -> list[Result]:
        """The trials that were told, in order."""
        with self._store.transaction():
            return self._refresh()

    @property
    def pending(self) -> Trial | None:
        """The trial that was asked for and not yet told."""
        with self._store.transaction():
            return self._trial(self._rows[-1]) if len(self._refresh()) < len(self._rows) else None

    @property
    def finished(self) -> str | None:
        """Why `ask` last returned None, unless the campaign has changed since."""
        with self._store.transaction():
            return self._store.settings()["finished"]

    @property
    def linear(self) -> bool:
        """False once the trials have shown that the machine is not linear, or does not repeat itself."""
        with self._lock:
            results = self.results
            return self._learner.is_linear(results)

    def ask(self) -> Trial | None:
        """The trial to run next, which stays the same until it is told; None once the campaign is over."""
        with self._lock:
            while (trial := self.pending) is None or not self._permits(trial):
                seen = self._rows, self._settings
                with torch.no_grad():
                    decision = self._decide(list(self._results.values()))
                with self._store.transaction(write=True):
                    self._refresh()
                    if seen != (self._rows, self._settings):  # another process got there first
                        continue
                    if isinstance(decision, str):
                        self._store.truncate(len(self._results))
                        self._store.update_settings(finished=decision)
                        return None
                    self._store.put(len(self._results) + 1, decision)
                    return self._trial(self._store.rows()[-1])
            return trial

    def tell(self, trial: Trial, error: ArrayLike, *, force: ArrayLike | None = None, accept: bool = False) -> None:
        """Record the pending `trial`. When this returns it is on disk; when this raises, nothing has changed.

        Args:
            error: r − y, `(samples, outputs)`; or several recordings `(count, samples, outputs)`, which are averaged.
            force: the total force that was logged, shaped like `error`; it is only checked for saturation.
            accept: take a trace that would otherwise raise `SuspectTraceError`.
        """
        if not isinstance(trial, Trial):
            raise InputError(f"expected the trial that ask() returned, got {type(trial).__name__}.")
        recordings = self._recordings(error, trial, "error")
        forces = None if force is None else self._recordings(force, trial, "force")
        with self._lock, self._store.transaction(write=True):
            results = self._refresh()
            if trial.number <= len(results):
                raise InputError(f"trial {trial.number} was already told; ask for the next, or undo it first.")
            row = self._rows[-1] if len(self._rows) == trial.number else None
            waiting, keys = row and self._trial(row), ("position", "parameters", "reference")
            if row is None or not all(np.array_equal(getattr(waiting, key), getattr(trial, key)) for key in keys):
                raise InputError(f"trial {trial.number} is not the one that this campaign waits for; ask again.")
            told = {"recordings": recordings.cpu().numpy()}
            if not accept:
                earlier = [(past, self._tensor(r.told["recordings"])) for r, past in self._results.items() if r.told]
                result = self._result(row.number, row.asked, told)
                if cause := guards.suspicion(self.definition, result, recordings, forces, earlier):
                    raise SuspectTraceError(
                        f"trial {row.number}: {cause}. Nothing was recorded; run the trial again, or keep this trace "
                        "with --accept (accept=True in Python)."
                    )
            self._store.put(row.number, row.asked, told)

    def undo(self) -> Trial:
        """Take back the last trial that was told, which becomes the pending one again."""
        with self._lock, self._store.transaction(write=True):
            if not (told := len(self._refresh())):
                raise InputError("no trial has been told, so there is nothing to undo.")
            row = self._rows[told - 1]
            self._store.put(row.number, row.asked)
        return self._trial(row)

    def reconfigure(self, config: ConfigSource) -> None:
        """Change the budget, the tolerances, `[placement]`, `[gp]`, `[safety]` or `[log]`. The rest must stay.

        A pending trial that breaks a new limit can still be told, but the next `ask` replaces it.
        """
        wanted = read_config(config).model_copy(update={"plant": None})
        with self._lock, self._store.transaction(write=True):
            self._refresh()
            wanted = check_adjustable(self.config, wanted)
            if wanted != self.config:
                self.definition.with_config(wanted).check()
                self._store.update_settings(config=wanted.model_dump(mode="json"), finished=None)

    def schedule(self) -> Schedule:
        """θ(ρ), given the trials so far."""
        with self._lock:
            return copy.copy(self._schedule(self.results))  # refitting its model must not change what is asked

    def assess(self) -> Assessment:
        """How the schedule does on data that it was not fitted to, and what further trials would gain."""
        with self._lock:
            results = self.results
            schedule = self._schedule(results)
            return self._learner.assess(results, schedule)

    def _use(self, definition: Definition) -> None:
        self.definition = definition
        learner = PaperLearner if definition.config.learning.method == "paper" else AdaptiveLearner
        touring = definition.touring
        self._learner: Learner | TourLearner = TourLearner(definition, touring) if touring else learner(definition)
        self._fitted: tuple[Result, Schedule] | None = None

    def _refresh(self) -> list[Result]:
        """Catch up with the store, which another process may have changed."""
        previous, self._settings = self._settings, self._store.settings()
        if previous["config"] != self._settings["config"]:
            self._use(self.definition.with_config(Config.model_validate(self._settings["config"])))
        self._rows = self._store.rows()
        self._results = {
            row: self._results.get(row) or self._result(row.number, row.asked, row.told)
            for row in self._rows
            if row.told
        }
        return list(self._results.values())

    def _permits(self, trial: Trial) -> bool:
        limit = self.definition.force_limit
        within = limit is None or bool((trial.feedforward.abs() <= limit.cpu()).all())
        return within and bool(is_allowed(self.definition, trial.position.to(self.definition.bounds)))

    def _decide(self, results: list[Result]) -> Arrays | str:
        """What to ask next, or the reason to stop."""
        if len(results) >= self.config.learning.max_trials:
            return "the budget of trials is spent"
        asked = (
            self._tour(self._learner, results)
            if isinstance(self._learner, TourLearner)
            else self._move(self._learner, results)
        )
        if isinstance(asked, str):
            return asked
        return {name: as_tensor(tensor.cpu(), f"the next trial's {name}").numpy() for name, tensor in asked.items()}

    def _tour(self, learner: TourLearner, results: list[Result]) -> dict[str, Tensor] | str:
        self._require("acquisition", self._acquisition)
        learning, strategy = self.config.learning, self.config.placement.strategy
        schedule = self._schedule(results) if results else None
        if schedule and (learning.tolerance or learning.relative_tolerance):
            found = learner.assess(results, schedule)
            error = self.definition.problem.norm(self._tensor(np.array([found.stages["with scheduling"]])))
            if found.gain is not None and (
                error <= (learning.tolerance or 0) or found.gain <= (learning.relative_tolerance or 0)
            ):
                return "the tolerance is met"
        start = next_start(self.definition, results, lambda: self._schedule(results), self._acquisition)
        tour = learner.plan(
            results, start, schedule, self._acquisition or (strategy if strategy in ACQUISITIONS else None)
        )
        asked = {"position": tour.position, "upcoming": start[None][:0], "parameters": tour.parameters}
        derivatives = torch.stack([getattr(tour.reference, name) for name in DERIVATIVES])
        return asked | {"expected": start.new_zeros(()), "reference": derivatives, "feedforward": tour.feedforward}

    def _move(self, learner: Learner, results: list[Result]) -> dict[str, Tensor] | str:
        bounds = self.definition.bounds
        step = learner.stay(results) if results and is_allowed(self.definition, results[-1].position) else None
        queue = self._tensor(self._rows[len(results) - 1].asked["upcoming"]) if results else bounds.T[:0]
        queue = queue[is_allowed(self.definition, queue)]
        if step is not None:
            queue = torch.cat([results[-1].position[None], queue])
        else:
            visited = torch.stack([visit[0].position for visit in visits(results)]) if results else queue
            if tolerance_met(self.definition, visited, lambda: self._schedule(results)):
                return "the tolerance is met"
            if not len(queue):
                self._require("acquisition", self._acquisition)
                queue = next_positions(self.definition, visited, lambda: self._schedule(results), self._acquisition)
            if not len(queue):
                return "every position is learned"
            step = learner.arrive(results, queue[0], self._schedule(results) if results else None)
        return {"position": queue[0], "upcoming": queue[1:], "parameters": step.parameters, "expected": step.expected}

    def _schedule(self, results: list[Result]) -> Schedule:
        if not results:
            raise InputError("no trial has been told yet, so there is no schedule.")
        if self._fitted is None or self._fitted[0] is not results[-1]:
            self._require("kernel", self._kernel)
            gp, definition = self.config.gp, self.definition
            drive = Drive(self.basis, self.reference, definition.force_limit)
            kernel = gp.kernel if self._kernel is None else self._kernel
            variables = tuple(self.config.positions)
            setup = Setup(self.basis.names, variables, definition.bounds, kernel, gp.mean, tuple(gp.constant), drive)
            if isinstance(self._learner, TourLearner):
                self._fitted = results[-1], self._learner.schedule(results, setup)
            else:
                self._fitted = results[-1], Schedule(self._learner.observations(results), setup)
        return self._fitted[1]

    def _require(self, name: str, given: Any) -> None:
        if given is None and name in self._settings["own"]:
            raise InputError(f"this campaign uses your own {name}; pass it again, as in Campaign.open(..., {name}=).")

    def _tensor(self, array: np.ndarray) -> Tensor:
        return self.definition.bounds.new_tensor(array)

    def _recordings(self, value: ArrayLike, trial: Trial, signal: str) -> Tensor:
        name = f"trial {trial.number}: {signal}"
        traces, shape = as_tensor(as_tensor(value, name).detach().cpu(), name), trial.reference.shape
        if traces.shape[-2:] != shape or traces.ndim > 3 or not traces.numel():
            short = "; the log is cut short, so record until the trial ends" * (
                traces.ndim > 1 and traces.shape[-2] < shape[0] and traces.shape[-1] == shape[1]
            )
            raise InputError(
                f"{name}: expected shape {tuple(shape)}, samples by axes, got {tuple(traces.shape)}{short}."
            )
        if traces.abs().max() > MAX_SAMPLE_VALUE:
            raise InputError(f"{name}: found a value of {traces.abs().max():.3g}, which no machine gives.")
        return traces.reshape(-1, *shape).to(self.reference.position)

    def _result(self, number: int, asked: Arrays, told: Arrays) -> Result:
        position, parameters, expected = (self._tensor(asked[key]) for key in ("position", "parameters", "expected"))
        recordings = self._tensor(told["recordings"])
        scatter = recordings.var(0, correction=min(1, len(recordings) - 1)).mean(0)
        noise, touring = (scatter / len(recordings)).sqrt(), self.definition.touring
        played = *self._played(asked), touring.run_in if touring else 0
        return Result(number, position, parameters, expected, recordings.mean(0), noise, *played)

    def _played(self, asked: Arrays) -> tuple[Reference, Tensor]:
        """The setpoint and the feedforward. A tour stores its own."""
        if "reference" not in asked:
            return self.reference, self.definition.problem.psi @ self._tensor(asked["parameters"])
        x, v, a, j, s = self._tensor(asked["reference"])
        return Reference(x, v, a, j, s, self.config.sample_time), self._tensor(asked["feedforward"])

    def _trial(self, row: Row) -> Trial:
        position, parameters, upcoming = (
            torch.from_numpy(row.asked[key].copy()) for key in ("position", "parameters", "upcoming")
        )
        move, force = self._played(row.asked)
        psi = self.definition.problem.psi if move is self.reference else self.basis.to_dense(move)
        reference, feedforward, basis = (tensor.to("cpu", copy=True) for tensor in (move.position, force, psi))
        return Trial(row.number, position, parameters, upcoming, reference, feedforward, basis)
