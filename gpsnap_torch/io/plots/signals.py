"""Signals over time and over frequency."""

from collections.abc import Mapping
from typing import Any

import numpy as np
from matplotlib.axes import Axes

from gpsnap_torch.io.plots.dressing import STYLES, host, label, legend_above, literal
from gpsnap_torch.merit.figures import cumulative_spectrum
from gpsnap_torch.systems import StateSpace
from gpsnap_torch.tensors import ArrayLike

_SPECTRUM_POINTS = 600
_DEPTH = 30  # on a logarithmic scale, a spectrum is shown from this far below the smallest total


def plot_traces(ax: Axes, time: ArrayLike, traces: Mapping[str, ArrayLike], *, unit: str = "") -> None:
    """Errors `(samples,)` over `time`, by name; `unit` is "m" or "rad". A shorter trace ends early."""
    for name, trace in traces.items():
        values = host(trace)
        ax.plot(host(time)[: len(values)], values, linewidth=1, label=literal(name), **STYLES.get(name, {}))
    ax.set_xlabel("time (s)")
    label(ax.yaxis, "error", unit)
    legend_above(ax)


def plot_spectrum(
    ax: Axes, error: np.ndarray, sample_time: float, name: str, unit: str, *, linear: bool = False, **style: Any
) -> None:
    """Add the cumulative spectrum of an error `(samples,)`. It steps up at each tone, and ends at the RMS error."""
    hertz, level = cumulative_spectrum(error, sample_time)
    shown = np.unique(np.geomspace(1, len(hertz) - 1, _SPECTRUM_POINTS).round().astype(int))
    ax.semilogx(hertz[shown], level[shown], label=literal(name), **style)
    totals = [np.asarray(line.get_ydata())[-1] for line in ax.lines]
    if max(totals) > 10 * min(totals) > 0 and not linear:
        ax.set(yscale="log", ylim=(min(totals) / _DEPTH, 2 * max(totals)))
    else:
        ax.set_ylim(0, 1.08 * max(totals) or 1.0)
    label(ax.xaxis, "frequency", "Hz")
    label(ax.yaxis, "cumulative RMS error", unit)
    legend_above(ax)


def plot_bode(
    ax: Axes,
    systems: Mapping[str, StateSpace],
    frequencies: ArrayLike,
    *,
    entry: tuple[int, int] = (0, 0),
    phase: bool = False,
    unit: str = "",
) -> None:
    """The magnitude or the phase of one `entry` (output, input) of unbatched systems, at `frequencies` in Hz.

    `unit` is that of 0 dB, such as "m/N".
    """
    for name, system in systems.items():
        response = host(system.frequency_response(host(frequencies))[:, entry[0], entry[1]])
        angle = np.unwrap(np.angle(response * 1j)) - np.pi / 2  # starts between −270° and 90°
        values = np.degrees(angle) if phase else 20 * np.log10(abs(response) + 1e-300)
        ax.semilogx(host(frequencies), values, linewidth=1.2, label=literal(name))
    label(ax.xaxis, "frequency", "Hz")
    ax.set_ylabel("phase (°)" if phase else "magnitude (dB)" + f", 0 dB = 1 {unit}" * bool(unit))
    legend_above(ax)
