"""Gains on a grid of positions, with the terms that a drive has."""

import math
from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np
import torch

from gpsnap_torch.errors import InputError, suggest
from gpsnap_torch.io.exports.grid import Levels, best_values, interpolator, mean_at, scattered, trained_range
from gpsnap_torch.io.exports.prediction import Rehearsal
from gpsnap_torch.io.labels import on_host
from gpsnap_torch.motion import Basis, Reference
from gpsnap_torch.motion.basis import BUILT_IN, Column
from gpsnap_torch.schedule.schedule import Schedule
from gpsnap_torch.terms.forces import OVER_POSITION

TERMS = ("position", "velocity", "acceleration", "jerk", "snap", "coulomb", "offset")
_MOST_POSITIONS = 4096


@dataclass(frozen=True, eq=False)
class Gains:
    """Force as `values` `(nodes, columns)`, interpolated on `grid`, times the signals of `columns`.

    Attributes:
        advance: by how much each axis's force takes those signals from ahead, `(axes,)`, in s.
        correction: the constants `(columns,)` in `values` that make up for terms that are left out.
    """

    basis: Basis
    columns: list[Column]
    grid: Levels
    values: np.ndarray
    advance: np.ndarray | None = None
    correction: np.ndarray | float = 0.0

    def signals(self, run: Rehearsal, move: Reference) -> np.ndarray:
        """`(samples, columns)`, for one of the `placed` moves of a `run`."""
        own = dict(zip(self.basis.columns, self.basis.signals(run.move, move.position).numpy().T, strict=True))
        signals = [own[c] if c in own else np.asarray(BUILT_IN[c.term](move))[:, c.axis] for c in self.columns]
        if self.advance is not None:
            time = np.arange(len(move.position)) * move.sample_time
            ahead = (time + self.advance[column.input] for column in self.columns)
            signals = [np.interp(then, time, signal) for then, signal in zip(ahead, signals, strict=True)]
        return np.column_stack(signals)

    @property
    def routing(self) -> np.ndarray:
        """`(columns, axes)`."""
        return np.eye(len(self.basis.axes))[[column.input for column in self.columns]]

    def force(self, run: Rehearsal) -> np.ndarray:
        """`(runs, samples, axes)`."""
        signals = np.stack([self.signals(run, move) for move in run.placed])
        return (interpolator(self.grid, self.values)(run.path) * signals) @ self.routing


def own_column(basis: Basis, name: str, term: str, axis: int) -> Column:
    """The gain of `term` from an axis to itself, named as a basis would name it."""
    return Column(f"{name}[{basis.axes[axis]},{basis.axes[axis]}]" if len(basis.axes) > 1 else name, term, axis, axis)


def scheduled_gain(
    schedule: Schedule, columns: Sequence[Column], points: np.ndarray, forces: bool = True
) -> np.ndarray:
    """What the schedule has for each of `columns`, `(points, columns)`, in θ and perhaps in its `forces`.

    Previews of the snap count as snap.
    """
    drive, custom = schedule.drive, schedule.drive.basis.custom
    sources = [("snap" if c.term == "preview" else c.term, c.input, c.axis) for c in drive.basis.columns]
    picks = [[source == (c.term, c.input, c.axis) and c.term not in custom for c in columns] for source in sources]
    values = mean_at(schedule, points) @ np.array(picks, float)
    for k, column in enumerate(columns):
        if forces and drive.forces and column.input == column.axis:
            values[:, k] += on_host(drive.forces[column.input]).gain(column.term, torch.from_numpy(points)).numpy()
    return values


