"""What each heuristic of the default learner earns: a fixed slice of campaigns, with one switched off at a time."""

import math
from collections.abc import Callable
from contextlib import nullcontext
from typing import Any
from unittest.mock import patch

import numpy as np
import rough_axes
from accuracy import beam
from common import command_line, learn, preset, save_results

from gpsnap_torch import compare
from gpsnap_torch.study import FAMILIES, random_case

SWITCHES: dict[str, tuple[str, Any] | None] = {
    "nothing": None,
    "correction": ("learning.regression.PRIOR_SCALE", 1e-12),
    "evidence": ("learning.regression.PRIOR_STRENGTH", 1e9),
    "all but 48 knots": ("learning.correction.KNOTS", (48, 48)),
    "dropping the level": ("learning.correction.DISAGREEMENT", math.inf),
    "further trials": ("learners.adaptive.WORTH_A_TRIAL", math.inf),
    "the repeat": ("learning.visit.Visit.vibration", None),
    "sliding steps": ("learning.behaviour.NONLINEAR", math.inf),
    "leaving out standstill": ("learning.estimate.STANDING_WEIGHT", 1.0),
    "breakaway": ("learning.estimate.breakaway", lambda problem, _: 0 * problem.response),
}


def random_plants() -> list[float]:
    """The mean ratio, and how often ±2σ at the trained positions holds the best value.

    Two plants of each family: with noise and a model 5% off, and without noise from a mass alone.
    """
    ratios, covered = [], []
    for family in FAMILIES:
        for seed in (0, 1):
            case = random_case(seed, family, noisy=not seed)
            config: Any = case.config
            config["learning"]["max_trials"] = 14
            config["model"]["modes"] *= not seed
            campaign, machine = learn(config, case.plant, case.noise)
            comparison = compare(campaign, machine, campaign.schedule().positions)
            prediction = campaign.schedule().predict(comparison.positions)
            covered.append(((prediction.mean - comparison.parameters["best"]).abs() < 2 * prediction.std).numpy())
            ratios.append(compare(campaign, machine).worst_ratio())
    return [float(np.exp(np.log(ratios).mean())), float(np.concatenate(covered).mean())]


def beam_with_friction() -> float:
    flaws, basis = {"coulomb": 3e-4, "offset": 1e-4, "resolution": 2e-8}, ["acceleration", "snap", "coulomb", "offset"]
    config = preset("beam", reference={"settle": 0.2}, plant=flaws, learning={"basis": basis})
    return compare(*learn(config)).worst_ratio()


def gantry() -> float:
    """At the trained positions, since so few cannot cover the range."""
    campaign, machine = learn(preset("gantry", learning={"max_trials": 30}))
    comparison = compare(campaign, machine, campaign.schedule().positions[:-1])
    return (comparison.norm("scheduled") / comparison.norm("best")).log().mean().exp().item()


MACHINES: dict[str, Callable[[], float]] = {
    "beam": lambda: max(beam(8, seed) for seed in range(3)),
    "beam with friction": beam_with_friction,
    "gantry": gantry,
    "floor": lambda: rough_axes.floor(0)[1],
    "sticking": lambda: rough_axes.sticking(20, friction=4.0, bandwidth=8.0)[1],
}


def main() -> None:
    parser = command_line(__doc__)
    parser.add_argument("--off", nargs="+", choices=SWITCHES, default=list(SWITCHES), metavar="NAME")
    options, results = parser.parse_args(), {}
    for name in options.off:
        switch = SWITCHES[name]
        with patch(f"gpsnap_torch.{switch[0]}", switch[1]) if switch else nullcontext():
            results[name] = dict(zip(["random", "coverage"], random_plants(), strict=True))
            results[name] |= {machine: ratio() for machine, ratio in MACHINES.items()}
        print(name, *(f"{ratio:.3f}" for ratio in results[name].values()), sep=" | ", flush=True)
    save_results(options.out, results)


if __name__ == "__main__":
    main()
