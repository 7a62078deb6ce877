"""The configuration of a campaign that goes on from the logs."""

import hashlib
import json
import math
import re
from collections.abc import Iterable, Mapping
from pathlib import Path
from typing import Any

import numpy as np

from gpsnap_torch.files import write_text
from gpsnap_torch.identification.loops import ClosedRun
from gpsnap_torch.identification.naming import Keys
from gpsnap_torch.identification.reading import Layout, encoders
from gpsnap_torch.identification.runs import Run
from gpsnap_torch.limits import MAX_TOUR_SAMPLES, MAX_UNIT_LENGTH
from gpsnap_torch.logs.channels.log import Array, Channel
from gpsnap_torch.logs.signals import derivatives, smooth
from gpsnap_torch.merit.units import Units
from gpsnap_torch.motion.reference import DERIVATIVES

_RAMP = 0.01  # s; where the drive's planner has no limit on jerk or snap, each ramp takes this long
_GENTLE = 1.0  # s; and this long where the logs have none
_BARE_KEY = "[A-Za-z0-9_-]+"
_HEADING = "# Written by `gpsnap learn`, which replaces it unless it was edited: "
_REMARKS = {
    "positions": "the ranges that the logs covered; no trial leaves them",
    "reference": "limits that the logs reached",
    "controller": "as the logs show it",
    "model": "a mass with viscous damping",
}


def motion_keys(runs: list[Run], setpoints: list[Array], axes: list[str], travels: list[bool]) -> Keys:
    """`[positions]` and `[reference]`: the range, the limits and a typical distance of the logged `setpoints`."""
    step, ramp = runs[-1].step, min(max(_RAMP, 8 * runs[-1].step), _GENTLE)
    low, high = np.min([s.min(0) for s in setpoints], 0), np.max([s.max(0) for s in setpoints], 0)
    seen = []
    for run, setpoint in zip(runs, setpoints, strict=True):
        trusted = smooth(1.0 * ~run.known, 6)[8:-8] < 1e-6
        peaks = [np.abs(smooth(signal, 3))[8:-8][trusted] for signal in derivatives(setpoint, step)[1:]]
        seen.append([np.quantile(signal, 0.999, axis=0) if len(signal) else 0 * low for signal in peaks])
    velocity, acceleration, jerk, snap = np.max(seen, axis=0)
    acceleration = np.maximum(acceleration, velocity / _GENTLE)
    jerk = np.clip(jerk, acceleration / _GENTLE, acceleration / ramp)
    snap = np.clip(snap, jerk / _GENTLE, jerk / ramp)
    moving = np.array(travels)
    distance = np.minimum((high - low) / 8, 2 * velocity**2 / acceleration.clip(1e-300)) * moving
    limits = {"velocity": velocity, "acceleration": acceleration, "jerk": jerk, "snap": snap}
    limits = {name: np.where(moving, values, values[moving].min()) for name, values in limits.items()}
    along = [name * goes for name, goes in zip(axes, travels, strict=True)]
    reference = {
        name: [float(f"{x:.3g}") for x in values] for name, values in ({"distance": distance} | limits).items()
    }
    return {
        "positions": {name: [float(low[k]), float(high[k])] for k, name in enumerate(along) if name},
        "reference": {name: by_axis(values) for name, values in ({"along": along} | reference).items()},
    }


