"""The loop over samples, compiled by Numba. It is one file because Numba's cache watches only the file of a function.

Every force here acts against the motor. Within a sample the mechanics take several steps. Over each the net force is
constant, and friction is solved for together with the motion that it allows, so stiff presliding stays stable.
"""

import math
from typing import Any, NamedTuple

import numpy as np

from gpsnap_torch.compiled import compiled

LAWS = (None, "lugre", "maxwell_slip", "stick_slip")
# The distances at which the equally strong elements of the Maxwell-slip law let go, in units of `presliding`.
ELEMENTS = np.array([0.1, 0.3, 0.6, 1.0, 1.6, 2.4])
# A variation is the factor mean + depth · sin(rate · x + shift).
_VARIATION = ["mean", "depth", "rate", "shift"]
_FRICTION = ["law", "sliding", "static", "stribeck_speed", "presliding", "damping_time", "memory", "asymmetry"]
_RESISTANCE = ["origin", "viscous", "cable_stiffness", "stiffness"]
_SPRING = ["spring", "softening", "damper", "backlash"]
# The bodies are each axis's motor, and then the loads. A load's spring joins it to the body `motor`.
BODY = np.dtype([("motor", int), *((name, float) for name in _RESISTANCE + _SPRING + _FRICTION + _VARIATION)])
AXIS = np.dtype(
    [("sensed", int), *((n, float) for n in ["resolution", "encoder", "saturation", "lag_end", "lag_mean"])]
)
WAVE = np.dtype([("axis", int), ("kind", int), *((n, float) for n in ["amplitude", "number", "phase", *_VARIATION])])
COGGING, RIPPLE, JOINT = range(3)
_LUGRE, _MAXWELL_SLIP, _STICK_SLIP = 1, 2, 3
_ITERATIONS, _TOLERANCE = 30, 1e-7


class Mechanics(NamedTuple):
    """The plant over one step, on a grid of positions, and where on that grid each sample lies.

    Attributes:
        grid: `(nodes, states + 4 bodies, states + bodies)`. It takes the state and the net force to the next state, the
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
        plant: the state and then the net force, `(states + bodies,)`.
        controller: the state, the error and the wind-up, `(states + 2 axes,)`.
        queue: the commands on their way through the delay, `(delay + 1, axes)`.
        motor: the amplifier's output, `(axes,)`.
        friction: the force that each element holds, `(bodies, elements)`; LuGre has the first alone.
        play: how far each motor has crossed its load's backlash, from the middle, `(bodies,)`.
    """

    plant: np.ndarray
    controller: np.ndarray
    queue: np.ndarray
    motor: np.ndarray
    friction: np.ndarray
    play: np.ndarray


@compiled(inline="always")
def _row(matrix: np.ndarray, row: int, vector: np.ndarray) -> float:
    total, row = 0.0, np.uintp(row)  # type: ignore[assignment]  # unsigned, which spares the test for counting from the end
    for column in range(len(vector)):
        total += matrix[row, column] * vector[column]
    return total


@compiled(inline="always")
def _interpolate(nodes: np.ndarray, corners: np.ndarray, weights: np.ndarray, k: int, entries: np.ndarray) -> None:
    for entry in range(len(entries)):
        entries[entry] = 0.0
    for c in range(corners.shape[1]):
        node, weight = np.uintp(corners[k, c]), weights[k, c]
        for entry in range(len(entries)):
            entries[entry] += weight * nodes[node, entry]


@compiled
def variation(of: Any, x: float) -> float:
    return of.mean + of.depth * math.sin(of.rate * x + of.shift) if of.depth else of.mean


@compiled(inline="always", error_model="numpy")
def periodic(waves: np.ndarray, axis: int, x: float) -> tuple[float, float]:
    """The cogging force and the factor on the motor constant at `x`."""
    cogging, constant = 0.0, 1.0
    for k in range(len(waves)):
        wave = waves[k]
        if wave.axis != axis:
            continue
        angle = wave.number * x + wave.phase
        if wave.kind == COGGING:
            cogging += wave.amplitude * variation(wave, x) * math.sin(angle)
        elif wave.kind == RIPPLE:
            constant += wave.amplitude * variation(wave, x) * math.sin(angle)
        elif abs(angle) < math.pi / 2:
            cogging += wave.amplitude * math.cos(angle) ** 2
    return cogging, constant


