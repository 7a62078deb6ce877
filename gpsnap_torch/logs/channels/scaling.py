"""Channels in SI, from the unit that the file states and the one that the user gives."""

import math
from collections.abc import Collection
from typing import NamedTuple

import numpy as np

from gpsnap_torch.errors import InputError
from gpsnap_torch.logs.channels.log import Array, Channel, describe
from gpsnap_torch.logs.channels.timing import spacing
from gpsnap_torch.logs.channels.units import COUNTS, EFFORT, MOTION, TIME, Unit, is_unit, parse_unit

_FRACTIONS = {"ms": 1e-3, "us": 1e-6, "ns": 1e-9}


def to_seconds(channel: Channel, given: str | None) -> Array:
    """A time channel in s. Without a unit, a stated sample time or the size of Unix time stamps may show it."""
    unit = _resolve(channel, given, TIME, "time_unit", "s, ms, us, ns or day")
    unit = unit or parse_unit(epoch_unit(channel.values) or _unit_of_steps(channel) or "", TIME)
    if unit is None and _is_serial_date(channel.values):
        raise InputError(
            f"{describe(channel)} is ambiguous, as {channel.values[0]:.12g} may be seconds or a spreadsheet's date; "
            "set time_unit to 's' or 'day' (--time-unit)."
        )
    return channel.values * (unit.size if unit else 1.0)


def epoch_unit(values: Array) -> str | None:
    """The unit in which `values` count from 1970 to a date in this century, in steps of 1 µs to 1 s."""
    known = values[np.isfinite(values)]
    step = np.ptp(known) / (len(known) - 1) if len(known) > 1 else 0
    fitting = (unit for unit, size in _FRACTIONS.items() if 9.5e8 < known[0] * size < 4.1e9 and 1e-6 <= step * size < 1)
    return next(fitting, None) if step else None


def _unit_of_steps(channel: Channel) -> str | None:
    """The unit in which `channel` advances by the sample time that its file states."""
    step = spacing(channel.values) if channel.sample_time else None
    if not step or not channel.sample_time:
        return None
    return next((unit for unit, size in _FRACTIONS.items() if abs(step * size / channel.sample_time - 1) < 0.1), None)


def _is_serial_date(values: Array) -> bool:
    """Whether `values` could count days since 1900, as spreadsheets do: within this century, at most 1 s apart."""
    return len(values) > 1 and 36_526 < values[0] < values[-1] < min(73_051, values[0] + len(values) / 86_400)


def to_motion(channel: Channel, given: str | None, count_size: float | None) -> Array:
    """A position, reference or error in m or rad. A `count_size` alone means that the unit is counts."""
    if given is None and count_size is not None:
        given = "counts"
    unit = _resolve(channel, given, MOTION, "unit", "m, mm, um, nm, rad, deg or counts")
    if unit != COUNTS:
        return channel.values * (unit.size if unit else 1.0)
    if count_size is None:
        raise InputError(f"{describe(channel)} is in counts; set count_size to the metres or radians per count.")
    return channel.values * count_size


class Encoder(NamedTuple):
    """The `unit` and `count_size` that `to_motion` takes, and whether they make the axis `rotary`."""

    unit: str | None
    count_size: float | None
    rotary: bool


def encoder_of(channel: Channel, unit: str | None, count_size: float | None, counts_per_turn: float | None) -> Encoder:
    """What the options of a command say about a position. Beside a count size, `unit` is that of the size."""
    if counts_per_turn is not None and count_size is not None:
        raise InputError("--counts-per-turn and --count-size both give the size of a count; leave one out.")
    given = parse_unit(unit or "", MOTION)
    size = count_size if counts_per_turn is None else math.tau / counts_per_turn
    if size is None:
        stated = given or parse_unit(channel.unit or "", MOTION)
        return Encoder(unit, None, bool(stated and stated.kind == "angle"))
    if unit is not None and (not given or given.size != 1 or (counts_per_turn and given.kind == "length")):
        option, allowed = ("--counts-per-turn", "rad") if counts_per_turn else ("--count-size", "m or rad")
        raise InputError(
            f"{option} applies only to a position in counts, which it turns into {allowed}, but --unit says {unit!r}; "
            "leave one out."
        )
    return Encoder(
        "counts",
        size,
        given.kind == "angle" if given and given != COUNTS else bool(counts_per_turn or _fills_a_turn(size)),
    )


def _fills_a_turn(size: float) -> bool:
    """Whether 2π holds a round number of such counts, such as 8,192 or 10,000, as it does for no size in metres."""
    counts = math.tau / abs(size)
    usual = 2.0 ** round(math.log2(counts)), float(f"{counts:.2g}")
    return any(math.isclose(counts, whole, rel_tol=2e-5) for whole in usual)


def force_scale(channel: Channel, gain: float | None) -> tuple[float, str | None]:
    """N or N·m per logged unit, and None. Failing both a `gain` and such a unit: 1, and the unit that the force keeps.

    A current, a voltage or a speed command serves as it is, since what is learned from it is in the same unit.
    """
    if gain is not None:
        return gain, None
    if channel.doubt:
        raise InputError(f"{describe(channel)} {channel.doubt}; set force_gain to the N or N·m per logged unit.")
    unit = parse_unit(channel.unit or "", EFFORT)
    return (unit.size, None) if unit else (1.0, channel.unit or "units")


def to_force(channel: Channel, gain: float | None) -> Array:
    """A force in N or N·m. A `gain` multiplies the values as logged, whatever their unit."""
    scale, kept = force_scale(channel, gain)
    if kept and channel.unit:
        raise InputError(
            f"{describe(channel)} is in {kept!r}, not a force or torque; set force_gain to the N or N·m per {kept}."
        )
    return channel.values * scale


def _resolve(channel: Channel, given: str | None, kinds: Collection[str], key: str, choices: str) -> Unit | None:
    """The channel's unit. `given` stands in for one that is absent, unknown or in doubt, and must agree otherwise."""
    wanted = None if given is None else parse_unit(given, kinds)
    if given is not None and wanted is None:
        raise InputError(f"{describe(channel)}: unknown {key} {given!r}; use {choices}.")
    if channel.doubt and wanted is None:
        raise InputError(f"{describe(channel)} {channel.doubt}; set {key} to that of the numbers in the file.")
    if channel.unit is None or channel.doubt:
        return wanted
    stated = parse_unit(channel.unit, kinds)
    if stated is None and is_unit(channel.unit):
        raise InputError(f"{describe(channel)} is in {channel.unit!r}; expected {choices}, so choose another channel.")
    if stated is None and wanted is None:
        raise InputError(f"{describe(channel)} is in the unknown unit {channel.unit!r}; set {key} to {choices}.")
    if stated is not None and wanted is not None and stated != wanted:
        raise InputError(
            f"{describe(channel)} is in {channel.unit!r} according to the file, which conflicts with "
            f"the {key} {given!r}; remove that setting or correct the file."
        )
    return stated or wanted
