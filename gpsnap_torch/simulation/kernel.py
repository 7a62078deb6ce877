"""The loop over samples, compiled by Numba. It is one file because Numba's cache watches only the file of a function.

Every force here acts against the motor. Within a sample the mechanics take several steps. Over each the net force is
constant, and friction is solved for together with the motion that it allows, so stiff presliding stays stable.
"""

import math
from typing import Any, NamedTuple

import numpy as np
from numba import njit

LAWS = (None, "lugre", "maxwell_slip", "stick_slip")
# The distances at which the equally strong elements of the Maxwell-slip law let go, in units of `presliding`.
ELEMENTS = np.array([0.1, 0.3, 0.6, 1.0, 1.6, 2.4])
# A variation is the factor mean + depth · sin(rate · x + shift).
_VARIATION = ["mean", "depth", "rate", "shift"]
_FRICTION = ["law", "sliding", "static", "stribeck_speed", "presliding", "damping_time", "memory", "asymmetry"]
_DRIVE = ["origin", "resolution", "saturation", "lag_end", "lag_mean", "viscous", "cable_stiffness", "stiffness"]
AXIS = np.dtype([(name, float) for name in _DRIVE + _FRICTION + _VARIATION])
WAVE = np.dtype([("axis", int), ("ripple", int), *((n, float) for n in ["amplitude", "number", "phase", *_VARIATION])])
_LUGRE, _MAXWELL_SLIP, _STICK_SLIP = 1, 2, 3
_ITERATIONS, _TOLERANCE = 30, 1e-7


class Mechanics(NamedTuple):
    """The plant over one step, on a grid of positions, and where on that grid each sample lies.

    Attributes:
        grid: `(nodes, states + 4 axes, states + axes)`. It takes the state and the net force to the next state, the
            sensor's position, and the body's position, its travel during the step and its speed at the end.
        corners, weights: `(samples, corners)`, the nodes around each sample and their shares.
        step: seconds.
        steps: per sample.
    """

    grid: np.ndarray
    corners: np.ndarray
    weights: np.ndarray
    step: float
    steps: int


class State(NamedTuple):
    """What the machine remembers. Running changes it in place.

    Attributes:
        plant: the state and then the net force, `(states + axes,)`.
        controller: the state and then the error, `(states + axes,)`.
        queue: the commands on their way through the delay, `(delay + 1, axes)`.
        motor: the amplifier's output, `(axes,)`.
        friction: the force that each element holds, `(axes, elements)`; LuGre has the first alone.
    """

    plant: np.ndarray
    controller: np.ndarray
    queue: np.ndarray
    motor: np.ndarray
    friction: np.ndarray


@njit(cache=True, inline="always")
def _row(matrix: np.ndarray, row: int, vector: np.ndarray) -> float:
    total = 0.0
    for column in range(len(vector)):
        total += matrix[row, column] * vector[column]
    return total


@njit(cache=True)
def variation(of: Any, x: float) -> float:
    return of.mean + of.depth * math.sin(of.rate * x + of.shift) if of.depth else of.mean


@njit(cache=True)
def periodic(waves: np.ndarray, axis: int, x: float) -> tuple[float, float]:
    """The cogging force and the factor on the motor constant at `x`."""
    cogging, constant = 0.0, 1.0
    for wave in waves:
        if wave.axis == axis:
            value = wave.amplitude * variation(wave, x) * math.sin(wave.number * x + wave.phase)
            if wave.ripple:
                constant += value
            else:
                cogging += value
    return cogging, constant


@njit(cache=True)
def _level(axis: Any, direction: float, speed: float) -> float:
    """Stribeck's curve: the signed friction in steady sliding."""
    ratio = (speed / axis.stribeck_speed) ** 2
    size = axis.sliding + ((axis.static - axis.sliding) * math.exp(-ratio) if ratio < 30 else 0.0)
    return size * (math.copysign(1.0, direction) + axis.asymmetry)


