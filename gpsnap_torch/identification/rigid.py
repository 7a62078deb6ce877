"""A rough model of the axes, enough to close the loop and to tell whether the channels make sense."""

from collections.abc import Sequence
from dataclasses import astuple, dataclass
from typing import Any

import numpy as np
from scipy.ndimage import minimum_filter1d

from gpsnap_torch.identification.feedback import LONGEST_SKEW
from gpsnap_torch.identification.naming import Keys
from gpsnap_torch.identification.runs import Run
from gpsnap_torch.logs.channels.log import Array
from gpsnap_torch.logs.rigid.fit import TERMS, RigidFit, fit_rigid, own_shares, quiet_reach, samples_of
from gpsnap_torch.logs.signals import derivatives, rms, smooth, solve

CLEAR_FIT = 0.5  # of the force's variance
_RIGID_BEYOND = 0.015  # s, the shortest reach of the smoothing, which keeps modes out
_SLIDING = 0.15  # of the top speed
_CLEAR = 3  # standard errors


@dataclass(frozen=True, eq=False)
class Rigid:
    """force(t − lag) = mass · a + damping · v + stiffness · x + Coulomb friction + gravity + offset.

    Attributes:
        mass: `(axes, axes)`.
        damping: `(axes,)`. For a drive that is commanded a speed it is near 1, and the mass is the drive's lag.
        stiffness: `(axes,)`, 0 unless a spring shows.
        lag: `(axes,)`, in samples beyond the hold.
        explained: `(axes,)`, the share of the force's variance; 0 for an axis that is only held.
        sign: `(axes,)`: 1 if mass or friction is clearly positive, −1 if they are clearly negative, else 0.
        gravity: `(axes,)`, whether a torque goes with the sine of the angle.
    """

    mass: Array
    damping: Array
    stiffness: Array
    lag: Array
    explained: Array
    sign: Array
    gravity: np.ndarray

    @property
    def credible(self) -> np.ndarray:
        """For each axis, whether the model explains most of the force, and with the right sign."""
        return (self.explained > CLEAR_FIT) & (self.sign > 0)

    def of_axis(self, axis: int) -> "Rigid":
        return Rigid(self.mass[[axis]][:, [axis]], *(part[[axis]] for part in astuple(self)[1:]))

    def keys(self, step: float, delay: int) -> Keys:
        """The `[model]` table. A mass or damping that the log did not show is replaced by a small one."""
        damping, stiffness, mass = self.damping.clip(0), self.stiffness.clip(0), (self.mass + self.mass.T) / 2
        np.fill_diagonal(mass, np.maximum(mass.diagonal(), damping * step / 10))
        if np.linalg.eigvalsh(mass).min() <= 0:
            mass = np.diag(mass.diagonal())
        if len(mass) == 1:
            bottom = [mass.item(), damping.item(), stiffness.item()]
            return {"numerator": [1.0], "denominator": bottom, "delay_samples": delay}
        inverse, eye, zero = np.linalg.pinv(mass), np.eye(len(mass)), np.zeros_like(mass)
        A = np.block([[zero, eye], [0.0 - inverse * stiffness, -inverse * damping]])
        matrices = A, np.vstack([zero, inverse]), np.hstack([eye, zero]), zero
        return {name: matrix.tolist() for name, matrix in zip("ABCD", matrices, strict=True)} | {"delay_samples": delay}


