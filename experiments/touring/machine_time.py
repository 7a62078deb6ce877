"""The machine seconds that tours of chosen moves take to reach a given error, against random tours.

The error is the weighted RMS on a job of 14 random moves, which no campaign is told of, without its first quarter and
with the least, the middle and the largest payload. The level is the lowest that both campaigns reach.
"""

from dataclasses import replace
from itertools import product
from typing import Any

import numpy as np
import torch
from common import command_line, save_results
from logged_moves import machine_of

from gpsnap_torch import Campaign, SimulatedMachine, run_campaign
from gpsnap_torch.simulation.tuned_drive import random_job
from gpsnap_torch.study import random_drive
from gpsnap_torch.study.random_drives import KINDS

STRATEGIES = ("variance", "random")


def xy_stage(seed: int) -> dict[str, Any]:
    """The random gantry with its yaw locked. It keeps both travels and the payload, and is much quicker to fit."""
    config = random_drive(seed, "gantry")
    plant, reference = config["plant"], config["reference"]
    plant["inertia"] = [part for part in plant["inertia"] if "yaw" not in part["times"]]
    for table in (plant, *plant["inertia"]):
        table["mass"] = [row[:2] for row in table["mass"][:2]]
    lists = [(config, "axes"), (config, "controller"), (config["model"], "mass"), (plant, "axis")]
    for table, key in [*lists, *product([reference], reference), *product(plant["modes"], ["input", "output"])]:
        table[key] = table[key][:2]
    del config["units"]["yaw"]
    config["learning"]["basis"].remove("coriolis")
    config["learning"]["structure"] = "diagonal"
    return config


def job_error(campaign: Campaign, machine: SimulatedMachine) -> float:
    (path, move), definition, errors = random_job(campaign.config, machine.along, 1), campaign.definition, []
    half = (
        definition.bounds.diff()[:, 0] / 2 * torch.tensor([k not in machine.along for k in range(len(path.position.T))])
    )
    for shift in (-1, 0, 1) if half.any() else (0,):
        loaded = replace(path, position=path.position + shift * half)
        error = machine.run(
            loaded.position[0], move.position, campaign.schedule().feedforward_along(loaded, move), seed=1
        ).error
        errors.append(error[len(error) // 4 :] * definition.problem.weights)
    return torch.cat(errors).square().sum(-1).mean().sqrt().item()


def progress(config: dict[str, Any], strategy: str) -> dict[str, Any]:
    """The machine seconds so far and the job's error, after each tour."""
    campaign, machine = Campaign.create(None, config | {"placement": {"strategy": strategy}}), machine_of(config)
    errors: list[float] = []
    run_campaign(campaign, machine, lambda _: errors.append(job_error(campaign, machine)))
    seconds = np.cumsum([len(result.error) * config["sample_time"] for result in campaign.results])
    return {"seconds": seconds.tolist(), "errors": errors, "starts": [r.position.tolist() for r in campaign.results]}


def main() -> None:
    parser = command_line(__doc__)
    parser.add_argument("--seeds", type=int, nargs="+", default=list(range(4300, 4308)))
    parser.add_argument("--kinds", nargs="+", choices=["xy_stage", *KINDS], default=["xy_stage", "linear_motor"])
    parser.add_argument("--tours", type=int, default=5)
    parser.add_argument("--seconds", type=float, default=6.0, help="of each tour")
    options = parser.parse_args()
    results: dict[str, Any] = {kind: {} for kind in options.kinds}
    for kind, seed in product(options.kinds, options.seeds):
        config = xy_stage(seed) if kind == "xy_stage" else random_drive(seed, kind)
        config["reference"]["longest_trial"], config["learning"]["max_trials"] = options.seconds, options.tours
        runs = {strategy: progress(config, strategy) for strategy in STRATEGIES}
        level = max(min(run["errors"]) for run in runs.values())
        for strategy, run in runs.items():
            run["needed"] = next(t for t, error in zip(run["seconds"], run["errors"], strict=True) if error <= level)
            errors = " ".join(f"{1e6 * error:7.2f}" for error in run["errors"])
            print(f"{kind} {seed} {strategy:8} {errors} um; {run['needed']:4.1f} s to {1e6 * level:.2f}", flush=True)
        results[kind][seed] = runs | {"saved": 1 - runs["variance"]["needed"] / runs["random"]["needed"]}
    for kind, found in results.items():
        saved = [runs["saved"] for runs in found.values()]
        print(f"{kind}: {np.median(saved):.0%} fewer machine seconds, from {min(saved):.0%} to {max(saved):.0%}")
    save_results(options.out, results)


if __name__ == "__main__":
    main()
