"""How far tours, and logs of a job's moves, bring random drives below the tuned drive."""

from itertools import product
from typing import Any

import numpy as np
from common import command_line, save_results
from logged_moves import machine_of, record

from gpsnap_torch import Campaign, InputError, SimulatedMachine, learn, run_campaign
from gpsnap_torch.config import read_config
from gpsnap_torch.simulation.tuned_drive import random_job
from gpsnap_torch.simulation.yardstick import Feedforward
from gpsnap_torch.study import TunedDrive, random_drive
from gpsnap_torch.study.random_drives import KINDS


def tours(config: dict[str, Any], machine: SimulatedMachine, tuned: TunedDrive, count: int) -> list[float]:
    """Times below the tuned drive after each tour."""
    campaign = Campaign.create(None, config | {"learning": config["learning"] | {"max_trials": count}})
    scores: list[float] = []
    run_campaign(campaign, machine, lambda _: scores.append(tuned.times_below(campaign.schedule().feedforward_along)))
    return scores


def logs(config: dict[str, Any], machine: SimulatedMachine, tuned: TunedDrive, count: int, **named: Any) -> list[float]:
    """The same after each log of another random job. The first runs with the datasheet, the rest with the schedule."""
    recorded, scores = [], []
    loaded: Feedforward = machine.datasheet
    for number in range(count):
        path, _ = random_job(read_config(config), machine.along, 100 * config["learning"]["seed"] + number)
        recorded.append(record(machine, path, loaded, seed=number))
        named |= {"reference": "setpoint", "feedforward": "feedforward", "unit": config["units"].get("x", "m")}
        loaded = learn(recorded, **named).schedule.feedforward_along
        scores.append(tuned.times_below(loaded))
    return scores


def described(config: dict[str, Any]) -> str:
    if len(config["axes"]) > 1:
        return "gantry"
    axis = config["plant"]["axis"]
    backlash = axis.get("load", {}).get("backlash")
    law = axis.get("friction", {}).get("law", "")
    return f"{config['axes'][0]:12} {law:12} {f'{1e6 * backlash:.0f} um' if backlash else '':>5}"


def main() -> None:
    parser = command_line(__doc__)
    parser.add_argument("--seeds", type=int, nargs="+", default=list(range(5160, 5184)))
    parser.add_argument("--kinds", nargs="+", choices=KINDS, default=[None], help="default: the seed's drive train")
    parser.add_argument("--law", help="of the friction; default: the seed's")
    parser.add_argument("--tours", type=int, default=6)
    parser.add_argument("--logs", type=int, default=3, help="of machines with one axis")
    parser.add_argument("--encoder", action="store_true", help="give `learn` the motor's encoder of a dual loop")
    options = parser.parse_args()
    results: dict[str, Any] = {}
    for kind, seed in product(options.kinds, options.seeds):
        config = random_drive(seed, kind, law=options.law)
        machine = machine_of(config)
        tuned = TunedDrive(config, machine)
        errors = tuned.compare({})
        line = f"{seed:5} {described(config)}  tuned {errors.rms('tuned drive').max():.1e}"
        line += f" ({errors.times_below('datasheet', 'tuned drive'):4.1f}x below datasheet)"
        found = results[f"{config['axes'][0]} {seed}"] = {}
        encoder = {"motor_position": "encoder"} if options.encoder and config["axes"] == ["dual_loop"] else {}
        for learner, count, named in [
            (tours, options.tours, {}),
            (logs, options.logs * (not config["axes"][1:]), encoder),
        ]:
            if count:
                try:
                    scores = learner(config, machine, tuned, count, **named)
                except InputError as error:  # a refusal scores nothing
                    scores, line = [0.0], f"{line}  refused: {error}"
                found[learner.__name__] = scores
                line += f"  {learner.__name__} {' '.join(f'{score:5.1f}' for score in scores)}"
        print(line, flush=True)
    for name in ("tours", "logs"):
        if every := [found[name] for found in results.values() if name in found]:
            last = [scores[-1] for scores in every]
            worse = max(max(scores) / scores[-1] if scores[-1] else np.inf for scores in every)
            print(f"{name}: median {np.median(last):.1f}x, least {min(last):.1f}x; ends at most {worse:.2f}x its best")
    save_results(options.out, results)


if __name__ == "__main__":
    main()
