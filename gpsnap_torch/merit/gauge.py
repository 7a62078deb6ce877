"""Measuring error traces, and holding them to a specification."""

from collections.abc import Iterable, Sequence
from dataclasses import astuple, dataclass, fields
from typing import TypeAlias

import numpy as np
from numpy.typing import ArrayLike

from gpsnap_torch.axes import default_axes, per_axis
from gpsnap_torch.config import Config
from gpsnap_torch.config.specification import Specification
from gpsnap_torch.errors import InputError
from gpsnap_torch.merit import figures
from gpsnap_torch.merit.units import Units
from gpsnap_torch.merit.wording import listed, quantity

Trace: TypeAlias = tuple[np.ndarray, np.ndarray]  # an error and its reference, each (samples, axes)

_BAND = 1e-4  # of a typical move, unless one is given
_WINDOW = 0.01  # seconds, likewise


@dataclass(frozen=True, eq=False)
class Figures:
    """The figures of merit of a tracking error, in SI, each `(axes,)`.

    Attributes:
        peak: the largest |e|.
        rms: over the whole trace.
        settling_time: the longest from the end of a move until |e| stays within the band. It is infinite if a rest
            ends first, and NaN if there is no rest.
        moving_average: the largest |mean| over a window.
        moving_deviation: the largest standard deviation over a window.
    """

    peak: np.ndarray
    rms: np.ndarray
    settling_time: np.ndarray
    moving_average: np.ndarray
    moving_deviation: np.ndarray

    def to_json(self) -> dict[str, list[float | None]]:
        """With None for a settling time that was not reached or not seen."""
        return {name: [x if np.isfinite(x) else None for x in getattr(self, name).tolist()] for name in FIGURES}


FIGURES = tuple(field.name for field in fields(Figures))
HEADINGS = ("peak", "RMS", "settling", "MA", "MSD")


