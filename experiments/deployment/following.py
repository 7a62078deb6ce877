"""Headers with --follow and --adapt, compiled, in the loop of simulated motors, screws and belts.

    python experiments following --out results/following

Each machine is learned from tours or logs. Errors are RMS, against the command, and without the first quarter of a run.
"""

import math
import re
from collections.abc import Callable, Iterator
from functools import cached_property
from itertools import pairwise, product
from pathlib import Path
from typing import Any

import numpy as np
from common import command_line, save_results
from compiled_follower import CompiledFollower
from logged_moves import machine_of, record

from gpsnap_torch import Campaign, Reference, Schedule, learn, run_campaign
from gpsnap_torch.config import read_config
from gpsnap_torch.io import Export, export
from gpsnap_torch.motion.reference import stacked
from gpsnap_torch.simulation import kernel
from gpsnap_torch.simulation.tuned_drive import random_job
from gpsnap_torch.simulation.yardstick import Feedforward
from gpsnap_torch.study import random_drive

KINDS = ("linear_motor", "vertical", "screw", "belt", "dual_loop")
PARTS = ("planners", "drift", "hour")
COUNT = 1e-6
PLANNERS = {"trapezoid": 2, "S-curve": 3}  # their orders
Change = Callable[[float], float]  # from the share of the run that has passed
DRIFTS: dict[str, Change] = {
    "step up": lambda share: 1.2 if share > 0.125 else 1.0,
    "step down": lambda share: 0.8 if share > 0.125 else 1.0,
    "ramp up": lambda share: 1 + 0.2 * share,
    "ramp down": lambda share: 1 - 0.2 * share,
}


class Machine:
    """One of `random_drive`, with the schedule from so many `tours`, or if none from two logs. `out` keeps that."""

    def __init__(self, kind: str, seed: int, tours: int, out: Path) -> None:
        self.name, self.seed, self.out = f"{kind}_{seed}", seed, out
        self.tables = random_drive(seed, kind)
        self.simulated = machine_of(self.tables)
        if not (saved := out / f"{self.name}_{tours}.json").exists():
            export(self._toured(tours) if tours else self._logged(), saved, whole=True)
        self.schedule = Schedule.load(saved)

    def _toured(self, tours: int) -> Campaign:
        campaign = Campaign.create(None, self.tables | {"learning": self.tables["learning"] | {"max_trials": tours}})
        run_campaign(campaign, self.simulated)
        return campaign

    def _logged(self) -> Schedule:
        logs = []
        loaded: Feedforward = self.simulated.datasheet
        for number in (1, 2):
            path, _ = random_job(read_config(self.tables), [0], 100 * self.seed + number)
            logs.append(record(self.simulated, path, loaded, seed=number))
            schedule = learn(logs, reference="setpoint", feedforward="feedforward").schedule
            loaded = schedule.feedforward_along
        return schedule

    def compiled(self, label: str, **options: Any) -> tuple[CompiledFollower, Export]:
        header = self.out / f"{self.name}_{label}.h"
        result = export(self.schedule, header, follow=True, **options)
        return CompiledFollower(header), result

    @cached_property
    def job(self) -> tuple[Reference, Reference]:
        """The path and the setpoint of random fourth-order moves."""
        return random_job(read_config(self.tables), [0], self.seed)

    def planned(self, order: int) -> np.ndarray:
        """The same moves from a planner that limits only so many derivatives, to the same peaks; `(samples, 1)`."""
        path, move = self.job
        x, time = path.position[:, 0].numpy(), move.time.numpy()
        edges = np.flatnonzero(np.diff(move.velocity[:, 0].numpy() != 0, prepend=False, append=False)).reshape(-1, 2)
        planned = np.full(len(x), x[0])
        for start, stop in edges:
            distance = x[stop] - x[start - 1]
            peaks = [abs(distance), *(s[start:stop].abs().max().item() for s in stacked(move)[1 : order + 1])]
            spans, since = np.divide(peaks[:-1], peaks[1:]), time[start:stop] - time[start]
            corners = np.array(list(product([0, 1], repeat=order)))
            share = (since[:, None] - corners @ spans).clip(0) ** order @ (-1.0) ** corners.sum(1)
            planned[start:stop] += distance * share / (spans.prod() * math.factorial(order))
            planned[stop:] += distance
        return planned[:, None]

    def error(self, command: np.ndarray, force: np.ndarray) -> float:
        return scored(self.simulated.run(command[0], command, force, seed=99).error.numpy())

    @cached_property
    def lap(self) -> np.ndarray:
        """The job there and back, `(samples, 1)`."""
        x = self.job[0].position.numpy()
        return np.vstack([x, x[::-1]])


