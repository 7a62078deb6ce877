"""`identify`: rigid-body parameters from one closed-loop log, or the reason why it does not show them."""

import math
from collections.abc import Callable
from dataclasses import dataclass
from functools import partial

import numpy as np
from numpy.typing import ArrayLike

from gpsnap_torch.errors import InputError
from gpsnap_torch.limits import MAX_SAMPLE_VALUE
from gpsnap_torch.logs.channels.log import Array
from gpsnap_torch.logs.channels.timing import check_continuous, spacing
from gpsnap_torch.logs.rigid.fit import INSEPARABLE, TERMS, RigidFit, fit_rigid, own_shares, quiet_reach, samples_of
from gpsnap_torch.logs.signals import HALF_POWER, rms

_WORDS = ("mass", "viscous friction", "Coulomb friction", "offset")
_MIN_SAMPLES = 100
_GOOD, _POOR = 0.05, 0.5  # unexplained shares of the force's variance


@dataclass(frozen=True)
class Identification:
    """force = acceleration · a + velocity · v + coulomb · sign(v) + offset, and a spring or gravity.

    Attributes:
        acceleration: the mass, kg (kg·m² on a rotary axis).
        velocity: viscous friction, N·s/m.
        coulomb: Coulomb friction, N.
        offset: constant force, N.
        acceleration_std, velocity_std, coulomb_std, offset_std: their standard errors.
        relative_residual: the norm of the unexplained force over that of the force, both filtered.
        cutoff: of the filter, Hz.
        position: the stiffness of a spring, N/m, whose force at position 0 is in `offset`; 0 unless the log shows one.
        gravity: the largest torque of gravity on a rotary axis, N·m; likewise.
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
    position: float = 0.0
    gravity: float = 0.0


def identify(time: ArrayLike, position: ArrayLike, force: ArrayLike, *, rotary: bool = False) -> Identification:
    """Fit force = m a + b v + c sign(v) + offset to a log with moves in both directions.

    One zero-phase filter acts on both sides of the equation, so it removes noise without bias. Samples near
    standstill, where friction is anything within ±c, are left out. Residuals are correlated, so the standard
    errors come from a jackknife over blocks of time. A fit that explains under half of the force's variance is refused,
    and so is one that a resonance has biased.

    Args:
        time: `(N,)`, s, evenly spaced.
        position: `(N,)`, m or rad, as measured. The reference is no substitute.
        force: `(N,)`, N or N·m, feedback and feedforward together.
        rotary: whether the position is an angle, so that gravity may act as its sine.
    """
    time, position, force = _checked(time=time, position=position, force=force)
    step = spacing(time)
    if step is None:
        raise InputError("time does not advance; check the time channel.")
    check_continuous(time, step)
    for name, signal in (("position", position), ("force", force)):
        if np.ptp(signal) == 0:
            raise InputError(f"the {name} never changes; check the channel, and log a move in both directions.")

    if (reach := quiet_reach(position)) is None:
        raise InputError("the acceleration is lost in the noise of the position; log faster, larger or more moves.")
    at_reach = partial(_fit, position, force, step, rotary)
    fit = at_reach(reach)
    if fit.unexplained > _GOOD:
        _check_rigid(fit, at_reach, reach, len(position), step)
    result = Identification(
        **{term: fit.gains[term] for term in TERMS},
        **{f"{term}_std": fit.std[term] for term in TERMS},
        relative_residual=rms(fit.residual) / rms(fit.samples.force),
        cutoff=HALF_POWER / reach / step,
        position=fit.gains.get("position", 0.0),
        gravity=math.hypot(fit.gains.get("sine", 0.0), fit.gains.get("cosine", 0.0)),
    )
    poor = f"{_share(fit)}: {_other_force(fit)}" if fit.unexplained > _POOR else ""
    if abs(result.acceleration) <= 2 * result.acceleration_std:
        raise InputError(f"the force shows no clear mass; {poor or 'log moves with more acceleration.'}")
    if poor:
        raise InputError(poor)
    if result.acceleration < 0:
        raise InputError(
            "the mass comes out negative; reverse the sign of the force gain, "
            "or log other moves if a spring or a resonance rules these."
        )
    return result


def _fit(position: Array, force: Array, step: float, rotary: bool, reach: int) -> RigidFit:
    """Refuses moves that cannot tell the terms apart."""
    samples = samples_of(position[:, None], force, np.ones(len(force), bool), step, reach, rotary=rotary)
    speed, acceleration = samples.columns["velocity"], samples.columns["acceleration"]
    if min(np.sum(speed > 0), np.sum(speed < 0)) < max(10, 0.01 * len(speed)):
        if np.abs(np.diff(position[::reach])).sum() > 1.4 * abs(position[-1] - position[0]):
            raise InputError("the moves are too brief for the noise on the position; log longer or larger moves.")
        raise InputError(
            "the axis moves in one direction only, so Coulomb friction cannot be told from the offset; "
            "log moves in both directions."
        )
    tangled = [term for term, share in zip(_WORDS, own_shares(samples, TERMS), strict=True) if share < INSEPARABLE]
    if tangled or rms(acceleration) * len(force) * step < 0.1 * rms(speed):
        raise InputError(
            f"the log cannot separate {' and '.join(tangled) or 'the mass'} from the other terms; "
            "log moves in both directions, at several speeds and with smooth acceleration."
        )
    return fit_rigid(samples)


def _share(fit: RigidFit) -> str:
    return f"mass and friction explain {'only ' * (fit.unexplained > _POOR)}{1 - fit.unexplained:.0%} of the force"


def _check_rigid(fit: RigidFit, at_reach: Callable[[int], RigidFit], reach: int, samples: int, step: float) -> None:
    """Refuse a fit whose mass is not the one that slower motion shows clearly, as happens around a resonance."""
    while (reach := round(1.5 * reach)) < samples / 10:
        try:
            slow = at_reach(reach)
        except InputError:
            return
        mass, std = slow.gains["acceleration"], slow.std["acceleration"]
        clear = slow.unexplained < min(_GOOD, fit.unexplained / 2) and std < 0.1 * mass
        if clear and abs(fit.gains["acceleration"] - mass) > 0.2 * mass + 2 * std:
            raise InputError(
                f"{_share(fit)}, and the motion excites a resonance: the axis moves as one rigid mass only "
                f"below {HALF_POWER / reach / step:.0f} Hz; log slower, smoother moves."
            )


def _other_force(fit: RigidFit) -> str:
    """The likely source of the residual, and the remedy."""
    order = np.argsort(fit.samples.columns["position"], kind="stable")
    by_position = np.mean(np.diff(fit.residual[order]) ** 2) / 2 / fit.residual.var()
    if by_position < 0.5:  # different passes agree wherever they meet
        return "the rest follows the position, as cogging does; log faster moves, or use `gpsnap learn`."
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
