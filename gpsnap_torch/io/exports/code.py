"""Exports that are code: a C99 header, a Structured Text function block, and a LinuxCNC component."""

import re
from collections.abc import Sequence
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any

import numpy as np

from gpsnap_torch.axes import per_axis, positive_numbers
from gpsnap_torch.errors import InputError
from gpsnap_torch.files import write_text
from gpsnap_torch.io.exports.comments import about, quoted, rounded_up
from gpsnap_torch.io.exports.follower.design import Design
from gpsnap_torch.io.exports.follower.state import HUGE, LEAST_DELAY, Follower
from gpsnap_torch.io.exports.follower.translation import written
from gpsnap_torch.io.exports.grid import interpolator, mean_at, trained_range
from gpsnap_torch.io.exports.job import Export, Job
from gpsnap_torch.io.exports.languages import STRUCTURED_TEXT, c_language
from gpsnap_torch.io.exports.limit import force_limit
from gpsnap_torch.io.exports.lookup import Table, tabulate
from gpsnap_torch.io.exports.own_code import disagreements
from gpsnap_torch.io.exports.prediction import Rehearsal
from gpsnap_torch.io.exports.scale import Scale, labels
from gpsnap_torch.io.exports.slopes import force_accuracy, slopes_of
from gpsnap_torch.io.exports.statements import Statements
from gpsnap_torch.io.writers import render

SUFFIXES = (".h", ".st", ".comp")
_MOST_STATEMENTS = 20_000  # in the table of a function block


def files_of(path: Path, suffix: str) -> dict[Path, str]:
    """What an export to `path` writes, with each file's template."""
    more = [".h", ".hal"] if suffix == ".comp" else []
    return {path: f"schedule{suffix}.jinja"} | {path.with_suffix(end): f"schedule{end}.jinja" for end in more}


@dataclass(frozen=True)
class Options:
    """Those of `export` for code."""

    tolerance: float
    prefix: str | None = None
    single: bool = False
    force_limit: float | Sequence[float] | None = None
    follow: bool = False
    setpoint_step: float | Sequence[float] | None = None
    delay: int | None = None
    adapt: bool = False


def program(job: Job, path: Path, suffix: str, options: Options) -> Export:
    """Write the whole force in the language that `suffix` stands for."""
    schedule, scale, drive, single = job.schedule, job.scale, job.schedule.drive, options.single
    name, basis = _name(path, suffix, options.prefix), drive.basis
    if suffix == ".comp" and (basis.custom or "preview" in basis.terms):
        raise InputError("a LinuxCNC component has no preview and no terms of your own; export a header or --gains.")
    table, (most, limited) = tabulate(schedule, options.tolerance), force_limit(job, options.force_limit, single)
    reach = np.inf if most is None else np.abs([unit.size for unit in scale.force]) * most
    warnings = list(dict.fromkeys(disagreements(job)))
    result = job.judge(lambda run: _left_out(run, table, reach), warnings, "Lower --tolerance, or raise --force-limit.")
    result = replace(result, notes=[*result.notes, limited], force_limit=most)
    if job.rehearsal and (cost := job.with_more(result.predicted_error, _lateness(job.rehearsal))):
        late = f"If the force comes one sample after its command, that would {cost}; then delay the command too."
        result.notes.append(late)
    if options.follow or options.adapt or suffix == ".comp":
        result = _following(job, result, options, suffix)
    snaps = [p for p, column in enumerate(basis.columns) if column.term == "snap"]
    accuracy = force_accuracy(job, table, snaps, single)
    units = [scale.gain(column) for column in basis.columns]
    table = table.in_units([unit.size for unit in scale.variables], [unit.size for unit in units])
    rows = table.values.reshape(-1, len(units))
    if single:
        table = replace(table, max_error=table.max_error + 16 * np.finfo(np.float32).eps * np.abs(rows).max(0))
    orders, slopes = slopes_of(table, snaps)
    if suffix == ".st" and rows.size + slopes.size > _MOST_STATEMENTS:
        raise InputError(f"the table has {rows.size + slopes.size:,} values, too many for a PLC; raise --tolerance.")

    language = STRUCTURED_TEXT if suffix == ".st" else c_language(name, single)
    statements = Statements(drive, scale, language, options.adapt)
    follower = result.follower
    along = {forces.variable: k for k, forces in enumerate(drive.forces) if forces.variable is not None}
    values: dict[str, Any] = {
        "name": name,
        "NAME": name.upper(),
        "real": "float" if single else "double",
        "number": language.number,
        "quoted": quoted,
        "about": about(job, result, table, accuracy),
        "basis": basis,
        "scale": scale,
        "along": along,
        "spring": "position" in basis.terms and "position" not in basis.custom,
        "others": [v for v in range(len(table.grid)) if v not in along],
        "grid": table.grid,
        "rows": rows,
        "slopes": slopes.reshape(len(rows), -1),
        "errors": None
        if accuracy is None
        else [rounded_up(e / abs(u.size)) for e, u in zip(accuracy[1], scale.force, strict=True)],
        "sample_time": drive.reference and drive.reference.sample_time,
        "frozen": list(statements.frozen()),
        "dynamic": list(statements.dynamic(orders)),
        "forces": list(statements.forces()),
        "rubbing": list(statements.rubbing()),
        "limit": list(statements.limit(most)),
        "most": most,
        "huge": HUGE,
        "too_fast": [HUGE] * len(basis.axes) if job.limits is None else _too_fast(job.limits[0], scale),
        "follow": follower and written(follower, language),
        "jumps": follower and [*follower.jump, *[max(follower.jump)] * 9][:9],
        "say": language,
        "statements": statements,
    }
    texts = {target: render(template, **values) for target, template in files_of(path, suffix).items()}
    for target, text in texts.items():
        write_text(target, text)
    hints = {
        ".h": f"Call {name}_follow every sample, and give its command to the position loop."
        if follower
        else f"Call {name}_step every sample: {name}_feedforward has the gains alone." * bool(drive.forces),
        ".st": f"No PLC has run FB_{name}; try it with a low force limit first.",
        ".comp": f"Install it with `sudo halcompile --install`, and load it with the lines in {name}.hal.",
    }
    content = labels(schedule.variables, scale.variables, schedule.names, units)
    notes = [*result.notes, *filter(None, [hints[suffix]])]
    return replace(result, notes=notes, files=list(texts), content=content, table=table)