def campaign_tables(
    last: ClosedRun, layout: Layout, units: Units, motion: Keys, periods: list[float] | None, kept: list[list[str]]
) -> Keys:
    """A whole configuration, with the loop of the `last` run. Its tours are long enough for a slow axis.

    Beside the usual terms, which tours excite whether or not the logs did, it has those that were `kept` for any axis.
    """
    run, moves = last.run, motion["reference"]
    lasts = np.max(
        np.divide(moves["distance"], moves["velocity"]) + np.divide(moves["velocity"], moves["acceleration"])
    )
    longest = min(max(10, math.ceil(16 * lasts)), math.floor(MAX_TOUR_SAMPLES * run.step))
    found = {"backlash" if term == "load" else term for own in kept for term in own}
    further = [term for term in ("position", "backlash", "coriolis") if term in found]
    learning: Keys = {"basis": [*DERIVATIVES[1:], "cogging", "friction", *further], "max_trials": 6}
    labels = {axis: unit for axis, unit in units.axes.items() if unit == "rad"}
    labels |= {name: units.variables[name] for name in run.variable_names}
    labels |= {f"force_{axis}" if run.rotary[1:] else "force": unit for axis, unit in units.forces.items()}
    tables = {
        "sample_time": run.step,
        "axes": list(units.axes),
        "positions": {name: list(map(float, ends)) for name, ends in motion["positions"].items()},
        "reference": moves | ({"longest_trial": float(longest)} if longest != 10 else {}),
        "controller": _rounded(by_axis(last.controller())),
        "model": _rounded(last.model),
        "learning": learning | ({} if periods is None else {"periods": periods}),
        "units": {name: unit[:MAX_UNIT_LENGTH] for name, unit in labels.items()},
        "log": _log_keys(run, layout),
    }
    return {name: table for name, table in tables.items() if table}


def _log_keys(run: Run, layout: Layout) -> Keys:
    """`[log]`, for trials that are recorded as these logs were."""
    keys: Keys = layout.file | {role: by_axis(run.channels[role]) for role in ("reference", "position", "force")}
    scales = encoders(layout, [Channel(name, np.empty(0)) for name in run.channels["position"]])
    if any(scale.count_size for scale in scales):
        keys["count_size"] = by_axis([scale.count_size or 1.0 for scale in scales])
    if layout.unit:
        keys["unit"] = by_axis([scale.unit for scale in scales])
    if layout.force_gain or any(run.force_unit):
        keys["force_gain"] = by_axis(layout.force_gain or [1.0])
    return {name: value for name, value in keys.items() if value is not None}


def write_campaign(folder: Path, tables: Mapping[str, Any] | None) -> Path | None:
    """Write campaign.toml, or remove a stale one. One that is in use or was edited stays, and another name is taken."""
    path = folder / "campaign.toml"
    if path.exists():
        first, _, rest = path.read_text(encoding="utf-8", errors="replace").partition("\n")
        if first != _HEADING + _digest(rest) or (folder / "campaign.sqlite").exists():
            path = folder / "campaign.learned.toml"
    if tables is None:
        path.unlink(missing_ok=True)
        return None
    lines = _pairs({key: value for key, value in tables.items() if key in ("sample_time", "axes")})
    for name, content in tables.items():
        parts = content if isinstance(content, list) else [content]
        for table in (part for part in parts if isinstance(part, Mapping)):
            remark = f"  # {_REMARKS[name]}" if name in _REMARKS else ""
            lines += ["", (f"[[{name}]]" if len(parts) > 1 else f"[{name}]") + remark, *_pairs(table)]
    text = "\n".join([*lines, "", "[safety]", "# force_limit = 100.0  # on the feedforward; set it for your drive", ""])
    write_text(path, f"{_HEADING}{_digest(text)}\n{text}")
    return path


def _rounded(value: Any) -> Any:
    """To six digits, but for a system by its roots or matrices, whose integrators need them all."""
    if isinstance(value, dict):
        return value if {"A", "poles"} & value.keys() else {key: _rounded(entry) for key, entry in value.items()}
    if isinstance(value, list):
        return list(map(_rounded, value))
    return float(f"{value:.6g}") if isinstance(value, float) else value


def by_axis(values: Iterable[Any]) -> Any:
    """A list with an entry for each axis, or the entry alone if there is one axis."""
    entries = list(values)
    return entries[0] if len(entries) == 1 else entries


def _pairs(table: Mapping[str, Any]) -> list[str]:
    return [f"{key if re.fullmatch(_BARE_KEY, key) else _toml(key)} = {_toml(value)}" for key, value in table.items()]


def _toml(value: Any) -> str:
    if isinstance(value, Mapping):
        return "{ " + ", ".join(_pairs(value)) + " }"
    if isinstance(value, list):
        return "[" + ", ".join(map(_toml, value)) + "]"
    return json.dumps(value, ensure_ascii=False).replace("\x7f", "\\u007f")


def _digest(text: str) -> str:
    return hashlib.sha256(text.encode()).hexdigest()[:12]