@njit(cache=True, inline="always")
def _presliding(axis: Any, level: float, travel: float, step: float, old: Any, new: Any, i: int) -> float:
    """The mean friction while axis `i` travels, heading for `level`. It takes the elements from `old` to `new`."""
    if axis.law == _LUGRE:  # dF/dx = stiffness · (1 − F / level), solved exactly
        reach = axis.stiffness * travel / level
        closed = -math.expm1(-reach)
        change = (level - old[i, 0]) * closed
        new[i, 0] = old[i, 0] + change
        mean = level + (old[i, 0] - level) * (closed / reach if reach else 1.0)
        return mean + axis.damping_time * change / step
    limit, total = level / len(ELEMENTS), 0.0
    kept = math.exp(-step / axis.memory) if axis.memory else 0.0
    for k in range(len(ELEMENTS)):
        force = old[i, k] + axis.sliding * travel / (len(ELEMENTS) * ELEMENTS[k] * axis.presliding)
        if force / limit > 1:  # it slips; one that is above its limit already comes down with a lag
            force = limit * (1 + kept * max(old[i, k] / limit - 1, 0.0))
        new[i, k] = force
        total += (force + old[i, k]) / 2 + axis.damping_time * (force - old[i, k]) / step
    return total


@njit(cache=True, error_model="numpy")
def run(
    mechanics: Mechanics,
    controller: np.ndarray,
    axes: np.ndarray,
    waves: np.ndarray,
    state: State,
    signals: np.ndarray,
    out: np.ndarray,
) -> None:
    """Run the closed loop.

    Args:
        controller: [[A, B], [C, D]].
        axes, waves: records of `AXIS` and `WAVE`.
        signals: `(4, samples, axes)`: the setpoint, the feedforward, the force from outside, and the sensor's noise.
        out: `(2, samples, axes)`, filled with the measured error and the commanded force.
    """
    grid, corners, weights, step, steps = mechanics
    x, z, queue, motor, held = state
    count = len(axes)
    n, m = len(x) - count, len(z) - count
    sensor, body, travel, speed = n, n + count, n + 2 * count, n + 3 * count
    plant, following, slipped = np.zeros(grid.shape[1:]), np.zeros(max(n, m)), held.copy()
    drag, strength, before = np.zeros(count), np.zeros(count), np.zeros(count)
    for k in range(signals.shape[1]):
        for row in range(grid.shape[1]):
            for column in range(grid.shape[2]):
                plant[row, column] = 0.0
                for c in range(corners.shape[1]):
                    plant[row, column] += weights[k, c] * grid[corners[k, c], row, column]
        for i in range(count):
            measured = _row(plant, sensor + i, x) + signals[3, k, i]
            if axes[i].resolution:
                measured = np.rint(measured / axes[i].resolution) * axes[i].resolution
            z[m + i] = out[0, k, i] = signals[0, k, i] - measured
        for i in range(count):
            command = min(max(_row(controller, m + i, z) + signals[1, k, i], -axes[i].saturation), axes[i].saturation)
            queue[k % len(queue), i] = out[1, k, i] = command
        for row in range(m):
            following[row] = _row(controller, row, z)
        for row in range(m):
            z[row] = following[row]

        for _ in range(steps):
            for i in range(count):
                axis, command = axes[i], queue[(k + 1) % len(queue), i]
                place = axis.origin + _row(plant, body + i, x) + _row(plant, travel + i, x) / 2
                cogging, constant = periodic(waves, i, place)
                force = constant * (command + axis.lag_mean * (motor[i] - command))
                motor[i] = command + axis.lag_end * (motor[i] - command)
                x[n + i] = force - cogging - axis.cable_stiffness * place - signals[2, k, i] - drag[i]
                strength[i] = variation(axis, place)
            for _ in range(_ITERATIONS):
                settled = True
                for i in range(count):
                    axis, moved = axes[i], _row(plant, travel + i, x)
                    wanted, slope = axis.viscous * moved / step, axis.viscous / step
                    if axis.law == _STICK_SLIP:
                        stopping = drag[i] - wanted + _row(plant, speed + i, x) / plant[speed + i, n + i]
                        level = strength[i] * _level(axis, stopping, before[i])
                        wanted += stopping if stopping / level < 1 else level
                    elif axis.law:
                        level = strength[i] * _level(axis, moved, moved / step)
                        wanted += _presliding(axis, level, moved, step, held, slipped, i)
                        slope += axis.stiffness * (0.5 + axis.damping_time / step)
                    change = (wanted - drag[i]) / (1 + slope * plant[travel + i, n + i])  # Newton's, at the steepest
                    drag[i] += change
                    x[n + i] -= change
                    settled = settled and abs(change) <= _TOLERANCE * (axis.sliding + abs(wanted))
                if settled:
                    break
            for i in range(count):
                before[i] = _row(plant, speed + i, x)
                for element in range(held.shape[1]):
                    held[i, element] = slipped[i, element]
            for row in range(n):
                following[row] = _row(plant, row, x)
            for row in range(n):
                x[row] = following[row]
