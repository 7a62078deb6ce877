"""Exports that are numbers: a lookup table, or a drive's gains with its cogging."""

import math
from collections.abc import Sequence
from dataclasses import replace
from itertools import compress
from pathlib import Path
from typing import Any

import numpy as np

from gpsnap_torch.io.exports.cogging import CoggingTable, Form, Harmonics, fit_harmonics, fit_table, fundamental
from gpsnap_torch.io.exports.gains import Gains
from gpsnap_torch.io.exports.grid import nodes, trained_range
from gpsnap_torch.io.exports.job import Export, Job
from gpsnap_torch.io.exports.lookup import force_columns, tabulate
from gpsnap_torch.io.exports.prediction import Rehearsal
from gpsnap_torch.io.exports.scale import Measure, labels
from gpsnap_torch.io.labels import drive_of
from gpsnap_torch.io.writers import write_csv, write_json, write_mat
from gpsnap_torch.terms.cogging import Gravity

SUFFIXES = (".csv", ".json", ".mat")
_CODE = "The exports as code (.h, .st, .comp) hold all of it."
_ENTRIES_A_WAVE = 4


def lookup_table(job: Job, path: Path, tolerance: float) -> Export:
    """Write θ, with a column for each axis's cogging and friction."""
    schedule, scale, drive = job.schedule, job.scale, drive_of(job.schedule)
    beside = force_columns(schedule)
    names, columns = [*schedule.names, *(c.name for c in beside)], [*drive.basis.columns, *beside] if drive else []
    units = [scale.gain(column) for column in columns] or [Measure("")] * len(names)
    table = tabulate(schedule, tolerance, beside)

    def left_out(run: Rehearsal) -> np.ndarray:
        gains = Gains(schedule.drive.basis, columns, table.grid, table.values)
        return run.memoryless_force - gains.force(run)

    caveat = (
        "Beside the parameters, this table has the cogging at standstill, to be added, and the friction, to be "
        f"multiplied by the velocity's sign. It leaves out how they change with speed and after a reversal. {_CODE}"
    )
    result = job.judge(left_out, [caveat] * bool(beside) + _own_terms(job), "Lower --tolerance.")
    table = table.in_units([unit.size for unit in scale.variables], [unit.size for unit in units])
    content = labels(schedule.variables, scale.variables, names, units) | {"tolerance": tolerance} | vars(table)
    content |= result.verdict()
    _write(path, content, [*schedule.variables, *names], gain_columns(content)[1])
    return replace(result, files=[path], content=content, table=table)


def cogging_files(job: Job, path: Path | None, wanted: bool) -> dict[int, Path]:
    """A CSV file holds one table, so each axis's cogging goes into a file beside it."""
    forces = job.schedule.drive.forces if wanted and path and path.suffix.lower() == ".csv" else ()
    return {
        k: path.with_name(f"{path.stem}_cogging{f'_{k + 1}' * (len(forces) > 1)}{path.suffix}")
        for k, axis in enumerate(forces)
        if path and axis.cogging
    }


def drive_gains(job: Job, path: Path | None, gains: Gains, wanted: Form) -> Export:
    """Add to `gains` each axis's cogging in the form that is `wanted`, and write them."""
    schedule, scale, drive = job.schedule, job.scale, job.schedule.drive
    cogging, warnings = _cogging(job, gains, wanted)
    warnings += _own_terms(job)
    if wanted.per_direction:
        kept = [not (c.term == "coulomb" and c.input == c.axis and c.axis in cogging) for c in gains.columns]
        gains = replace(gains, columns=list(compress(gains.columns, kept)), values=gains.values[:, kept])

    def left_out(run: Rehearsal) -> np.ndarray:
        total = gains.force(run)
        for axis, form in cogging.items():
            x = run.path[..., drive.forces[axis].variable]
            total[..., axis] += form(x, run.move.velocity[:, axis].sign().numpy())
        return run.memoryless_force - total

    result = job.judge(left_out, warnings, f"Allow more terms or positions, if the drive has them. {_CODE}")
    if wanted.waves and any(forces.of_kind(Gravity) for forces in drive.forces):
        result = replace(result, notes=[*result.notes, "The wave of one turn is no cogging, but the axis's weight."])
    names, units, values = [c.name for c in gains.columns], list(map(scale.gain, gains.columns)), gains.values
    if gains.advance is not None:
        axes = drive.basis.axes
        names += [f"advance[{axis}]" if len(axes) > 1 else "advance" for axis in axes]
        units, values = units + [scale.time] * len(axes), np.hstack([values, np.tile(gains.advance, (len(values), 1))])
    varying = [k for k, levels in enumerate(gains.grid) if len(levels) > 1]
    variables, over = [schedule.variables[k] for k in varying], [scale.variables[k] for k in varying]
    grid = [gains.grid[k] / scale.variables[k].size for k in varying]
    values = values.reshape(*map(len, grid), -1) / [unit.size for unit in units]
    content = labels(variables, over, names, units) | result.verdict()
    content.update(grid=grid, values=values, cogging=[])
    files = cogging_files(job, path, bool(cogging))
    for axis, form in cogging.items():
        motion, columns = scale.motion[axis], form.columns(scale.motion[axis], scale.force[axis])
        entry: dict[str, Any] = {"axis": drive.basis.axes[axis]}
        entry["units"] = {name: unit for name, (_, unit) in columns.items()}
        entry |= {name: column for name, (column, _) in columns.items()}
        entry |= {"repeats": form.period / motion.size} if form.period else {}
        content["cogging"].append(entry | ({"lookup": wanted.lookup} if wanted.entries else {}))
        if axis in files:
            write_csv(files[axis], *cogging_columns(entry))
    if path is not None:
        _write(path, content, *gain_columns(content))
    return replace(result, files=[path, *files.values()] if path else [], content=content)