@compiled
def cogging_at(waves: np.ndarray, places: np.ndarray) -> np.ndarray:
    """The cogging force at `places`, both `(samples, axes)`."""
    force = np.empty_like(places)
    for k in range(len(places)):
        for i in range(places.shape[1]):
            force[k, i] = periodic(waves, i, places[k, i])[0]
    return force


@compiled(inline="always")
def _level(body: Any, direction: float, speed: float) -> float:
    """Stribeck's curve: the signed friction in steady sliding."""
    ratio = (speed / body.stribeck_speed) ** 2
    size = body.sliding + ((body.static - body.sliding) * math.exp(-ratio) if ratio < 30 else 0.0)
    return size * (math.copysign(1.0, direction) + body.asymmetry)


@compiled(inline="always")
def _presliding(body: Any, level: float, travel: float, step: float, old: Any, new: Any, i: int) -> float:
    """The mean friction while body `i` travels, heading for `level`. It takes the elements from `old` to `new`."""
    if body.law == _LUGRE:  # dF/dx = stiffness · (1 − F / level), solved exactly
        reach = body.stiffness * travel / level
        closed = -math.expm1(-reach)
        change = (level - old[i, 0]) * closed
        new[i, 0] = old[i, 0] + change
        mean = level + (old[i, 0] - level) * (closed / reach if reach else 1.0)
        return mean + body.damping_time * change / step
    limit, total = level / len(ELEMENTS), 0.0
    kept = math.exp(-step / body.memory) if body.memory else 0.0
    for k in range(len(ELEMENTS)):
        force = old[i, k] + body.sliding * travel / (len(ELEMENTS) * ELEMENTS[k] * body.presliding)
        if force / limit > 1:  # it slips; one that is above its limit already comes down with a lag
            force = limit * (1 + kept * max(old[i, k] / limit - 1, 0.0))
        new[i, k] = force
        total += (force + old[i, k]) / 2 + body.damping_time * (force - old[i, k]) / step
    return total


@compiled(inline="always")
def _spring(load: Any, stiffness: float, apart: float, parting: float, play: float, step: float) -> tuple[float, ...]:
    """The mean force on a load while its motor gets `parting` further ahead, its slope by that, and the new play.

    Spring and damper are in series with the gap, so they relax while it is open and never pull across it.
    """
    twist, damper = apart - play, load.damper / step
    slope = damper + stiffness / 2
    relaxed = twist * (damper - stiffness / 2) / slope  # the twist at the end of a step without force
    free = apart + parting - relaxed
    play = min(max(free, -load.backlash / 2), load.backlash / 2)
    return slope * (free - play), slope if free != play else 0.0, play


@compiled(inline="always")
def _counted(position: float, resolution: float) -> float:
    return np.rint(position / resolution) * resolution if resolution else position


