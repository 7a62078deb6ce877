"""A picture of a measured frequency response and the model that was fitted to it."""

from collections.abc import Sequence
from os import PathLike

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from gpsnap_torch.files import replacing
from gpsnap_torch.merit.units import Units
from gpsnap_torch.systems.fitting import ResponseFit


def write_response_plot(path: str | PathLike[str], fit: ResponseFit, units: Units, title: str) -> None:
    """Magnitude above phase for each entry of the matrix, as a PNG."""
    names = list(units.axes)
    figure = Figure(figsize=(3 + 5 * len(names) ** 0.8, 2.5 + 3.5 * len(names)), layout="constrained")
    grid = figure.subplots(2 * len(names), len(names), sharex=True, squeeze=False)
    for row, column in np.ndindex(len(names), len(names)):
        panels = list(grid[2 * row : 2 * row + 2, column])
        _entry(panels, fit, row, column)
        force = units.force(names[column])
        panels[0].set_ylabel(f"magnitude ({units.axes[names[row]]}/{force if force == 'N' else f'({force})'})")
        if len(names) > 1:
            panels[0].set_title(f"{names[row]} from the input of {names[column]}", fontsize="medium", parse_math=False)
    for panel in grid[-1]:
        panel.set_xlabel("frequency (Hz)")
    grid[0, 0].legend()
    figure.suptitle(title, parse_math=False, wrap=True)
    with replacing(path) as temporary:
        figure.savefig(temporary, format="png", dpi=110)


def _entry(panels: Sequence[Axes], fit: ResponseFit, row: int, column: int) -> None:
    magnitude, phase = panels
    measured, fitted, hertz = fit.measured[:, row, column], fit.fitted[:, row, column], fit.hertz
    inside = (hertz >= fit.band[0]) & (hertz <= fit.band[1])
    degrees = np.degrees(np.unwrap(np.angle(-fitted))) - 180
    around = degrees + np.angle(measured * fitted.conj(), deg=True)  # each point within half a turn of the fit
    for kept, color, label in [(inside, "C0", "measured"), (~inside, "0.7", "measured, but noisy or missed")]:
        if kept.any():
            magnitude.plot(hertz[kept], abs(measured[kept]), ".", color=color, markersize=4, label=label)
            phase.plot(hertz[kept], around[kept], ".", color=color, markersize=4)
    magnitude.plot(hertz, abs(fitted), color="C1", label="fit")
    phase.plot(hertz, degrees, color="C1")
    if row == column:
        line = abs(np.linalg.pinv(fit.mass)[row, row]) / (2 * np.pi * hertz) ** 2
        magnitude.plot(hertz, line, "k:", linewidth=1, label="its mass alone")
    magnitude.set(xscale="log", yscale="log" if measured.any() else "linear")
    phase.set_ylabel("phase (°)")
    for panel in panels:
        panel.grid(alpha=0.3)
