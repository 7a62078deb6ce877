"""Channels from nested dictionaries, lists and arrays, as MATLAB and NumPy files hold them."""

import math
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import numpy as np

from gpsnap_torch.logs.channels.log import Channel, Log
from gpsnap_torch.logs.channels.units import clean_unit, split_suffix
from gpsnap_torch.logs.formats.limits import Budget


class Unreadable(str):
    """Stands in a tree for an entry that cannot be read, and says what it is."""


def spend_array(budget: Budget, shape: tuple[int, ...]) -> None:
    """Count an array whose longest dimension is time. Scalars are not channels."""
    if (size := math.prod(shape)) > 1:
        budget.spend(max(shape), size // max(shape))


def log_from_tree(path: Path, tree: Any) -> Log:
    """Every vector in `tree` by its dotted path, and every column of a matrix as `name_1`, `name_2`, ..."""
    budget = Budget(path)
    channels, unreadable = [], {}
    for name, leaf, unit in _leaves("", tree, None):
        if isinstance(leaf, Unreadable):
            unreadable[name] = str(leaf)
            continue
        array = np.squeeze(leaf)
        if array.dtype.kind in "mM" and array.size > 1:
            array, unit = (array - array.flat[0]) / np.timedelta64(1, "s"), "s"
        if array.dtype.kind not in "biufc" or array.size < 2:
            continue
        if array.ndim > 2:
            unreadable[name] = f"an array of shape {array.shape}"
            continue
        spend_array(budget, array.shape)
        rows = np.atleast_2d(array.T if array.shape[0] >= array.shape[-1] else array)
        for number, row in enumerate(rows, 1):
            label = f"column{number}" if not name else name if len(rows) == 1 else f"{name}_{number}"
            parts = {"_re": row.real, "_im": row.imag} if array.dtype.kind == "c" else {"": row}
            for suffix, part in parts.items():
                channels.append(Channel(label + suffix, part.astype(np.float64), unit=unit or split_suffix(name)[1]))
    return Log(path, channels, unreadable)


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
    elif isinstance(node, np.ndarray | Unreadable):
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