def rigid_model(runs: Sequence[Run]) -> Rigid:
    """One model for all `runs`, which are at one rate."""
    step, axes = runs[0].step, range(runs[0].force.shape[1])
    position, setpoint, force = (
        np.concatenate([getattr(run, role) for run in runs]) for role in ("position", "setpoint", "force")
    )
    longest = max(runs, key=lambda run: len(run.known)).position
    least = min(max(6, round(_RIGID_BEYOND / step)), len(longest) // 20)
    found: list[tuple[Any, ...]] = []
    for axis in axes:
        reach = quiet_reach(longest[:, axis], least) or len(longest) // 30
        known = np.concatenate([np.pad(run.known[reach:-reach], reach)[: len(run.known)] for run in runs])
        held = (force[:, axis] + np.roll(force[:, axis], 1)) / 2
        samples = samples_of(position, held, known, step, reach, axis, runs[0].rotary[axis])
        if len(samples.force) < 40:
            found.append((np.zeros(len(axes)), 0.0, 0.0, 0.0, 0.0, 0, False))
            continue
        fit = fit_rigid(samples)
        # (m s² + b s) exp(τ s) has the acceleration gain A = m + b τ and the jerk gain J = A τ − b τ²/2.
        inertia, damping = fit.gains["acceleration"], fit.gains["velocity"]
        jerk = _jerk_gain(fit, [smooth(order, reach) for order in derivatives(setpoint[:, axis], step)[1:]])
        root = np.sqrt(max(inertia**2 - 2 * damping * jerk, 0))
        lag = np.clip(2 * jerk / (abs(inertia) + root + 1e-300), -LONGEST_SKEW * step, 2 * LONGEST_SKEW * step)
        mass = inertia - np.clip(damping * lag, 0, abs(inertia) / 2)
        row = [fit.gains.get(f"acceleration {other}", mass) for other in axes]
        sign = _sign(fit, LONGEST_SKEW / max(1, reach // 8))
        commanded = np.ptp(setpoint[:, axis]) > 0.1 * np.ptp(position[:, axis])  # else it may fit the controller
        explained = 1 - fit.unexplained if commanded else 0.0
        found.append((row, damping, fit.gains.get("position", 0.0), lag / step, explained, sign, "sine" in fit.gains))
    return Rigid(*map(np.array, zip(*found, strict=True)))


def _jerk_gain(fit: RigidFit, planned: list[Array]) -> float:
    """It is small beside cogging, so it comes from the force's curvature, with the `planned` motion as instrument.

    Cogging changes less at low speed, so those rows count more, but for the slowest, where friction still builds up.
    """
    columns, rows = fit.samples.columns, fit.samples.rows
    if "jerk" not in fit.gains:
        return 0.0
    speed, spans = np.abs(columns["velocity"]) / np.abs(columns["velocity"]).max(), rows[2:] - rows[:-2]
    weights = (spans == spans.min()) * (minimum_filter1d(speed, 9)[1:-1] > _SLIDING) / (speed[1:-1] + _SLIDING / 3)
    measured = [columns[term] for term in ("velocity", "acceleration", "jerk", "snap")]
    changes, instruments, residual = (
        np.diff(np.column_stack(signals), 2, axis=0) * weights[:, None]
        for signals in (measured, [order[rows] for order in planned], [fit.residual])
    )
    return float(fit.gains["jerk"] + solve(instruments @ solve(instruments, changes).T, residual[:, 0])[2])


def _sign(fit: RigidFit, skew: float) -> int:
    """A spring can pass for a negative mass, and a force that is `skew` rows late for negative friction."""
    columns, gains = fit.samples.columns, fit.gains
    mass = np.sign(gains["acceleration"]) * (abs(gains["acceleration"]) > _CLEAR * fit.std["acceleration"])
    friction = sum(gains[term] * columns[term] for term in ("velocity", "coulomb"))
    drag = np.cov(friction, columns["velocity"])[0, 1] / (columns["velocity"].std() + 1e-300)
    inertial = abs(gains["acceleration"]) * columns["acceleration"].std()
    if mass > 0 and drag > -inertial:
        return 1
    apart = own_shares(fit.samples, [*TERMS, "position"])[0] > 0.1 or "position" in gains
    if mass < 0 and apart and drag < 0.1 * inertial:
        return -1
    late = skew * np.median(np.abs(np.diff(fit.samples.force)))
    return 1 if drag > rms(fit.residual) else -1 if -drag > max(late, rms(fit.residual)) else 0
