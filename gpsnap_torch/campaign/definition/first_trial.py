"""The last guard on the force that a model asks of a machine that has not run yet."""

import math

import torch
from torch import Tensor

from gpsnap_torch.errors import InputError
from gpsnap_torch.motion import Reference
from gpsnap_torch.systems import Loop
from gpsnap_torch.systems.rigid_body import dynamic_stiffness, in_words, is_negative, rigid_body

_MOST_FORCE = 10.0  # times that of the rigid body
_MOST_IMITATED = 3.0  # times the force of damping or of the modes, which other terms of the basis may stand in for
_SLIGHT = 0.05  # of the force
_MOST_RINGING = 10.0  # peak of the sensitivity, which is a phase margin under 6°
_CHECK = "Nothing was written; check the model's signs and units, or give just its `mass`."


def check_first_trial(loop: Loop, reference: Reference, feedforward: Tensor, built_in: Tensor | None = None) -> None:
    """Raise unless the force is like M a + D v + K r, for the rigid body that the model resembles during this move.

    Too little force is no danger, and passes.

    Args:
        loop: the nominal loop.
        feedforward: `(samples, axes)`.
        built_in: the force that the drive adds by itself from the setpoint, `(samples, axes)`.
    """
    move, plant = reference.to("cpu"), loop.plant.to("cpu")
    moving = move.acceleration.any(0) & move.velocity.any(0)
    if not moving.any():
        return
    omega = (move.acceleration.norm(dim=0) / move.velocity.norm(dim=0))[moving].min().clamp_max(0.5 / move.sample_time)
    pace = omega.item() / math.tau
    mass, damping, stiffness = rigid_body(plant, pace)
    # The modes add δ · snap. Only those above the move have a δ, and it is at most this large.
    bend = dynamic_stiffness(plant, omega[None] / math.pi)[0].real - stiffness + (2 * omega) ** 2 * mass
    snap = torch.minimum(bend.abs() / (2 * omega) ** 2, mass.abs()) / (2 * omega) ** 2

    force, own = feedforward.cpu(), 0 * move.position if built_in is None else built_in.cpu()
    inertial, viscous = move.acceleration @ mass.T, move.velocity @ damping.T
    spring = (move.position - move.position[0]) @ stiffness.T
    needed = _peak(inertial) + _peak(viscous) + _peak(spring) + _peak(own)
    asked = _inertial_part(move, force + own)
    remedy = _CHECK
    if (_peak(spring) > _peak(inertial)).any():
        remedy += ' If the axis does have a spring, the basis needs a term in position: add "position" to it.'
    elif (_peak(viscous) > _peak(inertial)).any():
        remedy += ' If the axis is so heavily damped, the basis needs "velocity".'

    if is_negative(mass):
        if (_peak(inertial) > _SLIGHT * needed).any():
            raise InputError(f"the model has a negative mass, {in_words(mass)}. {_CHECK}")
        mass = mass.diagonal().abs().diag()
        inertial = move.acceleration @ mass.T
    along = (asked * inertial).sum(0) / inertial.square().sum(0).clamp_min(1e-300)
    if (wrong := moving & (along < 0) & (_peak(asked) > _SLIGHT * _peak(force + own))).any():
        k = int(wrong.int().argmax())
        raise InputError(
            f"the first trial would push against the acceleration{_axis(k, mass)}, as if the inertia were negative, "
            f"{in_words((along[k] * mass[k, k]).view(1, 1))}. {remedy}"
        )

    # An axis that stands still may need force against the others' modes. Energy makes the axes' units comparable.
    size = mass.abs().amax(1).sqrt().clamp_min(1e-150)
    rigid = _MOST_FORCE * size * (_peak(inertial) / size).max()
    allowed = rigid + _MOST_IMITATED * (_peak(viscous) + _peak(own) + _peak(move.snap.abs() @ snap.T))
    if (wrong := ~((_peak(asked) <= allowed) & (_peak(force) <= allowed + _MOST_IMITATED * _peak(spring)))).any():
        k = int(wrong.int().argmax())
        raise InputError(
            f"the first trial would take a force of {_peak(force)[k]:.3g}{_axis(k, mass)}, where the model's mass of "
            f"{in_words(mass)} times the acceleration is {_peak(inertial)[k]:.3g}. {remedy}"
        )
    _check_controller(loop, mass, pace)


def _peak(signal: Tensor) -> Tensor:
    return signal.abs().amax(0)


def _inertial_part(move: Reference, force: Tensor) -> Tensor:
    """The part of `force` that goes with acceleration, once position and its other derivatives have taken theirs."""
    signals = [move.acceleration, move.position, move.velocity, move.jerk, move.snap, move.velocity.sign()]
    columns = torch.cat([*signals, torch.ones_like(force[:, :1])], 1)
    columns = columns / columns.norm(dim=0).clamp_min(1e-150)
    axes = move.acceleration.shape[1]
    return columns[:, :axes] @ torch.linalg.lstsq(columns, force, rcond=1e-8, driver="gelsd").solution[:axes]


def _check_controller(loop: Loop, mass: Tensor, pace: float) -> None:
    """The controller is a second witness: a mass that is far too large for it leaves a slow, barely damped loop."""
    sensitivity = loop.sensitivity.to("cpu")
    hertz = sensitivity.poles().angle() / (math.tau * (sensitivity.sample_time or 1.0))
    if len(slow := hertz[(hertz > 0) & (hertz < pace / 5)]):
        peaks = torch.linalg.eigvals(sensitivity.frequency_response(slow)).abs().amax(-1)
        if peaks.max() > _MOST_RINGING:
            raise InputError(
                f"with the model's mass of {in_words(mass)}, the loop would ring at {slow[peaks.argmax()]:.2g} Hz, far "
                "below the move, so the mass is too large for this controller. Nothing was written; check the units "
                "of both."
            )


def _axis(index: int, mass: Tensor) -> str:
    return f" on axis {index + 1}" if len(mass) > 1 else ""
