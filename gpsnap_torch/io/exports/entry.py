"""The functions that users call."""

from collections.abc import Iterable, Mapping, Sequence
from dataclasses import replace
from numbers import Integral
from os import PathLike
from pathlib import Path
from typing import Any

import numpy as np

from gpsnap_torch.axes import per_axis, positive_numbers
from gpsnap_torch.errors import InputError, suggest
from gpsnap_torch.io.exports import code, tables
from gpsnap_torch.io.exports.cogging import LOOKUPS, Form
from gpsnap_torch.io.exports.follower.design import MOST_DELAY
from gpsnap_torch.io.exports.follower.state import LEAST_DELAY
from gpsnap_torch.io.exports.gains import fit_gains
from gpsnap_torch.io.exports.job import Export, Job
from gpsnap_torch.io.exports.lookup import DEFAULT_TOLERANCE, Table
from gpsnap_torch.io.exports.origin import Source, open_source
from gpsnap_torch.io.exports.scale import scale_of
from gpsnap_torch.io.writers import checked_suffix
from gpsnap_torch.schedule import file
from gpsnap_torch.schedule.schedule import Schedule, content_of
from gpsnap_torch.tensors import Device

_MOST_ENTRIES = 65_536
_UNITS = ("unit", "count_size", "counts_per_turn", "force_gain")
_OF_COGGING = ("cogging_table", "harmonics", "orders")
_OF_GAINS = ("gains", "terms", "diagonal", *_OF_COGGING, "cogging_period", "cogging_lookup", "per_direction")
_OF_CODE = ("tolerance", "force_limit", "follow", "setpoint_step", "delay", "adapt", *_UNITS)
_OPTIONS = {
    "a saved schedule": ("whole",),
    "gains": (*_OF_GAINS, *_UNITS, "time_unit"),
    "a lookup table": ("tolerance", *_UNITS),
    "a header": (*_OF_CODE, "prefix", "single"),
    "Structured Text": (*_OF_CODE, "prefix"),
    "a LinuxCNC component": _OF_CODE,
}
_CODE = dict(zip(code.SUFFIXES, list(_OPTIONS)[3:], strict=True))


def export(
    source: Source,
    path: str | PathLike[str] | None = None,
    *,
    gains: int | Sequence[int] | None = None,
    terms: str | Sequence[str] | None = None,
    diagonal: bool = False,
    cogging_table: int | None = None,
    cogging_period: float | Sequence[float] | None = None,
    cogging_lookup: str | None = None,
    per_direction: bool = False,
    harmonics: int | None = None,
    orders: int | None = None,
    unit: str | Sequence[str] | None = None,
    count_size: float | Sequence[float] | None = None,
    counts_per_turn: float | Sequence[float] | None = None,
    force_gain: float | Sequence[float] | None = None,
    time_unit: str | None = None,
    tolerance: float | None = None,
    prefix: str | None = None,
    single: bool = False,
    force_limit: float | Sequence[float] | None = None,
    follow: bool = False,
    setpoint_step: float | Sequence[float] | None = None,
    delay: int | None = None,
    adapt: bool = False,
    whole: bool = False,
    overwrite: bool = True,
    device: Device = "cpu",
) -> Export:
    """Put a schedule in a drive's terms, and predict the error with it. Units and periods are one, or one per axis.

    Args:
        source: a campaign, the result of `learn`, the folder of either, or a schedule or its file.
        path: .h for C, .st for Structured Text, .comp for LinuxCNC. A .csv, .json or .mat file gets gains if any
            of the next nine arguments is given, and otherwise a lookup table. With None, gains are only returned.
        gains: at how many positions, for all variables or for each; 1, the default, gives constant gains.
        terms: those that the drive has, of position, velocity, acceleration, jerk, snap, coulomb, offset and advance.
        diagonal: leave out the gains from one axis to another.
        cogging_table: the entries of a table of the cogging, over the travel or over one `cogging_period`.
        cogging_period: after which that table, or the `orders`, repeat, in `unit`.
        cogging_lookup: how the drive reads that table: "linear", the default, or the entry "nearest" or "below".
        per_direction: a table for each direction, which holds the friction too.
        harmonics: how many of the cogging's waves to give instead.
        orders: the same, as whole orders of a turn or of the `cogging_period`, with phases in degrees.
        unit: of position, such as "mm", "deg" or "counts". Default: SI.
        count_size: m or rad per count.
        counts_per_turn: of a rotary encoder, in place of `count_size`.
        force_gain: N or N·m per unit of the drive's output.
        time_unit: of the gains: "s", "ms", "us" or "sample".
        tolerance: of a table, on its own or within code, as a fraction of how much each parameter varies.
        prefix: of the names in code.
        single: a header that computes in `float`.
        force_limit: of code, in the export's unit of force. Default: the campaign's, or twice the logs' peak.
        follow: code that takes a bare position, and gives a smooth command with its force.
        setpoint_step: the resolution of that position, in `unit`. Default: one count, or else exact.
        delay: of that command, in samples; more of it smooths more. Default: the least that the machine needs.
        adapt: code that follows changes of friction and drag. It implies `follow`, but for LinuxCNC.
        whole: save the schedule itself, with what later exports need to predict their error.
        overwrite: if False, a file that exists is refused before anything is written.
        device: on which a folder or a file is opened.
    """
    given = {name: value for name, value in locals().items() if value is not None and value is not False}
    target = None if path is None else Path(path)
    form, suffix = _form(target, given)
    _check_free(code.files_of(target, suffix) if target else [], overwrite)
    schedule, forecast = open_source(source, device)
    scale = scale_of(schedule, forecast, unit, count_size, force_gain, time_unit or "s", counts_per_turn)
    job = Job(schedule, forecast, scale)
    fraction = DEFAULT_TOLERANCE if tolerance is None else tolerance
    if target and whole:
        result = job.judge(lambda run: np.zeros_like(run.force))
        file.save(target, content_of(schedule) | {"forecast": forecast.to_json()})
        return replace(result, files=[target])
    if target and suffix in _CODE:
        options = code.Options(fraction, prefix, single, force_limit, follow, setpoint_step, delay, adapt)
        return code.program(job, target, suffix, options)
    if target and form != "gains":
        return tables.lookup_table(job, target, fraction)

    _check_free(tables.cogging_files(job, target, bool(cogging_table or harmonics or orders)).values(), overwrite)
    counts = per_axis(given.get("gains", 1), len(schedule.variables), "--gains", "variables")
    counts = [_count(count, "--gains", 1) for count in counts]
    names = [word.strip() for word in terms.split(",")] if isinstance(terms, str) else terms
    periods = per_axis(cogging_period, len(schedule.drive.basis.axes), "--cogging-period")
    periods = positive_numbers(periods, "--cogging-period")
    if per_direction and names:  # the tables take the place of this gain
        names = [*names, "coulomb"]
    cogging = Form(cogging_table, harmonics or orders, periods, bool(orders), cogging_lookup or "linear", per_direction)
    fitted = fit_gains(schedule, job.rehearsal, forecast.error, counts, names, not diagonal)
    return tables.drive_gains(job, target, fitted, cogging)


