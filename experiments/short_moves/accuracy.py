"""How close short moves come to the best: on the beam, with preview, and with delay, shaking or friction."""

from pathlib import Path
from typing import Any

import numpy as np
import rough_axes
from common import command_line, learn, preset, save_results
from matplotlib.figure import Figure

from gpsnap_torch import compare
from gpsnap_torch.io.plots import plot_errors, plot_schedule
from gpsnap_torch.study import random_case

# The stage's figures are those of the repository DaiLuyaoME/Auto-tuning-of-model-based-feedforward-controller-
# in-ultraprecision-motion-systems (MIT licence).
STAGE_IDEAL = [25.0, 7.5e-3, 2.417e-6]
STAGE = {
    "sample_time": 2e-4,
    "positions": {"x": [0.0, 1.0]},
    "reference": {"distance": 0.04, "velocity": 0.25, "acceleration": 10.0, "jerk": 800.0, "snap": 64000.0},
    "controller": {
        "gain": 2.131283e8,
        "zeros": [-211.9333, -482.4823, -15.0145 + 4335.3719j, -15.0145 - 4335.3719j],
        "poles": [0.0, -8717.2942, -1501.4544 + 4067.1008j, -1501.4544 - 4067.1008j],
    },
    "plant": {"mass": 25.0, "delay_samples": 1, "modes": [{"frequency": 700.0, "damping": 0.03, "residue": -1 / 25}]},
    "model": {"mass": 25.5, "delay_samples": 1, "modes": [{"frequency": 686.0, "damping": 0.03, "residue": -1 / 25.5}]},
    "learning": {"basis": ["acceleration", "jerk", "snap"], "max_trials": 16},
}


def beam(trials: int, seed: int, **tables: Any) -> float:
    """The worst ratio to the best error."""
    return compare(*learn(preset("beam", learning={"max_trials": trials, "seed": seed}) | tables)).worst_ratio()


def preview(seed: int) -> dict[str, float]:
    rests = {"lead_in": 0.1, "settle": 0.2}
    plain, machine = learn(preset("beam", reference=rests, learning={"max_trials": 2}))
    best = compare(plain, machine)
    learning = {"basis": ["acceleration", "jerk", "snap", "preview"], "max_trials": 60, "seed": seed}
    campaign, machine = learn(preset("beam", reference=rests, learning=learning))
    error = compare(campaign, machine).norm("scheduled").max()
    return {
        "worst_error": error.item(),
        "times_below_best_snap": (best.norm("best").max() / error).item(),
        "peak_force": campaign.schedule().feedforward(best.positions).abs().max().item(),
        "peak_force_of_best_snap": plain.basis.apply(plain.reference, best.parameters["best"]).abs().max().item(),
    }


def stage() -> list[float]:
    """Each parameter's largest relative distance from its published ideal."""
    learned = learn(STAGE)[0].schedule().predict(np.linspace(0, 1, 11)).mean.numpy()
    return abs(learned / STAGE_IDEAL - 1).max(0).tolist()


def in_units(mass: float) -> float:
    case = random_case(0, "lopsided", mass=mass)
    return compare(*learn(case.config, case.plant, case.noise)).worst_ratio()


def draw(path: Path) -> None:
    campaign, machine = learn(preset("beam", learning={"max_trials": 8}))
    figure = Figure(figsize=(10, 3.3), layout="constrained")
    left, right = figure.subplots(1, 2)
    plot_schedule(left, campaign.schedule())
    plot_errors(right, compare(campaign, machine))
    figure.savefig(path, dpi=100)


def main() -> None:
    out = command_line(__doc__).parse_args().out
    results = {
        "paper_protocol": compare(*learn("paper")).worst_ratio(),
        "beam": {trials: [beam(trials, seed) for seed in range(10)] for trials in (8, 12, 16)},
        "beam_from_a_mass": {n: [beam(n, seed, model={"mass": 0.16}) for seed in range(10)] for n in (8, 12, 16)},
        "preview": [preview(seed) for seed in range(3)],
        "stage": stage(),
        "units": {mass: in_units(mass) for mass in (1e-8, 1.0, 1e3)},
        "floor": [rough_axes.floor(seed)[1] for seed in range(5)],
        "sticking": {trials: rough_axes.sticking(trials)[1] for trials in (20, 50)},
    }
    save_results(out, results)
    draw(out / "beam.png")


if __name__ == "__main__":
    main()
