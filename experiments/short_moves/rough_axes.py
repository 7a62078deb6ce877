"""Short moves on axes that are not linear, or not quiet."""

from typing import Any

import numpy as np
import torch
from common import learn

from gpsnap_torch import Campaign, run_campaign
from gpsnap_torch.plants import ModalPlant
from gpsnap_torch.simulation.comparison import best_parameters
from gpsnap_torch.study import reference_axis


def short_moves(name: str, trials: int = 16, seed: int = 0) -> dict[str, Any]:
    """A reference axis, to be learned by one move at each position."""
    config = reference_axis(name)
    config["plant"]["along"] = config["reference"].pop("along")
    config["reference"]["settle"] = 0.08
    config["positions"]["x"][1] -= config["reference"]["distance"]
    config["learning"] = {"basis": ["velocity", "acceleration", "jerk", "snap"], "max_trials": trials, "seed": seed}
    return config


def floor(seed: int) -> tuple[Campaign, float]:
    """The worst error over that of the best parameters, both with the shaking that the trials showed."""
    campaign, machine = learn(short_moves("floor", seed=seed))
    problem, x = campaign.definition.problem, torch.linspace(0, 0.38, 20, dtype=torch.float64)[:, None]
    loop, move = machine.loop(x), campaign.reference
    best = best_parameters(loop, move, campaign.basis, problem.weights, 0 * move.position)[1].max()
    learned = problem.norm(loop.error(move.position, campaign.schedule().feedforward(x))).max()
    runs = torch.stack([machine.run([0.0], 0 * move.position, None, seed=k).error for k in range(8)])
    shaking = runs.norm() / len(runs) ** 0.5
    return campaign, (torch.hypot(learned, shaking) / torch.hypot(best, shaking)).item()


def sticking(trials: int, friction: float = 0.8, bandwidth: float = 15.0) -> tuple[Campaign, float]:
    """The worst ratio to the error with the physical parameters, on an axis that friction holds at rest."""
    step, mass = 5e-4, 6.0
    plant = ModalPlant(mass, [140.0], 0.04, lambda x: (4 * x).cos()[..., None], [[0.4 / mass]])
    config = {
        "sample_time": step,
        "positions": {"x": [0, 0.5]},
        "reference": {"distance": 0.008, "velocity": 0.12, "acceleration": 4, "jerk": 300, "snap": 5e4, "settle": 0.06},
        "controller": {"bandwidth": bandwidth},
        "model": {"mass": 6.4},
        "learning": {"basis": ["acceleration", "jerk", "snap", "coulomb"], "max_trials": trials},
    }
    campaign = Campaign.create(None, config)
    Ac, Bc, Cc, Dc = (matrix.numpy() for matrix in campaign.model.controller.matrices)

    def error(position: Any, feedforward: torch.Tensor, seed: int = 0) -> np.ndarray:
        A, B, C, _ = (matrix.numpy() for matrix in plant(position).discretize(step).matrices)
        x, z, e = np.zeros(4), np.zeros(2), np.random.default_rng(seed).normal(0, 3e-9, feedforward.shape)
        for k, (r, f) in enumerate(zip(campaign.reference.position.numpy(), feedforward.numpy(), strict=True)):
            e[k] += r - C @ x
            force, z = Cc @ z + Dc @ e[k] + f, Ac @ z + Bc @ e[k]
            x = A @ x + B @ (force - min(max(force[0] + mass * x[1] / step, -friction), friction))
        return e

    def ratio(x: float) -> float:
        physical = [mass, mass * step / 2, plant.snap_limit(x).item() + mass * step**2 / 12, friction]
        ideal = error(x, campaign.basis.apply(campaign.reference, physical))
        return float(np.linalg.norm(error(x, campaign.schedule().feedforward(x))) / np.linalg.norm(ideal))

    run_campaign(campaign, lambda trial: error(trial.position, trial.feedforward, trial.number))
    return campaign, max(map(ratio, np.linspace(0, 0.5, 6).tolist()))
