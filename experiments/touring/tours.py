"""How far tours bring the error below that of datasheet feedforward, and what they cost."""

import time
from collections.abc import Sequence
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
        "predicted": campaign.assess().stages["with scheduling"][0],
        "last_tour": last.error[last.run_in :].square().mean().sqrt().item(),
    }


def scatter(name: str, seeds: range) -> list[float]:
    """For each parameter, its scatter between campaigns of three tours over its σ, both as an RMS over the range."""
    predictions, config = [], reference_axis(name)
    for seed in seeds:
        campaign, machine = begin(config | {"learning": config["learning"] | {"seed": seed}}, 3)
        run_campaign(campaign, machine)
        predictions.append(campaign.schedule().predict(np.linspace(0, 0.4, 41)))
    means, sigmas = (np.array([getattr(p, key).numpy() for p in predictions]) for key in ("mean", "std"))
    return np.sqrt(means.var(0, ddof=1).mean(0) / np.square(sigmas).mean((0, 1))).tolist()


def cost(trials: int) -> list[float]:
    """The processor time of each `tell` plus `ask` on the stage."""
    campaign, machine = begin(reference_axis("stage"), trials + 1)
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
        ratios = [results[f"random {seed}"]["6"] for seed in arguments.seeds]
        results["random"] = {"least": min(ratios), "median": float(np.median(ratios))}
    if "sigma" in arguments.parts:
        results["sigma"] = {name: scatter(name, range(100, 110)) for name in SCORED_AFTER}
    if "cost" in arguments.parts:
        results["cost"] = {"seconds": cost(20), "resident_bytes": psutil.Process().memory_info().rss}
    save_results(arguments.out, results)


if __name__ == "__main__":
    main()