def _following(job: Job, result: Export, options: Options, suffix: str) -> Export:
    """`result` with its follower. A LinuxCNC component always has one, since it gets no more than positions."""
    motion, smooths = job.scale.motion, options.follow or suffix != ".comp"
    if job.limits is None and not (smooths or options.adapt):  # the component takes its thread's period
        return replace(result, follower=Follower(LEAST_DELAY, 1e-3, [HUGE] * len(motion), result.force_limit))
    steps = positive_numbers(per_axis(options.setpoint_step, len(motion), "--setpoint-step"), "--setpoint-step")
    design = Design(
        job, np.array([(step or unit.counted) * unit.size for step, unit in zip(steps, motion, strict=True)])
    )
    delay = options.delay or (design.least_delay() if smooths else LEAST_DELAY)
    notes = result.notes + design.notes(delay, options.adapt, result.predicted_error)
    follower = design.follower(delay, result.force_limit, options.adapt)
    return replace(result, notes=notes, warnings=result.warnings + design.warnings(delay), follower=follower)


def _too_fast(speeds: np.ndarray, scale: Scale) -> list[float]:
    """The speed of each axis beyond which its travel in one sample is a jump, unless its velocity says so too."""
    return [4 * speed / unit.size if speed else HUGE for speed, unit in zip(speeds.tolist(), scale.motion, strict=True)]


def _lateness(run: Rehearsal) -> np.ndarray:
    return np.diff(run.force, axis=1, prepend=run.force[:, :1])


def _name(path: Path, suffix: str, prefix: str | None) -> str:
    if suffix == ".comp":
        if path.suffix != suffix or not re.fullmatch(r"(?!hal|rtapi)[a-z][a-z0-9_]{0,23}", path.stem):
            raise InputError(
                f"{path}: a component is named after its file, so expected up to 24 small letters, digits or "
                "underscores that start with a letter, and not with 'hal' or 'rtapi', as in feedforward.comp."
            )
        return path.stem
    name = "gpsnap" if prefix is None else prefix
    if not re.fullmatch(r"[A-Za-z][A-Za-z0-9_]{0,39}", name):
        raise InputError(f"prefix: expected a letter followed by letters, digits or underscores, got {prefix!r}.")
    if suffix == ".st" and re.search(r"__|_$", name):
        raise InputError(f"prefix: Structured Text allows no double or trailing underscore, got {prefix!r}.")
    return name


def _left_out(run: Rehearsal, table: Table, most: np.ndarray | float) -> np.ndarray:
    """By taking θ from `table`, and by a limit of `most`."""
    basis = run.schedule.drive.basis
    rho = run.path.clip(*trained_range(run.schedule).T)
    miss = mean_at(run.schedule, rho) - interpolator(table.grid, table.values)(rho)
    routing = basis.routing(run.move.position).numpy().T
    beyond = run.force - run.force.clip(-most, most)
    return beyond + (miss * np.stack([basis.signals(run.move, m.position).numpy() for m in run.placed])) @ routing