def fit_gains(
    schedule: Schedule,
    rehearsal: Rehearsal | None,
    sizes: Sequence[float] | None,
    counts: Sequence[int],
    terms: Sequence[str] | None,
    cross: bool,
) -> Gains:
    """The gains that come nearest to the schedule, with `counts` levels of each variable.

    Constant ones are the schedule's own `constant_gains`, as `learn` prints them, if the drive has all their terms.

    Args:
        sizes: of each axis's error, to weigh the axes by.
        terms: those that the drive has, from `TERMS` and "advance"; by default all that the schedule has.
        cross: whether one axis's setpoint may drive another's force.
    """
    basis, bounds = schedule.drive.basis, trained_range(schedule)
    if math.prod(counts) > _MOST_POSITIONS:
        raise InputError(f"--gains: that is over {_MOST_POSITIONS:,} positions; ask for fewer, or for a lookup table.")
    grid = [
        np.linspace(low, high, count) if count > 1 and high > low else np.array([(low + high) / 2])
        for (low, high), count in zip(bounds, counts, strict=True)
    ]
    points = scattered(bounds, max(1024, 32 * math.prod(map(len, grid))))
    columns = _columns(schedule, terms, cross, points)
    gains = Gains(basis, columns, grid, best_values(grid, points, scheduled_gain(schedule, columns, points)))
    learned = schedule.constant_gains() or []
    needed = {term for axis in learned for term in TERMS if axis.get(term, [0.0])[0]}
    if learned and len(gains.values) == 1 and needed <= set(terms or TERMS) and "advance" not in (terms or ()):
        values = np.array([[_learned(schedule, column) for column in columns]])
        correction = (values - gains.values)[0] * [column.term != "offset" for column in columns]
        return replace(gains, values=values, correction=correction)
    if terms and "advance" in terms:  # m a(t + τ) ≈ m a + m τ j
        jerk, mass = (
            scheduled_gain(schedule, [Column("", term, k, k) for k in range(len(basis.axes))], points).mean(0)
            for term in ("jerk", "acceleration")
        )
        gains = replace(gains, advance=np.divide(jerk, mass, out=np.zeros_like(mass), where=mass != 0))
    if rehearsal is None:
        return gains
    for _ in range(1 if gains.advance is None else 3):
        gains = _corrected(gains, rehearsal, np.array(sizes if sizes and min(sizes) > 0 else 1.0))
    return gains


def _learned(schedule: Schedule, column: Column) -> float:
    known, key = schedule.constant_gains(), column.term if column.input == column.axis else column.name
    return known[column.input].get(key, [0.0])[0] if known else 0


def _columns(schedule: Schedule, terms: Sequence[str] | None, cross: bool, points: np.ndarray) -> list[Column]:
    basis = schedule.drive.basis
    for term in terms or ():
        if term not in (*TERMS, "advance"):
            raise InputError(f"--terms: unknown term {term!r}; {suggest(term, [*TERMS, 'advance'])}")
    if terms and "advance" in terms and ("jerk" in terms or "acceleration" not in terms):
        raise InputError("--terms: 'advance' stands in for the jerk gain; list it with 'acceleration', without 'jerk'.")
    columns = []
    for term in (term for term in TERMS if term in (TERMS if terms is None else terms) and term not in basis.custom):
        diagonal = [own_column(basis, term, term, axis) for axis in range(len(basis.axes))]
        scheduled = scheduled_gain(schedule, diagonal, points[:16])
        wanted = [c for c in diagonal if terms or scheduled[:, c.axis].any() or _learned(schedule, c)]
        wanted += [c for c in basis.columns if c.term == term and c.input != c.axis and cross]
        columns += sorted(wanted, key=lambda column: (column.input, column.axis))
    if not columns:
        raise InputError(f"no gain is left to export; a drive's terms are {', '.join(TERMS)}.")
    return columns


def _corrected(gains: Gains, rehearsal: Rehearsal, sizes: np.ndarray) -> Gains:
    """With a constant added to each gain and to the advance, so that they make up for the terms that are left out.

    This is least squares on the error. Cogging has no part in it, so that it biases no gain. A gain that the
    schedule lacks stays 0, and an offset that an integrator hides stays as it is.
    """
    move, force = rehearsal.move, rehearsal.memoryless_force - rehearsal.part(lambda t: isinstance(t, OVER_POSITION))
    offsets = np.array([column.term == "offset" for column in gains.columns])
    free = gains.values.any(0) & ~(offsets & (gains.routing @ rehearsal.integrates > 0))
    in_cogging = offsets & bool(rehearsal.schedule.drive.travelled)
    own = replace(gains, values=np.where(in_cogging, gains.correction, gains.values)).force(rehearsal).mean(0)
    signals = np.mean([gains.signals(rehearsal, placed) for placed in rehearsal.placed], axis=0)
    changes = signals.T[free, :, None] * gains.routing[free, None]
    if gains.advance is not None:
        changes = np.concatenate([changes, np.gradient(own, move.sample_time, axis=0) * np.eye(own.shape[1])[:, None]])
    if not len(changes):
        return gains
    design = (rehearsal.response(changes) / sizes).reshape(len(changes), -1).T
    norms = np.linalg.norm(design, axis=0).clip(1e-300)
    step = np.linalg.lstsq(design / norms, (rehearsal.response(force.mean(0) - own) / sizes).ravel(), 1e-4)[0] / norms
    shift = np.zeros(len(free))
    shift[free] = step[: free.sum()]
    advance = None if gains.advance is None else gains.advance + step[free.sum() :]
    return replace(gains, values=gains.values + shift, advance=advance, correction=gains.correction + shift)
