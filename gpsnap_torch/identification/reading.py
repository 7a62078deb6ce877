"""Reads the named channels of a log, in SI units and on an even time grid."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field, replace
from os import PathLike
from pathlib import Path
from typing import Any, TypeAlias

import numpy as np
from numpy.typing import ArrayLike

from gpsnap_torch.axes import per_axis
from gpsnap_torch.errors import InputError, about
from gpsnap_torch.identification import leaps
from gpsnap_torch.identification.runs import ROLES, Run
from gpsnap_torch.identification.sampling import FEWEST_SAMPLES, even_stretches
from gpsnap_torch.limits import MAX_AXES, MAX_SAMPLE_VALUE, MAX_VARIABLES
from gpsnap_torch.logs import Channel, Log, read_log
from gpsnap_torch.logs.channels.clocks import stamps_of
from gpsnap_torch.logs.channels.log import Array
from gpsnap_torch.logs.channels.scaling import Encoder, encoder_of, force_scale, to_motion, to_seconds
from gpsnap_torch.logs.channels.timing import spacing
from gpsnap_torch.logs.channels.units import COUNTS, EFFORT, MOTION, SI, parse_unit

Source: TypeAlias = str | PathLike[str] | Mapping[str, ArrayLike]


@dataclass(frozen=True)
class Layout:
    """Where the logs keep each signal. The fields are the arguments of `learn`; `file` has those of `read_log`."""

    position: list[str]
    force: list[str]
    reference: Sequence[str] = ()
    feedforward: Sequence[str] = ()
    motor: Sequence[str] = ()
    variables: Sequence[str] = ()
    unit: Sequence[str] = ()
    force_gain: Sequence[float] = ()
    count_size: Sequence[float] = ()
    counts_per_turn: Sequence[float] = ()
    sample_time: float | None = None
    file: dict[str, str | None] = field(default_factory=dict)


def read_runs(source: Source, layout: Layout, notes: list[str], number: int = 1) -> list[Run]:
    """The stretches of one log. What was assumed or mended is appended to `notes`."""
    path = Path(f"log {number}" if isinstance(source, Mapping) else source)
    log = _from_arrays(path, source, **layout.file) if isinstance(source, Mapping) else read_log(path, **layout.file)
    chosen = {role: [log[name] for name in _split(log, names)] for role in ROLES if (names := getattr(layout, role))}
    further = {name: log[name] for name in _split(log, layout.variables)}
    said = list(log._notes)
    with about(path):
        axes = _count_axes(chosen, list(further.values()))
        signals, rotary, force_units = _in_si(chosen, layout, axes, [] if isinstance(source, Mapping) else said)
        time, table = _on_one_clock([c for channels in chosen.values() for c in channels], signals, layout.sample_time)
        variables = [_variable(channel, time, layout.sample_time) for channel in further.values()]
        table = np.column_stack([table, *(values for values, _ in variables)])
        motion = list(range(axes * (1 + ("reference" in chosen))))
        time, table = leaps.without_glitches(time, table, motion, said)
        for axis in range(axes):
            rotary[axis] |= leaps.unwrap(table, motion[axis::axes], said)
            if "motor" in chosen:
                leaps.unwrap(table, [len(signals) - axes + axis], said)
        names = {role: [channel.name for channel in channels] for role, channels in chosen.items()}
        runs, jumps = [], leaps.jumps(time, table[:, :axes])
        for step, values, known, start in even_stretches(time, table, motion, said, jumps, len(further)):
            parts = dict(zip(chosen, np.split(values[:, : len(signals)], len(chosen), axis=1), strict=True))
            applied = parts.get("feedforward", np.zeros_like(parts["force"]))
            by_role = parts["position"], parts.get("reference"), parts["force"], applied
            scheduled = values[:, len(signals) :], list(further), [unit for _, unit in variables]
            run = Run(path, step, *by_role, known, names, rotary, step, force_units, *scheduled, parts.get("motor"))
            runs.append(replace(run, start=start))
    notes += [f"{path.name}: {note}" for note in dict.fromkeys(said)]
    return runs


def _from_arrays(
    path: Path, arrays: Mapping[str, ArrayLike], time: str | None = None, time_unit: str | None = None, **idle: Any
) -> Log:
    try:
        columns = {name: np.array(np.asarray(values), dtype=np.float64).squeeze() for name, values in arrays.items()}
    except (TypeError, ValueError, RuntimeError):
        raise InputError(f"{path}: expected an array of numbers under each name.") from None
    if len(shapes := {values.shape for values in columns.values()}) != 1 or len(min(shapes)) != 1:
        raise InputError(f"{path}: expected arrays of one shape (samples,), got {sorted(shapes)}.")
    log = Log(path, [Channel(name, values) for name, values in columns.items()])
    if time or time_unit or "time" in log:
        seconds = to_seconds(log[time or "time"], time_unit)
        log = Log(path, [replace(channel, time=seconds) for channel in log.values()])
    log._notes = [f"`{name}` has no effect on arrays." for name, value in idle.items() if value]
    return log


def _split(log: Log, names: Sequence[str]) -> list[str]:
    """A name with commas is a list of names, unless the log has a channel called just that."""
    return [part.strip() for name in names for part in ([name] if name in log else name.split(","))]


def _count_axes(chosen: dict[str, list[Channel]], further: list[Channel]) -> int:
    counts = {role: len(channels) for role, channels in chosen.items()}
    if len(set(counts.values())) > 1 or counts["position"] > MAX_AXES:
        listing = ", ".join(f"{n} for --{role.replace('motor', 'motor-position')}" for role, n in counts.items())
        raise InputError(f"expected a channel of each kind for each axis (at most {MAX_AXES}), got {listing}.")
    if counts["position"] + len(further) > MAX_VARIABLES:
        raise InputError(
            f"a schedule has at most {MAX_VARIABLES} variables, the axes included; leave a --variable out."
        )
    used = [channel.name for channels in (*chosen.values(), further) for channel in channels]
    if twice := next((name for name in used if used.count(name) > 1), None):
        raise InputError(f"channel {twice!r} is named for two signals; each needs a channel of its own.")
    return counts["position"]


def encoders(layout: Layout, positions: list[Channel]) -> list[Encoder]:
    """By axis. Where `--unit` says which axes are in counts, the size of a count is for those alone."""
    units, sizes, turns = (
        per_axis(getattr(layout, name) or None, len(positions), f"--{name.replace('_', '-')}")
        for name in ("unit", "count_size", "counts_per_turn")
    )
    counted = [parse_unit(unit or "", MOTION) == COUNTS for unit in units]
    return [
        encoder_of(channel, unit, *((size, turn) if counts or not any(counted) else (None, None)))
        for channel, unit, size, turn, counts in zip(positions, units, sizes, turns, counted, strict=True)
    ]


def _in_si(
    chosen: dict[str, list[Channel]], layout: Layout, axes: int, notes: list[str]
) -> tuple[list[Array], list[bool], list[str | None]]:
    """The channels' values in the order of `chosen`; and by axis, whether it turns, and its `force_unit`."""
    # A position without a unit is in that of its setpoint, and the other way round.
    pairs = list(zip(chosen["position"], chosen.get("reference", chosen["position"]), strict=True))
    labelled = [position if position.unit else reference for position, reference in pairs]
    scales, gains = encoders(layout, labelled), per_axis(layout.force_gain or None, axes, "--force-gain")
    for (position, reference), scale in zip(pairs, scales, strict=True):
        if not (position.unit or reference.unit or scale.unit):
            notes.append(f"{position.name!r} has no unit, and is taken to be in m; else give --unit.")
    forces, signals = list(map(force_scale, chosen["force"], gains)), []
    for role, channels in chosen.items():
        for axis, channel in enumerate(channels):
            if role in ("position", "reference"):
                unit, size, _ = scales[axis]
                signals.append(to_motion(channel, unit or (None if channel.unit else labelled[axis].unit), size))
            elif role == "motor":
                signals.append(channel.values)
            elif channel.unit is None:  # a feedforward without a unit is in that of the force
                signals.append(channel.values * forces[axis][0])
            else:
                own = channel.unit != chosen["force"][axis].unit and parse_unit(channel.unit, EFFORT)
                signals.append(channel.values * force_scale(channel, None if own else gains[axis])[0])
    return signals, [scale.rotary for scale in scales], [unit for _, unit in forces]


