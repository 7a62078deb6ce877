"""The linear part of a true plant: built from `[plant]`, sampled finely, and tabulated along a path."""

import math
from collections.abc import Sequence
from itertools import product

import numpy as np
import torch
from scipy.linalg import matrix_balance, schur, solve_sylvester
from torch import Tensor

from gpsnap_torch.config import plant as tables
from gpsnap_torch.errors import InputError, suggest
from gpsnap_torch.plants.configured.systems import build_plant
from gpsnap_torch.plants.modal import Plant
from gpsnap_torch.simulation.inertia import mass_matrix
from gpsnap_torch.systems import StateSpace
from gpsnap_torch.tensors import solve

STEPS = 8  # of the mechanics, per sample
_NODES = (1, 257, 33, 11)  # on each side of the grid, by the number of variables that change; then 5


def variable_index(name: str, variables: Sequence[str], key: str) -> int:
    if name not in variables:
        raise InputError(f"{key}: {name!r} is not in [positions]; {suggest(name, variables)}")
    return variables.index(name)


def true_plant(table: tables.Plant, variables: Sequence[str], sample_time: float, *, fine: bool) -> Plant:
    """The sampled plant. A `fine` one has no delay and, if it is continuous and held, `STEPS` steps to a sample."""
    delay = 0 if fine else table.delay_samples
    if fine and table.discretization == "zoh" and not (table.discrete or table.frequency_response):
        sample_time /= STEPS
    waves = [
        (k, mode.variation, variable_index(mode.variable or variables[0], variables, "plant.modes.variable"))
        for k, mode in enumerate(table.modes)
        if mode.variation
    ]
    varies = waves or table.inertia
    plain = build_plant(table.model_copy(update={"delay_samples": 0 if varies else delay}), variables, sample_time)

    def varying(positions: Tensor) -> StateSpace:
        system = plain(positions)
        C = system.C.expand(*positions.shape[:-1], -1, -1).clone()
        for k, wave, variable in waves:  # a ModalPlant's deflections follow its two rigid states per axis
            angle = 2 * math.pi * positions[..., variable, None] / wave.period + wave.phase
            C[..., 2 * system.outputs + k] *= wave.mean + wave.amplitude * angle.sin()
        B = system.B.expand(*positions.shape[:-1], -1, -1).clone()
        if table.inertia:
            constant, whole = mass_matrix(table, variables, positions)
            B[..., : 2 * system.outputs, :] = B[..., : 2 * system.outputs, :] @ solve(whole, constant).mT
        return StateSpace(system.A, B, C, system.D, sample_time).delay(delay)

    return varying if varies else plain


def lag_factors(lag: float, step: float) -> tuple[float, float]:
    """How much of the gap between a first-order lag and its held input is left after a step, and on average."""
    return (math.exp(-step / lag), -math.expm1(-step / lag) * lag / step) if lag else (0.0, 0.0)


def seen_by_controller(fine: StateSpace, lags: Sequence[float], sample_time: float) -> StateSpace:
    """A finely sampled plant behind its amplifiers, whose command is held for a whole sample."""
    step = fine.sample_time or sample_time
    end, mean = fine.A.new_tensor([lag_factors(lag, step) for lag in lags]).T
    whole = StateSpace(end.diag(), (1 - end).diag(), mean.diag(), (1 - mean).diag(), step).series(fine)
    A, B = whole.A, whole.B
    for _ in range(round(sample_time / step) - 1):
        A, B = whole.A @ A, whole.A @ B + whole.B
    return StateSpace(A, B, whole.C, whole.D, sample_time)


def grid_around(path: np.ndarray) -> tuple[Tensor, np.ndarray, np.ndarray]:
    """Nodes `(nodes, d)` that span `path` `(samples, d)`, and its corners and weights `(samples, corners)`."""
    low, high = path.min(0), path.max(0)
    moving = np.flatnonzero(high > low)
    side = _NODES[len(moving)] if len(moving) < len(_NODES) else 5
    nodes = np.array(list(product(*(np.linspace(a, b, side if b > a else 1) for a, b in zip(low, high, strict=True)))))
    corners, weights = np.zeros((len(path), 1), int), np.ones((len(path), 1))
    for k in moving:
        place = (path[:, k, None] - low[k]) / (high[k] - low[k]) * (side - 1)
        cell = np.minimum(place.astype(int), side - 2)
        corners = np.hstack([corners * side + cell, corners * side + cell + 1])
        weights = np.hstack([weights * (cell + 1 - place), weights * (place - cell)])
    return torch.from_numpy(nodes), corners, weights


def with_body(fine: StateSpace) -> np.ndarray:
    """`Mechanics.grid` for a batch of systems, `(..., rows, columns)`.

    Friction and cogging go by the body, which is the part of the output that the two slowest poles per axis carry.
    """
    A, B, C, D = (matrix.expand(*fine.batch_shape, -1, -1).detach().cpu().double().numpy() for matrix in fine.matrices)
    change = A - np.eye(fine.states)
    each = change.reshape(-1, fine.states, fine.states)
    if (each == each[0]).all():
        body = C @ _slowest(each[0], 2 * fine.outputs)
    else:
        body = C @ np.reshape([_slowest(matrix, 2 * fine.outputs) for matrix in each], change.shape)
    speed = body @ change / (fine.sample_time or 1.0)
    return np.block([[A, B], [C, D], [body, 0 * D], [body @ change, body @ B], [speed @ A, speed @ B]])


def _slowest(matrix: np.ndarray, count: int) -> np.ndarray:
    """The projector on the `count` eigenvalues nearest zero, and on any that are too near those to be parted."""
    sizes = np.sort(abs(np.linalg.eigvals(matrix)))
    gaps = [k for k in range(count, len(sizes)) if sizes[k] > 1.1 * sizes[k - 1] + 1e-6]
    if not gaps:
        return np.eye(len(matrix))
    border = (sizes[gaps[0] - 1] + sizes[gaps[0]]) / 2
    balanced, (scale, _) = matrix_balance(matrix, permute=False, separate=True)
    T, Z, k = schur(balanced, sort=lambda real, imaginary: math.hypot(real, imaginary) < border)
    coupling = solve_sylvester(T[:k, :k], -T[k:, k:], T[:k, k:])
    return scale[:, None] * (Z[:, :k] @ (Z[:, :k].T + coupling @ Z[:, k:].T)) / scale
