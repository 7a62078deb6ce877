"""Forces that take two axes' motion."""

from dataclasses import dataclass
from typing import ClassVar

import torch
from torch import Tensor

from gpsnap_torch.motion import Reference
from gpsnap_torch.terms.term import Code, Prior, Term


@dataclass(frozen=True)
class Coriolis(Term):
    """vᵢ vⱼ for each pair of the `axes`: Coriolis and centrifugal forces.

    Inertia that changes along a scheduling variable is in the acceleration gains. For the axes that travel along
    none, the `unscheduled`, it takes the further signals xᵢ aⱼ, with xᵢ from where the axis starts.
    """

    name: ClassVar[str] = "coriolis"
    axes: int
    unscheduled: tuple[int, ...] = ()

    def signals(self, move: Reference, axis: int) -> Tensor:
        return torch.stack([getattr(move, p)[:, i] * getattr(move, q)[:, j] for p, i, q, j in self._products()])

    def priors(self) -> list[Prior]:
        return [Prior(" ".join(map(str, product)), 2) for product in self._products()]

    def code(self, code: Code, axis: int) -> list[str]:
        return [f"{code.setpoint(p, i)} * {code.setpoint(q, j)}" for p, i, q, j in self._products()]

    def _products(self) -> list[tuple[str, int, str, int]]:
        axes = range(self.axes)
        speeds = [("velocity", i, "velocity", j) for i in axes for j in axes[i:]]
        return speeds + [("position", i, "acceleration", j) for i in self.unscheduled for j in axes if j != i]
