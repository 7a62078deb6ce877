"""The curve behind a setpoint that was logged with few digits."""

import numpy as np
from scipy.linalg import solveh_banded
from scipy.ndimage import distance_transform_edt
from scipy.special import comb

from gpsnap_torch.logs.channels.log import Array
from gpsnap_torch.logs.signals import clear_of, noise_of, rms


def without_rounding(setpoint: Array) -> Array:
    """The smoothest curve `(samples,)` that stays as near to `setpoint` as its rounding explains.

    It minimises ‖curve − setpoint‖² + λ ‖Δ⁴ curve‖² (Whittaker's smoother); λ is bisected until the residual is noise.
    """
    moving = setpoint[5:] != setpoint[:-5]
    if moving.sum() < 20:
        return setpoint
    fourth = np.diff(setpoint, 4)
    noise = noise_of(setpoint)
    if noise < 1e-3 * rms(fourth[1:][moving]):
        return setpoint
    bands = np.repeat([[(-1) ** k * comb(8, 4 + k)] for k in range(4, -1, -1)], len(fourth), axis=1)
    best, low, high = np.zeros(len(setpoint)), np.log(0.04), np.log(2.0)  # the cutoff, rad per sample
    for _ in range(6):
        middle = (low + high) / 2
        ridge = np.exp(8 * middle) * np.eye(5)[:, 4:]
        residual = np.diff(np.pad(solveh_banded(bands + ridge, fourth), 4), 4)
        if np.mean(residual[2:-3][moving] ** 2) <= 1.1 * noise**2:
            best, high = residual, middle
        else:
            low = middle
    return setpoint - best * ~clear_of(np.diff(setpoint, prepend=setpoint[0]) != 0, 25)


def heading(setpoint: Array) -> Array:
    """The sign `(samples,)` of the nearest change. Smoothing and differences leave ripples against it at each stop."""
    steps = np.diff(setpoint, prepend=setpoint[0])
    nearest = distance_transform_edt(steps == 0, return_distances=False, return_indices=True)[0]
    return np.sign(steps[nearest])
