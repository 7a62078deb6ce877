"""Whether a fit follows the measured response."""

from typing import NamedTuple

import numpy as np
from scipy.ndimage import binary_opening, label

from gpsnap_torch.errors import InputError
from gpsnap_torch.systems.measured import FEWEST_POINTS, Measured, typical
from gpsnap_torch.systems.vector_fitting import loss

_FOLLOWS = 0.3  # relative to the response
_RUN = 5  # points in a row, which noise does not line up by chance
_MOST_MISSED = 0.3  # of the points that stand above their noise
_IMMATERIAL = 0.02  # a relative difference between two fits that no campaign would notice


class FitError(InputError):
    """The response was read, and no model of it can be trusted."""


class Miss(NamedTuple):
    """Where a fit first leaves data that stand above their noise, and the error to raise if that matters."""

    hertz: float
    error: FitError


def deviation(data: Measured, values: np.ndarray, parameters: int) -> np.ndarray:
    """How far a fit's `values` typically are from the data around each point, like `data.noise`."""
    freedom = max(1 - parameters / data.response.size, 0.25) ** 0.5  # there are about as many poles as residues
    return typical(abs(values - data.response) / data.size) / freedom


def followed(data: Measured, values: np.ndarray, parameters: int) -> tuple[np.ndarray, Miss | None]:
    """A mask of the points at which the best fit's `values` follow the data, up to its first miss."""
    off = deviation(data, values, parameters).max((1, 2))
    noise, run = np.hypot(data.noise, data.least).max((1, 2)), np.ones(_RUN)
    missed = binary_opening((off > _FOLLOWS / 2) & (off > 3 * noise) & (noise < _FOLLOWS), run)
    trusted = binary_opening((off < _FOLLOWS) & ~missed, run)
    if not missed.any():
        if not trusted.any():
            raise FitError(
                f"the response is lost in noise, which is {np.median(noise):.0%} of it; check the columns and the "
                "unit of the phase, or measure again with more force, more averages or finer steps."
            )
        return trusted, None
    between, _ = label(~missed)
    good = data.hertz[trusted & (between == np.bincount(between, trusted).argmax())]
    low, high = data.hertz[missed][[0, -1]]
    narrower = f"band = [{good[0]:.4g}, {good[-1]:.4g}]" if len(good) >= FEWEST_POINTS else "`band` or `coherence`"
    error = FitError(
        f"the best fit misses the response by {np.median(off[missed]):.0%} between {low:.3g} and {high:.3g} Hz, "
        f"so no stable linear machine has it; check the units, or fit less of it with {narrower}."
    )
    if missed.sum() > _MOST_MISSED * (trusted | missed).sum() or not (trusted := trusted & (data.hertz < low)).any():
        raise error
    return trusted, Miss(low, error)


def as_good(data: Measured, values: np.ndarray, best: np.ndarray, trusted: np.ndarray) -> bool:
    """Whether `values` are about as near the data as `best`: at the trusted points, and at the first octave of them."""
    hertz, scale = data.hertz[trusted], (np.hypot(data.noise, data.least + _IMMATERIAL) * data.size)[trusted]
    own, least = (loss((fit - data.response)[trusted] / scale).mean((1, 2)) for fit in (values, best))
    first = max(_RUN, int((hertz < 2 * hertz[0]).sum()))
    return all(own[:count].mean() < 1.3 * least[:count].mean() + 0.3 + 3 / count for count in (first, len(hertz)))