class Gauge:
    """Measures errors with one band and one window, and knows the limits of a specification.

    Args:
        sample_time: seconds.
        distance: of a typical move of each axis, `(axes,)`, from which the default band follows.
        units: the axes' names and units; by default linear axes.
        specification: the `[specification]` table.

    Attributes:
        band: `(axes,)`.
        window: seconds, a whole number of samples.
        limits: by figure, `(axes,)`.
    """

    def __init__(
        self,
        sample_time: float,
        distance: ArrayLike,
        units: Units | None = None,
        specification: Specification | None = None,
    ) -> None:
        lengths, table = np.atleast_1d(np.abs(distance)), specification or Specification()
        self.units = units or Units.guess(default_axes(len(lengths)))
        self.sample_time, self.axes = sample_time, tuple(self.units.axes)
        lengths = np.where(lengths > 0, lengths, lengths.max() or 1.0)  # an axis that only holds still
        given = {"band": table.band or [float(f"{_BAND * length:.0e}") for length in lengths], **table.limits}
        self.limits = {key: np.array(per_axis(given[key], len(self.axes), f"specification.{key}")) for key in given}
        self.band = self.limits.pop("band")
        if table.window and table.window < 1.5 * sample_time:
            raise InputError(f"specification.window: expected two samples or more, got {quantity(table.window, 's')}.")
        self.window = max(round((table.window or _WINDOW) / sample_time), 2) * sample_time

    @classmethod
    def from_config(cls, config: Config, axes: Sequence[str], reference: ArrayLike) -> "Gauge":
        """The gauge of a campaign, whose typical move is `reference` `(samples, axes)`."""
        setpoint = np.asarray(reference, float)
        gauge = cls(config.sample_time, np.ptp(setpoint, axis=0), Units.from_config(config, axes), config.specification)
        tours = "friction" in config.learning.basis or (config.reference and any(config.reference.along or []))
        if "settling_time" in gauge.limits and not tours:  # a tour has rests of its own
            rests = figures.rests(setpoint, config.sample_time)
            for axis, own, limit, travel in zip(axes, rests, gauge.limits["settling_time"], setpoint.T, strict=True):
                longest = max((span.stop - span.start for span in own), default=0) * config.sample_time
                if np.ptp(travel) and longest <= limit:
                    raise InputError(
                        f"specification.settling_time: {axis} does not rest for more than {quantity(limit, 's')} after "
                        "its move, so no trial can show that; use a longer reference.settle, or a shorter limit."
                    )
        return gauge

    def measure(self, error: ArrayLike, reference: ArrayLike) -> Figures:
        """Of one move or a tour of many; both signals are `(samples, axes)`, or `(samples,)` for one axis."""
        e, r = (np.asarray(signal, float) for signal in (error, reference))
        e, r = (signal[:, None] if signal.ndim == 1 else signal for signal in (e, r))
        if e.shape != r.shape or e.shape[1:] != self.band.shape or not len(e):
            raise InputError(
                f"expected an error and a reference of shape (samples, {len(self.band)}), got {e.shape} and {r.shape}."
            )
        if not (np.isfinite(e).all() and np.isfinite(r).all()):
            raise InputError("the error or the reference has a missing or infinite sample.")
        width = min(round(self.window / self.sample_time), len(e))
        return Figures(
            abs(e).max(0),
            figures.rms(e),
            figures.settling_time(e, r, self.band, self.sample_time),
            abs(figures.moving_average(e, width)).max(0),
            figures.moving_deviation(e, width).max(0),
        )

    def worst(self, traces: Iterable[Trace]) -> Figures:
        """Each figure at its worst over one or more pairs of error and reference."""
        return Figures(*np.fmax.reduce([astuple(self.measure(*trace)) for trace in traces]))

    def meets(self, traces: Sequence[Trace]) -> bool:
        """Whether there are limits and traces, and every trace keeps every limit."""
        return bool(self.limits and traces) and not self.misses(self.worst(traces))

    def misses(self, measured: Figures) -> list[str]:
        """The limits that are broken, in words. An axis that makes no move has no settling time to break one."""
        return [
            f"{self.label(name)}{f' of {axis}' * (len(self.axes) > 1)}: {self.text(name, value, k)}, "
            f"against a limit of {self.text(name, limits[k], k)}"
            for name, limits in self.limits.items()
            for k, (axis, value) in enumerate(zip(self.axes, getattr(measured, name), strict=True))
            if value > limits[k] * (1 + 1e-9) or np.isnan(getattr(measured, name)).all()
        ]

    def label(self, figure: str) -> str:
        words = {"peak": "peak error", "rms": "RMS error", "moving_deviation": "moving standard deviation"}
        return words.get(figure, figure.replace("_", " "))

    def conditions(self) -> str:
        """The band and the window, as a note for a table of figures."""
        bands = [f"±{self.text('peak', band, k)}" for k, band in enumerate(self.band)]
        return (
            f"Settling is into {listed(bands)}, from the end of a move. The moving average (MA) and standard deviation "
            f"(MSD) are the largest over {quantity(self.window, 's')}."
        )

    def cells(self, measured: Figures, axis: int) -> list[str]:
        """A row under `HEADINGS`."""
        return [self.text(name, getattr(measured, name)[axis], axis) for name in FIGURES]

    def table(
        self, headings: Sequence[str], entries: Iterable[tuple[Sequence[str], Figures]]
    ) -> tuple[list[str], list[list[str]]]:
        """Headings, and a row for each entry and axis: the entry's own cells, under `headings`, then its figures."""
        several = len(self.axes) > 1
        rows = [
            [*(cell * (k == 0) for cell in cells), *[axis] * several, *self.cells(measured, k)]
            for cells, measured in entries
            for k, axis in enumerate(self.axes)
        ]
        return [*headings, *["axis"] * several, *HEADINGS], rows

    def each(self, values: Iterable[float]) -> str:
        """An error for each axis, as in "1.20 µm" or "y 1.20 µm, yaw 300 nrad"."""
        texts = [self.text("rms", value, k) for k, value in enumerate(values)]
        return texts[0] if len(texts) == 1 else ", ".join(map(" ".join, zip(self.axes, texts, strict=True)))

    def text(self, figure: str, value: float, axis: int) -> str:
        """One figure of one axis, with its unit."""
        if figure != "settling_time":
            return quantity(value, self.units.axes[self.axes[axis]])
        return "no rest" if np.isnan(value) else "not settled" if np.isinf(value) else quantity(value, "s")
