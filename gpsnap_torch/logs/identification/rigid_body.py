"""Rigid-body parameters from one closed-loop log, by least squares on the inverse dynamics."""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
from numpy.typing import ArrayLike

from gpsnap_torch.errors import InputError
from gpsnap_torch.limits import MAX_SAMPLE_VALUE
from gpsnap_torch.logs.channels.log import Array
from gpsnap_torch.logs.channels.timing import check_continuous, spacing
from gpsnap_torch.logs.identification.smoothing import HALF_POWER, choose_reach, smooth, window

_TERMS = ("mass", "viscous friction", "Coulomb friction", "offset")
_MIN_SAMPLES = 100
_STANDSTILL = 0.01  # of the top speed
_INSEPARABLE = 1e-3  # share of a regressor's power that the others leave unexplained
_BLOCKS = 20
_GOOD, _POOR = 0.05, 0.5  # unexplained shares of the force's variance


@dataclass(frozen=True)
class Identification:
    """force = acceleration · a + velocity · v + coulomb · sign(v) + offset.

    Attributes:
        acceleration: the mass, kg (kg·m² on a rotary axis).
        velocity: viscous friction, N·s/m.
        coulomb: Coulomb friction, N.
        offset: constant force, N.
        acceleration_std, velocity_std, coulomb_std, offset_std: their standard errors.
        relative_residual: the norm of the unexplained force over that of the force, both filtered.
        cutoff: of the filter, Hz.
    """

    acceleration: float
    velocity: float
    coulomb: float
    offset: float
    acceleration_std: float
    velocity_std: float
    coulomb_std: float
    offset_std: float
    relative_residual: float
    cutoff: float


def identify(time: ArrayLike, position: ArrayLike, force: ArrayLike) -> Identification:
    """Fit force = m a + b v + c sign(v) + offset to a log with moves in both directions.

    One zero-phase filter acts on both sides of the equation, so it removes noise without bias. Samples near
    standstill, where friction is anything within ±c, are left out. Residuals are correlated, so the standard
    errors come from a jackknife over blocks of time. A fit that explains under half of the force's variance is refused,
    and so is one that a resonance has biased.

    Args:
        time: `(N,)`, s, evenly spaced.
        position: `(N,)`, m or rad, as measured. The reference is no substitute.
        force: `(N,)`, N or N·m, feedback and feedforward together.
    """
    time, position, force = _checked(time=time, position=position, force=force)
    step = spacing(time)
    if step is None:
        raise InputError("time does not advance; check the time channel.")
    check_continuous(time, step)
    for name, signal in (("position", position), ("force", force)):
        if np.ptp(signal) == 0:
            raise InputError(f"the {name} never changes; check the channel, and log a move in both directions.")

    reach = choose_reach(position)
    fit = _fit(position, force, reach, step)
    if fit.unexplained > _GOOD:
        _check_rigid(fit, position, force, reach, step)
    result = fit.result
    if abs(result.acceleration) <= 2 * result.acceleration_std:
        cause = (
            f"{_share(fit)}: {_other_force(fit)}" if fit.unexplained > _POOR else "log moves with more acceleration."
        )
        raise InputError(f"the force shows no clear mass; {cause}")
    if fit.unexplained > _POOR:
        raise InputError(f"{_share(fit)}: {_other_force(fit)}")
    if result.acceleration < 0:
        raise InputError(
            "the mass comes out negative; reverse the sign of the force gain, "
            "or log other moves if a spring or a resonance rules these."
        )
    return result


class _Fit(NamedTuple):
    """`unexplained` is the residual's share of the force's variance, which a constant load cannot flatter."""

    result: Identification
    unexplained: float
    residual: Array  # at the samples that were used
    position: Array


def _fit(position: Array, force: Array, reach: int, step: float) -> _Fit:
    """Least squares, through a window that reaches so many samples to either side."""
    # Central differences, per sample: the units are restored at the end.
    speed, acceleration, kernel = (position[2:] - position[:-2]) / 2, np.diff(position, 2), window(reach)
    smooth_speed, smooth_acceleration = smooth(speed, kernel), smooth(acceleration, kernel)
    direction = np.sign(smooth_speed)
    keep = _in_motion(smooth_speed, smooth_acceleration, reach)
    if min(np.sum(direction[keep] > 0), np.sum(direction[keep] < 0)) < max(10, 0.01 * keep.sum()):
        if min(smooth_speed.max(), -smooth_speed.min()) > 0.2 * np.abs(smooth_speed).max():
            raise InputError("the moves are too brief for the noise on the position; log longer or larger moves.")
        raise InputError(
            "the axis moves in one direction only, so Coulomb friction cannot be told from the offset; "
            "log moves in both directions."
        )

    jerk = np.gradient(smooth_acceleration)
    columns = [smooth_acceleration, smooth_speed, smooth(direction, kernel), np.ones(len(speed)), jerk]
    regressors, target = np.column_stack(columns)[keep], smooth(force[1:-1], kernel)[keep]
    scale = np.linalg.norm(regressors, axis=0)
    regressors /= np.where(scale > 0, scale, 1)
    _check_separable(regressors[:, :4], scale[0] / scale[1] * len(speed))
    # The jerk takes up a delay between force and position, which would otherwise pass for viscous friction.
    if _unexplained(regressors).min() < 10 * _INSEPARABLE:
        regressors = regressors[:, :4]

    estimate, std = _jackknife(regressors, target)
    units = np.array([step**2, step, 1, 1]) / scale[:4]
    residual = target - regressors @ estimate
    relative, cutoff = np.linalg.norm(residual) / np.linalg.norm(target), HALF_POWER / reach / step
    result = Identification(*map(float, [*estimate[:4] * units, *std[:4] * units, relative, cutoff]))
    return _Fit(result, float(residual.var() / target.var()), residual, position[1:-1][keep])


