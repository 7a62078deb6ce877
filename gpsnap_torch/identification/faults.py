"""Logs that nothing can be learned from, each refused with its cause."""

from dataclasses import replace
from typing import NoReturn

import numpy as np
from scipy.ndimage import label, maximum_filter1d, minimum_filter1d

from gpsnap_torch.errors import InputError
from gpsnap_torch.identification.rigid import CLEAR_FIT, Rigid, rigid_model
from gpsnap_torch.identification.runs import Run
from gpsnap_torch.logs.channels.log import Array
from gpsnap_torch.logs.signals import noise_of, rms, smooth
from gpsnap_torch.merit.wording import number

_MOST_SATURATED = 0.005  # of the samples; fewer are left out


def moves(run: Run, axis: int) -> bool:
    """Whether the axis goes anywhere: its setpoint changes, and it travels well beyond its own jitter."""
    position = run.position[:, axis]
    if run.reference is not None:
        return bool(np.ptp(run.reference[:, axis]) > 0.1 * np.ptp(position) > 0)
    steps = np.abs(np.diff(position))
    if not steps.any():
        return False
    jitter = max(noise_of(position), steps[steps > 0].min() / 3)
    back_and_forth = steps.sum() / np.ptp(position) > len(position) / 50
    return bool(np.ptp(position) > 100 * jitter or (np.ptp(position) > 30 * jitter and not back_and_forth))


def check_channels(run: Run, axis: int) -> None:
    """Raise if the channels of an axis are swapped, or are not what they are named for."""
    position, force = run.position[:, axis], run.force[:, axis]
    if run.reference is not None and np.ptp(run.reference[:, axis]) and np.ptp(position):
        reference = run.reference[:, axis]
        if abs(_correlation(reference, position)) < 0.9:
            for role, other in (("position", reference), ("reference", position)):
                if abs(_correlation(force, other)) > 0.99:
                    swapped(run, axis, role, "force", "the force follows the motion")
            without_saturation(run, axis, [])  # the likelier cause, if it shows
            refuse(run, axis, "{position} does not follow {reference}; check that both are of the same axis.")
        slope = np.polyfit(reference, position, 1)[0]
        if slope < 0:
            refuse(run, axis, "{position} and {reference} have opposite signs; reverse one of them in the log.")
        if not 0.7 < slope < 1.4:
            without_saturation(run, axis, [])
            refuse(run, axis, f"{{position}} moves {number(slope)} times as far as {{reference}}; check their units.")
        if np.ptp(reference - position) <= 1e-13 * np.ptp(position):
            refuse(run, axis, "{position} is a copy of {reference}; log the position that the encoder measures.")
        if _jitters_at_rest(reference, position):
            swapped(run, axis, "position", "reference", "the setpoint jitters while the position stands still")
    if not np.ptp(force) and np.ptp(position):
        refuse(run, axis, "the force, {force}, never changes; name the channel of the drive's whole output.")
    if "feedforward" in run.channels and _jitters_at_rest(run.feedforward[:, axis], force):
        swapped(run, axis, "force", "feedforward", "the feedforward jitters while the force stands still")
    if run.reference is None and np.ptp(position) and _roughness(position) > _roughness(force):
        exchanged = rigid_model([replace(run, position=force[:, None], force=position[:, None], rotary=[False])])
        if exchanged.explained[0] > CLEAR_FIT or _roughness(position) > 30 * _roughness(force):
            swapped(run, axis, "position", "force", "the force is smoother than the position")


def check_sign(run: Run, axis: int, rigid: Rigid) -> None:
    """Raise if the force works against the motion that was commanded. At a steady speed, feedback always does."""
    reach = len(run.known) // 200 + 1
    speed = smooth(np.diff(run.position[:, axis]), reach)[reach:-reach]
    if rigid.explained[axis] > CLEAR_FIT and rigid.sign[axis] < 0 and speed.std() > 0.5 * rms(speed):
        wrong_sign(run, axis, "the mass or the friction comes out negative")


def without_saturation(run: Run, axis: int, notes: list[str]) -> Run:
    """Leave out a few samples at which the force is held at its limit, and refuse a log with more."""
    force = run.force[:, axis]
    held = np.zeros(len(force), bool)
    changes = np.diff(force) != 0
    for limit in (force.min(), force.max()):
        runs, _ = label(np.abs(force - limit) <= 1e-9 * np.ptp(force))
        at_limit = (runs > 0) & (np.bincount(runs)[runs] >= 4)
        if abs(limit) < 0.3 * np.abs(force).max() or not at_limit.any():
            continue
        if run.reference is None:  # a coarse force also repeats its largest value, but no more than others
            near = (np.abs(force - limit) < 0.1 * np.ptp(force)) & (runs == 0)
            busy = changes[near[1:]].mean() > 0.5 if near[1:].any() else False
        else:  # a controller that is not saturated answers an error that changes
            error = run.reference[:, axis] - run.position[:, axis]
            drift = np.abs(np.bincount(runs[1:], np.diff(error) * at_limit[:-1] * at_limit[1:])).max()
            busy = drift > max(0.1 * error.std(), 10 * np.abs(np.diff(error, 2)).mean())
        held |= at_limit & busy
    if not held.any():
        return run
    where = f"at {np.abs(force[held]).max():.4g} for {held.sum():,} samples, from {held.argmax() * run.step:.4g} s"
    if held.mean() > _MOST_SATURATED:
        cause = f"the force, {{force}}, is saturated {where}; record moves with less acceleration or speed."
        refuse(run, axis, cause)
    notes.append(f"{run.path.name}: the force is saturated {where}; these were left out.")
    return replace(run, known=run.known & ~maximum_filter1d(held, 9))


def no_motion(run: Run) -> NoReturn:
    cause = "the axis does not move in {position}"
    if run.reference is not None and not np.ptp(run.reference[:, 0]) and moves(replace(run, reference=None), 0):
        cause = "the setpoint, {reference}, does not move"
    refuse(run, 0, f"the log shows no motion: {cause}; check the channel, and record moves in both directions.")


def wrong_sign(run: Run, axis: int, evidence: str) -> NoReturn:
    refuse(run, axis, f"the force, {{force}}, has the wrong sign: {evidence}; reverse the sign of --force-gain.")


def swapped(run: Run, axis: int, first: str, second: str, evidence: str) -> NoReturn:
    cause = f"channels {{{first}}} and {{{second}}} seem swapped, as {evidence}; exchange --{first} and --{second}."
    refuse(run, axis, cause)


def refuse(run: Run, axis: int, cause: str) -> NoReturn:
    """`cause` names a channel by its role in braces."""
    names = {role: repr(channels[axis]) for role, channels in run.channels.items()}
    raise InputError(f"{run.path}: {cause.format(**names)}")


def _correlation(first: Array, second: Array) -> float:
    return float(np.cov(first, second, bias=True)[0, 1] / (first.std() * second.std() + 1e-300))


def _roughness(signal: Array) -> float:
    return float(np.diff(signal, 2).std() / signal.std())


def _jitters_at_rest(planned: Array, measured: Array) -> bool:
    """Whether `planned` goes up and down while `measured` stands exactly still, and never the other way round."""

    def share(busy: Array, calm: Array) -> float:
        steps = np.diff(busy)
        both_ways = (maximum_filter1d(steps, 25) > 0) & (minimum_filter1d(steps, 25) < 0)
        return float(np.mean(both_ways & ~maximum_filter1d(np.diff(calm) != 0, 25)))

    return share(planned, measured) > 0.01 + 10 * share(measured, planned)
