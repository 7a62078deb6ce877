"""Axis labels, legends and numbered points, as every figure has them."""

import math
from typing import Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.axis import Axis
from matplotlib.ticker import FuncFormatter, LogLocator, MaxNLocator, NullLocator
from matplotlib.transforms import Bbox
from torch import Tensor

from gpsnap_torch.errors import InputError, suggest
from gpsnap_torch.merit.wording import prefixed
from gpsnap_torch.tensors import ArrayLike

STYLES: dict[str, dict[str, Any]] = {
    "scheduled": {"color": "C0", "zorder": 3},
    "fixed": {"color": "C1"},
    "fixed snap": {"color": "C3", "linestyle": "--"},
    "acceleration only": {"color": "C2"},
    "tuned drive": {"color": "C1"},
    "datasheet": {"color": "C5"},
    "diagonal": {"color": "C4"},
    "best": {"color": "black", "linestyle": ":", "zorder": 4},
}
_MOST_NUMBERED = 30
_NUMBER_SIZE = 7  # points
_SUPERSCRIPT = str.maketrans("-0123456789", "⁻⁰¹²³⁴⁵⁶⁷⁸⁹")


def label(axis: Axis, name: str, unit: str) -> None:
    """Name an axis once it is drawn on, with ticks in the multiple of `unit` that suits its range."""
    low, high = sorted(axis.axes.get_xlim() if axis is axis.axes.xaxis else axis.axes.get_ylim())
    size = max(abs(low), abs(high))
    if axis.get_scale() == "log":
        size = 3 * (low * high**2) ** (1 / 3) if unit != "Hz" else 1.0
        steps = (1.0,) if high > 300 * low else (1.0, 2.0, 5.0)
        axis.set_major_locator(LogLocator(subs=steps) if high > 6 * low else MaxNLocator(6, steps=[1, 2, 5, 10]))
        axis.set_minor_locator(NullLocator())  # these ticks have no labels, and are slow to draw
    factor, unit = prefixed(size, unit)
    if not 1e-2 <= size / factor < 1e5:
        power = math.floor(math.log10(size / factor) / 3) * 3
        factor, unit = factor * 10.0**power, f"10{str(power).translate(_SUPERSCRIPT)} {unit}".rstrip()
    dust = 1e-9 * (high - low) * (axis.get_scale() != "log")
    axis.set_major_formatter(
        FuncFormatter(lambda x, _: f"{x / factor:.10g}".replace("-", "−") if abs(x) > dust else "0")
    )
    axis.set_label_text(literal(f"{name} ({unit})" if unit else name))


def count_along(axis: Axis, name: str) -> None:
    axis.set_major_locator(MaxNLocator(integer=True, min_n_ticks=1))
    axis.set_label_text(name)


def legend_above(ax: Axes) -> None:
    """Where it covers nothing, in as many columns as fit."""
    longest = max(map(len, ax.get_legend_handles_labels()[1]), default=0)
    columns = min(max(78 // (longest + 7), 1), 4)
    ax.legend(loc="lower right", bbox_to_anchor=(1, 1), ncols=columns, frameon=False, borderaxespad=0, columnspacing=1)


def number_points(ax: Axes, x: np.ndarray, y: np.ndarray, color: str) -> None:
    """Mark points, and number the early ones wherever a number covers no mark or other number. Fixes the limits."""
    ax.plot(x, y, "+", color=color, label="learned, in order", clip_on=False)
    ax.set(xlim=ax.get_xlim(), ylim=ax.get_ylim())
    to_points = 72 / ax.figure.dpi
    points, frame = ax.transData.transform(np.column_stack([x, y])) * to_points, np.array(ax.bbox.extents) * to_points
    taken = [Bbox([point - 2.5, point + 2.5]) for point in points]
    sides = np.array([(1, 1), (-1, 1), (1, -1), (-1, -1), (0, 1), (0, -1), (1, 0), (-1, 0)])
    for k, point in enumerate(points[:_MOST_NUMBERED]):
        half = _NUMBER_SIZE * np.array([0.35 * len(str(k + 1)) + 0.1, 0.6])
        for offset in sides * (half + 3):
            box = Bbox([point + offset - half, point + offset + half])
            if (box.min > frame[:2]).all() and (box.max < frame[2:]).all() and not box.count_overlaps(taken):
                style: Any = {"fontsize": _NUMBER_SIZE, "color": color, "ha": "center", "va": "center"}
                ax.annotate(str(k + 1), (x[k], y[k]), tuple(offset), textcoords="offset points", **style)
                taken.append(box)
                break


def index_of(name: str | None, choices: tuple[str, ...]) -> int:
    if name is not None and name not in choices:
        raise InputError(f"cannot plot {name!r}; {suggest(name, choices)}")
    return 0 if name is None else choices.index(name)


def literal(text: str) -> str:
    """Text that Matplotlib neither typesets as a formula nor hides from a legend, and that SVG can hold."""
    printable = "".join(mark if mark.isprintable() else " " for mark in text)
    return " " * printable.startswith("_") + printable.replace("$", r"\$")


def host(values: ArrayLike) -> np.ndarray:
    return values.detach().cpu().numpy() if isinstance(values, Tensor) else np.asarray(values)
