"""The ask-and-tell loop."""

import copy
import threading
from contextlib import suppress
from dataclasses import replace
from os import PathLike
from typing import Any

import numpy as np
import torch

from gpsnap_torch.campaign import guards
from gpsnap_torch.campaign.decision import Decision
from gpsnap_torch.campaign.definition.definition import Definition
from gpsnap_torch.campaign.definition.positions import is_allowed
from gpsnap_torch.campaign.definition.records import Result, Trial
from gpsnap_torch.campaign.derived import histories, open_cache
from gpsnap_torch.campaign.knowledge import Knowledge
from gpsnap_torch.campaign.plug_ins import PlugIns
from gpsnap_torch.campaign.rows import as_recordings, recordings_in, result_of, trial_of
from gpsnap_torch.campaign.store import Arrays, Row, Store, holds_campaign, occupied
from gpsnap_torch.config import Config, ConfigSource, read_config
from gpsnap_torch.config.changes import check_adjustable
from gpsnap_torch.errors import InputError, SuspectTraceError
from gpsnap_torch.gp.acquisition import Acquisition
from gpsnap_torch.gp.checks import check_plug_ins
from gpsnap_torch.gp.libraries import Kernel
from gpsnap_torch.merit.assessment import Assessment
from gpsnap_torch.motion import Basis, Reference
from gpsnap_torch.schedule.schedule import Schedule, held_parameters
from gpsnap_torch.systems import Loop
from gpsnap_torch.tensors import ArrayLike, Device, available_device
from gpsnap_torch.terms.term import OwnTerms