def _variable(channel: Channel, clock: Array, sample_time: float | None) -> tuple[Array, str]:
    """Its values at the stamps of `clock`, and their unit. It may be logged far more slowly, as a temperature is."""
    time = stamps_of(channel, sample_time)
    present = np.isfinite(time) & (np.abs(channel.values) < MAX_SAMPLE_VALUE)
    if not present.any():
        raise InputError(f"the --variable {channel.name!r} is empty; record it together with the motion.")
    time, values = time[present], channel.values[present]
    unit = None if channel.doubt else parse_unit(channel.unit or "", SI)
    if (np.diff(time) >= 0).all() and not np.array_equal(time, clock):
        values = np.interp(clock, time, values)
    elif len(time) != len(clock):
        raise InputError(f"time starts again where the --variable {channel.name!r} has gaps; export one recording.")
    return (values * unit.size, SI[unit.kind]) if unit else (values, channel.unit or "")


def _on_one_clock(channels: list[Channel], signals: list[Array], sample_time: float | None) -> tuple[Array, Array]:
    """The stamps of the slowest channel, and all the signals `(rows, channels)` at those that every channel has."""
    series: list[tuple[Array, Array, float]] = []
    for channel, values in zip(channels, signals, strict=True):
        time = stamps_of(channel, sample_time)
        present = np.isfinite(time) & (np.abs(values) < MAX_SAMPLE_VALUE)
        if present.sum() < FEWEST_SAMPLES:
            raise InputError(
                f"channel {channel.name!r} has {present.sum()} samples, and at least {FEWEST_SAMPLES} are needed; "
                "record several moves."
            )
        series.append((time, np.where(present, values, np.nan), spacing(time[present]) or 0.0))
    slowest = max(step for _, _, step in series)
    clock = next(time for time, _, step in series if step >= 0.9 * slowest)
    columns = []
    for time, values, step in series:
        if not np.array_equal(time, clock, equal_nan=True):
            stamps, values = time[np.isfinite(values)], values[np.isfinite(values)]
            nearest = stamps[np.interp(np.nan_to_num(clock), stamps, np.arange(len(stamps))).round().astype(int)]
            values = np.where(np.abs(nearest - clock) <= 0.75 * step, np.interp(clock, stamps, values), np.nan)
        columns.append(values)
    table = np.column_stack(columns)
    whole = np.isfinite(table).all(1) & np.isfinite(clock)
    if whole.sum() < FEWEST_SAMPLES:
        raise InputError("the channels were not recorded at the same time; record them together.")
    return clock[whole], table[whole]
