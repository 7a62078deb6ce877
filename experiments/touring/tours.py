"""How far tours bring the error below that of datasheet feedforward, and what they cost."""

import time
from collections.abc import Sequence
from itertools import combinations
from typing import Any

import numpy as np
import psutil
from common import command_line, save_results

from gpsnap_torch import Campaign, SimulatedMachine, Trial, run_campaign
from gpsnap_torch.study import random_axis, reference_axis, yardstick

SCORED_AFTER = {"air": (1, 2, 3), "floor": (3,), "cogging": (1, 2, 3), "stage": (2, 3, 4, 6)}
SEEDS = range(200, 230)


def begin(config: dict[str, Any], trials: int) -> tuple[Campaign, SimulatedMachine]:
    campaign = Campaign.create(None, config | {"learning": config["learning"] | {"max_trials": trials}})
    return campaign, SimulatedMachine.from_config(config, campaign.model.controller)


def settled(campaign: Campaign, machine: SimulatedMachine) -> float:
    """Times below datasheet on the last two thirds of a new tour, by when the state at its start is forgotten."""
    config = campaign.config.model_dump(exclude_defaults=True)
    other = Campaign.create(
        None, config | {"learning": config["learning"] | {"seed": campaign.config.learning.seed + 1}}
    )
    trial = other.ask()
    assert trial is not None
    other.tell(trial, machine(trial), accept=True)
    move = other.results[0].reference
    path = campaign.schedule().drive.path(trial.position, move)
    forces = machine.datasheet(path, move), campaign.schedule().feedforward_along(path, move)
    before, after = (machine.run(trial.position, move.position, f).error[len(f) // 3 :].norm() for f in forces)
    return (before / after).item()


def scores(config: dict[str, Any], after: Sequence[int]) -> dict[str, Any]:
    """Times below datasheet after those numbers of tours, and the periods that were found beside the true ones."""
    campaign, machine = begin(config, max(after))
    found: dict[str, Any] = {}

    def score(trial: Trial) -> None:
        if trial.number in after:
            found[str(trial.number)] = yardstick(config, machine, campaign.schedule().feedforward_along).times_below()

    run_campaign(campaign, machine, score)
    cogging, last = campaign.schedule().drive.forces[0].cogging, campaign.results[-1]
    return found | {
        "periods": cogging and cogging.periods,
        "true_periods": [w["period"] / w.get("harmonic", 1) for w in config["plant"]["axis"].get("cogging", [])],
        "settled": settled(campaign, machine),
        "predicted": campaign.assess().stages["with scheduling"][0],
        "last_tour": last.error[last.run_in :].square().mean().sqrt().item(),
    }


def honesty(name: str, seeds: int = 4) -> list[float]:
    """For each parameter, how often two campaigns of three tours agree within twice their combined σ."""
    predictions, config = [], reference_axis(name)
    for seed in range(seeds):
        campaign, machine = begin(config | {"learning": config["learning"] | {"seed": seed}}, 3)
        run_campaign(campaign, machine)
        predictions.append(campaign.schedule().predict(np.linspace(0, 0.4, 41)))
    agree = [(a.mean - b.mean).abs() <= 2 * a.std.hypot(b.std) for a, b in combinations(predictions, 2)]
    return np.mean(agree, (0, 1)).tolist()


def cost(seconds: float, trials: int) -> list[float]:
    """The processor time of each `tell` plus `ask` on the stage."""
    config = reference_axis("stage")
    campaign, machine = begin(config | {"reference": config["reference"] | {"longest_trial": seconds}}, trials + 1)
    trial, times = campaign.ask(), []
    while trial and trial.number <= trials:
        error, began = machine(trial), time.process_time()
        campaign.tell(trial, error)
        trial = campaign.ask()
        times.append(time.process_time() - began)
    return times


def main() -> None:
    parser = command_line(__doc__)
    parts = ["reference", "random", "sigma", "cost"]
    parser.add_argument("--parts", nargs="+", choices=parts, default=parts)
    parser.add_argument("--seeds", nargs="+", type=int, default=list(SEEDS), help="of the random axes")
    arguments = parser.parse_args()
    results: dict[str, Any] = {}
    if "reference" in arguments.parts:
        results |= {name: scores(reference_axis(name), after) for name, after in SCORED_AFTER.items()}
    if "random" in arguments.parts:
        for seed in arguments.seeds:
            config = random_axis(seed)
            results[f"random {seed}"] = scores(config, [6]) | {"kind": config["axes"][0]}
            print(seed, results[f"random {seed}"], flush=True)
        for key in ("6", "settled"):
            ratios = [results[f"random {seed}"][key] for seed in arguments.seeds]
            results[f"random, {key}"] = {"least": min(ratios), "median": float(np.median(ratios))}
    if "sigma" in arguments.parts:
        results["sigma"] = {name: honesty(name) for name in ("air", "floor", "stage")}
    if "cost" in arguments.parts:
        for name, (seconds, trials) in {"10 s": (10, 20), "100 s": (100, 2)}.items():
            results[name] = {"seconds": cost(seconds, trials), "resident_bytes": psutil.Process().memory_info().rss}
    save_results(arguments.out, results)


if __name__ == "__main__":
    main()
