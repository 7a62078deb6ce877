"""A logged setpoint: its derivatives as a `Reference`, and the curve behind its rounding."""

import numpy as np
import torch
from scipy.linalg import solveh_banded
from scipy.special import comb

from gpsnap_torch.logs.channels.log import Array
from gpsnap_torch.logs.signals import clear_of, derivatives, noise_of
from gpsnap_torch.motion import Reference
from gpsnap_torch.motion.reference import unstacked

TERMS = ("position", "velocity", "acceleration", "jerk", "snap")


def as_reference(position: Array, step: float) -> Reference:
    """A logged setpoint `(samples, axes)` with its derivatives."""
    return unstacked(map(torch.from_numpy, derivatives(position, step)), step)


def without_rounding(setpoint: Array) -> Array:
    """The smoothest curve `(samples,)` that stays as near to `setpoint` as its rounding explains.

    It minimises ‖curve − setpoint‖² + λ ‖Δ⁴ curve‖² (Whittaker's smoother); λ is bisected until the residual is noise.
    """
    moving = setpoint[5:] != setpoint[:-5]
    if moving.sum() < 20:
        return setpoint
    fourth = np.diff(setpoint, 4)
    noise = noise_of(setpoint)
    if noise < 1e-3 * np.sqrt(np.mean(fourth[1:][moving] ** 2)):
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
