"""Our speed beside python-control, SciPy's sosfilt and a dense NumPy ILCBF, in one run, with agreement checked.

Needs python-control, and a Unix for the memory figure.
"""

import resource
import subprocess
import sys
import tempfile
import time
from collections.abc import Callable
from concurrent.futures import ProcessPoolExecutor
from functools import partial
from multiprocessing import get_context
from pathlib import Path
from typing import Any

import control
import numpy as np
import torch
from common import command_line, preset, save_results
from scipy import linalg, signal

from gpsnap_torch import ILCBF, Basis, Campaign, Loop, Reference, SimulatedMachine, StateSpace, plan_move
from gpsnap_torch.logs import read_log
from gpsnap_torch.plants import lead_controller, paper_beam

STEP = 1e-3
CONTROL_SAMPLES = 50_000  # python-control is timed on about this many, and scaled up


def timed(work: Callable[[], Any], repeats: int) -> tuple[float, Any]:
    """The least time of a few runs, and the result."""
    times = []
    for _ in range(repeats):
        start = time.perf_counter()
        result = work()
        if torch.cuda.is_initialized():
            torch.cuda.synchronize()
        times.append(time.perf_counter() - start)
    return min(times), result


def in_turns(*contenders: Callable[[], Any]) -> list[tuple[float, Any]]:
    """`timed` for each, taking turns so that a busy spell of the machine falls on all alike."""
    rounds = [[timed(work, 3) for work in contenders] for _ in range(7)]
    return [min(runs, key=lambda run: run[0]) for runs in zip(*rounds, strict=True)]


def mismatch(ours: Any, theirs: np.ndarray, most: float = 1e-9) -> float:
    """The largest difference over the largest value; beyond `most`, no timing means anything."""
    relative = float(abs(torch.as_tensor(ours).cpu().numpy() - theirs).max() / abs(theirs).max())
    if not relative <= most:
        raise SystemExit(f"the results differ by {relative:.2g}")
    return relative


def random_systems(count: int, rng: np.random.Generator) -> tuple[np.ndarray, list[np.ndarray]]:
    """Eighth-order filters, as four second-order sections and as the state space of that chain."""
    radius, angle = rng.uniform(0.9, 0.995, (count, 4)), rng.uniform(0.05, 2.5, (count, 4))
    bottom = np.stack([np.ones_like(radius), -2 * radius * np.cos(angle), radius**2], -1)
    top = rng.standard_normal((count, 4, 3))
    chain = StateSpace(np.zeros((0, 0)), np.zeros((0, 1)), np.zeros((1, 0)), [[1.0]], STEP)
    for b, a in zip(top.swapaxes(0, 1), bottom.swapaxes(0, 1), strict=True):
        A = np.stack([-a[:, 1:], np.tile([1.0, 0.0], (count, 1))], 1)
        chain = chain.series(StateSpace(A, [[1.0], [0.0]], (b - b[:, :1] * a)[:, None, 1:], b[:, None, :1], STEP))
    return np.concatenate([top, bottom], -1), [M.expand(count, -1, -1).contiguous().numpy() for M in chain.matrices]


