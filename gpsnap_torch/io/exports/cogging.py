"""Cogging as a drive takes it: a table over position, or a few harmonics."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import torch

from gpsnap_torch.io.exports.gains import Gains, scheduled_gain
from gpsnap_torch.io.exports.grid import best_values, interpolator, scattered, trained_range
from gpsnap_torch.io.exports.scale import Measure
from gpsnap_torch.io.labels import on_host
from gpsnap_torch.schedule.schedule import Schedule
from gpsnap_torch.terms.cogging import Gravity, Wave

_PER_WAVE, _PER_ENTRY, _MOST_POINTS = 64, 16, 2**19
LOOKUPS = ("linear", "nearest", "below")
_DIRECTIONS = {"forward": 1, "backward": -1}


@dataclass(frozen=True)
class Form:
    """How a drive takes its cogging: as a table of so many `entries`, or as so many `waves`, or else not at all.

    Attributes:
        periods: for each axis, in the drive's unit: that of the table, or that of which the waves are whole orders.
        whole: whether the waves are such orders.
        lookup: one of `LOOKUPS`, by which the drive reads the table.
        per_direction: whether there is a table for each direction, with the friction in it.
    """

    entries: int | None
    waves: int | None
    periods: Sequence[float | None]
    whole: bool = False
    lookup: str = "linear"
    per_direction: bool = False


@dataclass(frozen=True, eq=False)
class CoggingTable:
    """`forces` `(entries, 1)` at even `positions`, or `(entries, 2)` for each direction. With a `period` it repeats."""

    positions: np.ndarray
    forces: np.ndarray
    period: float | None
    lookup: str

    def __call__(self, x: np.ndarray, direction: np.ndarray) -> np.ndarray:
        """At rest, two tables count by their mean, as the friction is then not counted."""
        read = interpolator([self.positions], self.forces, self.period)(self.read_at(x)[..., None])
        return read.mean(-1) + direction * (read[..., 0] - read[..., -1]) / 2

    def read_at(self, x: np.ndarray) -> np.ndarray:
        """Where linear interpolation gives what the drive reads at `x`."""
        first, spacing = self.positions[0], self.positions[1] - self.positions[0]
        if self.lookup == "linear":
            return x
        return first + spacing * np.floor((x - first) / spacing + 0.5 * (self.lookup == "nearest"))

    def columns(self, motion: Measure, force: Measure) -> dict[str, tuple[Any, str]]:
        """Values and their unit, by name."""
        names = ["force"] if self.forces.shape[1] == 1 else _DIRECTIONS
        forces = {name: (column / force.size, force.name) for name, column in zip(names, self.forces.T, strict=True)}
        return {"position": (self.positions / motion.size, motion.name)} | forces


@dataclass(frozen=True, eq=False)
class Harmonics:
    """The force Σ Re A exp(2πi x/P), for `periods` P and `waves` A. They may be whole orders of one `period`."""

    periods: np.ndarray
    waves: np.ndarray
    period: float | None = None

    def __call__(self, x: np.ndarray, direction: np.ndarray) -> np.ndarray:
        return (np.exp(2j * np.pi * x[..., None] / self.periods) @ self.waves).real

    def columns(self, motion: Measure, force: Measure) -> dict[str, tuple[Any, str]]:
        """Values and their unit, by name, for the force Σ amplitude · sin(2π x/period + phase)."""
        amplitude, phase = (np.abs(self.waves / force.size), force.name), np.angle(1j * self.waves / force.size)
        if self.period:
            orders = np.rint(self.period / self.periods).astype(int)
            return {"order": (orders, ""), "amplitude": amplitude, "phase": (np.degrees(phase) % 360, "deg")}
        return {"period": (self.periods / motion.size, motion.name), "amplitude": amplitude, "phase": (phase, "rad")}


def fit_table(schedule: Schedule, axis: int, gains: Gains, form: Form, period: float | None) -> CoggingTable:
    """The force at standstill that the offset of `gains` leaves, over the travel or over one `period` from 0.

    A table for each direction also holds all the friction, in place of the Coulomb gain of `gains`.
    """
    forces, entries = on_host(schedule.drive.forces[axis]), form.entries or 2
    assert forces.variable is not None
    points, low, high = _samples(schedule, axis, _PER_ENTRY * entries * (1 if form.lookup == "linear" else 64))
    target, friction = forces.at_standstill(torch.from_numpy(points)).numpy(), np.zeros(len(points))
    for k, column in enumerate(gains.columns):
        if column.term == "offset" and column.input == axis:
            target += scheduled_gain(schedule, [column], points, forces=False)[:, 0]
            target -= interpolator(gains.grid, (gains.values - gains.correction)[:, k])(points)[:, 0]
        if column.term == "coulomb" and column.input == column.axis == axis:
            correction = np.broadcast_to(gains.correction, len(gains.columns))[k]
            friction = scheduled_gain(schedule, [column], points)[:, 0] + correction
    targets = target[:, None] + np.outer(friction, list(_DIRECTIONS.values()) if form.per_direction else [0])
    spaces = entries - (form.lookup != "below")  # each entry of such a table serves the space above it
    positions = np.arange(entries) * period / entries if period else low + np.arange(entries) * (high - low) / spaces
    table = CoggingTable(positions, targets, period, form.lookup)
    return replace(table, forces=best_values([positions], table.read_at(points[:, [forces.variable]]), targets, period))


def fit_harmonics(schedule: Schedule, axis: int, count: int, period: float | None = None) -> Harmonics:
    """The `count` strongest waves, with their mean amplitudes and phases, or the nearest whole orders of a `period`."""
    forces = on_host(schedule.drive.forces[axis])
    assert forces.cogging is not None and forces.variable is not None
    points, periods = torch.from_numpy(_samples(schedule, axis)[0]), np.array(forces.cogging.periods)
    waves = forces.waves(points).mean(0).numpy()
    if forces.of_kind(Gravity):
        cos, sin = forces.only(Gravity).coefficients(points).mean(0).tolist()
        waves, periods = np.append(waves, cos - 1j * sin), np.append(periods, 2 * np.pi)
    if period:  # a wave that is rounded to a whole order drifts in phase, so they are fitted anew over the travel
        periods = period / np.unique(np.rint(period / periods).clip(1))
        turns = np.exp(2j * np.pi * points[:, [forces.variable]].numpy() / periods)
        target = forces.only(Wave, Gravity).at_standstill(points).numpy()
        parts = np.linalg.lstsq(np.hstack([turns.real, -turns.imag]), target, 1e-6)[0]
        waves = parts[: len(periods)] + 1j * parts[len(periods) :]
    strongest = np.argsort(-np.abs(waves))[:count]
    return Harmonics(periods[strongest], waves[strongest], period)


def fundamental(periods: Sequence[float]) -> float:
    """The shortest period, up to twelve of the strongest wave, of which the most `periods` are whole orders."""
    candidates = periods[0] * np.arange(1, 13)
    orders = candidates[:, None] / periods
    return float(candidates[(np.abs(orders - np.rint(orders).clip(1)) < 2e-3).sum(1).argmax()])


def _samples(schedule: Schedule, axis: int, least: int = 0) -> tuple[np.ndarray, float, float]:
    """Points `(points, d)` that resolve an axis's waves, and the ends of its travel."""
    forces, bounds = schedule.drive.forces[axis], trained_range(schedule)
    assert forces.cogging is not None and forces.variable is not None
    low, high = bounds[forces.variable]
    waves = (high - low) / min(forces.cogging.periods, default=np.inf)
    return scattered(bounds, min(max(_PER_WAVE * waves, least, 4096), _MOST_POINTS)), low, high
