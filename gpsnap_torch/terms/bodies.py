"""The compiled loops that simulate a `Train`. They are one file because Numba's cache watches only a function's own.

Each step is the leapfrog method's. Tables have a column `j` for each candidate: `c` holds the fields of a `Coupling`,
and `law` is a `Rubbing.table`.
"""

from typing import Any

import numpy as np

from gpsnap_torch.compiled import compiled

_FAST: dict[str, Any] = {"fastmath": True, "error_model": "numpy"}


@compiled(inline="always", **_FAST)
def _pull(q: float, twist: float, v: float, place: float, step: float, c: np.ndarray, j: int) -> tuple[float, float]:
    """The spring's force less what the load needs beside friction, and the spring's next twist.

    `q` includes the gap. The stiffness is kept to what a `step` can bear.
    """
    damped = 1 + c[3, j] / step
    relaxed = twist - twist / damped
    pressed = q - relaxed - min(max(q - relaxed, -c[4, j] / 2), c[4, j] / 2)
    compliance = max((1 + c[2, j] * place) / c[1, j], (2 * damped - 1) * step**2 / (2 * c[0, j] * (1 - c[0, j])))
    return pressed * damped / compliance - c[5, j] - c[6, j] * place - c[7, j] * v, relaxed + pressed


@compiled(inline="always", **_FAST)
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
    signals: np.ndarray,
    step: float,
    block: int,
    gains: np.ndarray,
    c: np.ndarray,
    loads: np.ndarray,
    motors: np.ndarray,
) -> tuple[np.ndarray, np.ndarray]:
    """Drives each candidate with a recorded force, and keeps drawing it towards the measured position.

    Args:
        signals: `(samples, 4)`: ξ, the position, and the force per unit of a rough mass, with its rate.
        gains: by which a miss corrects both positions, both speeds, and an unknown force on the motor.
        c: with only the `delay` that the force still lacks; then the rough mass over the true one, the motor's drag,
            and 1 if the sensor is on the motor or else 0.

    Returns:
        The sum of each `block` of misses, `(blocks, candidates)`; and the first's twist and friction, `(2, samples)`.
    """
    count, (on_x, on_v, on_force) = c.shape[1], gains * step
    misses, trace = np.zeros((len(signals) // block + 1, count)), np.empty((2, len(signals)))
    (x, v, w, q, twist, inner, unknown, friction), (z_load, z_motor) = np.zeros((8, count)), np.zeros((2, 4, count))
    x[:], v[:] = signals[0, 1], (signals[1, 1] - signals[0, 1]) / step
    w[:] = v
    for k in range(len(signals)):
        (place, measured, force, rate), row = signals[k], misses[k // block]
        for j in range(count):
            miss = measured - x[j] - c[14, j] * q[j]
            pull, twist[j] = _pull(q[j], twist[j], v[j], place, step, c, j)
            inner[j] += (c[8, j] * q[j] + c[9, j] * (w[j] - v[j]) - inner[j]) * step / (step + c[10, j])
            driving = (force - c[11, j] * rate) * c[12, j] - c[13, j] * w[j] + unknown[j] - inner[j] - pull
            v[j], on_load = _rub(v[j], step * pull * loads[6, j] + on_v * miss, place, step, loads, z_load, j)
            w[j], on_motor = _rub(w[j], step * driving * motors[6, j] + on_v * miss, place, step, motors, z_motor, j)
            x[j] += step * v[j] + on_x * miss
            q[j] += step * (w[j] - v[j])
            unknown[j] += on_force * miss
            friction[j] = on_load + on_motor
            row[j] += miss
        trace[0, k], trace[1, k] = q[0], friction[0]
    return misses, trace
