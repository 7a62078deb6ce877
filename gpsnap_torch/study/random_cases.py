"""Random flexible machines, each with a controller, a move and a nominal model that is 5% off."""

import math
from dataclasses import dataclass
from typing import Any

import numpy as np
import torch
from torch import Tensor

from gpsnap_torch.errors import InputError, suggest
from gpsnap_torch.gp.designs import covering
from gpsnap_torch.motion import Basis, plan_move
from gpsnap_torch.plants import ModalPlant, pid_controller
from gpsnap_torch.simulation.comparison import best_parameters
from gpsnap_torch.study.case import Case
from gpsnap_torch.systems import Loop
from gpsnap_torch.tensors import as_tensor

FAMILIES = ("smooth", "lopsided", "lightly_damped", "local")
_BASIS = ["acceleration", "jerk", "snap"]
_MODEL_ERROR = 0.05
_PEAK_SENSITIVITY = 2.5


@dataclass(frozen=True, eq=False)
class _Shapes:
    """Standing waves along warped coordinates, under a slope, with a bump on the first mode."""

    waves: np.ndarray
    phases: np.ndarray
    warp: np.ndarray
    slope: np.ndarray
    bump: float
    centre: np.ndarray
    width: float

    def __call__(self, rho: Tensor) -> Tensor:
        waves, phases, warp, slope, centre = (
            as_tensor(part, "shapes", rho) for part in (self.waves, self.phases, self.warp, self.slope, self.centre)
        )
        x = (warp * rho).expm1() / warp.expm1()
        shapes = (waves * x[..., None, :] + phases).cos().prod(-1) * (1 + slope * (2 * rho - 1)).prod(-1, True)
        shapes[..., 0] += self.bump * (-((rho - centre) / self.width).square().sum(-1) / 2).exp()
        return shapes[..., None, :]


def random_case(
    seed: int, family: str = "smooth", *, variables: int = 1, noisy: bool = True, mass: float = 1.0
) -> Case:
    """A machine with three modes over the unit cube, to be learned with acceleration, jerk and snap.

    Args:
        family: "smooth"; "lopsided", whose shapes crowd towards one end; "lightly_damped" (0.3% to 1.5%, against
            2% to 15%); or "local", with a bump whose standard deviation is 4% to 8% of the range (twice that in 2-D).
        noisy: whether the sensor adds noise, whose norm is then 1% to 10% of the median best error.
        mass: scales every force; nothing else depends on it.
    """
    if family not in FAMILIES:
        raise InputError(f"unknown family {family!r}; {suggest(family, FAMILIES)}")
    rng = np.random.default_rng([seed, FAMILIES.index(family), variables])

    def between(low: Any, high: Any, size: Any = None) -> Any:
        return np.exp(rng.uniform(np.log(low), np.log(high), size))

    def signs(size: Any = None) -> Any:
        return rng.choice([-1.0, 1.0], size)

    hertz = between(20, 400) * np.array([1, between(2, 3), between(4, 6)])
    damping = between(0.003, 0.015, 3) if family == "lightly_damped" else between(0.02, 0.15, 3)
    lopsided = family == "lopsided"
    half_waves = (np.arange(3)[:, None] + rng.uniform(1, 2, (3, variables))) / variables
    shapes = _Shapes(
        waves=math.pi * half_waves,
        phases=rng.uniform(0, 2 * math.pi, (3, variables)),
        warp=signs(variables) * between(1.5, 3, variables) if lopsided else np.full(variables, 1e-3),
        slope=lopsided * signs(variables) * rng.uniform(0.3, 0.7, variables),
        bump=(family == "local") * signs() * between(0.4, 0.8),
        centre=rng.uniform(0.15, 0.85, variables),
        width=between(0.04, 0.08) * variables,
    )
    drive = signs(3) * between(0.4, 1.5, 3) / mass
    plant = ModalPlant(mass, hertz, damping, shapes, drive[:, None], variables)

    step = 1 / (hertz[0] * between(25, 45))
    snap_time, jerk_time, acceleration_time, cruise_time = (
        np.cumprod(between([0.3, 2.2, 2, 2], [0.8, 3, 2.5, 2.5])) / hertz[0]
    )
    limits = 1e-2 / np.cumprod([1, cruise_time, acceleration_time, jerk_time, snap_time])
    move = dict(zip(["distance", "velocity", "acceleration", "jerk", "snap"], limits.tolist(), strict=True))
    move["settle"] = between(1, 3) / hertz[0]

    rho = covering(as_tensor([0.0] * variables, "positions"), 33 if variables == 1 else 9, 128)
    sampled, bandwidth = plant(rho).discretize(step), hertz[0] / between(6, 12)
    while not _robust(loop := Loop(sampled, pid_controller(mass, bandwidth).discretize(step, "tustin")), hertz):
        bandwidth *= 0.8
    reference = plan_move(**move, sample_time=step)
    best = best_parameters(loop, reference, Basis(_BASIS), rho.new_ones(1), 0 * reference.position)[1]
    noise = between(0.01, 0.1) * best.median().item() / math.sqrt(len(reference.position))

    off = 1 + _MODEL_ERROR * signs((4, 3))
    residues = shapes(rho.new_full((variables,), 0.5))[0].numpy() * drive
    modes = [
        {"frequency": f, "damping": zeta, "residue": residue}
        for f, zeta, residue in zip(hertz * off[0], damping * off[1], residues * off[2], strict=True)
    ]
    config = {
        "sample_time": step,
        "positions": {f"rho{k + 1}": [0.0, 1.0] for k in range(variables)},
        "reference": move,
        "controller": {"bandwidth": bandwidth},
        "model": {"mass": mass * off[3, 0], "modes": modes},
        "learning": {"basis": _BASIS, "max_trials": 10 * 3**variables},
    }
    name = f"{family} {variables}-D {seed}{' noisy' * noisy}"
    # Rounded, since saved outcomes are matched by it and its last digits depend on the machine's arithmetic.
    return Case(name, config, plant, float(f"{noise * noisy:.6g}"))


def _robust(loop: Loop, modes: np.ndarray) -> bool:
    if not loop.is_stable().all():
        return False
    hertz = np.concatenate([np.geomspace(modes[0] / 50, modes[-1], 40), *np.outer(modes, np.linspace(0.95, 1.05, 21))])
    return bool(torch.all(loop.sensitivity.frequency_response(hertz).abs() < _PEAK_SENSITIVITY))
