"""Loads that motors drive through springs: as further bodies of the stepped machine, and as a linear system."""

import math
from collections.abc import Sequence

import numpy as np
import torch

from gpsnap_torch.config.plant import Axis, Load
from gpsnap_torch.errors import InputError
from gpsnap_torch.systems import Loop, StateSpace
from gpsnap_torch.tensors import block_matrix


def loads_of(tables: Sequence[Axis]) -> list[tuple[int, Load]]:
    """Each load, with the index of its axis. As bodies they follow the motors, in this order."""
    return [(i, table.load) for i, table in enumerate(tables) if table.load]


def sensed_bodies(tables: Sequence[Axis]) -> list[int]:
    """For each axis, the body that carries its position sensor."""
    scales = {i: len(tables) + k for k, (i, load) in enumerate(loads_of(tables)) if load.sensor != "motor"}
    return [scales.get(i, i) for i in range(len(tables))]


def damper(load: Load) -> float:
    """N·s/m across the spring."""
    return 2 * load.damping * math.sqrt(load.stiffness * load.mass)


def with_loads(grid: np.ndarray, tables: Sequence[Axis], step: float) -> np.ndarray:
    """`Mechanics.grid` of the motors alone, with each load added as a free mass. The springs act as forces."""
    count, loads = len(tables), loads_of(tables)
    own, total = grid.shape[-1] - count, count + len(loads)
    n = own + 2 * len(loads)
    whole = np.zeros((*grid.shape[:-2], n + 4 * total, n + total))
    signals = n + total * np.arange(4)
    whole[..., np.r_[:own, (signals[:, None] + np.arange(count)).ravel()][:, None], np.r_[:own, n : n + count]] = grid
    for k, (_, load) in enumerate(loads):
        states = own + 2 * k + np.arange(2)
        place, travel, speed = np.array([[1, 0, 0], [0, step, step**2 / 2], [0, 1, step]]) / [1, 1, load.mass]
        rows, columns = np.r_[states, signals + count + k], np.r_[states, n + count + k]
        whole[..., rows[:, None], columns] = [place + travel, speed, place, place, travel, speed]
    return whole


def joined(grid: np.ndarray, tables: Sequence[Axis], places: np.ndarray, step: float) -> StateSpace:
    """The system from the motors' force to the position and then the wind-up, with the springs but without backlash.

    Args:
        grid: from `with_loads`, `(..., rows, columns)`.
        places: of the axes, `(..., axes)`.
    """
    count, loads = len(tables), loads_of(tables)
    total = count + len(loads)
    n, motors = grid.shape[-1] - total, [i for i, _ in loads]
    sensors, at, travel = (grid[..., n + k * total : n + (k + 1) * total, :] for k in range(3))
    softer = 1 + np.array([load.softening for _, load in loads]) * places[..., motors]
    if softer.min() <= 0:
        raise InputError("load.softening: 1 + softening · x must stay positive over the whole travel.")
    springs = (np.array([load.stiffness for _, load in loads]) / softer)[..., None]
    dampers = np.array([[damper(load)] for _, load in loads])
    ahead = np.eye(total)[motors] - np.eye(total)[count:]
    pull = -ahead.T @ (springs * (ahead @ (at + travel / 2)) + dampers * (ahead @ travel) / step)
    # The net force is the motors' own plus `pull` · [state, net force]. Solve that for [state, the motors' own].
    given = np.concatenate([pull[..., :n], np.broadcast_to(np.eye(total, count), pull[..., :count].shape)], -1)
    net = np.linalg.solve(np.eye(total) - pull[..., n:], given)
    position = sensors[..., sensed_bodies(tables), :]
    rows = np.concatenate([grid[..., :n, :], position, position - sensors[..., :count, :]], -2)
    closed = rows[..., :n] @ np.eye(n, n + count) + rows[..., n:] @ net
    return StateSpace(closed[..., :n, :n], closed[..., :n, n:], closed[..., n:, :n], closed[..., n:, n:], step)


def with_speed_loop(system: StateSpace, feedback: StateSpace) -> StateSpace:
    """`joined`, sampled, with `feedback` from the wind-up to the force closed. The position is its only output."""
    A, B, C, D = feedback.matrices
    inner = StateSpace(A, block_matrix([[0 * B, -B]]), C, block_matrix([[0 * D, -D]]), feedback.sample_time)
    A, B, C, D = Loop(system, inner).process_sensitivity.matrices
    return StateSpace(A, B, C[..., : system.inputs, :], D[..., : system.inputs, :], system.sample_time)


def with_wind_up(controller: StateSpace, feedback: StateSpace) -> torch.Tensor:
    """[[A, B], [C, D]] of the drive, from the error and the wind-up to the force."""
    A, B = torch.block_diag(controller.A, feedback.A), torch.block_diag(controller.B, feedback.B)
    return block_matrix([[A, B], [controller.C, feedback.C, controller.D, feedback.D]])
