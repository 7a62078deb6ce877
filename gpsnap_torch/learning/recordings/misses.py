"""How far the candidates of a `Twin` miss some recordings."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from gpsnap_torch.learning import filters
from gpsnap_torch.learning.recordings.rows import Rows
from gpsnap_torch.learning.recordings.twin import RANGES, Twin

_STEADY = 0.02  # of the top acceleration
_NEAR, _SETTLING = 2.0, 1.0  # periods of the cutoff: around any acceleration, and after a stretch that was cut out
_MISSES = 10  # to a period of the cutoff


class Effort(NamedTuple):
    """The simulation's `steps` to a period of the loop's cutoff, and the `most` in a recording.

    The observer's bandwidth is `firmness` times that cutoff. A firm one widens the basin around the best fit, but lets
    in more of the sensor's noise.
    """

    steps: int
    most: int
    firmness: float


class Misses:
    """From points `(count, RANGES)` to the observer's misses `(count, any number)`, one recording after another.

    Long rests and stretches at a steady speed show nothing of the drive train, and are cut out.

    Attributes:
        suffice: whether there are many more misses than unknowns.
    """

    def __init__(self, twin: Twin, rows: Sequence[Rows], effort: Effort) -> None:
        self._twin, self._runs, self._masks = twin, [], []
        for one in rows:
            recording, stride = one.motion.recording, max(int(one.period * one.motion.block / effort.steps), 1)
            period, signals = one.period * one.motion.block / stride, twin.signals(one, stride)
            pace = (recording.setpoint or one.motion.smooth).acceleration[::stride, one.axis].abs()
            kept = filters.within(pace >= _STEADY * one.peak("acceleration"), round(_NEAR * period))
            at, block = np.flatnonzero(kept.cpu().numpy())[: effort.most], max(round(period / _MISSES), 1)
            signals[at, 1] = np.diff(signals[:, 1], prepend=signals[0, 1])[at].cumsum()
            count = np.arange(len(at))
            since = count - np.maximum.accumulate(count * (np.diff(at, prepend=0) > 1))
            mask = one.usable.cpu().numpy()[at * stride // one.motion.block]
            mask = mask * (since > _SETTLING * period) * (count > 3 * _NEAR * period)
            self._masks.append(mask[: len(mask) // block * block].reshape(-1, block).min(1) / block)
            self._runs.append((signals[at], stride * recording.step, block, effort.firmness))
        self.suffice = sum(map(np.count_nonzero, self._masks)) > 10 * len(RANGES)

    def __call__(self, points: np.ndarray) -> np.ndarray:
        return np.hstack(self._each(points))

    def scales(self, point: np.ndarray) -> np.ndarray:
        """For each miss of one `point`, the RMS of those in its recording."""
        return (
            np.hstack(
                [np.full(one.size, np.linalg.norm(one) / one.size**0.5) for one in self._each(point[None]) if one.size]
            )
            + 1e-100
        )

    def _each(self, points: np.ndarray) -> list[np.ndarray]:
        found = (self._twin.run(points, *run)[0] for run in self._runs)
        counted = (one[:, mask > 0] * mask[mask > 0] for one, mask in zip(found, self._masks, strict=True))
        return [np.nan_to_num(one, nan=1.0).clip(-1, 1) for one in counted]
