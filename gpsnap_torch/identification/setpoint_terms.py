"""Terms on the setpoint alone, and the fewest of them that explain a force."""

from dataclasses import dataclass

import numpy as np
import torch

from gpsnap_torch.logs.channels.log import Array
from gpsnap_torch.logs.signals import derivatives, rms, smooth, solve
from gpsnap_torch.motion.reference import DERIVATIVES, Reference, unstacked

_BLOCK = 0.5  # s, over which an integrator's sum of rounded errors is trusted
_KEEP = 1.5  # a term is kept if the residual is this many times larger without it


@dataclass(frozen=True, eq=False)
class Window:
    """Prepares signals for a regression: smoothed, thinned, and less their mean in each block of time."""

    reach: int
    rows: np.ndarray
    starts: np.ndarray

    @classmethod
    def over(cls, clear: np.ndarray, reach: int, step: float) -> "Window":
        """Over the samples that are `clear`. A gap ends a block."""
        rows = np.flatnonzero(clear)[:: max(1, reach // 3)]
        blocks = np.cumsum(~clear)[rows] + rows // max(round(_BLOCK / step), 8 * reach)
        return cls(reach, rows, np.flatnonzero(np.diff(blocks, prepend=-1)))

    def __call__(self, signals: Array) -> Array:
        """`(samples, ...)` to `(rows, ...)`."""
        values = smooth(signals, self.reach)[self.rows]
        counts = np.diff(self.starts, append=len(values))
        means = (np.add.reduceat(values, self.starts).T / counts).T
        return values - means.repeat(counts, axis=0)


def as_reference(position: Array, step: float) -> Reference:
    """A logged setpoint `(samples, axes)` with its derivatives."""
    return unstacked(map(torch.from_numpy, derivatives(position, step)), step)


def term_signals(setpoint: Array, step: float) -> dict[str, Array]:
    """What each key of `[controller.setpoint]` multiplies, but for the offset; each `(samples,)`."""
    signals = dict(zip(DERIVATIVES, derivatives(setpoint, step), strict=True))
    return signals | {"coulomb": np.sign(signals["velocity"])}


def fewest(columns: Array, target: Array, fixed: int = 0, floor: float = 0.0) -> tuple[Array, float]:
    """Least squares, dropping the weakest column in turn. Returns the weights, 0 where dropped, and the RMS residual.

    Args:
        fixed: so many leading columns always stay.
        floor: an RMS residual that counts as none.
    """
    square = np.linalg.qr(np.column_stack([columns, target]), mode="r") / np.sqrt(len(target))

    def fitted(kept: list[int]) -> tuple[float, list[int], Array]:
        weights = solve(square[:, kept], square[:, -1])
        return float(np.linalg.norm(square[:, -1] - square[:, kept] @ weights)), kept, weights

    size, kept, weights = fitted(list(range(columns.shape[1])))
    allowed = _KEEP * max(size, floor)
    while len(kept) > fixed:
        fewer = min((fitted([k for k in kept if k != gone]) for gone in kept[fixed:]), key=lambda fit: fit[0])
        if fewer[0] > allowed:
            break
        size, kept, weights = fewer
    result = np.zeros(columns.shape[1])
    result[kept] = weights
    return result, size


def fit_terms(force: Array, signals: dict[str, Array], window: Window, floor: float) -> tuple[dict[str, float], float]:
    """The gains of those `signals` that `force` needs, and the RMS of what they leave."""
    if not len(window.rows):
        return {}, rms(force)
    weights, size = fewest(window(np.column_stack(list(signals.values()))), window(force), floor=floor)
    return {name: float(weight) for name, weight in zip(signals, weights, strict=True) if weight}, size
