"""Moves as a drive's own planner makes them, and logs of a simulated machine that follows them."""

from pathlib import Path
from typing import Any, TypeAlias

import numpy as np
import torch

from gpsnap_torch import Reference, SimulatedMachine
from gpsnap_torch.config import read_config
from gpsnap_torch.identification.setpoint_terms import as_reference
from gpsnap_torch.plants.configured.controller import build_controller
from gpsnap_torch.simulation.yardstick import Feedforward

Channels: TypeAlias = dict[str, np.ndarray]


def machine_of(config: dict[str, Any]) -> SimulatedMachine:
    table = read_config(config)
    return SimulatedMachine.from_config(config, build_controller(table.controller or [], table.sample_time))


def s_curves(
    config: dict[str, Any], seconds: float, seed: int, limit_jerk: bool = True, turning: float = 0.0
) -> Reference:
    """Jerk-limited moves (or trapezoids) of random lengths and limits, up and down the range, in absolute positions.

    Args:
        turning: the chance that a move goes back a little before the sweep goes on. With 0 the axis reverses only at
            the ends of its range.
    """
    rng, step, limits = np.random.default_rng(seed), config["sample_time"], config["reference"]
    low, high = next(iter(config["positions"].values()))
    start = place = low + 0.02 * (high - low)
    direction, speeds = 1, [np.zeros(round(0.1 / step))]
    while sum(map(len, speeds)) * step < seconds:
        back = bool(turning) and rng.random() < turning and min(high - place, place - low) > 0.1 * (high - low)
        sign = -direction if back else direction
        room = (high - place if sign > 0 else place - low) - 0.01 * (high - low)
        distance = min(limits["distance"] * 4 ** rng.uniform(-0.5, 1) / (1 + 2 * back), room)
        velocity, acceleration, jerk = (
            limits[key] * rng.uniform(0.4, 1) for key in ("velocity", "acceleration", "jerk")
        )
        velocity = min(velocity, np.sqrt(distance * acceleration / 2))
        durations = [distance / velocity, velocity / acceleration, acceleration / jerk][: 2 + limit_jerk]
        speed = np.array([sign * distance / step])
        for samples in np.ceil(np.array(durations) / step).astype(int):
            speed = np.convolve(speed, np.ones(samples) / samples)
        speeds += [speed, np.zeros(round(rng.uniform(0.05, 0.15) / step))]
        place += sign * distance
        direction *= -1 if distance == room and not back else 1
    return as_reference(start + step * np.concatenate(speeds).cumsum()[:, None], step)


def record(
    machine: SimulatedMachine, path: Reference, feedforward: Feedforward | None = None, seed: int = 0
) -> Channels:
    """The channels of a one-axis log, by name, for a `feedforward` given as a function of path and move."""
    force = torch.zeros_like(path.position) if feedforward is None else torch.as_tensor(feedforward(path, path))
    log = machine.run(path.position[0], path.position, force, seed=seed)
    signals = {"setpoint": path.position, "position": log.position, "force": log.force, "feedforward": force}
    signals |= {} if torch.equal(log.encoder, log.position) else {"encoder": log.encoder}
    return {"time": path.time.numpy()} | {name: signal[:, 0].numpy() for name, signal in signals.items()}


def save(channels: Channels, path: Path) -> Path:
    """As NumPy's archive or, by the suffix, as text."""
    if Path(path).suffix == ".npz":
        np.savez(path, allow_pickle=False, **channels)
    else:
        np.savetxt(path, np.column_stack([*channels.values()]), "%.12g", ",", header=",".join(channels), comments="")
    return path