def _own_terms(job: Job) -> list[str]:
    """A warning if the schedule has terms of the user's, which no table holds."""
    names = dict.fromkeys(repr(term.label) for term in job.own_terms)
    return [f"This export leaves out your own term {name}. Export code from Python to keep it." for name in names]


def _cogging(job: Job, gains: Gains, wanted: Form) -> tuple[dict[int, CoggingTable | Harmonics], list[str]]:
    """By axis, with warnings. The table of a rotary axis that has been all the way round covers one turn."""
    schedule, axes = job.schedule, job.forecast.units.axes
    forms: dict[int, CoggingTable | Harmonics] = {}
    entries, waves, warnings = wanted.entries, wanted.waves, []
    for k, (axis, forces) in enumerate(zip(axes, schedule.drive.forces, strict=False)):
        if forces.cogging is None:
            continue
        found, name = forces.cogging.periods, f"axis {axis!r}" if len(axes) > 1 else "the axis"
        period = given * job.scale.motion[k].size if (given := wanted.periods[k]) else None
        if entries:
            turns = job.scale.rotary[k] and np.ptp(trained_range(schedule)[forces.variable]) >= math.tau * (1 - 1e-9)
            table = forms[k] = fit_table(schedule, k, gains, wanted, period or (math.tau if turns else None))
            needed = math.ceil(_ENTRIES_A_WAVE * entries * np.diff(table.positions)[0] / found[0]) if found else 0
            if needed > entries:
                warnings.append(
                    f"{entries:,} entries are too few to follow the cogging of {name}; it takes at least {needed:,}. "
                    "Allow more, or let the table repeat with --cogging-period, or use --harmonics."
                )
        elif waves:
            if wanted.whole and not period:
                period = math.tau if job.scale.rotary[k] else fundamental(found) if found else None
            forms[k] = fit_harmonics(schedule, k, waves, period)
        elif lacking := " and ".join(["cogging"] * bool(found) + ["gravity"] * bool(forces.of_kind(Gravity))):
            warnings.append(f"These gains leave out the {lacking} of {name}; add --cogging-table N or --harmonics N.")
    if (entries or waves) and not forms:
        warnings.append("This schedule holds no cogging, so only the gains are exported.")
    return forms, warnings


def gain_columns(content: dict[str, Any]) -> tuple[list[str], np.ndarray]:
    """The headings, and a row for each node with its position first."""
    names, units = content["variables"] + content["names"], content["variable_units"] + content["units"]
    rows = content["values"].reshape(-1, len(content["names"]))
    return list(map(_heading, names, units)), np.hstack([nodes(content["grid"]), rows]) if content["grid"] else rows


def cogging_columns(entry: dict[str, Any]) -> tuple[list[str], np.ndarray]:
    """The same for one axis's entry in `content["cogging"]`."""
    units = entry["units"]
    return list(map(_heading, units, units.values())), np.column_stack([entry[name] for name in units])


def _heading(name: str, unit: str) -> str:
    return f"{name} [{unit}]" if unit else name


def _write(path: Path, content: dict[str, Any], headings: Sequence[str], rows: np.ndarray) -> None:
    if (suffix := path.suffix.lower()) == ".csv":
        write_csv(path, headings, rows)
    else:
        (write_json if suffix == ".json" else write_mat)(path, content)