def _share(fit: _Fit) -> str:
    return f"mass and friction explain {'only ' * (fit.unexplained > _POOR)}{1 - fit.unexplained:.0%} of the force"


def _check_rigid(fit: _Fit, position: Array, force: Array, reach: int, step: float) -> None:
    """Refuse a fit whose mass is not the one that slower motion shows clearly, as happens around a resonance."""
    while (reach := round(1.5 * reach)) < len(position) / 10:
        try:
            slow = _fit(position, force, reach, step)
        except InputError:
            return
        mass, std = slow.result.acceleration, slow.result.acceleration_std
        clear = slow.unexplained < min(_GOOD, fit.unexplained / 2) and std < 0.1 * mass
        if clear and abs(fit.result.acceleration - mass) > 0.2 * mass + 2 * std:
            raise InputError(
                f"{_share(fit)}, and the motion excites a resonance: the axis moves as one rigid mass only "
                f"below {slow.result.cutoff:.0f} Hz; log slower, smoother moves."
            )


def _other_force(fit: _Fit) -> str:
    """The likely source of the residual, and the remedy."""
    order = np.argsort(fit.position, kind="stable")
    by_position = np.mean(np.diff(fit.residual[order]) ** 2) / 2 / fit.residual.var()
    if by_position < 0.5:  # different passes agree wherever they meet
        return "the rest follows the position, as cogging or a spring does; log faster moves, or use `gpsnap learn`."
    return (
        "the rest comes from a resonance, a disturbance or noise, or the channels are not the total force and "
        "the measured position; check them, and log smooth moves with more acceleration."
    )


def _checked(**signals: ArrayLike) -> list[Array]:
    arrays = []
    for name, signal in signals.items():
        try:
            array = np.atleast_1d(np.squeeze(np.asarray(signal, dtype=np.float64)))
        except (TypeError, ValueError):
            raise InputError(f"Expected numbers as the {name}, got {type(signal).__name__}.") from None
        if array.ndim != 1 or len(array) < _MIN_SAMPLES:
            raise InputError(f"Expected one {name} channel of at least {_MIN_SAMPLES} samples, got {array.shape}.")
        if not (valid := np.abs(array) < MAX_SAMPLE_VALUE).all():
            raise InputError(f"the {name} is empty, NaN or infinite at sample {np.argmin(valid)}; use a complete log.")
        arrays.append(array)
    if len(set(lengths := [len(array) for array in arrays])) > 1:
        raise InputError(f"time, position and force have {lengths} samples; record them together, at one rate.")
    return arrays


def _in_motion(speed: Array, acceleration: Array, reach: int) -> np.ndarray:
    """The samples whose filter window holds no standstill or end of the log. A reversal is no standstill."""
    still = np.abs(speed) < _STANDSTILL * np.abs(speed).max()
    still &= np.abs(acceleration) < 0.2 * acceleration[reach:-reach].std()
    still[[0, -1]] = True
    return smooth(still.astype(np.float64), np.ones(2 * reach + 3)) < 0.5


def _unexplained(regressors: Array) -> Array:
    """For each column of unit norm, the share of its power that no combination of the others has."""
    return 1 / np.diag(np.linalg.inv(regressors.T @ regressors + 1e-12 * np.eye(regressors.shape[1])))


def _check_separable(regressors: Array, speed_change: float) -> None:
    """`speed_change` is what the typical acceleration would add over the whole log, relative to the typical speed."""
    tangled = [term for term, share in zip(_TERMS, _unexplained(regressors), strict=True) if share < _INSEPARABLE]
    if tangled or speed_change < 0.1:
        raise InputError(
            f"the log cannot separate {' and '.join(tangled) or 'the mass'} from the other terms; "
            "log moves in both directions, at several speeds and with smooth acceleration."
        )


def _jackknife(regressors: Array, target: Array) -> tuple[Array, Array]:
    """The least-squares estimate, and its standard error from leaving out each block of time in turn."""
    pieces = np.array_split(np.column_stack([regressors, target]), _BLOCKS)
    blocks = [np.asarray(np.linalg.qr(piece, mode="r")) for piece in pieces]

    def solve(parts: list[Array]) -> Array:
        rows = np.vstack(parts)
        return np.linalg.lstsq(rows[:, :-1], rows[:, -1])[0].astype(np.float64)

    partial = np.array([solve(blocks[:index] + blocks[index + 1 :]) for index in range(_BLOCKS)])
    return solve(blocks), np.sqrt((_BLOCKS - 1) * partial.var(axis=0))
