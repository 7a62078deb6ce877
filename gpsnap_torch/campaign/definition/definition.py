"""Everything that is fixed before the first trial, built from a configuration or restored from a store."""

import math
from collections.abc import Container, Mapping
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np
import torch
from torch import Tensor

from gpsnap_torch.axes import default_axes, per_axis
from gpsnap_torch.campaign.definition.first_trial import check_first_trial
from gpsnap_torch.campaign.definition.job import job_positions
from gpsnap_torch.campaign.definition.nominal import loop_arrays, nominal_loop, restored_loop
from gpsnap_torch.campaign.definition.touring import Touring, touring
from gpsnap_torch.config import Config
from gpsnap_torch.errors import InputError
from gpsnap_torch.learning.moves.problem import Problem
from gpsnap_torch.limits import MAX_AXES, MAX_TRIAL_SAMPLES, MIN_TRIAL_SAMPLES
from gpsnap_torch.merit import Gauge
from gpsnap_torch.motion import Basis, Reference, plan_move
from gpsnap_torch.motion.basis import LEARNED_FORCES, preview_shifts
from gpsnap_torch.motion.reference import DERIVATIVES, mapped
from gpsnap_torch.plants.configured.controller import setpoint_force
from gpsnap_torch.schedule.drive import recorded_terms
from gpsnap_torch.schedule.schedule import held_parameters
from gpsnap_torch.systems import Loop, StateSpace
from gpsnap_torch.systems.rigid_body import rigid_body
from gpsnap_torch.systems.state_space import require_same_rate
from gpsnap_torch.tensors import as_tensor
from gpsnap_torch.terms.term import Own, OwnTerms, classes, functions


@dataclass(frozen=True, eq=False)
class Definition:
    """The configuration, the nominal loop, the move, the basis, the user's `own` terms beside it, and their `job`.

    The configuration has no `[plant]`, nor a `[controller]` if one was given in Python: the force that a cascade
    derives from the setpoint is read from that table.
    """

    config: Config
    loop: Loop
    reference: Reference
    basis: Basis
    own: tuple[Own, ...] = ()
    job: Tensor | None = None

    @classmethod
    def build(
        cls,
        config: Config,
        model: Any,
        controller: Any,
        reference: Reference | None,
        terms: OwnTerms | None,
        job: Any = None,
    ) -> "Definition":
        """On the CPU. `model`, `controller`, `reference` and `job` take the place of their tables or keys."""
        config = config.model_copy(update={"plant": None} | ({} if controller is None else {"controller": None}))
        loop = nominal_loop(config, model, controller)
        axes = config.axes or default_axes(loop.plant.inputs)
        if not len(axes) == loop.plant.inputs == loop.plant.outputs <= MAX_AXES:
            raise InputError(
                f"expected a model with an input and an output for each of the axes {axes} (at most {MAX_AXES}), "
                f"got {loop.plant.inputs} inputs and {loop.plant.outputs} outputs."
            )
        move = _move(config, reference, len(axes))
        learning = config.learning
        shifts = learning.preview_shifts or []
        if "preview" in learning.basis and not shifts:
            shifts = preview_shifts(move, _slowest_mode(loop.plant))
        names, structure = _terms(config, functions(terms), classes(terms)), learning.structure
        basis = Basis(names, axes=axes, structure=structure, preview=shifts, custom=functions(terms))  # type: ignore[arg-type]
        basis.require_lead_in(move)
        if unlisted := classes(terms).keys() - set(learning.basis):
            raise InputError(f"custom term {min(unlisted)!r}: expected a name that learning.basis lists.")
        own = tuple(Own(name, len(term.priors()), term) for name, term in classes(terms).items())
        for term in own:
            term.signals(move, 0)  # so that no trial is spent on one that cannot work
        return cls(config, loop, move, basis, own, job_positions(config, job, axes))

    @classmethod
    def restore(
        cls, settings: Any, arrays: Mapping[str, np.ndarray], terms: OwnTerms | None, device: torch.device
    ) -> "Definition":
        config = Config.model_validate(settings["config"])
        stored = {name: as_tensor(array, name).to(device) for name, array in arrays.items()}

        move = Reference(**{name: stored[name] for name in DERIVATIVES}, sample_time=config.sample_time)
        counts = settings.get("own_terms", {})
        signals = {name: stored[f"term_{k}"] for k, name in enumerate(settings["custom_terms"])}
        basis = Basis(
            _terms(config, signals, counts),
            axes=settings["axes"],
            structure=settings["masks"],
            preview=settings["preview_shifts"],
            custom=recorded_terms(signals, move, terms),
        )
        own = tuple(Own(name, count, classes(terms).get(name)) for name, count in counts.items())
        return cls(config, restored_loop(arrays, config.sample_time, device), move, basis, own, stored.get("job"))

    def stored(self) -> tuple[dict[str, Any], dict[str, np.ndarray]]:
        """What `restore` needs, so that no file is read and nothing is planned or fitted a second time."""
        basis = self.basis
        settings = {
            "config": self.config.model_dump(mode="json"),
            "axes": basis.axes,
            "parameters": basis.names,
            "masks": basis.masks,
            "preview_shifts": basis.preview,
            "custom_terms": list(basis.custom),
            "own_terms": {term.label: term.count for term in self.own},
        }
        tensors = {name: getattr(self.reference, name) for name in DERIVATIVES}
        tensors |= {
            f"term_{k}": as_tensor(term(self.reference), "term") for k, term in enumerate(basis.custom.values())
        }
        tensors |= {} if self.job is None else {"job": self.job}
        arrays = {name: tensor.detach().cpu().double().numpy() for name, tensor in tensors.items()}
        return settings, arrays | loop_arrays(self.loop)

    def check(self) -> None:
        """Raise now what would otherwise stop the campaign after trials were spent."""
        held_parameters(self.config.gp.constant, self.basis.names)
        touring, problem, _ = self.touring, self.problem, self.gauge
        if self.force_limit is not None and touring is None:  # a tour slows down instead
            mass = rigid_body(self.loop.plant, 3 / (len(problem.psi) * self.config.sample_time)).mass
            needed = (self.reference.acceleration @ mass.T).abs().amax(0)
            if (needed > self.force_limit).any():
                raise InputError(
                    f"accelerating the mass alone takes a force of {[float(f'{force:.4g}') for force in needed]}, "
                    f"above the force_limit of {self.force_limit.tolist()}; lower the move's acceleration."
                )

    def check_model(self) -> None:
        """Raise if the force that is best on the model is absurd for the move. A stored campaign is spared this."""
        problem = self.problem
        theta = problem.solve(problem.unforced, problem.response)[0]
        check_first_trial(self.loop, self.reference, problem.psi @ theta, problem.built_in)

    @cached_property
    def bounds(self) -> Tensor:
        """`(d, 2)`."""
        return self.reference.position.new_tensor(list(self.config.positions.values()))

    @cached_property
    def force_limit(self) -> Tensor | None:
        return self._per_axis(self.config.safety.force_limit, "safety.force_limit")

    @cached_property
    def problem(self) -> Problem:
        learning = self.config.learning
        weights = self._per_axis(learning.error_weights, "learning.error_weights")
        # A tour has its own setpoint, so its learner takes care of what the drive derives from that.
        built_in = None if self.touring else setpoint_force(self.config.controller, self.reference)
        return Problem(self.loop, self.reference, self.basis, weights, learning.preview_regularization, built_in)

    @cached_property
    def touring(self) -> Touring | None:
        """None if each trial is `reference`; otherwise that is only a typical move."""
        return touring(self.config, self.loop, self.basis, self.reference, self.own, self.gauge.units, self.job)

    @cached_property
    def gauge(self) -> Gauge:
        return Gauge.from_config(self.config, self.basis.axes, self.reference.position.cpu().numpy())

    def _per_axis(self, values: list[float] | None, key: str) -> Tensor | None:
        return self.reference.position.new_tensor(per_axis(values, len(self.basis.axes), key)) if values else None


