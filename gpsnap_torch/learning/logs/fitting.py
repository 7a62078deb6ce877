"""Hands the runs to the estimator that campaigns use."""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np
import torch
from torch import Tensor

from gpsnap_torch.gp.kernels import KernelChoice
from gpsnap_torch.identification.drive import AxisDrive
from gpsnap_torch.identification.loops import ClosedRun
from gpsnap_torch.identification.signals import TERMS, without_rounding
from gpsnap_torch.learning.recordings.axis import WHOLE
from gpsnap_torch.learning.recordings.design import Scope
from gpsnap_torch.learning.recordings.estimator import Estimate, estimate
from gpsnap_torch.learning.recordings.recording import Recording, Response
from gpsnap_torch.logs.channels.log import Array
from gpsnap_torch.logs.signals import smooth
from gpsnap_torch.motion.basis import LEARNED_FORCES, Basis, Column
from gpsnap_torch.motion.reference import differenced
from gpsnap_torch.schedule.schedule import Schedule
from gpsnap_torch.systems import Loop
from gpsnap_torch.terms.term import Own, OwnTerms, classes, functions

_CLEAR = 2.5  # standard deviations, somewhere along the travel


def recordings_of(closed: Sequence[ClosedRun], travels: int, device: torch.device) -> list[Recording]:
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
        force, builtin, forward, response = run.force, None, None, None
        if entry.drives:
            inner, added, ahead = map(np.column_stack, zip(*map(_shares, entry.drives), strict=True))
            force, builtin, forward = force - inner, tensor(added) if entry is last else None, tensor(ahead)
        if entry.loop:
            loop = Loop(entry.loop.plant.to(device), entry.loop.controller.to(device))
            response = Response.of(loop, len(run.known) // 2)
        usable = tensor(smooth(1.0 * ~run.known, 6)[:, None] < 0.4).expand(position.shape)
        variables = tensor(np.pad(run.variables, [(0, 0), (travels, 0)]))
        recordings.append(
            Recording(
                run.step, tensor(position), tensor(force), variables, setpoint, response, usable, builtin, None, forward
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


def scope_of(
    last: ClosedRun,
    axes: list[str],
    along: list[int | None],
    bounds: Tensor,
    left_out: list[list[str]],
    periods: Sequence[float] | None,
    terms: OwnTerms | None,
    kernel: KernelChoice,
) -> Scope:
    """Each term of each axis that its moves excite drives every axis; velocity drives its own."""
    count = len(axes)
    masks = {
        term: [[term not in left_out[j] and (i == j or term != "velocity") for j in range(count)] for i in range(count)]
        for term in TERMS[1:]
    }
    masks["coulomb"] = np.diag(["coulomb" in drive.terms for drive in last.drives] or [False] * count).tolist()
    masks = {term: mask for term, mask in masks.items() if np.any(mask)}
    basis = Basis([*masks, *functions(terms)] or ["offset"], axes=axes, structure=masks, custom=functions(terms))
    forces = set(LEARNED_FORCES) - (
        {"friction", "backlash"} if all("friction" in missing for missing in left_out) else set()
    )
    own = [Own(name, len(term.priors()), term) for name, term in classes(terms).items()]
    given = None if periods is None else [periods] * count
    return Scope(basis, tuple(along), bounds, tuple(last.run.rotary), forces, own, given, kernel=kernel)


def without_weak(found: Estimate, schedule: Schedule) -> tuple[Estimate, list[Column]]:
    """With jerk and snap at zero where they are lost in their own uncertainty, since sharper moves would magnify it."""
    known, columns = schedule.predict(found.nodes), found.scope.basis.columns
    clear = (known.mean.abs() > _CLEAR * known.std).any(0).tolist()
    weak = [k for k, c in enumerate(columns) if c.term in ("jerk", "snap") and c.input == c.axis and not clear[k]]
    axes = list(found.axes)
    for k in weak:
        axis, term = axes[columns[k].axis], columns[k].term
        unused = found.nodes.new_tensor(axis.evidence.columns.signal) == axis.evidence.parameters.index(k)
        gains = axis.gains | {term: (0.0, float(np.hypot(*axis.gains[term])))}
        axes[columns[k].axis] = replace(axis, evidence=axis.evidence.without(unused), gains=gains)
    return replace(found, axes=tuple(axes)), [columns[k] for k in weak]


def as_it_ran(last: Recording, feedforward: Tensor, scope: Scope) -> Estimate:
    """The schedule that comes nearest to giving `feedforward` along the setpoint of `last`.

    A Coulomb force by the sign of the velocity is tried beside friction with memory, which cannot imitate it at rest.
    """
    assert last.setpoint is not None
    basis, imitated = scope.basis, replace(last, position=last.setpoint.position, force=feedforward, builtin=None)
    masks = basis.masks | {"coulomb": "diagonal"}
    plain = Basis(list(masks), axes=basis.axes, structure=masks, custom=basis.custom)
    scopes = [replace(scope, basis=plain, forces={"cogging", "coriolis"}), scope]
    fits = [estimate([imitated], choice) for choice in scopes[: 1 + bool(feedforward.any())]]
    return min(fits, key=lambda fit: fit.held_out[WHOLE].norm().item())
