"""Hands the runs to the estimator that campaigns use."""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from gpsnap_torch.identification.drive import AxisDrive
from gpsnap_torch.identification.loops import ClosedRun
from gpsnap_torch.identification.signals import TERMS, smooth, without_rounding
from gpsnap_torch.learning.recordings.design import Scope
from gpsnap_torch.learning.recordings.estimator import Estimate, estimate
from gpsnap_torch.learning.recordings.recording import Recording
from gpsnap_torch.logs.channels.log import Array
from gpsnap_torch.motion.basis import Basis, Column

_CLEAR = 2.5  # standard deviations, somewhere along the travel


def recordings_of(closed: Sequence[ClosedRun], variables: int) -> list[Recording]:
    """A table in the drive is that of the last log, since the schedule is for the machine as it is now."""
    last, recordings = closed[-1], []
    for entry in closed:
        run = entry.run
        position, setpoint = run.position, None
        if run.reference is not None:
            setpoint = np.column_stack([without_rounding(column) for column in run.reference.T])
            # A logger that polls at uneven moments leaves the same noise on both.
            moved = position + setpoint - run.reference
            position = np.where(
                np.diff(moved, 4, axis=0).std(0) < np.diff(position, 4, axis=0).std(0) / 2, moved, position
            )
        builtin = np.column_stack([d.hidden_force for d in last.drives]) if entry is last and last.drives else None
        usable = np.repeat(smooth(1.0 * ~run.known, 6)[:, None] < 0.4, position.shape[1], axis=1)
        recordings.append(
            Recording(
                run.step, position, run.force, np.zeros(variables), entry.impulse(), usable, setpoint, builtin=builtin
            )
        )
    return recordings


def scope_of(
    last: ClosedRun,
    axes: list[str],
    along: list[int | None],
    left_out: list[list[str]],
    periods: Sequence[float] | None,
) -> Scope:
    """Each term of each axis that its moves excite drives every axis; velocity drives its own."""
    count = len(axes)
    masks = {
        term: [[term not in left_out[j] and (i == j or term != "velocity") for j in range(count)] for i in range(count)]
        for term in TERMS[1:]
    }
    masks["coulomb"] = np.diag(["coulomb" in drive.terms for drive in last.drives] or [False] * count).tolist()
    masks = {term: mask for term, mask in masks.items() if np.any(mask)}
    basis = Basis(list(masks) or ["offset"], axes=axes, structure=masks)
    friction = any("friction" not in missing for missing in left_out)
    return Scope(basis, tuple(along), friction=friction, periods=None if periods is None else [periods] * count)


def without_weak(found: Estimate, basis: Basis) -> tuple[Estimate, list[Column]]:
    """With jerk and snap at zero where they are lost in their own uncertainty, since sharper moves would magnify it."""
    values, gains = found.values.copy(), [dict(own) for own in found.gains]
    clear = (values**2 > _CLEAR**2 * found.covariance.diagonal(0, 1, 2)).any(0)
    weak = [c for k, c in enumerate(basis.columns) if c.term in ("jerk", "snap") and c.input == c.axis and not clear[k]]
    for column in weak:
        values[:, basis.columns.index(column)] = gains[column.axis][column.term] = 0.0
    return replace(found, values=values, gains=gains), weak


def less_terms(found: Estimate, basis: Basis, drives: Sequence[AxisDrive]) -> Estimate:
    """Without the terms that the drives add by themselves. These can dwarf the rest, so they come off exactly."""
    values, gains, forces = found.values.copy(), [dict(own) for own in found.gains], list(found.forces)
    for drive in drives:
        axis, own = drive.axis, forces[drive.axis]
        for k, column in enumerate(basis.columns):
            if column.input == column.axis == axis and column.term in drive.terms.keys() - {"offset"}:
                values[:, k] -= drive.terms[column.term]
                gains[axis][column.term] -= drive.terms[column.term]
        slope, level = drive.terms.get("position", 0.0), drive.terms.get("offset", 0.0)
        if (slope or level) and own.cogging:
            features, weights = own.coefficients.features, own.coefficients.weights.copy()
            (low, high), smooth_part = features.bounds[own.variable], -len(own.cogging.kinds)
            linear = (features.degrees.sum(1) == 1) & (features.degrees[:, own.variable] == 1)
            level += 0.0 if drive.feedback.integrates else float(slope * (low + high) / 2)
            weights[linear, smooth_part] -= slope * (high - low) / 2
            weights[0, smooth_part] -= level
            gains[axis]["offset"] -= level
            forces[axis] = replace(own, coefficients=replace(own.coefficients, weights=weights))
    return replace(found, values=values, gains=gains, forces=tuple(forces))


def as_it_ran(last: Recording, feedforward: Array, scope: Scope) -> tuple[Estimate, Basis]:
    """The schedule that comes nearest to giving `feedforward` along the setpoint of `last`.

    A Coulomb force by the sign of the velocity is tried beside friction with memory, which cannot imitate it at rest.
    """
    assert last.setpoint is not None
    basis, imitated = scope.basis, replace(last, position=last.setpoint, force=feedforward, builtin=None)
    masks = basis.masks | {"coulomb": "diagonal"}
    scopes = [replace(scope, basis=Basis(list(masks), axes=basis.axes, structure=masks), friction=False), scope]
    fits = [(estimate([imitated], choice), choice.basis) for choice in scopes[: 1 + bool(feedforward.any())]]
    return min(fits, key=lambda fit: np.linalg.norm(fit[0].held_out["with scheduling"]))
