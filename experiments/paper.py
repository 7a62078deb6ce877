"""The simulation study of van Haren et al. (2022), by its own protocol: every result figure, and its numbers."""

from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any

import numpy as np
import torch
from common import command_line, save_results
from matplotlib.figure import Figure
from torch import Tensor

from gpsnap_torch import ILCBF, Basis, Loop, Schedule, StateSpace, plan_move
from gpsnap_torch.io.plots import plot_bode, plot_schedule, plot_traces
from gpsnap_torch.plants import paper_beam
from gpsnap_torch.systems import from_coefficients

STEP = 1e-3
TRIALS = 7
CENTRE = 0.25
TRAINING = [0.01, 0.13, 0.25, 0.37, 0.49]
TESTING = [0.030, 0.110, 0.248, 0.387, 0.470]
BEAM = paper_beam()
CONTROLLER = from_coefficients([10 / np.pi, 10], [1 / (10 * np.pi), 1]).discretize(STEP, "tustin")
MOVE = plan_move(5e-4, 1e-3, 1e-2, 0.25, 20.0, STEP, integration="euler")
BASIS = Basis(["acceleration", "snap"])


def loop(positions: Any) -> Loop:
    return Loop(BEAM(positions).discretize(STEP), CONTROLLER)


def learn(positions: Any, basis: Basis = BASIS) -> tuple[Tensor, Tensor]:
    """The parameters and ‖e‖ from zero through seven updates, always with the model at the centre."""
    parameters, errors = ILCBF(loop(CENTRE), basis.to_dense(MOVE)).run(loop(positions), MOVE.position, TRIALS + 1)
    return parameters, errors.norm(dim=(-2, -1))


@contextmanager
def figure(path: Path, columns: int = 1) -> Iterator[Any]:
    canvas = Figure(figsize=(5.4 * columns, 3.6), layout="constrained")
    yield canvas.subplots(1, columns)
    path.parent.mkdir(parents=True, exist_ok=True)
    canvas.savefig(path, dpi=120)


def draw_bode(out: Path) -> None:
    hertz = np.geomspace(1, 400, 600)
    plants = {f"ρ = {1000 * rho:g} mm": BEAM(rho) for rho in (0.0, 0.035, 0.25)}
    rigid = (torch.arange(6) < 2).double()  # the first two states are the rigid body's

    def part(plant: StateSpace, states: Tensor) -> StateSpace:
        return StateSpace(plant.A, plant.B, plant.C * states, plant.D)

    parts = {"rigid body": part(BEAM(0.0), rigid)}
    parts |= {f"flexible, {name}": part(plant, 1 - rigid) for name, plant in list(plants.items())[1:]}
    with figure(out / "bode.png", 2) as (whole, separated):
        plot_bode(whole, {name: plant.discretize(STEP) for name, plant in plants.items()}, hertz)
        plot_bode(separated, {name: plant.discretize(STEP) for name, plant in parts.items()}, hertz)


def draw_prior_and_posterior(out: Path, schedule: Schedule) -> None:
    rho = np.linspace(0.01, 0.49, 97)
    target = learn(rho)[0][-1, :, 1]
    with figure(out / "prior_posterior.png", 2) as axes:
        for ax, prior in zip(axes, (True, False), strict=True):
            draws = ax.plot(rho, schedule.sample(rho, 2, prior=prior)[..., 0].T, color="grey", linewidth=0.8)
            draws[0].set_label("samples")
            ax.plot(rho, 0 * rho if prior else schedule.predict(rho).mean[:, 0], label="mean")
            ax.plot(rho, target, "--", color="C3", label="function to regress")
            ax.set(xlabel="ρ (m)", ylabel="snap (kg·s²)", title="prior" if prior else "posterior")
        axes[1].plot(TRAINING, schedule.values[:, 0], "^", color="C4", label="training data")
        axes[1].legend()


def draw_convergence(out: Path, parameters: Tensor, errors: Tensor, without_snap: Tensor) -> None:
    with figure(out / "convergence.png", 2) as (left, right):
        left.semilogy(without_snap, "o--", color="grey", label="acceleration")
        left.semilogy(errors, "s--", label="acceleration and snap")
        left.set(xlabel="updates", ylabel="‖e‖ (m)")
        left.legend()
        right.plot(parameters[:, 0], "^--")
        right.set_xlabel("updates")
        right.set_ylabel("acceleration (kg)", color="C0")
        twin = right.twinx()
        twin.plot(parameters[:, 1], "o-", color="C3", markersize=3)
        twin.set_ylabel("snap (kg·s²)", color="C3")


def main() -> None:
    out = command_line(__doc__).parse_args().out
    parameters, errors = learn(CENTRE)
    without_snap = learn(CENTRE, Basis(["acceleration"]))[1]
    mass, snap = parameters[-1]
    schedule = Schedule.fit(TRAINING, learn(TRAINING)[0][-1, :, 1], basis=Basis(["snap"]), mean="zero")

    scheduled = schedule.predict(TESTING).mean[:, 0]
    snaps = {"gp_snap": scheduled, "fixed_snap": snap.expand_as(scheduled), "acceleration_only": 0 * scheduled}
    traces = {
        name: loop(TESTING).error(MOVE.position, BASIS.apply(MOVE, torch.stack([mass.expand_as(delta), delta], -1)))
        for name, delta in snaps.items()
    }
    bars = {name: trace.norm(dim=(-2, -1)).tolist() for name, trace in traces.items()}
    labels = {"gp_snap": "GP snap", "fixed_snap": "fixed snap", "acceleration_only": "acceleration only"}

    draw_bode(out)
    draw_prior_and_posterior(out, schedule)
    draw_convergence(out, parameters, errors, without_snap)
    with figure(out / "regression.png") as ax:
        plot_schedule(ax, schedule)
    with figure(out / "error_norms.png") as ax:
        for k, (name, heights) in enumerate(bars.items()):
            ax.bar(np.arange(len(TESTING)) + 0.27 * (k - 1), heights, 0.27, label=labels[name])
        ax.set_xticks(range(len(TESTING)), [f"{1000 * rho:g}" for rho in TESTING])
        ax.set(xlabel="ρ (mm)", ylabel="‖e‖ (m)")
        ax.legend()
    with figure(out / "error_at_30_mm.png") as ax:
        plot_traces(ax, MOVE.time, {labels[name]: traces[name][0, :, 0] for name in ("gp_snap", "fixed_snap")})
    scalars = {
        "first_trial_error": errors[0],
        "converged_error": errors[-1],
        "converged_error_acceleration_only": without_snap[-1],
        "mass": mass,
        "snap": snap,
    }
    save_results(out, {name: value.item() for name, value in scalars.items()} | {"test_positions": TESTING} | bars)


if __name__ == "__main__":
    main()
