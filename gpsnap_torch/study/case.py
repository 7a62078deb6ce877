"""One campaign of a study, and its score."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass
from typing import Any

import torch
from torch import Tensor

from gpsnap_torch.campaign.campaign import Campaign
from gpsnap_torch.campaign.definition.positions import survey
from gpsnap_torch.config import Config, ConfigSource, read_config
from gpsnap_torch.config.reading import PRESETS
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


def overridden(config: ConfigSource, overrides: Mapping[str, Any]) -> dict[str, Any]:
    """The tables of `config` with some keys changed. A preset loses its `min_gain`: a study spends the whole budget."""
    tables = read_config(config).model_dump(exclude_defaults=True)
    if config in PRESETS:
        tables["learning"].pop("min_gain", None)
    for name, table in overrides.items():
        present = tables.get(name, {})
        tables[name] = {**present, **table} if isinstance(table, Mapping) and isinstance(present, dict) else table
    return tables


def start(case: Case, config: ConfigSource) -> tuple[Campaign, SimulatedMachine]:
    """A new campaign in memory, and its machine: the case's `plant`, or else the configuration's."""
    campaign = Campaign.create(None, config)
    controller, seed = campaign.model.controller, campaign.config.learning.seed
    if case.plant is None:
        return campaign, SimulatedMachine.from_config(config, controller)
    return campaign, SimulatedMachine(case.plant, controller, noise=case.noise, seed=seed)


def run_case(case: Case, config: Config, strategy: str, seed: int) -> Outcome:
    """Run on one thread, since the order of a parallel sum would make the result depend on the worker."""
    threads = torch.get_num_threads()
    torch.set_num_threads(1)
    try:
        campaign, machine = start(case, config)
        rho, move = survey(campaign.definition), campaign.reference
        weights, friction = campaign.definition.problem.weights, machine.disturbance(move.position)
        theta, best, metric = best_parameters(machine.loop(rho), move, campaign.basis, weights, friction)
        ratios: list[float] = []

        def score(_: object) -> None:
            added = (metric @ (campaign.schedule().predict_mean(rho) - theta)[..., None]).norm(dim=(-2, -1))
            ratios.append((torch.hypot(best, added) / best).max().item())

        run_campaign(campaign, machine, score)
        final = campaign.schedule().predict(rho)
        coverage = ((final.mean - theta).abs() <= 2 * final.std).double().mean().item()
        return Outcome(case.name, strategy, seed, ratios, [r.position.tolist() for r in campaign.results], coverage)
    finally:
        torch.set_num_threads(threads)