class Running:
    """A machine that runs lap after lap with compiled code in its loop.

    The simulator plays a move at a time, and needs its force in advance. So each move is played again until the code,
    given the drive's output, returns the very force that was played: the result is that of stepping both together.
    """

    def __init__(self, machine: Machine, code: CompiledFollower, delay: int) -> None:
        self._code, self._rng, lap = code, np.random.default_rng(machine.seed), machine.lap
        self._setpoint = np.pad(lap, [(round(0.5 / machine.tables["sample_time"]), 2 * delay + 8), (0, 0)], "edge")
        command = code.reset(lap[0])(self._setpoint)[0]
        self._course = machine.simulated.course(command[0], command)
        *self._parts, self._state, inputs = self._course._begin(self._rng)
        self._cold, self._lead, self._output = self._parts[3].copy(), inputs.shape[1] - len(command), np.zeros((1, 1))
        still = np.diff(command[:, 0], prepend=command[0]) == 0
        self._ends = [0, *(np.flatnonzero(still[:-1] & ~still[1:])[1:] - 1), len(command)]
        self._way = np.sign(np.diff(command, axis=0, prepend=command[:1]))
        self.moves = len(self._ends) - 1
        self._play(inputs, 0, self._lead, 0.0)
        code.reset(lap[0])

    def lap(self, friction: Change, process: Callable[[np.ndarray], np.ndarray] | None = None) -> Iterator[np.ndarray]:
        """The error of each move. `process` gives a force against the motor, from the direction of each sample."""
        inputs = self._course._begin(self._rng)[-1]
        for start, stop in pairwise(self._ends):
            for name in ("sliding", "static", "stiffness", "viscous"):
                self._parts[3][name] = self._cold[name] * friction(start / self._ends[-1])
            if process:
                inputs[2, self._lead + start : self._lead + stop] += process(self._way[start:stop])
            yield self._move(inputs, start, stop)

    def rest(self, laps: int) -> None:
        """For the time of so many first rests."""
        inputs = self._course._begin(self._rng)[-1]
        for _ in range(laps):
            self._move(inputs, 0, int(np.flatnonzero(self._way)[0]) - 1)

    def _move(self, inputs: np.ndarray, start: int, stop: int) -> np.ndarray:
        setpoint, code, machine = self._setpoint[start:stop], self._code.state.copy(), [a.copy() for a in self._state]
        force, played = self._code(setpoint)[1], None
        while played is None or not np.array_equal(force, played):
            for now, before in zip((*self._state, self._code.state), (*machine, code), strict=True):
                now[:] = before
            (error, output), played = self._play(inputs, self._lead + start, self._lead + stop, force), force
            force = self._code(setpoint, np.vstack([self._output, output[:-1]]))[1]
        self._output = output[-1:]
        return error

    def _play(self, inputs: np.ndarray, start: int, stop: int, force: Any) -> np.ndarray:
        mechanics, signals = self._parts[0], inputs[:, start:stop].copy()
        signals[1] += force
        part = mechanics._replace(corners=mechanics.corners[start:stop], weights=mechanics.weights[start:stop])
        kernel.run(part, *self._parts[1:], self._state, signals, out := np.empty((3, stop - start, 1)))
        self._state.queue[:] = np.roll(self._state.queue, start - stop, 0)
        return out[:2]


