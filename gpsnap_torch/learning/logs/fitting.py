"""Hands the runs to the estimator that campaigns use."""

from collections.abc import Sequence
from dataclasses import replace
from functools import cached_property
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from gpsnap_torch.axes import default_axes
from gpsnap_torch.errors import InputError
from gpsnap_torch.gp.kernels import KernelChoice
from gpsnap_torch.identification import faults
from gpsnap_torch.identification.drive import AxisDrive
from gpsnap_torch.identification.excitation import unexcited, unseen_kinds
from gpsnap_torch.identification.loops import ClosedRun
from gpsnap_torch.identification.rounding import heading, without_rounding
from gpsnap_torch.identification.upsets import marked
from gpsnap_torch.learning import filters
from gpsnap_torch.learning.logs.campaign_file import motion_keys
from gpsnap_torch.learning.recordings.axis import AxisEstimate
from gpsnap_torch.learning.recordings.design import Scope
from gpsnap_torch.learning.recordings.estimator import Estimate, estimate
from gpsnap_torch.learning.recordings.recording import Recording, Response
from gpsnap_torch.logs.channels.log import Array
from gpsnap_torch.logs.signals import smooth
from gpsnap_torch.motion import Reference, plan_move
from gpsnap_torch.motion.basis import LEARNED_FORCES, Basis
from gpsnap_torch.motion.reference import DERIVATIVES, differenced
from gpsnap_torch.schedule.drive import Drive
from gpsnap_torch.schedule.file import Setup
from gpsnap_torch.schedule.forecast import Forecast
from gpsnap_torch.schedule.schedule import Schedule
from gpsnap_torch.systems import Loop
from gpsnap_torch.tensors import as_tensor
from gpsnap_torch.terms.term import Own, OwnTerms, classes, functions

_CONSTANT = "never changes, so nothing can be scheduled on it; add a log with another value, or leave it out"


class Wishes(NamedTuple):
    """Arguments of `learn`."""

    periods: list[float] | None
    terms: OwnTerms | None
    kernel: KernelChoice
    device: torch.device


