"""Our speed beside SciPy's sosfilt, python-control, philtorch and a dense NumPy ILCBF, with agreement checked.

Needs python-control. philtorch joins in where it is installed.
"""

import sys
import tempfile
from concurrent.futures import ProcessPoolExecutor
from functools import partial
from multiprocessing import get_context
from pathlib import Path
from typing import Any

import control
import numpy as np
import torch
from common import command_line, preset, save_results
from following import Machine
from scipy import linalg, signal
from timing import Clock

from gpsnap_torch import ILCBF, Basis, Campaign, Loop, Reference, SimulatedMachine, StateSpace, plan_move
from gpsnap_torch.plants import lead_controller, paper_beam

STEP = 1e-3
CONTROL_SAMPLES = 20_000  # python-control is timed on about this many, and scaled up
PARTS = ("simulation", "ilcbf", "campaigns", "float32", "exports")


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


def simulation(count: int, samples: int, clock: Clock) -> dict[str, float]:
    rng = np.random.default_rng(0)
    sections, (A, B, C, D) = random_systems(count, rng)
    u = rng.standard_normal((count, samples))
    system, inputs = StateSpace(A, B, C, D, STEP).to(clock.device), torch.from_numpy(u[..., None]).to(clock.device)
    tracked = inputs.clone().requires_grad_()
    learned = StateSpace(A, B, C, D, STEP).to(clock.device)
    matrices = [matrix.requires_grad_() for matrix in learned.matrices]

    def there_and_back(system: StateSpace, *wanted: torch.Tensor) -> tuple[torch.Tensor, ...]:
        return torch.autograd.grad(system.simulate(tracked), wanted, inputs)

    some, short = max(1, CONTROL_SAMPLES // samples), min(samples, CONTROL_SAMPLES)
    peers = [control.ss(A[k], B[k], C[k], D[k], STEP) for k in range(some)]
    (ours, y), (of_input, (gradient,)), (of_all, _), (copy, _), (scipy, y_scipy), (slow, y_control), *others = (
        clock.in_turns(
            lambda: system.simulate(inputs)[..., 0],
            partial(there_and_back, system, tracked),
            partial(there_and_back, learned, tracked, *matrices),
            inputs.clone,
            lambda: [signal.sosfilt(*pair) for pair in zip(sections, u, strict=True)],
            lambda: [control.forced_response(peer, U=u[k, :short]).y[0] for k, peer in enumerate(peers)],
            *philtorch_peer(system, inputs),
        )
    )
    differences = [mismatch(y, np.array(y_scipy)), mismatch(y[:some, :short], np.array(y_control))]
    backwards = [signal.sosfilt(*pair)[::-1] for pair in zip(sections, u[:, ::-1], strict=True)]
    differences.append(mismatch(gradient[..., 0], np.array(backwards)))
    return {
        "seconds": ours,
        "seconds_forward_and_backward": of_input,
        "seconds_with_the_matrices_gradients": of_all,
        "times_sosfilt": scipy / ours,
        "times_two_sosfilts_forward_and_backward": 2 * scipy / of_input,
        "times_python_control": slow * count * samples / (some * short) / ours,
        **({"times_philtorch": others[0][0] / ours} if others else {}),
        "copies_of_the_signal": ours / copy,
        "mismatch": max(differences + [mismatch(y, theirs.cpu().numpy()) for _, theirs in others]),
    }


def philtorch_peer(system: StateSpace, inputs: torch.Tensor) -> list[partial[torch.Tensor]]:
    """Its `lti.state_space` on the same work, with its default settings; nothing if it is not installed."""
    try:
        from philtorch.lti import state_space
    except ImportError:
        return []
    A, B, C, D = system.matrices
    return [partial(state_space, A, inputs[..., 0], B=B[..., 0], C=C[:, 0], D=D[:, 0, 0])]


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


def against_dense(clock: Clock) -> dict[str, float]:
    dense = partial(dense_ilcbf, *learning_problem(4000, "cpu"))
    (ours, theta), (lean, expected) = clock.in_turns(
        partial(our_ilcbf, *learning_problem(4000, clock.device)), partial(dense, False)
    )
    printed, again = clock.timed(partial(dense, True), 3)
    return {
        "seconds": ours,
        "times_dense_as_printed": printed / ours,
        "times_dense_lean": lean / ours,
        "mismatch": mismatch(theta.cpu().numpy() / [expected, again], np.ones(2)),
    }


def peak_megabytes() -> float:
    if sys.platform == "win32":
        import psutil

        return psutil.Process().memory_info().peak_wset / 2**20
    import resource

    return resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / (2**20 if sys.platform == "darwin" else 2**10)


def long_trial(samples: int, clock: Clock) -> dict[str, float]:
    """To be run in a process of its own."""
    clock.limit_threads()
    our_ilcbf(*learning_problem(1000, clock.device))
    before = peak_megabytes()
    seconds, _ = clock.timed(partial(our_ilcbf, *learning_problem(samples, clock.device)), 5)
    return {"seconds": seconds, "megabytes": peak_megabytes() - before}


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


def tell_and_ask(name: str, folder: Path, clock: Clock) -> dict[str, float]:
    """Up to 30 positions, stored on disk."""
    config = preset(name, learning={"max_trials": 90}, placement={"count": 30})
    campaign = Campaign.create(folder, config, device=clock.device)
    machine, times = SimulatedMachine.from_config(config, campaign.model.controller), []
    trial = campaign.ask()
    while trial is not None:
        error, start = machine(trial), clock.now()
        campaign.tell(trial, error)
        trial = campaign.ask()
        times.append(clock.now() - start)
    return {"median": float(np.median(times)), "longest": max(times)}


def exported_code(folder: Path, clock: Clock) -> dict[str, float]:
    """One sample of a header, in ns and over that of one that does not smooth, for a linear motor."""
    machine = Machine("linear_motor", 0, 2, folder)
    found: dict[str, float] = {}
    setpoint = np.tile(machine.lap, (4, 1))
    codes = {
        "follow, delay 2": machine.compiled("bare", delay=2)[0],
        "follow, delay 64": machine.compiled("long", delay=64)[0],
        "follow and adapt, delay 64": machine.compiled("adapt", delay=64, adapt=True)[0],
    }
    applied = codes["follow, delay 64"].reset(setpoint[0])(setpoint)[1]
    runs = [partial(code.reset(setpoint[0]), setpoint, np.roll(applied, 1, 0)) for code in codes.values()]
    times = [seconds for seconds, _ in clock.in_turns(*runs)]
    for name, seconds in zip(codes, times, strict=True):
        found |= {f"{name}, ns": 1e9 * seconds / len(setpoint), f"{name}, ratio": seconds / times[0]}
    return found


def main() -> None:
    parser = command_line(__doc__)
    parser.add_argument("--parts", nargs="+", choices=PARTS, default=PARTS, help="default: all")
    parser.add_argument("--device", default="cpu", help="where we and philtorch run; the others stay on the CPU")
    parser.add_argument("--wall", action="store_true", help="time by the wall clock on all cores, not CPU time on one")
    options = parser.parse_args()
    clock, parts = Clock(options.device, options.wall or options.device != "cpu"), options.parts
    clock.limit_threads()
    results: dict[str, Any] = {"device": clock.device, "wall": clock.wall, "threads": torch.get_num_threads()}
    results["torch"] = torch.__version__
    if "ilcbf" in parts:
        for samples in (100_000, 1_000_000):  # first, as a child inherits its parent's peak memory
            with ProcessPoolExecutor(1, get_context("spawn")) as pool:
                results[f"ILCBF, N = {samples}"] = pool.submit(long_trial, samples, clock).result()
        results["ILCBF, N = 4000"] = against_dense(clock)
    if "simulation" in parts:
        for count, samples in [(1000, 654), (256, 10_000), (1, 1_000_000)]:
            results[f"{count} x {samples}"] = simulation(count, samples, clock)
    with tempfile.TemporaryDirectory() as folder:
        if "campaigns" in parts:
            for name in ("beam", "gantry"):
                results[f"tell and ask, {name}"] = tell_and_ask(name, Path(folder, name), clock)
        if "exports" in parts:
            results["a sample of exported code"] = exported_code(Path(folder), clock)
    if "float32" in parts:
        results["float32"] = single_precision(clock.device)
    for name, figures in results.items():
        print(name, {key: float(f"{x:.3g}") for key, x in figures.items()} if isinstance(figures, dict) else figures)
    save_results(options.out, results)


if __name__ == "__main__":
    main()