def simulation(count: int, samples: int, device: str) -> dict[str, float]:
    rng = np.random.default_rng(0)
    sections, (A, B, C, D) = random_systems(count, rng)
    u = rng.standard_normal((count, samples))
    system, inputs = StateSpace(A, B, C, D, STEP).to(device), torch.from_numpy(u[..., None]).to(device)
    some, short = max(1, CONTROL_SAMPLES // samples), min(samples, CONTROL_SAMPLES)
    peers = [control.ss(A[k], B[k], C[k], D[k], STEP) for k in range(some)]
    (ours, y), (scipy, y_scipy), (slow, y_control) = in_turns(
        lambda: system.simulate(inputs)[..., 0],
        lambda: [signal.sosfilt(*pair) for pair in zip(sections, u, strict=True)],
        lambda: [control.forced_response(peer, U=u[k, :short]).y[0] for k, peer in enumerate(peers)],
    )
    return {
        "seconds": ours,
        "times_sosfilt": scipy / ours,
        "times_python_control": slow * count * samples / (some * short) / ours,
        "mismatch": max(mismatch(y, np.array(y_scipy)), mismatch(y[:some, :short], np.array(y_control))),
    }


def learning_problem(samples: int, device: str, dtype: torch.dtype = torch.float64) -> tuple[Loop, Loop, Reference]:
    """The paper's beam, of eighth order with its controller and one sample of delay; the model is 50 mm away."""
    controller = lead_controller(0.157, 3.0).discretize(STEP, "tustin").to(device, dtype)
    plants = (paper_beam()(rho).discretize(STEP).delay(1).to(device, dtype) for rho in (0.25, 0.2))
    model, machine = (Loop(plant, controller) for plant in plants)
    rest = (samples - len(plan_move(5e-4, 1e-3, 1e-2, 0.25, 20, STEP).position)) * STEP
    return model, machine, plan_move(5e-4, 1e-3, 1e-2, 0.25, 20, STEP, settle=rest, device=device)


def our_ilcbf(model: Loop, machine: Loop, move: Reference) -> torch.Tensor:
    return ILCBF(model, Basis().to_dense(move).to(model.plant.A)).run(machine, move.position, 8)[0][-1]


def dense_ilcbf(model: Loop, machine: Loop, move: Reference, as_printed: bool) -> np.ndarray:
    """With N x N lifted matrices. `as_printed` forms (SG)ᵀ W_e SG as the paper does; else no two are multiplied."""

    def lifted(system: StateSpace) -> np.ndarray:
        (impulse,) = signal.dimpulse((*(M.numpy() for M in system.matrices), STEP), n=len(r))[1]
        return linalg.toeplitz(impulse[:, 0], np.zeros(len(r)))

    r, psi = move.position[:, 0].numpy(), Basis().signals(move).numpy()
    S, SG = lifted(machine.sensitivity), lifted(machine.process_sensitivity)
    nominal = lifted(model.process_sensitivity)
    response = nominal @ psi
    R = psi.T @ (nominal.T @ nominal) @ psi if as_printed else response.T @ response
    L, theta = np.linalg.solve(R, response.T), np.zeros(2)
    for _ in range(7):
        theta = theta + L @ (S @ r - SG @ (psi @ theta))
    return theta


def against_dense(device: str) -> dict[str, float]:
    dense = partial(dense_ilcbf, *learning_problem(4000, "cpu"))
    (ours, theta), (lean, expected) = in_turns(
        partial(our_ilcbf, *learning_problem(4000, device)), partial(dense, False)
    )
    printed, again = timed(partial(dense, True), 3)
    return {
        "seconds": ours,
        "times_dense_as_printed": printed / ours,
        "times_dense_lean": lean / ours,
        "mismatch": mismatch(theta.cpu().numpy() / [expected, again], np.ones(2)),
    }


def long_trial(samples: int, device: str) -> dict[str, float]:
    """To be run in a process of its own."""
    our_ilcbf(*learning_problem(1000, device))
    before = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss
    seconds, _ = timed(partial(our_ilcbf, *learning_problem(samples, device)), 5)
    grown = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss - before
    return {"seconds": seconds, "megabytes": grown / (2**20 if sys.platform == "darwin" else 2**10)}


def tell_and_ask(name: str, folder: Path, device: str) -> dict[str, float]:
    """Up to 30 positions, stored on disk."""
    config = preset(name, learning={"max_trials": 90}, placement={"count": 30})
    campaign = Campaign.create(folder, config, device=device)
    machine, times = SimulatedMachine.from_config(config, campaign.model.controller), []
    trial = campaign.ask()
    while trial is not None:
        error, start = machine(trial), time.perf_counter()
        campaign.tell(trial, error)
        trial = campaign.ask()
        times.append(time.perf_counter() - start)
    return {"median": float(np.median(times)), "longest": max(times)}


def commands(folder: Path) -> dict[str, float]:
    def log(name: str, rows: int) -> Path:
        columns = np.column_stack([np.arange(rows) * STEP, np.random.default_rng(0).standard_normal((rows, 3))])
        np.savetxt(folder / name, columns, "%.9g", ",", header="time,reference,position,error", comments="")
        return folder / name

    def seconds(*arguments: Any) -> float:
        command = [sys.executable, "-m", "gpsnap_torch", *arguments]
        return timed(lambda: subprocess.run(command, check=True, capture_output=True), 3)[0]

    return {
        "--help": seconds("--help"),
        "inspect": seconds("inspect", log("short.csv", 1000)),
        "status": seconds("status", folder / "beam"),
        "read a million rows": timed(partial(read_log, log("long.csv", 1_000_000)), 3)[0],
    }


def single_precision(device: str) -> dict[str, float]:
    """float32 against float64, relative."""
    rng = np.random.default_rng(0)
    A, B, C, D = random_systems(100, rng)[1]
    system, u = StateSpace(A, B, C, D, STEP), torch.from_numpy(rng.standard_normal((10_000, 1)))
    coarse = system.to(device, torch.float32).simulate(u.float()).cpu()
    thetas = our_ilcbf(*learning_problem(1000, device, torch.float32)).cpu() / our_ilcbf(*learning_problem(1000, "cpu"))
    return {
        "simulation": ((coarse - system.simulate(u)).norm(dim=1) / coarse.norm(dim=1)).max().item(),
        "ilcbf_mass": abs(thetas[0].item() - 1),
        "ilcbf_snap": abs(thetas[1].item() - 1),
    }


def main() -> None:
    parser = command_line(__doc__)
    parser.add_argument("--device", default="cpu", help="where our side runs; the peers stay on the CPU")
    options = parser.parse_args()
    device = options.device
    results: dict[str, Any] = {"device": device, "threads": torch.get_num_threads(), "torch": torch.__version__}
    for samples in (100_000, 1_000_000):  # first, as a child inherits its parent's peak memory
        with ProcessPoolExecutor(1, get_context("spawn")) as pool:
            results[f"ILCBF, N = {samples}"] = pool.submit(long_trial, samples, device).result()
    for count, samples in [(1000, 654), (256, 10_000), (1, 1_000_000)]:
        results[f"{count} x {samples}"] = simulation(count, samples, device)
    results["ILCBF, N = 4000"] = against_dense(device)
    with tempfile.TemporaryDirectory() as folder:
        for name in ("beam", "gantry"):
            results[f"tell and ask, {name}"] = tell_and_ask(name, Path(folder, name), device)
        results["commands"] = commands(Path(folder))
    results["float32"] = single_precision(device)
    for name, figures in results.items():
        print(name, {key: float(f"{x:.3g}") for key, x in figures.items()} if isinstance(figures, dict) else figures)
    save_results(options.out, results)


if __name__ == "__main__":
    main()
