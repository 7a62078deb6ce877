"""Free-free Euler-Bernoulli beams, measured at a position that varies."""

import math
from collections.abc import Sequence

import numpy as np
import torch
from scipy.optimize import brentq
from torch import Tensor

from gpsnap_torch.errors import InputError
from gpsnap_torch.plants.modal import ModalPlant
from gpsnap_torch.tensors import ArrayLike, as_tensor


def wavenumbers(modes: int) -> np.ndarray:
    """The first roots βL of cos βL · cosh βL = 1."""

    def balance(x: float) -> float:
        return math.cos(x) - 2 * math.exp(-x) / (1 + math.exp(-2 * x))

    return np.array([brentq(balance, k * math.pi, (k + 1) * math.pi, xtol=1e-14) for k in range(1, modes + 1)])


def mode_shapes(fraction: Tensor, roots: np.ndarray) -> Tensor:
    """φ = cosh βx + cos βx − σ (sinh βx + sin βx), written with decaying exponentials so that nothing cancels.

    Args:
        fraction: x/L, `(..., 1)`.
        roots: βL, `(modes,)`.

    Returns:
        `(..., modes)`, with φ(0) = 2 and a mean square of 1.
    """
    root = as_tensor(roots, "roots", fraction)
    x, decay = root * fraction, (-root).exp()
    growing = (root.cos() - root.sin() - decay) / (1 - decay.square() - 2 * decay * root.sin())
    sigma = 1 - 2 * decay * growing
    return growing * (x - root).exp() + (1 + sigma) / 2 * (-x).exp() + x.cos() - sigma * x.sin()


def free_free_beam(
    length: float = 0.5,
    width: float = 0.04,
    thickness: float = 0.001,
    youngs_modulus: float = 2.1e11,
    density: float = 7850.0,
    actuators: Sequence[float] | None = None,
    modes: int = 4,
    damping: ArrayLike = 0.02,
) -> ModalPlant:
    """A textbook beam, with residues φᵢ(ρ) φᵢ(actuator)/m. Its rotation is taken to be held by other means.

    Args:
        actuators: positions that share the force equally, in metres; by default the two ends.
        damping: one ratio, or one per mode.
    """
    if min(length, width, thickness, youngs_modulus, density, modes) <= 0:
        raise InputError("beam: expected positive dimensions, material constants and number of modes.")
    places = as_tensor([0.0, length] if actuators is None else actuators, "actuators").reshape(-1, 1)
    if not len(places) or places.min() < 0 or places.max() > length:
        raise InputError(f"actuators: expected positions from 0 to {length:g} m, got {places.flatten().tolist()}.")
    roots = wavenumbers(modes)
    mass = density * length * width * thickness
    drive = mode_shapes(places / length, roots).mean(0)[:, None] / mass
    hertz = _frequencies(roots, length, thickness, youngs_modulus, density)
    return ModalPlant(mass, hertz, damping, lambda rho: mode_shapes(rho / length, roots).unsqueeze(-2), drive)


def paper_beam() -> ModalPlant:
    """The 500 x 40 x 1 mm steel beam of van Haren et al. (2022), with residues g (φᵢ(ρ) − 2) for modes 1 and 3.

    The paper omits these figures; they are those of its first author's public simulation (see docs/paper.md).
    """
    roots = wavenumbers(3)[::2]

    def deflection_from_ends(rho: Tensor) -> Tensor:
        return torch.unsqueeze(mode_shapes(rho / 0.5, roots) - 2, -2)

    hertz = _frequencies(roots, 0.5, 0.001, 2.1e11, 7850.0)
    return ModalPlant(0.157, hertz, [0.2, 0.06], deflection_from_ends, [[12.537], [12.537]])


def _frequencies(roots: np.ndarray, length: float, thickness: float, modulus: float, density: float) -> np.ndarray:
    return (roots / length) ** 2 * thickness * math.sqrt(modulus / (12 * density)) / (2 * math.pi)
