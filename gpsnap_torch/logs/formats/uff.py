"""Universal files (UFF), through pyuff: the functions of data set 58, as text or binary."""

import math
import re
import tempfile
from pathlib import Path
from typing import Any

import numpy as np

from gpsnap_torch.errors import InputError
from gpsnap_torch.logs.channels.log import Contents
from gpsnap_torch.logs.channels.units import TIME, clean_unit, parse_unit
from gpsnap_torch.logs.formats.limits import Budget, read_bytes
from gpsnap_torch.logs.formats.source import Source

_START = re.compile(rb"(?:\xef\xbb\xbf|\xff\xfe|\xfe\xff)?\s*    -1[ \t]*[\r\n]+ {2,4}\d{2,4}(?:b| *[\r\n])")
_MARK = "    -1"  # opens and closes each data set
_FUNCTION, _UNITS = 58, 164
_TIME_RESPONSE, _COHERENCE = 1, (6, 26)  # kinds of function
_FREQUENCY = 18  # a kind of quantity, like the keys below
_QUANTITIES = {8: "{length}", 9: "{force}", 11: "{length}/s", 12: "{length}/s^2", 13: "{force}", 17: "s", 18: "Hz"}
_TURNING = (4, 5, 6)  # directions
_PER_SI = {
    "length": {"m": 1, "cm": 100, "mm": 1000, "in": 39.37, "ft": 3.281},
    "force": {"N": 1, "mN": 1000, "kN": 1e-3, "lbf": 0.2248, "kgf": 0.10197},
}


def recognises(source: Source) -> bool:
    return _START.match(source.head.replace(b"\0", b"")) is not None


def read(source: Source) -> Contents:
    """Each function under its title. Time goes with the function; any other abscissa is a channel of its own."""
    contents, abscissas = Contents(), list[np.ndarray]()
    system = {"length": "m", "force": "N"}
    for record in _records(source):
        if record["type"] == _UNITS:
            system = {kind: _nearest(record[kind], units) for kind, units in _PER_SI.items()}
            continue
        axis, values = record["x"][: record["num_pts"]], record["data"][: record["num_pts"]]
        if not len(axis) == len(values) == record["num_pts"]:
            raise EOFError(f"a function has {len(values)} of its {record['num_pts']} points")
        over, kind = _unit(record, "abscissa", system), record["abscissa_spec_data_type"]
        second = parse_unit(over or "s", TIME) if over or record["func_type"] == _TIME_RESPONSE else None
        if not second and not any(np.array_equal(axis, other) for other in abscissas):
            abscissas.append(axis)
            spectral = kind == _FREQUENCY or record["func_type"] > _TIME_RESPONSE
            contents.add("frequency" if spectral else "abscissa", axis, unit=over or ("Hz" if spectral else None))
        unit, under = _unit(record, "ordinate", system), _unit(record, "orddenom", system)
        if record["func_type"] in _COHERENCE:
            unit = None
        elif unit and under and not unit.endswith("/" + under):
            unit = "/".join(f"({part})" if "/" in part else part for part in (unit, under))
        contents.add(_name(record), values, axis * second.size if second else None, unit)
    if not contents.channels:
        raise InputError(f"{source.path}: this UFF file holds no function; export the measurement as data set 58.")
    return contents


def _records(source: Source) -> list[dict[str, Any]]:
    if re.search(rb"[\r\n]    58b", content := read_bytes(source.file)) is None:
        content = _tidy(source.text.lines).encode()
    if not content.rstrip(b"\0\x1a \r\n").endswith(_MARK.encode()):
        raise EOFError("its last data set is not closed")
    budget = Budget(source.path)
    with tempfile.TemporaryDirectory() as folder:
        (copy := Path(folder) / "tidy.uff").write_bytes(content)
        file = source.library("pyuff").UFF(str(copy))
        kinds = {number: kind for number, kind in enumerate(file.get_set_types()) if kind in (_FUNCTION, _UNITS)}
        for number in kinds:
            budget.spend(file.read_sets(number, header_only=True).get("num_pts", 0))
        return [file.read_sets(number) for number in kinds]


def _tidy(lines: list[str]) -> str:
    """The library counts columns, so it needs full headers, and numbers with nothing after them."""
    tidy, row = [], 0
    for line in filter(None, lines) if not lines[1].strip() else lines:
        row = 0 if line.rstrip() == _MARK else row + 1
        tidy.append(line.ljust(80) if 0 < row <= 12 else line.rstrip())
    return "\n".join(filter(None, tidy)) + "\n"


def _nearest(per_si: float, units: dict[str, Any]) -> str:
    return next((unit for unit, size in units.items() if math.isclose(size, per_si, rel_tol=1e-3)), "unknown")


def _stated(text: str | None) -> str | None:
    return text.strip() if text and text.strip().upper() not in ("", "NONE") else None


def _unit(record: dict[str, Any], axis: str, system: dict[str, str]) -> str | None:
    """The axis's own label, else the unit of its quantity in the file's system."""
    if label := _stated(record.get(f"{axis}_axis_units_lab")):
        return clean_unit(label)
    if abs(record.get("ref_dir" if axis == "orddenom" else "rsp_dir") or 0) in _TURNING:
        system = {"length": "rad", "force": system["force"] + system["length"]}
    return _QUANTITIES.get(record[f"{axis}_spec_data_type"], "").format(**system) or None


def _name(record: dict[str, Any]) -> str:
    if record["func_type"] in _COHERENCE:
        return "coherence"
    return _stated(record["id1"]) or _stated(record.get("ordinate_axis_lab")) or "function"
