"""Channels from nested dictionaries, lists and arrays, as MATLAB and NumPy files hold them."""

from collections.abc import Iterator
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from gpsnap_torch.logs.channels.log import Array, Contents
from gpsnap_torch.logs.channels.units import clean_unit, split_suffix
from gpsnap_torch.logs.formats.limits import Budget


class Unreadable(str):
    """Stands in a tree for an entry that cannot be read, and says what it is."""


class Series(NamedTuple):
    """Stands in a tree for an array that has its own time, in s, or its own unit."""

    values: np.ndarray
    time: Array | None
    unit: str | None


def flatten(path: Path, tree: Any) -> Contents:
    """Every vector in `tree` by its dotted path, and every column of a matrix as `name_1`, `name_2`, ..."""
    budget, contents = Budget(path), Contents()
    for name, leaf, unit in _leaves("", tree, None):
        if isinstance(leaf, Unreadable):
            contents.unreadable[name or path.name] = str(leaf)
            continue
        values, time, unit = leaf if isinstance(leaf, Series) else (leaf, None, unit)
        array = np.squeeze(values)
        if array.dtype.kind in "mM" and array.size > 1:
            array, unit = (array - array.flat[0]).astype("m8[ns]") / np.timedelta64(1, "s"), "s"
        if array.dtype.kind not in "biufc" or array.size < 2:
            continue
        length = max(array.shape) if time is None else len(time)
        if array.ndim > 2 or length not in array.shape:
            contents.unreadable[name or path.name] = f"an array of shape {array.shape}"
            continue
        budget.spend_array(array.shape)
        rows = np.atleast_2d(array.T if array.shape[0] == length else array)
        for number, row in enumerate(rows, 1):
            label = f"column{number}" if not name else name if len(rows) == 1 else f"{name}_{number}"
            contents.add(label, row, time, unit or split_suffix(name)[1])
    return contents


def _leaves(name: str, node: Any, unit: str | None) -> Iterator[tuple[str, Any, str | None]]:
    if isinstance(node, np.ndarray) and node.dtype.names:
        node = {field: node[field] for field in node.dtype.names}
    elif isinstance(node, np.ndarray) and node.dtype == object:
        node = list(node.flat)

    if isinstance(node, list):
        for number, item in enumerate(node, 1):
            labelled = isinstance(item, dict) and _signal(item) is not None and _text(item, "name", "label")
            yield from _leaves(name if labelled or len(node) == 1 else f"{name}({number})", item, None)
    elif isinstance(node, dict):
        signal = _signal(node)
        for key, item in node.items():
            if key == signal:
                label = "/".join(filter(None, [_text(node, "path"), _text(node, "name", "label")]))
                yield from _leaves(_join(name, label) or key, item, clean_unit(_text(node, "unit", "units")))
            elif key == "X" and "Y" in node and not _is_numeric(item):  # dSPACE keeps its time axes in X
                for axis in item if isinstance(item, list) else [item]:
                    axis = axis if isinstance(axis, dict) else {}
                    yield from _leaves(_join(name, "time"), axis.get("Data"), clean_unit(_text(axis, "unit")))
            else:
                yield from _leaves(_join(name, key), item, None)
    elif isinstance(node, np.ndarray | Series | Unreadable):
        yield name, node, unit


def _signal(record: dict[str, Any]) -> str | None:
    """The field with the samples, if `record` describes one signal as dSPACE and Simulink do."""
    fields = {key.lower(): key for key in record}
    described = fields.keys() & {"name", "label", "unit", "units"}
    return next(
        (fields[key] for key in ("data", "values") if described and _is_numeric(record.get(fields.get(key, "")))), None
    )


def _is_numeric(node: Any) -> bool:
    return isinstance(node, np.ndarray) and node.dtype.kind in "biufc"


def _text(record: dict[str, Any], *keys: str) -> str:
    return next(
        (item.strip() for key, item in record.items() if key.lower() in keys and type(item) in (str, np.str_)), ""
    )


def _join(parent: str, child: str) -> str:
    return ".".join(filter(None, [parent, child]))