def scored(error: np.ndarray) -> float:
    return float(np.sqrt(np.mean(error[len(error) // 4 :] ** 2)))


def planners(machine: Machine, **options: Any) -> dict[str, float]:
    """On setpoints in counts: the error and the peak force, over those of fourth-order moves with exact derivatives."""
    path, move = machine.job
    exact = machine.schedule.feedforward_along(path, move).numpy()
    code, result = machine.compiled(f"follow{options.get('delay', '')}", setpoint_step=COUNT, **options)
    assert result.follower
    found = {"delay": result.follower.delay, "fourth order, m": machine.error(path.position.numpy(), exact)}
    for name, order in PLANNERS.items():
        counts = np.round(machine.planned(order) / COUNT) * COUNT
        command, force = code.reset(counts[0])(counts)
        found[f"{name}, error"] = machine.error(command, force) / found["fourth order, m"]
        found[f"{name}, peak force"] = float(np.abs(force).max() / np.abs(exact).max())
    if not options and (advised := re.search(r"--delay (\d+)", " ".join(result.warnings))):
        found |= {f"as advised, {name}": x for name, x in planners(machine, delay=int(advised[1])).items()}
    return found


def drift(machine: Machine) -> dict[str, float]:
    """Errors over that of code without --adapt on the unchanged machine."""
    (fixed, result), (adapting, _) = machine.compiled("fixed"), machine.compiled("adapt", adapt=True)
    assert result.follower
    delay = result.follower.delay

    def error(code: CompiledFollower, change: Change) -> float:
        running = Running(machine, code, delay)
        return scored(np.vstack([*running.lap(lambda x: change(x / 2)), *running.lap(lambda x: change((1 + x) / 2))]))

    cold = error(fixed, lambda _: 1.0)
    found = {"unchanged": error(adapting, lambda _: 1.0) / cold}
    found |= {name: error(adapting, change) / cold for name, change in DRIFTS.items()}
    return found | {"step down, without --adapt": error(fixed, DRIFTS["step down"]) / cold}


def hour(machine: Machine, seconds: float = 3600.0) -> dict[str, float]:
    """Friction falls by a fifth. A third of the moves meet a cut or a blow, and every other lap ends in a long rest."""
    (code, result), rng, step = (
        machine.compiled("hour", adapt=True),
        np.random.default_rng(1),
        machine.tables["sample_time"],
    )
    assert result.follower
    axis = machine.tables["plant"]["axis"]
    friction = sum(body["friction"]["sliding"] for body in (axis, axis.get("load")) if body)
    running, now, factors, errors = Running(machine, code, result.follower.delay), 0.0, [], []

    def process(way: np.ndarray) -> np.ndarray:
        """A cut against the motion, of up to five times the friction, or a blow of thirty times."""
        time, kind = np.arange(len(way))[:, None] * step, rng.random()
        begin, end = np.sort(rng.uniform(0, 1.3 * np.count_nonzero(way) * step, 2)) * [rng.random() < 0.7, 1]
        if kind < 0.03:
            return 30 * friction * way * (time > begin) * (time < begin + 0.05)
        teeth = 1 + 0.3 * np.sin(math.tau * rng.uniform(20, 200) * time)
        return (kind < 1 / 3) * rng.uniform(1, 5) * friction * way * teeth * (time >= begin) * (time < end)

    def warmth(_: float) -> float:
        return 0.8 + 0.2 * math.exp(-5 * now / seconds)

    first = scored(np.vstack(list(running.lap(warmth))))
    while now < seconds:
        for _ in range(2):
            for error in running.lap(warmth, process):
                now += len(error) * step
                factors.append([code["friction"], code["drag"], code["friction"] / warmth(0)])
                errors.append(np.abs(error).max())
        before = code["friction"], code["drag"]
        running.rest(120)
        now += 60
        assert before == (code["friction"], code["drag"]) and not code["fault"]
    (low, high), last = np.quantile(factors, [0, 1], axis=0), scored(np.vstack(list(running.lap(warmth))))
    names = ["friction", "drag", "friction over the truth"]
    found = {
        f"{name}, {end}": float(x[k]) for k, name in enumerate(names) for end, x in [("least", low), ("most", high)]
    }
    return found | {"largest error, m": float(max(errors)), "last lap over the first, both without cuts": last / first}


def main() -> None:
    parser = command_line(__doc__)
    parser.add_argument("--parts", nargs="+", choices=PARTS, default=PARTS, help="default: all")
    parser.add_argument("--kinds", nargs="+", choices=KINDS, default=["linear_motor", "belt", "screw"])
    parser.add_argument("--seeds", nargs="+", type=int, default=[120, 123])
    parser.add_argument("--tours", type=int, default=4, help="with 0, the machines are learned from logs")
    options, results = parser.parse_args(), {}
    options.out.mkdir(parents=True, exist_ok=True)
    for kind in options.kinds:
        for seed in options.seeds:
            machine = Machine(kind, seed, options.tours, options.out)
            for part in options.parts:
                if part != "hour" or seed == options.seeds[0]:
                    found = results[f"{machine.name}, {part}"] = globals()[part](machine)
                    print(machine.name, part, {name: float(f"{x:.3g}") for name, x in found.items()}, flush=True)
    save_results(options.out, results)


if __name__ == "__main__":
    main()
