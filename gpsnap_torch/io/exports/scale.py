"""The units that a drive counts in."""

import math
from collections.abc import Sequence
from dataclasses import dataclass
from decimal import Decimal
from typing import Any, NamedTuple

from gpsnap_torch.axes import per_axis, positive_numbers
from gpsnap_torch.errors import InputError, suggest
from gpsnap_torch.io.labels import drive_of
from gpsnap_torch.logs.channels.units import COUNTS, MOTION, ORDERS, parse_unit
from gpsnap_torch.motion.basis import Column
from gpsnap_torch.schedule.forecast import Forecast
from gpsnap_torch.schedule.schedule import Schedule


class Measure(NamedTuple):
    """A unit: its name, and its `size` in the schedule's own units, and whether it is `counted` in whole numbers."""

    name: str
    size: float = 1.0
    counted: bool = False


@dataclass(frozen=True)
class Scale:
    """The unit of each axis's `motion` and `force`, of each scheduling variable, and of time.

    An axis is `rotary` if it is known to be, or if its unit is an angle. The `custom` terms have no unit.
    """

    motion: list[Measure]
    force: list[Measure]
    variables: list[Measure]
    time: Measure
    rotary: list[bool]
    warnings: list[str]
    custom: Sequence[str] = ()

    def gain(self, column: Column) -> Measure:
        force, motion = self.force[column.input], self.motion[column.axis]
        if (order := ORDERS.get(column.term)) is None or column.term in self.custom:
            return force
        per = f"({motion.name}/{self.time.name}{f'^{order}' * (order > 1)})" if order else motion.name
        return Measure(f"{force.name}/{per}", force.size / motion.size * self.time.size**order)


def scale_of(
    schedule: Schedule,
    forecast: Forecast,
    unit: Any = None,
    count_size: Any = None,
    force_gain: Any = None,
    time_unit: str = "s",
    counts_per_turn: Any = None,
) -> Scale:
    """The arguments are those of `export`. A variable follows the axis that travels along it, or else one like it."""
    known, drive = forecast.units, drive_of(schedule)
    axes, count = list(known.axes), len(known.axes)
    if drive is None and any(given is not None for given in (unit, count_size, force_gain, counts_per_turn)):
        raise InputError("this schedule has no basis, so its parameters have no units to convert.")
    units = per_axis(unit.split(",") if isinstance(unit, str) else unit, count, "--unit")
    sizes = positive_numbers(per_axis(count_size, count, "--count-size"), "--count-size")
    turns = positive_numbers(per_axis(counts_per_turn, count, "--counts-per-turn"), "--counts-per-turn")
    motion, rotary, warnings = [], [], []
    for axis, name, size, turn in zip(axes, units, sizes, turns, strict=True):
        if turn and size and count == 1:
            raise InputError("--counts-per-turn and --count-size say the same; leave one out.")
        if turn and known.axes[axis] != "rad" and (count == 1 or not (name or size)):
            warnings.append(
                f"Axis {axis!r} is labelled {known.axes[axis]}; --counts-per-turn holds only if it is in rad."
            )
        turn = turn if known.axes[axis] == "rad" or not size else None
        if size and not turn and known.axes[axis] == "rad":
            turn = _whole_turn(size, warnings)
        size = math.tau / turn if turn else size
        name = str(name or ("counts" if size else known.axes[axis])).strip()
        if (parsed := parse_unit(name, MOTION)) is None:
            raise InputError(f"--unit: unknown unit {name!r}; use m, mm, um, nm, in, rad, deg, rev or counts.")
        if parsed == COUNTS and size is None:
            raise InputError("--unit counts needs --count-size, the metres or radians per count.")
        if parsed != COUNTS and size is not None and "counts" not in units:
            raise InputError(f"--count-size is for an axis in counts, but --unit says {name!r}; leave one out.")
        if parsed.kind == ("length" if known.axes[axis] == "rad" else "angle"):
            taken = "m" if parsed.kind == "length" else "rad"
            warnings.append(
                f"Axis {axis!r} is labelled {known.axes[axis]}; --unit {name} holds only if it is in {taken}."
            )
        rotary.append(bool(turn) or known.axes[axis] == "rad" if parsed == COUNTS else parsed.kind == "angle")
        motion.append(Measure(name, size if parsed == COUNTS else parsed.size, parsed == COUNTS))
    own = [logged or known.force(a) for a, logged in zip(axes, forecast.force_units or [None] * count, strict=True)]
    gains = positive_numbers(per_axis(force_gain, count, "--force-gain"), "--force-gain", signed=True)
    force = [Measure("units", gain) if gain else Measure(name) for name, gain in zip(own, gains, strict=True)]
    alike = dict(reversed(list(zip(known.axes.values(), motion, strict=True))))
    variables = [alike.get(name, Measure(name)) for name in known.variables.values()]
    for measure, forces in zip(motion, drive.forces if drive else (), strict=False):
        if forces.variable is not None:
            variables[forces.variable] = measure
    times = {"s": 1.0, "ms": 1e-3, "us": 1e-6}
    times |= {"sample": drive.reference.sample_time} if drive and drive.reference else {}
    if time_unit not in times:
        raise InputError(f"--time-unit: unknown unit {time_unit!r}; {suggest(time_unit, list(times))}")
    custom = list(drive.basis.custom) if drive else []
    return Scale(motion, force, variables, Measure(time_unit, times[time_unit]), rotary, warnings, custom)


def _whole_turn(size: float, warnings: list[str]) -> int | None:
    """The counts in a turn, if the digits of `size` leave only one whole number, or a power of two within 0.1%."""
    slack = max(10.0 ** int(Decimal(repr(size)).as_tuple().exponent) / 2, 1e-15 * size)
    least, most = math.ceil(math.tau / (size + slack)), math.floor(math.tau / (size - slack))
    if least <= (binary := 2 ** (most.bit_length() - 1)) and most - least < 1e-3 * most:
        return int(binary)
    if least != most:
        warnings.append(
            f"With --count-size {size!r}, a turn is {math.tau / size:.10g} counts. Unless that is exact, the cogging's "
            "phase drifts further with every turn. Give --counts-per-turn instead."
        )
    return least if least == most else None


def labels(
    variables: Sequence[str], over: Sequence[Measure], names: Sequence[str], units: Sequence[Measure]
) -> dict[str, Any]:
    """Of an export's variables and values, as its `content` has them."""
    named = {"variables": list(variables), "names": list(names)}
    return named | {"variable_units": [unit.name for unit in over], "units": [unit.name for unit in units]}
