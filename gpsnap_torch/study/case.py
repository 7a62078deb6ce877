"""One campaign of a study, and its score."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import torch
from torch import Tensor

from gpsnap_torch.campaign.campaign import Campaign
from gpsnap_torch.campaign.placement import survey
from gpsnap_torch.config import Config, ConfigSource
from gpsnap_torch.simulation.comparison import best_parameters
from gpsnap_torch.simulation.machine import SimulatedMachine, run_campaign


@dataclass(frozen=True, eq=False)
class Case:
    """A machine to study.

    Attributes:
        name: unique within a study. Saved results know `plant` by this name alone.
        config: as for `Campaign.create`.
        plant: in place of the configuration's `[plant]`; it must be picklable.
        noise: the sensor noise that goes with `plant`.
    """

    name: str
    config: ConfigSource
    plant: Callable[[Tensor], Any] | None = None
    noise: float = 0.0


@dataclass(frozen=True)
class Outcome:
    """How one campaign went.

    Attributes:
        ratios: after each trial, the largest ‖e‖ over the best ‖e‖ at the same position.
        positions: of each trial.
        coverage: at the end, the fraction of test positions and parameters at which ±2σ holds the best value.
    """

    case: str
    strategy: str
    seed: int
    ratios: list[float]
    positions: list[list[float]]
    coverage: float


def run_case(case: Case, config: Config, strategy: str, seed: int) -> Outcome:
    """Run on one thread, since the order of a parallel sum would make the result depend on the worker."""
    threads = torch.get_num_threads()
    torch.set_num_threads(1)
    try:
        campaign = Campaign.create(None, config)
        if case.plant is None:
            machine = SimulatedMachine.from_config(config, campaign.model.controller)
        else:
            machine = SimulatedMachine(case.plant, campaign.model.controller, noise=case.noise, seed=seed)
        rho, move = survey(campaign.definition), campaign.reference
        weights, friction = campaign.definition.problem.weights, machine.disturbance(move.position)
        theta, best, metric = best_parameters(machine.loop(rho), move, campaign.basis, weights, friction)
        ratios: list[float] = []

        def score(_: object) -> None:
            added = (metric @ (campaign.schedule().predict(rho).mean - theta)[..., None]).norm(dim=(-2, -1))
            ratios.append((torch.hypot(best, added) / best).max().item())

        run_campaign(campaign, machine, score)
        final = campaign.schedule().predict(rho)
        coverage = ((final.mean - theta).abs() <= 2 * final.std).double().mean().item()
        return Outcome(case.name, strategy, seed, ratios, [r.position.tolist() for r in campaign.results], coverage)
    finally:
        torch.set_num_threads(threads)
