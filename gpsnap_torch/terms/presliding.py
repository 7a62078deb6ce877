"""The memory of friction. It is a module of its own so that Numba loads only where there is friction."""

import numpy as np

from gpsnap_torch.compiled import compiled


@compiled
def slip_states(x: np.ndarray, lengths: np.ndarray) -> np.ndarray:
    """z ← clip(z + Δx/ℓ, −1, 1) from z = 0, `(lengths, samples)`: springs that slip after a distance ℓ.

    Unlike the states of Dahl's model, these do not drift while a sensor's noise shakes `x` `(samples,)`.
    """
    z = np.zeros((len(lengths), len(x)))
    for j in range(len(lengths)):
        for k in range(1, len(x)):
            z[j, k] = min(1.0, max(-1.0, z[j, k - 1] + (x[k] - x[k - 1]) / lengths[j]))
    return z
