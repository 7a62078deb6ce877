"""A rough model of the axes, enough to close the loop and to tell whether the channels make sense."""

from dataclasses import astuple, dataclass
from typing import Any

import numpy as np

from gpsnap_torch.identification.feedback import LONGEST_SKEW
from gpsnap_torch.identification.naming import Keys
from gpsnap_torch.identification.signals import clear_of, derivatives, rms, smooth, solve
from gpsnap_torch.logs.channels.log import Array

CLEAR_FIT = 0.5  # of the force's variance
_NOISE_SHARE = 0.05  # of the acceleration's RMS
_STANDSTILL = 0.01  # of the top speed


@dataclass(frozen=True, eq=False)
class Rigid:
    """force(t − lag) = mass · a + damping · v + Coulomb friction + offset.

    Attributes:
        mass: `(axes, axes)`.
        damping: `(axes,)`. For a drive that is commanded a speed it is near 1, and the mass is the drive's lag.
        lag: `(axes,)`, in samples beyond the hold.
        explained: `(axes,)`, the share of the force's variance.
        drawn: `(axes,)`; negative if the main term has the sign that no mass or friction can have.
    """

    mass: Array
    damping: Array
    lag: Array
    explained: Array
    drawn: Array

    @property
    def credible(self) -> np.ndarray:
        """For each axis, whether the model explains most of the force, and with the right sign."""
        return (self.explained > CLEAR_FIT) & (self.drawn > 0)

    def of_axis(self, axis: int) -> "Rigid":
        return Rigid(self.mass[[axis]][:, [axis]], *(part[[axis]] for part in astuple(self)[1:]))

    def keys(self, step: float, delay: int) -> Keys:
        """The `[model]` table. A mass or damping that the log did not show is replaced by a small one."""
        damping, mass = self.damping.clip(0), (self.mass + self.mass.T) / 2
        np.fill_diagonal(mass, np.maximum(mass.diagonal(), damping * step / 10))
        if np.linalg.eigvalsh(mass).min() <= 0:
            mass = np.diag(mass.diagonal())
        if len(mass) == 1:
            return {"numerator": [1.0], "denominator": [mass.item(), damping.item(), 0.0], "delay_samples": delay}
        inverse, eye, zero = np.linalg.pinv(mass), np.eye(len(mass)), np.zeros_like(mass)
        A = np.block([[zero, eye], [zero, -inverse * damping]])
        matrices = A, np.vstack([zero, inverse]), np.hstack([eye, zero]), zero
        return {name: matrix.tolist() for name, matrix in zip("ABCD", matrices, strict=True)} | {"delay_samples": delay}


def fit_rigid(
    positions: list[Array], setpoints: list[Array], forces: list[Array], known: np.ndarray, step: float
) -> Rigid:
    """Least squares on smoothed signals, `(samples, axes)` of each run, leaving out standstill.

    (m s² + b s) exp(τ s) has the acceleration gain A = m + b τ and the jerk gain J = A τ − b τ²/2. J is small beside
    cogging, so it is taken from the force's changes, with the setpoint as the instrument.
    """
    motion, plan = (np.hstack([derivatives(x, step) for x in signals]) for signals in (positions, setpoints))
    force, axes = np.concatenate(forces), motion.shape[2]
    reach = max(_reach(motion[2][:, axis], step) for axis in range(axes))
    measured, planned = ([smooth(s, reach) for s in orders[1:]] for orders in (motion, plan))
    held, direction = smooth(force + np.roll(force, 1, 0), reach) / 2, smooth(np.sign(measured[0]), reach)
    usable = clear_of(smooth(1.0 * ~known, reach) > 0.25, reach + 4)
    # Between axes, the inertia changes with position and there are Coriolis forces. Both vanish in mid-range at rest.
    pairs = [(motion[0] - motion[0].mean(0), measured[1]), (measured[0], measured[0])] * (axes > 1)
    found: list[tuple[Any, ...]] = []
    for axis in range(axes):
        speed, jerk = measured[0][:, axis], measured[2][:, axis]
        still = np.abs(speed) < _STANDSTILL * np.abs(speed[usable]).max(initial=0)
        moving = usable & (smooth(1.0 * still, reach) < 0.1)
        rows = np.flatnonzero(moving if moving.sum() > 8 * reach else usable)[:: max(1, reach // 4)]
        if len(rows) < 20:
            found.append((np.zeros(axes), 0.0, 0.0, 0.0, 0.0))
            continue
        coupling = [(a[rows, :, None] * b[rows, None]).reshape(len(rows), -1) for a, b in pairs]
        columns = np.column_stack([measured[1][rows], speed[rows], direction[rows, axis], np.ones(len(rows))])
        weights = solve(np.column_stack([columns, *coupling]), held[rows, axis])
        own = held[:, axis].copy()
        for (a, b), gains in zip(pairs, weights[axes + 3 :].reshape(-1, axes, axes), strict=True):
            own -= np.einsum("ti,ij,tj->t", a, gains, b)
        changes, instruments = (
            np.column_stack(
                [s[rows] - s[rows - 1] for s in (j[:, axis], a, v[:, axis], d[:, axis], direction[:, axis])]
            )
            for v, a, j, d in (measured, planned)
        )
        jerk_gain = solve(instruments @ solve(instruments, changes).T, own[rows] - own[rows - 1])[0]
        target, (inertia, damping) = own[rows], weights[[axis, axes]]
        root = np.sqrt(max(inertia**2 - 2 * damping * jerk_gain, 0))
        lag = np.clip(2 * jerk_gain / (abs(inertia) + root + 1e-300) / step, -LONGEST_SKEW, 2 * LONGEST_SKEW)
        weights = solve(columns, target - inertia * lag * step * jerk[rows])
        explained = 1 - (target - columns @ weights).var() / (target.var() + 1e-300)
        friction = columns[:, axes:-1] @ weights[axes:-1]
        by_mass = abs(weights[axis]) * columns[:, axis].std() > friction.std()
        drawn = weights[axis] if by_mass else np.cov(friction, speed[rows])[0, 1]
        weights[axis] -= min(max(damping * lag * step, 0), abs(weights[axis]) / 2)
        found.append((weights[:axes], weights[axes], lag, explained, drawn))
    return Rigid(*map(np.array, zip(*found, strict=True)))


def _reach(acceleration: Array, step: float) -> int:
    """The shortest window, from 15 ms to each side, that leaves little of the position's noise."""
    noise = np.diff(acceleration, 2).std() / np.sqrt(70)
    reach = min(max(6, round(0.015 / step)), len(acceleration) // 20)
    while reach < len(acceleration) / 30:
        kernel = np.blackman(2 * reach + 1)
        left = noise * np.linalg.norm(np.diff(kernel / kernel.sum(), 2))
        if left <= _NOISE_SHARE * rms(smooth(acceleration, reach)[reach:-reach]):
            break
        reach = round(1.4 * reach)
    return reach
