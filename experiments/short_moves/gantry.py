"""The H-gantry on a move that it was not trained on and on a scanning move, and a plate with two coordinates."""

from pathlib import Path
from typing import Any

import numpy as np
import torch
from common import command_line, learn, preset, save_results
from matplotlib.figure import Figure
from torch import Tensor

from gpsnap_torch import Campaign, SimulatedMachine, compare, plan_move
from gpsnap_torch.io.plots import plot_traces
from gpsnap_torch.plants import ModalPlant
from gpsnap_torch.plants.beam import mode_shapes, wavenumbers

STEP = 1e-3
OTHER_MOVE = plan_move(
    [-0.06, 0.001], [0.35, 0.015], [4, 0.3], [80, 10], [2500, 300], STEP, settle=0.05, start=[0, 0.03]
)
# Over the whole range, but on none of the 33 x 33 nodes from which trained positions are drawn.
UNTRAINED = np.stack(np.meshgrid(np.linspace(-0.645, 0.645, 20), np.linspace(0.05, 9.95, 12)), -1).reshape(-1, 2)
PLATE = {
    "sample_time": 5e-4,
    "positions": {"x": [0.0, 1.0], "y": [0.0, 1.0]},
    "reference": {"distance": 0.02, "velocity": 0.2, "acceleration": 4.0, "jerk": 200.0, "snap": 2e4, "settle": 0.05},
    "controller": {"bandwidth": 3.0},
    "model": {"mass": 10.5},
    "learning": {"basis": ["acceleration", "jerk", "snap"], "max_trials": 90},
}


def on_other_move(campaign: Campaign, machine: SimulatedMachine) -> dict[str, Any]:
    comparison = compare(campaign, machine, UNTRAINED, OTHER_MOVE)
    ratios = comparison.norm("scheduled") / comparison.norm("best")
    return {
        "trials": len(campaign.results),
        "positions": len(campaign.schedule().positions),
        "worst_error": {kind: comparison.norm(kind).max().item() for kind in comparison.errors},
        "worst_error_by_axis": {kind: e.norm(dim=1).amax(0).tolist() for kind, e in comparison.errors.items()},
        "ratio_at_each_position": {"median": ratios.median().item(), "largest": ratios.max().item()},
    }


def scanning(campaign: Campaign, machine: SimulatedMachine, picture: Path) -> dict[str, list[float]]:
    """The gantry steps 100 mm while the carriage, with 5 kg, crosses 0.8 m at up to 2 m/s."""
    limits = [0.5, 1, 2, 1], [5, 1, 20, 1], [100, 1, 400, 1], [3000, 1, 2e4, 1]
    both = plan_move([0.1, 0, 0.8, 0], *limits, STEP, start=[0.12, 0, 0, 0], origin=[0, 0, -0.4, 5], settle=0.05)
    move, path, schedule = both.select([0, 1]), both.select([2, 3]), campaign.schedule()
    frozen = schedule.feedforward_along(path, move, form="frozen")
    is_snap = campaign.basis.indicator("snap", frozen)
    drift = (schedule.predict(path.position).mean - schedule.predict([0.0, 5.0]).mean) * is_snap
    forces = {
        "fixed": schedule.feedforward([0.0, 5.0], move),
        "fixed snap": frozen - (campaign.basis.to_dense(move) * drift[:, None]).sum(-1),
        "frozen": frozen,
        "dynamic": schedule.feedforward_along(path, move, form="dynamic"),
    }
    errors = {name: machine.error_along(path, move, force) for name, force in forces.items()}
    figure = Figure(figsize=(10, 3.4), layout="constrained")
    for axis, ax in enumerate(figure.subplots(1, 2)):
        plot_traces(ax, move.time, {name: error[:, axis] for name, error in errors.items() if name != "fixed"})
        ax.set_ylabel(("error in y (m)", "error in yaw (rad)")[axis])
    figure.savefig(picture, dpi=100)
    return {name: error.norm(dim=0).tolist() for name, error in errors.items()}


def plate() -> ModalPlant:
    """A free 10 kg plate, driven near one corner: it twists at 60 Hz, and bends at 90 and 140 Hz."""

    def shapes(rho: Tensor) -> Tensor:
        x, y = rho[..., :1], rho[..., 1:]
        bending = [mode_shapes(along, wavenumbers(1)) for along in (x, y)]
        return torch.cat([3 * (2 * x - 1) * (2 * y - 1), *bending], -1)[..., None, :]

    drive = shapes(torch.tensor([0.1, 0.2], dtype=torch.float64)).mT / 10
    return ModalPlant(10.0, [60, 90, 140], 0.03, shapes, drive, variables=2)


def on_plate() -> dict[str, float]:
    campaign, machine = learn(PLATE, plate(), noise=1e-8)
    everywhere = np.stack(np.meshgrid(*[np.linspace(0, 1, 30)] * 2), -1)
    return {"trials": len(campaign.results), "worst_ratio": compare(campaign, machine, everywhere).worst_ratio()}


def main() -> None:
    out = command_line(__doc__).parse_args().out
    campaign, machine = learn(preset("gantry"))
    out.mkdir(parents=True, exist_ok=True)
    results = {
        "gantry": on_other_move(campaign, machine),
        "scanning": scanning(campaign, machine, out / "scanning.png"),
        "plate": on_plate(),
    }
    save_results(out, results)


if __name__ == "__main__":
    main()
