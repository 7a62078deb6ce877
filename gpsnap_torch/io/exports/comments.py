"""The comment that opens exported code, in which users' names stay text."""

import json
import math
import re
import textwrap

import numpy as np

from gpsnap_torch.io.exports.job import Export, Job
from gpsnap_torch.io.exports.lookup import Table
from gpsnap_torch.io.exports.slopes import OTHER_RATES
from gpsnap_torch.motion.reference import DERIVATIVES

_ASCII = str.maketrans({"µ": "u", "·": "", "²": "^2", "°": "deg"})


def about(job: Job, result: Export, table: Table, accuracy: tuple[np.ndarray, np.ndarray] | None) -> list[str]:
    """The lines of the opening comment. No name or sentence in them can end it."""
    schedule, scale, basis = job.schedule, job.scale, job.schedule.drive.basis
    lines = []
    for sentence in [*result.notes, *(f"WARNING: {warning}" for warning in result.warnings)]:
        lines += [*textwrap.wrap(inert(sentence), 114), ""]
    lines.append("Variables, which are clamped to these ranges:")
    for v, (name, levels, unit) in enumerate(zip(schedule.variables, table.grid, scale.variables, strict=True)):
        lines.append(f"  [{v}]  {quoted(name)}, from {levels[0]} to {levels[-1]} {inert(unit.name)}".rstrip())
    lines += ["", "Axes, in the setpoint and the force. Time is in seconds."]
    for k, (name, motion, force) in enumerate(zip(basis.axes, scale.motion, scale.force, strict=True)):
        gain = f" (force gain {force.size:g})" * (force.size != 1)
        lines.append(f"  [{k}]  {quoted(name)}, in {inert(motion.name)}; force in {inert(force.name)}{gain}")
    lines += ["", "Parameters, and the most by which each differs from the Gaussian process:"]
    for p, (name, error) in enumerate(zip(schedule.names, table.max_error, strict=True)):
        lines.append(f"  theta[{p}]  {quoted(name)}, within {error:.3g}")
    if job.own_terms:
        lines += ["", f"Your own terms: {', '.join(dict.fromkeys(quoted(term.label) for term in job.own_terms))}"]
    if accuracy is not None:
        lines += [
            "",
            "The most by which the force differs from Schedule.feedforward_along, for a typical move's limits:",
        ]
        for k, (limits, error) in enumerate(zip(accuracy[0].T, accuracy[1], strict=True)):
            pairs = zip(DERIVATIVES[1:], limits / scale.motion[k].size, strict=True)
            most = rounded_up(error / abs(scale.force[k].size))
            lines.append(f"  [{k}]  {most:.2g}, up to {', '.join(f'{name} {limit:.3g}' for name, limit in pairs)}")
        if len(schedule.drive.travelled) < len(table.grid):
            rates = "{:g} ranges a second, and {:g} a second squared".format(*OTHER_RATES)
            lines.append(f"  Variables that no axis travels along stay in range, and change by at most {rates}.")
    return lines


def rounded_up(value: float) -> float:
    """To two digits."""
    digit = 10.0 ** (math.floor(math.log10(value)) - 1) if value > 0 else 1.0
    return float(f"{math.ceil(value / digit) * digit:.2g}")


def inert(text: str) -> str:
    """ASCII that can open or close no comment and no pragma, and holds no trigraph."""
    return re.sub(r"[^ -~]|[*?{}]|\\$", lambda mark: f"\\u{ord(mark[0]):04x}", text.translate(_ASCII))


def quoted(name: str) -> str:
    """The same for a name, as a JSON string."""
    return inert(json.dumps(name))
