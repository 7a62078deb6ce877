"""Cogging as a drive takes it: a table over position, or a few harmonics."""

from dataclasses import dataclass
from typing import Any

import numpy as np
import torch

from gpsnap_torch.io.exports.gains import Gains, scheduled_gain
from gpsnap_torch.io.exports.grid import best_values, interpolator, scattered, trained_range
from gpsnap_torch.io.exports.scale import Measure
from gpsnap_torch.io.labels import on_host
from gpsnap_torch.schedule.schedule import Schedule
from gpsnap_torch.terms.cogging import Gravity

_PER_WAVE, _PER_ENTRY, _MOST_POINTS = 64, 16, 2**19


@dataclass(frozen=True, eq=False)
class CoggingTable:
    """`forces` at even `positions`, for linear interpolation. It repeats if it has a `period`."""

    positions: np.ndarray
    forces: np.ndarray
    period: float | None

    def __call__(self, x: np.ndarray) -> np.ndarray:
        return interpolator([self.positions], self.forces, self.period)(x[..., None])[..., 0]

    def columns(self, motion: Measure, force: Measure) -> dict[str, tuple[Any, str]]:
        """Values and their unit, by name."""
        return {
            "position": (self.positions / motion.size, motion.name),
            "force": (self.forces / force.size, force.name),
        }


@dataclass(frozen=True, eq=False)
class Harmonics:
    """The force Σ Re A exp(2πi x/P), for `periods` P and `waves` A."""

    periods: np.ndarray
    waves: np.ndarray

    def __call__(self, x: np.ndarray) -> np.ndarray:
        return (np.exp(2j * np.pi * x[..., None] / self.periods) @ self.waves).real

    def columns(self, motion: Measure, force: Measure) -> dict[str, tuple[Any, str]]:
        """Values and their unit, by name, for the force Σ amplitude · sin(2π x/period + phase)."""
        return {
            "period": (self.periods / motion.size, motion.name),
            "amplitude": (np.abs(self.waves / force.size), force.name),
            "phase": (np.angle(1j * self.waves / force.size), "rad"),
        }


def fit_table(schedule: Schedule, axis: int, gains: Gains, entries: int, period: float | None) -> CoggingTable:
    """The force at standstill that the offset of `gains` leaves, over the travel or over one `period` from 0."""
    forces, bounds = on_host(schedule.drive.forces[axis]), trained_range(schedule)
    assert forces.cogging is not None and forces.variable is not None
    low, high = bounds[forces.variable]
    waves = (high - low) / min(forces.cogging.periods, default=np.inf)
    points = scattered(bounds, min(max(_PER_WAVE * waves, _PER_ENTRY * entries, 4096), _MOST_POINTS))
    target = forces.at_standstill(torch.from_numpy(points)).numpy()
    for k, column in enumerate(gains.columns):
        if column.term == "offset" and column.input == axis:
            target += scheduled_gain(schedule, [column], points)[:, 0]
            target -= forces.gain("offset", torch.from_numpy(points)).numpy()
            target -= interpolator(gains.grid, (gains.values - gains.correction)[:, k])(points)[:, 0]
    positions = np.arange(entries) * period / entries if period else np.linspace(low, high, entries)
    values = best_values([positions], points[:, [forces.variable]], target[:, None], period)
    return CoggingTable(positions, values[:, 0], period)


def fit_harmonics(schedule: Schedule, axis: int, count: int) -> Harmonics:
    """The `count` strongest waves, each with its mean amplitude and phase over the travel."""
    forces = on_host(schedule.drive.forces[axis])
    assert forces.cogging is not None
    points, periods = torch.from_numpy(scattered(trained_range(schedule), 1024)), list(forces.cogging.periods)
    waves = forces.waves(points).mean(0).numpy()
    if forces.of_kind(Gravity):
        cos, sin = forces.only(Gravity).coefficients(points).mean(0).tolist()
        waves, periods = np.append(waves, cos - 1j * sin), [*periods, 2 * np.pi]
    strongest = np.argsort(-np.abs(waves))[:count]
    return Harmonics(np.array(periods)[strongest], waves[strongest])
