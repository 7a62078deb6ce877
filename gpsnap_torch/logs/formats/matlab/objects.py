"""MATLAB's objects, through mat-io: `timeseries`, `timetable`, `table`, and Simulink's logs of them."""

from importlib.util import find_spec
from typing import Any

import numpy as np

from gpsnap_torch.logs.channels.log import Array
from gpsnap_torch.logs.channels.units import TIME, clean_unit, parse_unit, split_label
from gpsnap_torch.logs.formats.limits import Budget
from gpsnap_torch.logs.formats.nested import Series, Unreadable
from gpsnap_torch.logs.formats.source import INSTALL, Source

_SECOND = np.timedelta64(1, "s")
_CONTENT = ("Storage_", "Elements", "Values", "Data", "any")  # where a Simulink object may keep its signals


class Sealed(str):
    """Stands in a tree for an object that is not yet opened, and says what it is."""


def opened(source: Source, variables: dict[str, Any]) -> dict[str, Any]:
    """`variables` with their objects opened, or else marked as unreadable. Sizes must have been checked."""
    names = [name for name, node in variables.items() if _holds_object(node)]
    if names and find_spec("matio") is None:
        return _marked(variables, f"from MATLAB, which needs mat-io ({INSTALL})")
    budget = Budget(source.path)
    try:
        found = source.library("matio").load_from_mat(source.file, None, names, add_table_attrs=True) if names else {}
    except Exception:  # the plain variables beside a damaged object are still of use
        found = {}
    for name in found.keys() & variables.keys():
        if not (isinstance(variables[name], Sealed) and _is_reference(found[name])):
            variables[name] = _plain(found[name], budget)
    return _marked(variables, "from MATLAB whose content is missing or damaged")


def _holds_object(node: Any) -> bool:
    children = node.values() if isinstance(node, dict) else node if isinstance(node, list) else ()
    return isinstance(node, Sealed) or any(map(_holds_object, children))


def _marked(node: Any, why: str) -> Any:
    if isinstance(node, dict):
        return {key: _marked(item, why) for key, item in node.items()}
    if isinstance(node, list):
        return [_marked(item, why) for item in node]
    return Unreadable(f"{node} {why}") if isinstance(node, Sealed) else node


def _is_reference(node: Any) -> bool:
    """Whether this is what the library returns for an object that it cannot find."""
    return isinstance(node, np.ndarray) and node.dtype == np.uint32 and node.size > 0 and node.flat[0] == 0xDD000000


def _plain(node: Any, budget: Budget) -> Any:
    """What the library returned, as a tree for `flatten`."""
    if hasattr(node, "columns"):
        return _table(node)
    if hasattr(node, "properties"):
        return _object(node.classname, node.properties, budget)
    if not isinstance(node, np.ndarray):
        return None
    if _is_reference(node):
        return Sealed("an object")
    if node.dtype.kind in "UT":
        return str(node.flat[0]) if node.size == 1 else None
    if not node.dtype.hasobject:
        return node
    items = [
        {key: _plain(item[key], budget) for key in node.dtype.names} if node.dtype.names else _plain(item, budget)
        for item in node.flat
    ]
    return items[0] if len(items) == 1 else items


def _table(frame: Any) -> dict[str, Series]:
    index = np.asarray(frame.index)
    time = (index - np.zeros((), index.dtype)) / _SECOND if index.dtype.kind in "mM" else None
    units = frame.attrs.get("VariableUnits") or frame.attrs.get("varUnits") or []
    if len(units) != len(frame.columns):  # a variable of several columns comes as name_1, name_2, ... with one unit
        stems = [label.rpartition("_")[0] if label.rpartition("_")[2].isdigit() else label for label in frame.columns]
        by_stem = dict(zip(dict.fromkeys(stems), units, strict=False))
        units = [by_stem[stem] if len(set(stems)) == len(units) else "unknown" if any(units) else "" for stem in stems]
    columns = {}
    for label, unit in zip(frame.columns, units, strict=True):
        name, labelled = split_label(label)
        columns[label if name in columns else name] = Series(
            np.asarray(frame[label]), time, clean_unit(unit) or labelled
        )
    return columns


def _object(kind: str, properties: Any, budget: Budget) -> Any:
    if isinstance(properties, dict) and "TimeInfo" in properties and kind.lower().endswith("timeseries"):
        return _timeseries(properties, budget)
    if not isinstance(properties, dict) or not kind.startswith("Simulink.Simulation"):
        return Unreadable(f"a MATLAB object of the class {kind}")
    if isinstance(saved := properties.get("any"), np.ndarray) and saved.dtype.names and saved.size == 1:
        properties = {key: saved.flat[0][key] for key in saved.dtype.names}
    content = next((_plain(properties[key], budget) for key in _CONTENT if key in properties), None)
    if "Values" in properties and (name := _plain(properties.get("Name"), budget)):
        return {name: content}
    if isinstance(content, list) and all(isinstance(item, dict) and len(item) == 1 for item in content):
        named = {name: value for item in content for name, value in item.items()}
        content = named if len(named) == len(content) else content
    return Unreadable(f"a {kind} without signals") if content is None else content


def _timeseries(properties: dict[str, Any], budget: Budget) -> Series | Unreadable:
    values, clock = _first(properties, "Data_", "Data"), getattr(properties["TimeInfo"], "properties", {})
    if not isinstance(values, np.ndarray):
        return Unreadable("an empty timeseries")
    unit = _first(getattr(properties.get("DataInfo"), "properties", {}), "Units", "Units_")
    unit = _first(unit.properties, "Name") if hasattr(unit, "properties") else unit
    return Series(values, _time(properties, clock, budget), clean_unit(_plain(unit, budget) or ""))


def _time(properties: dict[str, Any], clock: dict[str, Any], budget: Budget) -> Array | None:
    """Evenly spaced time is stored as its start, step and length."""
    unit = parse_unit(_plain(_first(clock, "Units", "Units_"), budget) or "s", TIME)
    stamps = next((time for time in (_first(clock, "Time_"), _first(properties, "Time_")) if time is not None), None)
    even = [_first(clock, key + "_", key) for key in ("Start", "Increment", "Length")]
    if stamps is None and all(part is not None for part in even):
        start, step, length = (part.item() for part in even)
        budget.check(samples=length)
        stamps = start + step * np.arange(length)
    return None if stamps is None or unit is None else unit.size * stamps.astype(np.float64).ravel()


def _first(properties: dict[str, Any], *keys: str) -> Any:
    """The first of these properties that is there and not empty."""
    found = (properties.get(key) for key in keys)
    return next((item for item in found if hasattr(item, "properties") or getattr(item, "size", 0) > 0), None)
