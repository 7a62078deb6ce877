"""Picks the channels of a trial from a log, and converts them to SI."""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from gpsnap_torch.axes import as_list, per_axis
from gpsnap_torch.errors import InputError
from gpsnap_torch.logs.channels.layout import LogLayout
from gpsnap_torch.logs.channels.log import Array, Channel, Log, describe, refuse_unreadable
from gpsnap_torch.logs.channels.scaling import to_force, to_motion
from gpsnap_torch.logs.channels.units import COUNTS, MOTION, parse_unit


def select(log: Log, layout: LogLayout, axes: Sequence[str]) -> dict[str, list[Channel]]:
    """By role (error, reference, position, force), one channel per axis. Roles that the log lacks are left out."""
    chosen = {}
    # Once the user has said where the error comes from, a channel that merely has a plain name is not a rival.
    plain = {"error": layout.position is None, "reference": True, "position": layout.error is None, "force": False}
    for role, by_default in plain.items():
        if getattr(layout, role) is not None:
            if len(names := as_list(getattr(layout, role))) != len(axes):
                raise InputError(f"`{role}` in [log] needs one entry for each axis of {list(axes)}, not {len(names)}.")
            chosen[role] = [log[name] for name in names]
        elif by_default and (channels := _plainly_named(log, role, axes)):
            chosen[role] = channels

    if "error" not in chosen and not {"reference", "position"} <= chosen.keys():
        example = "error" if len(axes) == 1 else f"error_{axes[0]}"
        listing = ", ".join(repr(name) for name in list(log)[:24]) + (", ..." if len(log) > 24 else "")
        raise InputError(
            f"there is no channel named {example!r}, nor both a reference and a position; "
            f"set `error`, or `reference` and `position`, in [log]. The file holds {listing}."
        )
    used = [channel.name for channels in chosen.values() for channel in channels]
    if twice := next((name for name in used if used.count(name) > 1), None):
        raise InputError(f"channel {twice!r} is used for two signals; name a channel of its own for each in [log].")
    shared = iter(synchronise([channel for channels in chosen.values() for channel in channels]))
    return {role: [next(shared) for _ in channels] for role, channels in chosen.items()}


def in_si(chosen: dict[str, list[Channel]], layout: LogLayout, axes: Sequence[str]) -> dict[str, Array]:
    """By role, `(samples, axes)` in SI, over the samples that all the channels have."""
    length = common_length([channel for channels in chosen.values() for channel in channels])
    units, sizes, gains = (
        per_axis(getattr(layout, key), len(axes), f"log.{key}") for key in ("unit", "count_size", "force_gain")
    )
    columns: dict[str, list[Array]] = {role: [] for role in chosen}
    for axis, (unit, size, gain) in enumerate(zip(units, sizes, gains, strict=True)):
        if unit is None and size is None:
            _check_units_stated([channels[axis] for role, channels in chosen.items() if role != "force"])
        for role, channels in chosen.items():
            values = to_force(channels[axis], gain) if role == "force" else to_motion(channels[axis], unit, size)
            columns[role].append(values[:length])
    return {role: np.column_stack(values) for role, values in columns.items()}


def _plainly_named(log: Log, role: str, axes: Sequence[str]) -> list[Channel]:
    channels, missing = [], []
    for axis in axes:
        names = [name for mark in "_ ./" for name in (role + mark + axis, axis + mark + role)]
        names += [f"{role}[{axis}]", f"{role}({axis})"] + [role] * (len(axes) == 1)
        found = {log[name].name for name in names if name in log}
        if len(found) > 1:
            raise InputError(f"the {role} is ambiguous, one of {sorted(found)}; choose with `{role}` in [log].")
        if not found:
            refuse_unreadable(log, names)
            missing.append(names[0])
        channels += [log[name] for name in found]
    if channels and missing:
        raise InputError(f"there is a channel {channels[0].name!r} but no {missing[0]!r}; set `{role}` in [log].")
    return channels


def _check_units_stated(channels: list[Channel]) -> None:
    """Beside a channel in mm, one without a unit cannot be taken for metres."""
    bare = [channel for channel in channels if channel.unit is None]
    for channel in channels:
        unit = parse_unit(channel.unit or "m", MOTION)
        if bare and unit and (unit.size != 1 or unit == COUNTS):
            raise InputError(
                f"{describe(bare[0])} has no unit while {channel.name!r} is in {channel.unit}, which is ambiguous; "
                "set `unit` in [log], or state it in the file."
            )


def synchronise(channels: list[Channel]) -> list[Channel]:
    """The channels from the moment at which the last of them begins. Those without time stay as they are."""
    starts = {c.name: c.time[0] for c in channels if c.time is not None and len(c.time) and np.isfinite(c.time[0])}
    latest, shared = max(starts.values(), default=0), []
    for channel in channels:
        if channel.time is not None and starts.get(channel.name, latest) < latest:
            begun = channel.time >= latest - (channel.sample_time or 0) / 2
            if not begun.any():
                raise InputError(
                    f"channel {channel.name!r} ends before {max(starts, key=starts.__getitem__)!r} begins; "
                    "record them together."
                )
            first = int(np.argmax(begun))
            channel = replace(channel, values=channel.values[first:], time=channel.time[first:])
        shared.append(channel)
    return shared


def common_length(channels: list[Channel]) -> int:
    """The number of samples that the channels share. They must be sampled at the same moments."""
    first, length = channels[0], min(len(channel.values) for channel in channels)
    for other in channels[1:]:
        if first.time is None or other.time is None:
            together = len(first.values) == len(other.values)
        else:
            apart = np.abs(first.time[:length] - other.time[:length])
            together = not (apart > (first.sample_time or 0) / 4).any()
        if not together:
            raise InputError(
                f"channels {first.name!r} ({len(first.values)} samples) and {other.name!r} ({len(other.values)}) "
                "are not sampled at the same moments; record them together, at the servo rate."
            )
    return length
