"""The rigid body that explains a logged force, by least squares on the smoothed inverse dynamics."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from gpsnap_torch.logs.channels.log import Array
from gpsnap_torch.logs.signals import clear_of, derivatives, noise_gain, noise_of, rms, smooth, solve, trusted

TERMS = ("acceleration", "velocity", "coulomb", "offset")
INSEPARABLE = 1e-3  # share of a column's power that the others leave unexplained
_NOISE_SHARE = 1e-3  # of the acceleration's power; the mass is biased low by as much
_STANDSTILL = 0.01  # of the top speed
_CLEAR = 5  # standard errors
_BLOCKS = 20  # of time, whose residuals count as independent


class Samples(NamedTuple):
    """The smoothed `columns` by name and the `force`, at the `rows` in which an axis moves."""

    columns: dict[str, Array]
    force: Array
    rows: np.ndarray


@dataclass(frozen=True, eq=False)
class RigidFit:
    """force = Σ gains[name] · samples.columns[name] + residual.

    Attributes:
        gains: those of `TERMS`; "jerk", which takes up a delay that would otherwise pass for viscous friction;
            "position" for a spring, or "sine" and "cosine" for gravity; and "acceleration k" for the axis k.
        std: their standard errors, from leaving out each block of time in turn.
    """

    samples: Samples
    gains: dict[str, float]
    std: dict[str, float]
    residual: Array

    @property
    def unexplained(self) -> float:
        """The residual's share of the force's variance, which a constant load cannot flatter."""
        return float(self.residual.var() / (self.samples.force.var() + 1e-300))


def quiet_reach(position: Array, least: int = 5) -> int | None:
    """The shortest reach of `smooth` that leaves little noise on the acceleration; None if it is lost in noise."""
    reach, acceleration, noise = least, np.diff(position, 2), noise_of(position)
    while reach < len(position) / 10:
        if (noise * noise_gain(reach, 2)) ** 2 <= _NOISE_SHARE * rms(smooth(acceleration, reach)[reach:-reach]) ** 2:
            return reach
        reach = round(1.25 * reach)
    return None


def columns_of(position: Array, step: float, reach: int, axis: int, rotary: bool) -> dict[str, Array]:
    """The smoothed signals `(samples,)` that may explain the force of one `axis` of `position` `(samples, axes)`."""
    _, speeds, accelerations = (smooth(order, reach) for order in derivatives(position, step)[:3])
    x, speed, acceleration = position[:, axis], speeds[:, axis], accelerations[:, axis]
    rough = {"coulomb": np.sign(speed), "position": x} | ({"sine": np.sin(x), "cosine": np.cos(x)} if rotary else {})
    columns = {"acceleration": acceleration, "velocity": speed, "offset": np.ones(len(x))}
    columns |= {name: smooth(signal, reach) for name, signal in rough.items()}
    columns["jerk"] = np.gradient(acceleration, step)
    # Between axes, the inertia changes with position and there are Coriolis forces. Both vanish in mid-range at rest.
    axes, centred = range(position.shape[1]), position - position.mean(0)
    for j in axes if len(axes) > 1 else ():
        columns |= {f"acceleration {j}": accelerations[:, j]} if j != axis else {}
        columns |= {f"coupling {i} {j}": centred[:, i] * accelerations[:, j] for i in axes}
        columns |= {f"coupling {i} {j} Coriolis": speeds[:, i] * speeds[:, j] for i in axes[: j + 1]}
    return columns


def samples_of(
    position: Array, force: Array, known: np.ndarray, step: float, reach: int, axis: int = 0, rotary: bool = False
) -> Samples:
    """One window smooths both sides, so it removes noise without bias. At rest, friction is anything within ±c.

    `force` and `known` are `(samples,)`, and the rest is as for `columns_of`.
    """
    columns, usable = columns_of(position, step, reach, axis, rotary), trusted(known, reach, 2)
    columns["snap"] = np.gradient(columns["jerk"], step)
    speed, acceleration = columns["velocity"], columns["acceleration"]
    still = np.abs(speed) < _STANDSTILL * np.abs(speed[usable]).max(initial=0)
    still &= np.abs(acceleration) < 0.2 * rms(acceleration[usable])  # a reversal is no standstill
    rows = np.flatnonzero(usable & clear_of(still, reach + 1))[:: max(1, reach // 8)]
    return Samples({name: column[rows] for name, column in columns.items()}, smooth(force, reach)[rows], rows)


def fit_rigid(samples: Samples) -> RigidFit:
    """With the spring or the gravity, if any, that the Bayesian information criterion prefers.

    A weak spring hardly lowers a residual that holds cogging, so it is also kept if it stands clear of its own error.
    """
    names = [*TERMS, *(name for name in samples.columns if " " in name)]
    names += ["jerk"] * bool(own_shares(samples, [*TERMS, "jerk"]).min() > 10 * INSEPARABLE)
    loads = [[], ["position"], *[["sine"], ["sine", "cosine"]] * ("sine" in samples.columns)]
    loads = [load for load in loads if not load or own_shares(samples, [*load, *TERMS])[len(load)] > 10 * INSEPARABLE]
    fits = [_fitted(samples, names + load) for load in loads]
    best = min(fits, key=lambda fit: _BLOCKS * np.log(fit.unexplained + 1e-12) + len(fit.gains) * np.log(_BLOCKS))
    clear = (fit for fit in fits if fit.gains.get("position", 0) > _CLEAR * fit.std.get("position", 0))
    # In a sine, any misfit trades the mass for a spring. Then only a mass that is negative without one shows it.
    apart = own_shares(samples, ["position", *TERMS])[1] > 0.2
    if not apart and "position" in best.gains and fits[0].gains["acceleration"] > 0:
        return fits[0]
    return next(clear, best) if best is fits[0] and apart else best


def own_shares(samples: Samples, names: Sequence[str]) -> Array:
    """For each of these columns, the share of its power that no combination of the others has."""
    table = np.column_stack([samples.columns[name] for name in names])
    table = table / np.linalg.norm(table, axis=0).clip(1e-300)
    return 1 / np.diag(np.linalg.inv(table.T @ table + 1e-12 * np.eye(len(names))))


def _fitted(samples: Samples, names: list[str]) -> RigidFit:
    table = np.column_stack([*(samples.columns[name] for name in names), samples.force])
    blocks = [np.asarray(np.linalg.qr(piece, mode="r")) for piece in np.array_split(table, _BLOCKS)]
    parts = [np.vstack(blocks[:k] + blocks[k + 1 :]) for k in range(_BLOCKS + 1)]  # the last leaves none out
    *partial, gains = (solve(rows[:, :-1], rows[:, -1]) for rows in parts)
    std = np.sqrt((_BLOCKS - 1) * np.var(partial, axis=0))
    by_name = (dict(zip(names, values.tolist(), strict=True)) for values in (gains, std))
    return RigidFit(samples, next(by_name), next(by_name), samples.force - table[:, :-1] @ gains)