class Campaign:
    """Asks for trials, is told their errors, and learns θ(ρ). Start one with `create`, or resume it with `open`.

    What it asks follows from its configuration and the trials so far alone, so it may be reopened at any time.
    """

    def __init__(
        self,
        store: Store,
        terms: OwnTerms | None,
        kernel: Kernel | None,
        acquisition: Acquisition | None,
        device: torch.device,
    ) -> None:
        self._store, self._lock = store, threading.RLock()  # the lock guards what was learned, and is taken first
        self._rows: list[Row] = []
        self._results: dict[str, Result] = {}  # by their history
        with store.transaction():
            self._settings = store.settings()
            self._plug_ins = PlugIns(kernel, acquisition, self._settings["own"])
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
        job: Reference | ArrayLike | None = None,
        terms: OwnTerms | None = None,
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
            controller: in place of all of `[controller]`, its cascade and `setpoint` too; a system of those libraries.
            reference: in place of `[reference]`.
            job: in place of `reference.job`: the absolute setpoints `(samples, axes)` that tours are to serve.
            terms: your own basis functions and `Term`s, under the names that `learning.basis` gives them.
            kernel: a GPyTorch kernel, in place of `gp.kernel`.
            acquisition: a function from the GP to a BoTorch acquisition, in place of `placement.strategy`.
        """
        place = available_device(device)
        if directory is not None and holds_campaign(directory):
            raise occupied(directory)
        if not isinstance(kernel, Kernel | None) or not (acquisition is None or callable(acquisition)):
            raise InputError("expected a GPyTorch kernel and a callable acquisition; names go in the configuration.")
        definition = Definition.build(read_config(config), model, controller, reference, terms, job)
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
        terms: OwnTerms | None = None,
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
            return trial_of(self.definition, self._rows[-1]) if len(self._refresh()) < len(self._rows) else None

    @property
    def finished(self) -> str | None:
        """Why `ask` last returned None, unless the campaign has changed since."""
        with self._store.transaction():
            return self._store.settings()["finished"]

    @property
    def linear(self) -> bool:
        """False once the trials have shown that the machine is not linear, or is far from repeating itself."""
        with self._lock:
            results = self.results
            return self._knowledge.learner.is_linear(results)

    def ask(self) -> Trial | None:
        """The trial to run next, which stays the same until it is told; None once the campaign is over."""
        with self._lock:
            while (trial := self.pending) is None or not self._permits(trial):
                seen = self._rows, self._settings
                decision = self._decide()
                with self._store.transaction(write=True):
                    self._refresh()
                    if seen != (self._rows, self._settings):  # another process got there first
                        continue
                    if isinstance(decision, str):
                        self._store.truncate(len(self._results))
                        self._store.update_settings(finished=decision)
                        return None
                    self._store.put(len(self._results) + 1, decision)
                    return trial_of(self.definition, self._store.rows()[-1])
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
        recordings = as_recordings(self.definition, error, trial, "error")
        forces = None if force is None else as_recordings(self.definition, force, trial, "force")
        with self._lock, self._store.transaction(write=True):
            results = self._refresh()
            if trial.number <= len(results):
                raise InputError(f"trial {trial.number} was already told; ask for the next, or undo it first.")
            row = self._rows[-1] if len(self._rows) == trial.number else None
            waiting, keys = row and trial_of(self.definition, row), ("position", "parameters", "reference")
            if row is None or not all(np.array_equal(getattr(waiting, key), getattr(trial, key)) for key in keys):
                raise InputError(f"trial {trial.number} is not the one that this campaign waits for; ask again.")
            if not accept:
                told = zip(self._rows, results, strict=False)
                earlier = [(result, recordings_in(self.definition, past)) for past, result in told]
                result = result_of(self.definition, row, recordings, "")
                if cause := guards.suspicion(self.definition, result, recordings, forces, earlier):
                    raise SuspectTraceError(
                        f"trial {row.number}: {cause}. Nothing was recorded; run the trial again, or keep this trace "
                        "with --accept (accept=True in Python)."
                    )
            self._store.put(row.number, row.asked, {"recordings": recordings.cpu().numpy()})

    def undo(self) -> Trial:
        """Take back the last trial that was told, which becomes the pending one again."""
        with self._lock, self._store.transaction(write=True):
            if not (told := len(self._refresh())):
                raise InputError("no trial has been told, so there is nothing to undo.")
            row = self._rows[told - 1]
            self._store.put(row.number, row.asked)
        return trial_of(self.definition, row)

    def reconfigure(self, config: ConfigSource) -> None:
        """Change when to stop, `[placement]`, `[gp]`, `[safety]`, `[log]` or `[units]`. The rest must stay.

        A pending trial that breaks a new limit can still be told, but the next `ask` replaces it.
        """
        wanted = read_config(config)
        with self._lock, self._store.transaction(write=True):
            self._refresh()
            wanted = check_adjustable(self.config, wanted)
            if wanted != self.config:
                replace(self.definition, config=wanted).check()
                self._store.update_settings(config=wanted.model_dump(mode="json"), finished=None)
                self._refresh()

    def schedule(self) -> Schedule:
        """θ(ρ), given the trials so far."""
        with self._lock:
            results = self.results
            return copy.copy(self._knowledge.schedule(results))  # refitting its model must not change what is asked

    def assess(self) -> Assessment:
        """How the schedule does on data that it was not fitted to, and what further trials would gain."""
        with self._lock, torch.no_grad():
            results = self.results
            return copy.deepcopy(self._knowledge.assess(results))

    def _use(self, definition: Definition) -> None:
        self.definition = definition
        self._knowledge = Knowledge(definition, self._plug_ins, open_cache(self._store))

    def _refresh(self) -> list[Result]:
        """Catch up with the store, which another process may have changed."""
        previous, self._settings = self._settings, self._store.settings()
        if previous["config"] != self._settings["config"]:
            self._use(replace(self.definition, config=Config.model_validate(self._settings["config"])))
        self._rows = self._store.rows()
        definition, known = self.definition, self._results
        self._results = {
            history: known.get(history) or result_of(definition, row, recordings_in(definition, row), history)
            for row, history in zip(self._rows, histories(self._rows), strict=False)
        }
        return list(self._results.values())

    def _permits(self, trial: Trial) -> bool:
        limit = self.definition.force_limit
        within = limit is None or bool((trial.feedforward.abs() <= limit.cpu()).all())
        return within and bool(is_allowed(self.definition, trial.position.to(self.definition.bounds)))

    def _decide(self) -> Arrays | str:
        results, bounds = list(self._results.values()), self.definition.bounds
        queue = bounds.new_tensor(self._rows[len(results) - 1].asked["upcoming"]) if results else bounds.T[:0]
        with torch.no_grad():
            decision = Decision(self._knowledge, results).make(queue)
        if isinstance(decision, str) and self._store.path is not None:
            with suppress(InputError):
                self.assess()  # now, so that `gpsnap status` finds it in the cache
        return decision
