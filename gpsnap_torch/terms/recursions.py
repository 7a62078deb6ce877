"""The compiled loops behind `memory`. They are a module of their own so that Numba loads only when one is needed."""

import numpy as np

from gpsnap_torch.compiled import compiled


@compiled
def last_slips(x: np.ndarray, limit: np.ndarray, lengths: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """For each length and sample, the sample at which its spring last slipped and the direction; else both 0."""
    when, way = np.zeros((len(lengths), len(x)), np.int64), np.zeros((len(lengths), len(x)))
    for j in range(len(lengths)):
        for k in range(1, len(x)):
            when[j, k], way[j, k] = when[j, k - 1], way[j, k - 1]
            stretch = way[j, k] * limit[when[j, k]] + (x[k] - x[when[j, k]]) / lengths[j]
            if abs(stretch) > limit[k]:
                when[j, k], way[j, k] = k, np.sign(stretch)
    return when, way