def _terms(config: Config, custom: Container[str], own: Container[str]) -> list[str]:
    """The terms of Ψ. The other forces are learned beside it, unless the user has functions of those names."""
    return [term for term in config.learning.basis if term in custom or not (term in LEARNED_FORCES or term in own)]


def _move(config: Config, given: Reference | None, axes: int) -> Reference:
    if given is None:
        if config.reference is None:
            raise InputError("the configuration has no [reference]; add one, or pass reference= in Python.")
        keys = config.reference.model_dump(exclude={"along", "longest_trial", "job"})
        keys["distance"] = per_axis(keys["distance"], axes, "reference.distance")
        given = plan_move(**keys, sample_time=config.sample_time)
    if not isinstance(given, Reference):
        raise InputError(f"reference: expected a Reference, such as plan_move returns, got {type(given).__name__}.")
    require_same_rate(config.sample_time, given.sample_time)
    if not given.position.diff(dim=0).any():
        raise InputError("the reference does not move, so nothing can be learned; give it a distance.")
    if not MIN_TRIAL_SAMPLES <= len(given.position) <= MAX_TRIAL_SAMPLES:
        raise InputError(
            f"a trial would have {len(given.position):,} samples, and a campaign takes {MIN_TRIAL_SAMPLES} to "
            f"{MAX_TRIAL_SAMPLES:,}; check the sample time, and the move's distance, limits and settling time."
        )
    move = mapped(given, lambda signal: signal.detach().cpu().double())
    travel = move.position - move.position[0]  # the machine starts at rest, wherever that is
    return replace(move, position=travel, sample_time=config.sample_time)


def _slowest_mode(model: StateSpace) -> float | None:
    """In Hz; None if nothing rings."""
    poles = model.poles()
    roots = poles[poles.abs() > 1e-6].log()
    ringing = roots[(roots.imag > 1e-4) & (roots.imag > -roots.real)].abs()
    return ringing.min().item() / (2 * math.pi * (model.sample_time or 1.0)) if len(ringing) else None
