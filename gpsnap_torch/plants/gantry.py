"""An H-gantry with a flexible crossbeam and a carriage that moves along it."""

import math
from dataclasses import dataclass, fields

import numpy as np
import torch
from torch import Tensor

from gpsnap_torch.errors import InputError
from gpsnap_torch.plants.beam import mode_shapes, wavenumbers
from gpsnap_torch.systems import StateSpace
from gpsnap_torch.tensors import ArrayLike, as_positions, as_tensor, block_matrix, identity, solve


@dataclass(frozen=True)
class Gantry:
    """M(ρ) q̈ + D q̇ + K q = B u, y = C(ρ) q, for a crossbeam that bends in the plane of motion.

    The positions are the carriage's distance from the beam's centre (m) and its payload (kg). The inputs are the
    two drives' total force F1 + F2 and their torque (F2 − F1) L/2. The outputs are the tool's position along the
    rails and the yaw (y2 − y1)/L that the two drives' encoders see. The coordinates q are translation, rotation
    and the bare beam's bending modes. They are the same at every position, so the carriage may move during a run.
    docs/gantry.md gives the reasons for the default dimensions.

    Attributes:
        length: between the drives, m.
        bending_stiffness: EI, N·m².
        beam_mass: kg.
        drive_mass: at each end, kg.
        carriage_mass: without payload, kg.
        damping: the ratio of every mode of the beam with its drives alone.
        modes: the number of bending shapes.
    """

    length: float = 1.6
    bending_stiffness: float = 1.3e5
    beam_mass: float = 11.0
    drive_mass: float = 8.0
    carriage_mass: float = 10.0
    damping: float = 0.03
    modes: int = 6

    def __post_init__(self) -> None:
        for field in fields(self):
            value = getattr(self, field.name)
            may_be_zero = field.name in ("drive_mass", "carriage_mass", "damping")
            if not (0 < value < math.inf or (value == 0 and may_be_zero)):
                raise InputError(f"gantry: expected a positive {field.name}, got {value!r}.")

    def __call__(self, positions: ArrayLike) -> StateSpace:
        """The continuous system at each position `(..., 2)`."""
        M, K, B, C = self._structure(positions)
        size, zeros = len(K), K.new_zeros
        A = block_matrix([[zeros(size, size), identity(size, K)], [-solve(M, K), -solve(M, self._damper(K))]])
        B = block_matrix([[zeros(size, 2)], [solve(M, B)]])
        return StateSpace(A, B, block_matrix([[C, zeros(2, size)]]), zeros(2, 2))

    def frequencies(self, positions: ArrayLike) -> Tensor:
        """The undamped bending frequencies, `(..., modes)`, Hz."""
        M, K, _, _ = self._structure(positions)
        return _modes(M, K)[0][..., 2:] / (2 * math.pi)

    def mass(self, positions: ArrayLike) -> Tensor:
        """The acceleration parameters for slow moves, M(ρ), `(..., 2, 2)`, from outputs to inputs."""
        M, _, B, C = self._structure(positions)
        return (C[..., :2] @ solve(M[..., :2, :2], B[:2])).inverse()

    def snap_limit(self, positions: ArrayLike) -> Tensor:
        """The snap parameters for slow moves, −M(ρ) C(ρ) M(ρ) with C the compliance, `(..., 2, 2)`."""
        M, K, B, C = self._structure(positions)
        omega, shapes = _modes(M, K)
        omega, shapes = omega[..., None, 2:], shapes[..., 2:]
        mass = self.mass(positions)
        return -mass @ C @ (shapes / omega.square()) @ shapes.mT @ B @ mass

    def _shapes(self, fraction: Tensor) -> Tensor:
        """Deflection at x/L `(..., 1)` per unit of each coordinate, `(..., 1, modes + 2)`; all have mean square 1."""
        rigid = [torch.ones_like(fraction), math.sqrt(12) * (fraction - 0.5)]
        return torch.cat([*rigid, mode_shapes(fraction, wavenumbers(self.modes))], -1).unsqueeze(-2)

    def _ends(self, like: Tensor) -> tuple[Tensor, Tensor, Tensor]:
        """The shapes at the two drives, and the mass matrix without the carriage."""
        left, right = self._shapes(like.new_tensor([[0.0], [1.0]]))
        bare = self.beam_mass * identity(self.modes + 2, like) + self.drive_mass * (left.mT @ left + right.mT @ right)
        return left, right, bare

    def _structure(self, positions: ArrayLike) -> tuple[Tensor, Tensor, Tensor, Tensor]:
        rho = as_positions(positions, 2)
        place, carried = rho[..., :1], self.carriage_mass + rho[..., 1, None, None]
        if rho.device.type == "cpu" and (place.abs().max() > self.length / 2 or carried.min() < 0):
            raise InputError(f"gantry: expected the carriage within ±{self.length / 2:g} m and its mass not negative.")
        left, right, bare = self._ends(rho)
        tool, yaw = self._shapes(place / self.length + 0.5), (right - left) / self.length
        stiffness = self.bending_stiffness / self.length**3 * np.r_[0, 0, wavenumbers(self.modes) ** 4]
        K = as_tensor(stiffness, "stiffness", rho).diag_embed()
        B = torch.cat([(left + right) / 2, yaw]).mT
        return bare + carried * tool.mT @ tool, K, B, block_matrix([[tool], [yaw]])

    def _damper(self, K: Tensor) -> Tensor:
        bare = self._ends(K)[2]
        omega, shapes = _modes(bare, K)
        momentum = (bare @ shapes)[2:, 2:]  # bending modes carry no rigid-body momentum
        return torch.nn.functional.pad(momentum * (2 * self.damping * omega[2:]) @ momentum.mT, (2, 0, 2, 0))


def _modes(M: Tensor, K: Tensor) -> tuple[Tensor, Tensor]:
    """ω and the mass-normalised shapes (columns) of K φ = ω² M φ."""
    inverse_root = solve(torch.linalg.cholesky_ex(M).L, identity(len(K), K))
    squared, vectors = torch.linalg.eigh(inverse_root @ K @ inverse_root.mT)
    return squared.clamp_min(0).sqrt(), inverse_root.mT @ vectors