def write_table(path: str | PathLike[str], schedule: Schedule, tolerance: float = DEFAULT_TOLERANCE) -> Table:
    """Write a lookup table as .csv, .json or .mat, and return it. Cogging and friction follow θ as further columns.

    Args:
        tolerance: the largest interpolation error, as a fraction of how much each parameter varies over the range.
    """
    checked_suffix(path, tables.SUFFIXES)
    table = tables.lookup_table(_in_si(schedule), Path(path), tolerance).table
    assert table is not None
    return table


def write_header(
    path: str | PathLike[str], schedule: Schedule, tolerance: float = DEFAULT_TOLERANCE, *, prefix: str = "gpsnap"
) -> Table:
    """Write a header that evaluates θ(ρ) and the feedforward force, and return the table within it.

    Args:
        tolerance: as for `write_table`.
        prefix: of every name that the header declares, so that one program can hold several schedules.
    """
    table = code.program(_in_si(schedule), Path(path), ".h", code.Options(tolerance, prefix)).table
    assert table is not None
    return table


def _in_si(source: Source) -> Job:
    schedule, forecast = open_source(source)
    return Job(schedule, forecast, scale_of(schedule, forecast))


def _form(path: Path | None, given: Mapping[str, Any]) -> tuple[str, str]:
    """A key of `_OPTIONS`, and the file's suffix. No option is ignored."""
    suffixes = [".json"] if "whole" in given else [*tables.SUFFIXES, *code.SUFFIXES]
    suffix = checked_suffix(path, suffixes) if path else ""
    if not path or (suffix not in _CODE and any(name in given for name in _OF_GAINS)):
        form = "gains"
    else:
        form = "a saved schedule" if "whole" in given else _CODE.get(suffix, "a lookup table")
    for name in given:
        if name not in _OPTIONS[form] and (forms := [other for other in _OPTIONS if name in _OPTIONS[other]]):
            remedy = "leave it out" if path else "name the file with --out"
            raise InputError(f"{_flag(name)} is for {' or '.join(forms)}, not for {form}; {remedy}.")
    if len(chosen := [_flag(name) for name in _OF_COGGING if name in given]) > 1:
        raise InputError(f"{' and '.join(chosen[:2])} are two forms of the same force; choose one.")
    if "cogging_period" in given and "cogging_table" not in given and "orders" not in given:
        raise InputError("--cogging-period says when a table repeats; add --cogging-table N, or --orders N.")
    for name in {"cogging_lookup", "per_direction"} & given.keys():
        if "cogging_table" not in given:
            raise InputError(f"{_flag(name)} is for a table of the cogging; add --cogging-table N.")
    if (lookup := given.get("cogging_lookup", "linear")) not in LOOKUPS:
        raise InputError(f"--cogging-lookup: unknown way {lookup!r}; {suggest(str(lookup), LOOKUPS)}")
    for name in {"setpoint_step", "delay"} & given.keys():
        if "follow" not in given and ("adapt" not in given or suffix == ".comp"):
            raise InputError(f"{_flag(name)} is for code that smooths its setpoint; add --follow.")
    _count(given.get("delay", LEAST_DELAY), "--delay", LEAST_DELAY, MOST_DELAY)
    for name in given.keys() & _OF_COGGING:
        _count(given[name], _flag(name), 2 if name == "cogging_table" else 1)
    return form, suffix


def _flag(name: str) -> str:
    return "--" + {"single": "float", "whole": "schedule"}.get(name, name).replace("_", "-")


def _count(value: Any, option: str, least: int, most: int = _MOST_ENTRIES) -> int:
    if not isinstance(value, Integral) or not least <= int(value) <= most:
        raise InputError(f"{option}: expected a whole number from {least} to {most:,}, got {value!r}.")
    return int(value)


def _check_free(paths: Iterable[Path], overwrite: bool) -> None:
    for path in paths:
        if path.exists() and not overwrite:
            raise InputError(f"{path} exists already; choose another name, or add --overwrite.")
