"""The compiled loops behind `memory`. They are a module of their own so that Numba loads only when one is needed."""

import numpy as np

from gpsnap_torch.compiled import compiled


@compiled
def last_slips(x: np.ndarray, lengths: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """For each length and sample, the sample at which its spring last slipped and the direction; else both 0."""
    when, way = np.zeros((len(lengths), len(x)), np.int64), np.zeros((len(lengths), len(x)))
    for j in range(len(lengths)):
        for k in range(1, len(x)):
            when[j, k], way[j, k] = when[j, k - 1], way[j, k - 1]
            stretch = way[j, k] + (x[k] - x[when[j, k]]) / lengths[j]
            if abs(stretch) > 1:
                when[j, k], way[j, k] = k, np.sign(stretch)
    return when, way


@compiled(fastmath=True, error_model="numpy")
def pull_on_loads(
    motion: np.ndarray, step: float, loads: np.ndarray, stiffer: tuple[float, float, float]
) -> np.ndarray:
    """The spring's force on each load per unit of its mass, `(samples, loads)`. `Load.code` takes the same steps.

    They are the leapfrog method's, with each stiffness and damper kept to what a `step` can bear.

    Args:
        motion: ξ, v and a of the motor, `(3, samples)`.
        loads: the fields of `Mechanics`, `(fields, loads)`.
        stiffer: the `presliding` length over that of each element of the friction.
    """
    stiffness, softening, damping, gap, friction, presliding, grip, drag, bias, tilt, wear, bow, extra, slow = loads
    force = np.empty((motion.shape[1], len(gap)))
    apart, twist, parting, short, middle, long = np.zeros((6, len(gap)))
    damper, length = np.minimum(damping / step, 0.5 / step**2), presliding + 4 * friction * step**2
    held = np.minimum(grip / step + 1, 0.4 * length / friction / step**2)
    for k in range(len(force)):
        place, v, a = motion[:, k]
        for j in range(len(gap)):
            slope = min(stiffness[j] / (1 + softening[j] * place), 1 / step**2) + damper[j]
            relaxed = twist[j] * damper[j] / slope
            apart[j] += step * parting[j]
            pressed = apart[j] - relaxed - min(max(apart[j] - relaxed, -gap[j] / 2), gap[j] / 2)
            twist[j], force[k, j] = relaxed + pressed, slope * pressed
            w = v - step / 2 * a - parting[j]
            slid, before = w * step / length[j], (short[j] + middle[j] + long[j]) / 3
            short[j] = min(max(short[j] + slid * stiffer[0], -1.0), 1.0)
            middle[j] = min(max(middle[j] + slid * stiffer[1], -1.0), 1.0)
            long[j] = min(max(long[j] + slid * stiffer[2], -1.0), 1.0)
            z = (short[j] + middle[j] + long[j]) / 3
            size = (1 + (wear[j] + bow[j] * place) * place) * (1 + extra[j] / (1 + (w / slow[j]) ** 2))
            rubbing = friction[j] * (size * z + held[j] * (z - before) + bias[j] + tilt[j] * place) + drag[j] * w
            parting[j] += step * (a - force[k, j] + rubbing)
    return force
