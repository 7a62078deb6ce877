"""The compiled loops that simulate a `Train`. They are one file because Numba's cache watches only a function's own.

Each step is the leapfrog method's. Tables have a column `j` for each candidate: `c` holds the fields of a `Coupling`,
and `law` is a `Rubbing.table`.
"""

from typing import Any

import numpy as np

from gpsnap_torch.compiled import compiled

_LANES = 8  # candidates that are stepped at once
_FAST: dict[str, Any] = {"fastmath": True, "error_model": "numpy"}


@compiled(forceinline=True, **_FAST)
def _pull(q: float, twist: float, v: float, place: float, step: float, c: np.ndarray, j: int) -> tuple[float, float]:
    """The spring's force less what the load needs beside friction, and the spring's next twist.

    `q` includes the gap. The stiffness is kept to what a `step` can bear.
    """
    damped = 1 + c[3, j] / step
    relaxed = twist - twist / damped
    pressed = q - relaxed - min(max(q - relaxed, -c[4, j] / 2), c[4, j] / 2)
    compliance = max((1 + c[2, j] * place) / c[1, j], (2 * damped - 1) * step**2 / (2 * c[0, j] * (1 - c[0, j])))
    return pressed * damped / compliance - c[5, j] - c[6, j] * place - c[7, j] * v, relaxed + pressed


@compiled(forceinline=True, **_FAST)
def _rub(
    v: float, push: float, place: float, step: float, law: np.ndarray, z: np.ndarray, j: int
) -> tuple[float, float]:
    """A body's next speed, and its friction. Each element is solved for with the motion, so any stiffness is stable.

    Args:
        push: the speed that it would gain without friction.
        z: the three elements, and how far Stribeck's curve has fallen after its lag.
    """
    u = min(abs(v) / law[4, j], 100.0)
    u *= law[5, j] + (1 - law[5, j]) * u
    fallen = 1 - 1 / (1 + u * (1 + u * (1 / 2 + u * (1 / 6 + u / 18))))
    z[3, j] += (fallen - z[3, j]) * step / (step + law[8, j])
    limit = 1 + law[3, j] * (1 + law[9, j] * np.sign(z[0, j])) * (1 - min(fallen, z[3, j]))
    slowing, free = step * law[0, j] * (1 + (law[1, j] + law[2, j] * place) * place) / 3 * law[6, j], v + push
    v = free - slowing * (z[0, j] + z[1, j] + z[2, j])
    for i in range(3):
        change = min(max(z[i, j] + v * law[10 + i, j], -limit), limit) - z[i, j]
        z[i, j] += change
        v -= slowing * (1 + law[7, j] / step) * change
    return v, (free - v) / (step * law[6, j])


@compiled(**_FAST)
def follow(motor: np.ndarray, step: float, c: np.ndarray, law: np.ndarray) -> np.ndarray:
    """The twist and the load's friction, `(2, samples)`, if the `motor` has that ξ, v and a, `(samples, 3)`."""
    trace, z = np.empty((2, len(motor))), np.zeros((4, 1))
    q = twist = parting = 0.0
    for k in range(len(motor)):
        place, v, a = motor[k]
        before = v - step / 2 * a - parting
        pull, twist = _pull(q, twist, before, place, step, c, 0)
        after, trace[1, k] = _rub(before, step * pull * law[6, 0], place, step, law, z, 0)
        parting = v + step / 2 * a - after
        trace[0, k] = q = q + step * parting
    return trace


@compiled(**_FAST)
def observe(
    signals: np.ndarray, step: float, block: int, gains: np.ndarray, candidates: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """Drives each candidate with a recorded force, and keeps drawing it towards the measured position.

    Args:
        signals: `(samples, 5)`: ξ; the position; and per unit of a rough mass the force, its rate, and the part of it
            that came from an inner loop.
        gains: by which a miss corrects both positions, both speeds, and an unknown force on the motor.
        candidates: `(42, count)`. First `c`, with only the `delay` that the force still lacks. Then the rough mass over
            the true one, the motor's drag, 1 if the sensor is on the motor or else 0, and how much of the recorded
            inner loop its own replaces. Then the `law` of the load, and that of the motor.

    Returns:
        The sum of each `block` of misses, `(count, blocks)`; and the last one's twist and friction, `(2, samples)`.
    """
    count, (on_x, on_v, on_force) = candidates.shape[1], gains * step
    misses, trace = np.zeros((count + _LANES, len(signals) // block + 1)), np.empty((2, len(signals)))
    # The compiler uses vector instructions only if all that a step touches is in one array of a fixed size.
    table = np.empty((59, _LANES))
    c, loads, motors, z_load, z_motor = table[:16], table[16:29], table[29:42], table[42:46], table[46:50]
    x, v, w, q, twist = table[50], table[51], table[52], table[53], table[54]
    inner, unknown, friction, missed = table[55], table[56], table[57], table[58]
    for first in range(0, count, _LANES):
        for i, j in np.ndindex(table.shape):
            table[i, j] = candidates[i, min(first + j, count - 1)] if i < len(candidates) else 0.0
        x[:], table[51:53] = signals[0, 1], (signals[1, 1] - signals[0, 1]) / step
        for k in range(len(signals)):
            place, measured, force, rate, recorded = signals[k]
            for j in range(_LANES):
                miss = measured - x[j] - c[14, j] * q[j]
                pull, twist[j] = _pull(q[j], twist[j], v[j], place, step, c, j)
                inner[j] += (c[8, j] * q[j] + c[9, j] * (w[j] - v[j]) - inner[j]) * step / (step + c[10, j])
                push = (force - c[11, j] * rate - c[15, j] * recorded) * c[12, j] - c[13, j] * w[j]
                push += unknown[j] - inner[j] - pull
                v[j], on_load = _rub(v[j], step * pull * loads[6, j] + on_v * miss, place, step, loads, z_load, j)
                w[j], on_motor = _rub(w[j], step * push * motors[6, j] + on_v * miss, place, step, motors, z_motor, j)
                x[j] += step * v[j] + on_x * miss
                q[j] += step * (w[j] - v[j])
                unknown[j] += on_force * miss
                friction[j] = on_load + on_motor
                missed[j] += miss
            trace[0, k], trace[1, k] = q[-1], friction[-1]
            if (k + 1) % block == 0:
                for j in range(_LANES):
                    misses[first + j, k // block], missed[j] = missed[j], 0.0
    return misses[:count, :-1], trace