@compiled(error_model="numpy")
def run(
    mechanics: Mechanics,
    controller: np.ndarray,
    axes: np.ndarray,
    bodies: np.ndarray,
    waves: np.ndarray,
    state: State,
    signals: np.ndarray,
    out: np.ndarray,
) -> None:
    """Run the closed loop.

    Args:
        controller: [[A, B], [C, D]], from the error and the wind-up, which is the position less the motor's encoder.
        axes, bodies, waves: records of `AXIS`, `BODY` and `WAVE`.
        signals: `(4, samples, axes)`: the setpoint, the feedforward, the force from outside, and the sensor's noise.
        out: `(3, samples, axes)`, filled with the measured error, the commanded force and the wind-up.
    """
    grid, corners, weights, step, steps = mechanics
    x, z, queue, motor, held, play = state
    count, total = len(axes), len(bodies)
    n, m = len(x) - total, len(z) - 2 * count
    sensor, at, travel, speed = n, n + total, n + 2 * total, n + 3 * total
    plant, following, slipped = np.zeros(grid.shape[1:]), np.zeros(max(n, m)), held.copy()
    nodes, entries = grid.reshape(len(grid), -1), plant.reshape(-1)
    drag, pull, strength, before, here, spring, crossed = np.zeros((7, total))
    for k in range(signals.shape[1]):
        _interpolate(nodes, corners, weights, k, entries)
        for i in range(count):
            axis = axes[i]
            measured = _counted(_row(plant, sensor + axis.sensed, x) + signals[3, k, i], axis.resolution)
            encoder = measured if axis.sensed == i else _counted(_row(plant, sensor + i, x), axis.encoder)
            z[m + i] = out[0, k, i] = signals[0, k, i] - measured
            z[m + count + i] = out[2, k, i] = measured - encoder
        for i in range(count):
            command = min(max(_row(controller, m + i, z) + signals[1, k, i], -axes[i].saturation), axes[i].saturation)
            queue[k % len(queue), i] = out[1, k, i] = command
        for row in range(m):
            following[row] = _row(controller, row, z)
        for row in range(m):
            z[row] = following[row]

        for _ in range(steps):
            for i in range(total):
                body, here[i] = bodies[i], _row(plant, at + i, x)
                place = body.origin + here[i] + _row(plant, travel + i, x) / 2
                strength[i] = variation(body, place)
                if i < count:
                    axis, command = axes[i], queue[(k + 1) % len(queue), i]
                    cogging, constant = periodic(waves, i, place)
                    force = constant * (command + axis.lag_mean * (motor[i] - command))
                    motor[i] = command + axis.lag_end * (motor[i] - command)
                    x[n + i] = force - cogging - body.cable_stiffness * place - signals[2, k, i] - drag[i]
                else:
                    spring[i] = body.spring / (1 + body.softening * place)
                    x[n + i] = pull[i] - body.cable_stiffness * place - drag[i]
                    x[n + body.motor] -= pull[i]
            for _ in range(_ITERATIONS):
                settled = True
                for i in range(count, total):
                    body, j = bodies[i], bodies[i].motor
                    parting = _row(plant, travel + j, x) - _row(plant, travel + i, x)
                    wanted, slope, crossed[i] = _spring(body, spring[i], here[j] - here[i], parting, play[i], step)
                    change = (wanted - pull[i]) / (1 + slope * (plant[travel + i, n + i] + plant[travel + j, n + j]))
                    pull[i] += change
                    x[n + i] += change
                    x[n + j] -= change
                    settled = settled and abs(change) <= _TOLERANCE * (body.sliding + abs(wanted))
                for i in range(total):
                    body, moved = bodies[i], _row(plant, travel + i, x)
                    wanted, slope = body.viscous * moved / step, body.viscous / step
                    if body.law == _STICK_SLIP:
                        stopping = drag[i] - wanted + _row(plant, speed + i, x) / plant[speed + i, n + i]
                        level = strength[i] * _level(body, stopping, before[i])
                        wanted += stopping if stopping / level < 1 else level
                    elif body.law:
                        level = strength[i] * _level(body, moved, moved / step)
                        wanted += _presliding(body, level, moved, step, held, slipped, i)
                        slope += body.stiffness * (0.5 + body.damping_time / step)
                    change = (wanted - drag[i]) / (1 + slope * plant[travel + i, n + i])  # Newton's, at the steepest
                    drag[i] += change
                    x[n + i] -= change
                    settled = settled and abs(change) <= _TOLERANCE * (body.sliding + abs(wanted))
                if settled:
                    break
            for i in range(total):
                before[i], play[i] = _row(plant, speed + i, x), crossed[i]
                for element in range(held.shape[1]):
                    held[i, element] = slipped[i, element]
            for row in range(n):
                following[row] = _row(plant, row, x)
            for row in range(n):
                x[row] = following[row]
