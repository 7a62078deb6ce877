"""A measured frequency response as position per force in SI, from a file or from python-control."""

import math
from collections.abc import Sequence
from typing import Any

import numpy as np

from gpsnap_torch.axes import per_axis
from gpsnap_torch.config.systems import FrequencyResponse
from gpsnap_torch.errors import InputError, about
from gpsnap_torch.logs import Channel, read_table
from gpsnap_torch.logs.channels.log import describe
from gpsnap_torch.logs.channels.units import parse_unit
from gpsnap_torch.plants.configured.response_units import ResponseUnit, hertz_per, response_unit, split_decibels
from gpsnap_torch.systems.measured import Measured, measure
from gpsnap_torch.systems.state_space import require_same_rate


def read_response(table: FrequencyResponse, sample_time: float) -> Measured:
    """A unit in the table overrules the file's, and the file's overrules the name of the key."""
    first, second = table.columns
    axes = math.isqrt(len(first))
    log = read_table(table.file, [table.frequency, *first, *second, *(table.coherence or [])], gaps=True)
    hertz = _hertz(log[table.frequency], table.frequency_unit)
    units = _for_each(table.unit or [None], axes, "unit")
    with np.errstate(all="ignore"):
        entries = [_entry(table, log[a], log[b], unit, hertz) for a, b, unit in zip(first, second, units, strict=True)]
    response = np.stack([values for values, _ in entries], -1).reshape(-1, axes, axes)
    coherence = np.ones(response.shape)
    if table.coherence:
        columns = [_coherence(log[name]) for name in _for_each(table.coherence, axes, "coherence")]
        coherence = np.stack(columns, -1).reshape(response.shape)
    low, high = table.band or (0, math.inf)
    kept = (hertz > 0) & (hertz >= low) & (hertz <= high) & np.isfinite(hertz + (response + coherence).sum((1, 2)))
    response = response[kept]
    with about(table.file):
        if len(inverse := {inverse for _, inverse in entries}) > 1:
            raise InputError("some columns are motion per force and others force per motion; give them one kind.")
        return measure(
            hertz[kept], np.linalg.pinv(response) if inverse.pop() else response, sample_time, coherence[kept]
        )


def from_python_control(data: Any, sample_time: float) -> Measured:
    """Continuous data (`dt = 0`) get the servo's hold. Sampled data, and those that do not say, have it already."""
    if data.dt and data.dt is not True:
        try:
            require_same_rate(sample_time, data.dt)
        except InputError:
            raise InputError(
                f"the frequency response has a sample time of {data.dt:g} s and the campaign one of {sample_time:g} s; "
                "measure it at the campaign's rate."
            ) from None
    hertz = np.asarray(data.omega) / math.tau
    response = np.moveaxis(data.frdata if hasattr(data, "frdata") else data.fresp, -1, 0)
    if data.dt == 0:
        response = response * (np.sinc(hertz * sample_time) * np.exp(-1j * np.pi * hertz * sample_time))[:, None, None]
    return measure(hertz, response, sample_time)


def _for_each(given: Sequence[Any], axes: int, key: str) -> list[Any]:
    """One for each entry of the matrix, from one for all, one for each output, or one for each entry."""
    entries = [value for value in given for _ in range(axes)] if len(given) == axes else given
    return per_axis(entries, axes**2, f"frequency_response.{key}", f"entries or {axes} outputs")


def _hertz(column: Channel, given: str | None) -> np.ndarray:
    unit = given or column.unit
    if unit is None and column.name.lower().rpartition(".")[2] in ("omega", "ω", "w"):
        raise InputError(f'{describe(column)} may be in rad/s or in Hz; say which, as in frequency_unit = "rad/s".')
    if (size := hertz_per(unit or "Hz")) is None:
        raise InputError(
            f'{describe(column)} is in {unit!r}, which is no frequency; set frequency_unit = "Hz" or "rad/s".'
        )
    return column.values * size


def _entry(
    table: FrequencyResponse, first: Channel, second: Channel, given: str | None, hertz: np.ndarray
) -> tuple[np.ndarray, bool]:
    """One entry of the matrix as position per force or, if the flag is set, force per position."""
    decibels, stated = split_decibels(first.unit)
    said, given = split_decibels(given)
    if table.real:
        if decibels or (second.unit and parse_unit(second.unit, ["angle"])):
            raise InputError(
                f"{describe(first)} and {second.name!r} are in {first.unit!r} and {second.unit!r}, as a magnitude and "
                "a phase are; name them as `magnitude` and `phase_deg`."
            )
        unit, other = _unit(first, given or stated or second.unit), _unit(second, given or second.unit or stated)
        if unit[1:] != other[1:]:
            raise InputError(f"{describe(first)} is in {first.unit!r} but {second.name!r} in {second.unit!r}.")
        values = first.values * unit.size + 1j * second.values * other.size
    else:
        unit, size = _unit(first, given or stated), first.values
        negative = (size < 0).any()
        if table.magnitude_db and not (said or first.unit or negative) and np.nanmax(size, initial=0) < 3:
            raise InputError(
                f"{describe(first)} lies between 0 and {np.nanmax(size, initial=0):.3g}, as a linear magnitude does; "
                "name it as `magnitude`, or write [dB] in its header."
            )
        if said or decibels or (table.magnitude_db and (decibels is None or negative)):
            size = 10 ** (size / 20)
        elif negative:
            raise InputError(f"{describe(first)} is negative, so it is no linear magnitude; name it as `magnitude_db`.")
        values = size * unit.size * np.exp(1j * _radians(second, "rad" if table.phase_rad else "deg", unit))
    return values * (2j * np.pi * hertz) ** (unit.derivatives if unit.inverse else -unit.derivatives), unit.inverse


def _unit(column: Channel, text: str | None) -> ResponseUnit:
    if (unit := response_unit(text) if text else ResponseUnit()) is None:
        raise InputError(
            f"{describe(column)} is in {text!r}, which is no position, velocity or acceleration per force; say what "
            'it is in frequency_response, as in unit = "mm/N", "g/N" or, for counts of 0.5 µm, "0.5 um/N".'
        )
    return unit


def _radians(column: Channel, default: str, unit: ResponseUnit) -> np.ndarray:
    if (angle := parse_unit(column.unit or default, ["angle"])) is None:
        raise InputError(f"{describe(column)} is in {column.unit!r}, which is no phase; expected deg or rad.")
    largest = np.nanmax(abs(column.values), initial=0)
    if column.unit is None and default == "deg" and not unit.derivatives and 3 < largest < 4 * math.pi:
        raise InputError(
            f"{describe(column)} stays within ±{largest:.3g}, as a phase in radians does; name it as `phase_rad`, or "
            "write [deg] in its header."
        )
    return column.values * angle.size


def _coherence(column: Channel) -> np.ndarray:
    values = column.values / (100 if column.unit == "%" or np.nanmax(column.values, initial=0) > 2 else 1)
    if ((values < -0.01) | (values > 1.01)).any():
        raise InputError(f"{describe(column)} is no coherence: expected values from 0 to 1, or to 100%.")
    return values.clip(0, 1)