class Fit:
    """What the estimator is told about some runs, and what it makes of them.

    Attributes:
        missing: for each axis, the terms that the moves do not excite.
        setpoints: of each run, or its position if it has none.
        motion: the tables `[positions]` and `[reference]`.
        ranges: of each scheduling variable, by name.
    """

    def __init__(self, closed: list[ClosedRun], wishes: Wishes) -> None:
        self.closed, self.wishes, runs = closed, wishes, [entry.run for entry in closed]
        self.axes = default_axes(count := runs[-1].force.shape[1])
        travels = [any(faults.moves(run, k) for run in runs) for k in range(count)]
        along = [sum(travels[:k]) if travels[k] else None for k in range(count)]
        self.missing = [unexcited(runs, k) for k in range(count)]
        self.recordings = _recordings(closed, sum(travels), wishes.device)
        self.setpoints = [(r.setpoint or r).position.cpu().numpy() for r in self.recordings]
        self.motion = motion_keys(runs, self.setpoints, self.axes, travels)
        further = zip(runs[-1].variable_names, np.concatenate([run.variables for run in runs]).T, strict=True)
        self.ranges = dict(self.motion["positions"])
        for name, values in further:
            if name in self.ranges or not np.ptp(values):
                cause = "has the name of an axis; rename the channel" if name in self.ranges else _CONSTANT
                raise InputError(f"the --variable {name!r} {cause}.")
            self.ranges[name] = [values.min(), values.max()]
        bounds = as_tensor(list(self.ranges.values()), "positions").to(wishes.device)
        usable = [x[~np.broadcast_to(run.upset, len(x))] for x, run in zip(self.setpoints, runs, strict=True)]
        self.scope = replace(
            _scope(closed[-1], self.axes, along, bounds, self.missing, wishes), unseen=unseen_kinds(usable)
        )

    @cached_property
    def estimate(self) -> Estimate:
        return estimate(self.recordings, self.scope)

    def earlier(self, count: int) -> Estimate:
        """That of the first `count` runs, less what the drive added by itself in the last of them."""
        travels = sum(variable is not None for variable in self.scope.along)
        return estimate(_recordings(self.closed[:count], travels, self.wishes.device), self.scope)

    @cached_property
    def unexplained(self) -> list[Tensor]:
        """For each axis, the force `(rows,)` that the whole model leaves in the last run, within the fit's band."""
        return [_unexplained(axis) for axis in self.estimate.axes]

    def without_upsets(self) -> ClosedRun:
        """The last run without those that cogging hid from the rigid model; the same object if there are none."""
        entry, run = self.closed[-1], self.closed[-1].run
        for k in (k for k, variable in enumerate(self.scope.along) if variable is not None):
            rows, left, samples = (
                self.estimate.axes[k].rows,
                self.unexplained[k].cpu().numpy(),
                np.arange(len(run.known)),
            )
            force = np.interp(samples / rows.motion.block, np.arange(len(left)), left)
            reach = min(round(rows.period * rows.motion.block / 2), len(samples) // 50)
            run = marked(run, k, lambda _, force=force: force, reach)  # type: ignore[misc]
        return entry if run is entry.run else replace(entry, run=run)

    def schedule(self, found: Estimate, forecast: Forecast | None = None) -> Schedule:
        basis, scope = found.scope.basis, self.scope
        drive = Drive(basis, self._typical_move)
        return found.schedule(
            Setup(basis.names, tuple(self.ranges), scope.bounds, scope.kernel, "auto", (), drive, forecast)
        )

    def force(self, found: Estimate) -> Tensor:
        """What the schedule of `found` gives on the moves of the last log, `(samples, axes)`."""
        motion = self.estimate.axes[0].rows.motion
        path = differenced(motion.places, motion.recording.step)
        return self.schedule(found).feedforward_along(path, motion.recording.setpoint or motion.smooth)

    @cached_property
    def _typical_move(self) -> Reference:
        limits = {name: values for name, values in self.motion["reference"].items() if name != "along"}
        return plan_move(**limits, sample_time=self.closed[-1].run.step, settle=0.05, device=self.wishes.device)


def _recordings(closed: Sequence[ClosedRun], travels: int, device: torch.device) -> list[Recording]:
    """What the drive adds by itself is that of the last log, since the schedule is for the machine as it is now."""

    def tensor(array: np.ndarray) -> Tensor:
        return torch.tensor(np.ascontiguousarray(array), device=device)

    last, recordings = closed[-1], []
    for entry in closed:
        run = entry.run
        position, setpoint = run.position, None
        if run.reference is not None:
            smoothed = np.column_stack([without_rounding(column) for column in run.reference.T])
            # A logger that polls at uneven moments leaves the same noise on both.
            moved = position + smoothed - run.reference
            position = np.where(
                np.diff(moved, 4, axis=0).std(0) < np.diff(position, 4, axis=0).std(0) / 2, moved, position
            )
            setpoint = differenced(tensor(smoothed), run.step)
            setpoint.velocity[setpoint.velocity * tensor(np.apply_along_axis(heading, 0, run.reference)) < 0] = 0
        force, inner, builtin, forward, response = tensor(run.force), None, None, None, None
        if entry.drives:
            inner, added, forward = (tensor(np.stack(x, -1)) for x in zip(*map(_shares, entry.drives), strict=True))
            force, builtin = force - inner, added if entry is last else None
        if entry.loop:
            loop = Loop(entry.loop.plant.to(device), entry.loop.controller.to(device))
            response = Response.of(loop, len(run.known) // 2)
        usable = tensor(smooth(1.0 * ~run.known, 6)[:, None] < 0.4).expand(position.shape)
        variables = tensor(np.pad(run.variables, [(0, 0), (travels, 0)]))
        recordings.append(
            Recording(
                run.step, tensor(position), force, variables, setpoint, response, usable, builtin, None, forward, inner
            )
        )
    return recordings


def _shares(drive: AxisDrive) -> tuple[Array, Array, Array]:
    """Of the force: what a dual loop's inner loop adds, which counts as a part of the plant; `builtin`; `forward`."""
    run, hidden, integrates = drive.run, drive.hidden_force, drive.feedback.integrates
    inner = drive.by_motor if drive.source == "table" else hidden
    added = drive.own_force - drive.remainder + hidden - inner
    forward = run.feedforward[:, drive.axis] + added
    forward += integrates * np.mean(run.force[:, drive.axis] - inner - forward)
    return inner, added - (added.max() + added.min()) / 2 * ("position" in drive.terms and integrates), forward


def _scope(
    last: ClosedRun, axes: list[str], along: list[int | None], bounds: Tensor, left_out: list[list[str]], wishes: Wishes
) -> Scope:
    """Each term of each axis that its moves excite drives every axis; velocity drives its own.

    Springs and gravity are those that the rigid model of `identify` finds, and a cascade's own pull is a spring too.
    """
    count, (periods, terms, kernel, _) = len(axes), wishes
    masks = {
        term: [[term not in left_out[j] and (i == j or term != "velocity") for j in range(count)] for i in range(count)]
        for term in DERIVATIVES[1:]
    }
    masks["coulomb"] = np.diag(["coulomb" in drive.terms for drive in last.drives] or [False] * count).tolist()
    pulls = ["position" in drive.terms for drive in last.drives] or False
    masks["position"] = np.diag((last.rigid.stiffness != 0) | pulls).tolist()
    masks = {term: mask for term, mask in masks.items() if np.any(mask)}
    basis = Basis([*masks, *functions(terms)] or ["offset"], axes=axes, structure=masks, custom=functions(terms))
    rubs = not all("friction" in missing for missing in left_out)
    forces = set(LEARNED_FORCES) - (set() if rubs else {"friction", "backlash"})
    own = [Own(name, len(term.priors()), term) for name, term in classes(terms).items()]
    given = None if periods is None else [periods] * count
    hanging = np.flatnonzero(last.rigid.gravity).tolist()
    return Scope(
        basis,
        tuple(along),
        bounds,
        tuple(last.run.rotary),
        forces,
        own,
        given,
        kernel=kernel,
        hanging=hanging,
        tentative=True,
    )


def _unexplained(axis: AxisEstimate) -> Tensor:
    return filters.blur(axis.rows.left(axis.design, axis.whole) * axis.rows.usable, axis.rows.period / 4)


def disturbance_of(entry: ClosedRun) -> Array:
    """The force `(samples, axes)` that the drives added for no reason that the log shows."""
    added = [drive.disturbance for drive in entry.drives]
    return np.column_stack(added) * entry.run.known[:, None] if added else np.zeros_like(entry.run.force)
