"""Short logs of random machines, each spoiled in some of the ways that measured logs are, with the truth."""

from dataclasses import dataclass
from typing import Any

import numpy as np
import torch
from logged_moves import Channels, machine_of, record, s_curves

from gpsnap_torch import Reference, SimulatedMachine
from gpsnap_torch.study import random_axis

CHANCES = {
    "noise": 0.3,
    "spring": 0.25,
    "gravity": 0.6,  # of a rotary axis
    "no setpoint": 0.25,
    "uneven stamps": 0.3,
    "collision": 0.3,
    "square wave": 0.15,
    "stale row": 0.2,
    "lost rows": 0.2,
    "other origin": 0.15,
}
_MOVES, _SAMPLES = 16, 20_000


@dataclass
class Spoiled:
    """The `logs` of `machine` on `path`. It ran with `feedforward`, and with a `disturbance` that goes on."""

    ways: list[str]
    config: dict[str, Any]
    machine: SimulatedMachine
    path: Reference
    feedforward: torch.Tensor
    disturbance: torch.Tensor
    logs: list[Channels]

    @property
    def options(self) -> dict[str, Any]:
        """For `learn`."""
        loop = {} if "no setpoint" in self.ways else {"reference": "setpoint", "feedforward": "feedforward"}
        return loop | {"unit": "rad" if self.config["units"] else "m", "force_gain": 1.0}

    def error(self, feedforward: torch.Tensor) -> float:
        """The RMS error of the same moves once the loop has settled, with fresh noise and no collision.

        The integrator holds the static force at the start, so the feedforward counts from its first value.
        """
        log = record(self.machine, self.path, lambda *_: feedforward - feedforward[0] + self.disturbance, seed=99)
        return float(np.sqrt(np.mean((log["setpoint"] - log["position"])[len(feedforward) // 5 :] ** 2)))

    def periods(self) -> list[float]:
        axis = self.config["plant"]["axis"]
        return [
            wave["period"] / wave.get("harmonic", 1) for kind in ("cogging", "ripple") for wave in axis.get(kind, [])
        ]

    def gains(self) -> dict[str, float]:
        """The plant's own values, as means over the logged travel. The force leads the motion by the lags."""
        plant, x = self.config["plant"], torch.linspace(*self.path.position.aminmax(), 200).double().numpy()
        axis, mass, friction = plant["axis"], plant["mass"], plant["axis"]["friction"]

        def mean(wave: dict[str, float] | None) -> float:
            if not wave:
                return 1.0
            return (
                wave.get("mean", 1.0)
                + wave["amplitude"] * np.sin(2 * np.pi * x / wave["period"] + wave["phase"]).mean()
            )

        lag = (plant["delay_samples"] + 0.5) * self.config["sample_time"] + axis["amplifier_lag"]
        give = sum(m["residue"] * mean(m["variation"]) / (2 * np.pi * m["frequency"]) ** 2 for m in plant["modes"])
        sliding = friction["sliding"] * mean(friction.get("variation"))
        return {
            "velocity": axis["viscous"] + axis["cable_stiffness"] * lag,
            "acceleration": mass + axis["viscous"] * lag,
            "jerk": mass * lag,
            "snap": mass * (lag**2 - axis["amplifier_lag"] ** 2) / 2 - mass**2 * give,
            "coulomb": sliding,
            "offset": plant["offset"] + sliding * friction.get("asymmetry", 0.0),
            "position": axis["cable_stiffness"],
            "gravity": axis["cogging"][-1]["amplitude"] if "gravity" in self.ways else 0.0,
        }


def spoiled(seed: int) -> Spoiled:
    """What ran is datasheet feedforward that is up to 30% off; for a third of the machines it is exact."""
    rng, config = np.random.default_rng([seed, 1]), random_axis(seed)
    ways = [way for way, chance in CHANCES.items() if rng.random() < chance and (way != "gravity" or config["units"])]
    plant, moves, step = config["plant"], config["reference"], config["sample_time"]
    axis, travel, push = plant["axis"], config["positions"]["x"][1], plant["mass"] * moves["acceleration"]
    axis["saturation"] *= 4
    if "noise" in ways:
        plant["noise"] = plant["resolution"] * rng.uniform(2, 10)
    if "spring" in ways:
        axis["cable_stiffness"] = push / travel * rng.uniform(0.2, 1)
    if "gravity" in ways:
        weight = {"amplitude": push * rng.uniform(0.2, 1), "period": 2 * np.pi, "phase": rng.uniform(-3, 3)}
        axis["cogging"] = [*axis.get("cogging", []), weight]
    lasts = 1.4 * moves["distance"] / moves["velocity"] + 2 * moves["velocity"] / moves["acceleration"] + 0.1
    machine, seconds = machine_of(config), min(_MOVES * lasts, _SAMPLES * step)
    share = 1.0 if rng.random() < 1 / 3 else rng.uniform(0.7, 1.3)

    def run(number: int) -> tuple[Reference, torch.Tensor, torch.Tensor, Channels]:
        path = s_curves(config, seconds, 10 * seed + number, turning=0.3)
        time, feedforward = path.time[:, None], share * machine.datasheet(path, path)
        wave = (2 * np.pi * rng.uniform(0.5, 2) * time).sin().sign() * 0.05 * push * ("square wave" in ways)
        phase = (time - rng.uniform(0.25, 0.9) * time[-1]) / rng.uniform(0.02, 0.1)
        blow = (np.pi * phase.clamp(0, 1)).sin() * rng.uniform(0.5, 1.5) * push * ("collision" in ways)
        log = record(machine, path, lambda *_: feedforward + wave + blow, seed=number)
        log |= {"force": log["force"] - blow[:, 0].numpy(), "feedforward": feedforward[:, 0].numpy()}
        return path, feedforward, wave, _as_logged(log, ways, step, travel, rng)

    path, feedforward, wave, log = run(0)
    logs = [log]
    if "other origin" in ways:
        earlier, shift = run(1)[-1], travel * rng.uniform(-0.3, 0.3)
        logs.insert(0, earlier | {name: earlier[name] + shift for name in ("setpoint", "position")})
    return Spoiled(ways, config, machine, path, feedforward, wave, logs)


def _as_logged(log: Channels, ways: list[str], step: float, travel: float, rng: np.random.Generator) -> Channels:
    """With a setpoint, uneven stamps are those of arrival. Without, the position is also read off its stamp."""
    log, rows = {name: values.copy() for name, values in log.items()}, len(log["time"])
    if "uneven stamps" in ways:
        if "no setpoint" in ways:
            log["position"] += np.gradient(log["position"]) * rng.normal(0, 0.1, rows)
        log["time"] += step * rng.uniform(-0.3, 0.3, rows)
    if "stale row" in ways:
        log["position"][0] = log["setpoint"][0] = travel * rng.uniform(0.5, 1)
    lost = [first + k for first in rng.integers(100, rows - 100, 5) for k in range(rng.integers(1, 6))]
    return {name: np.delete(values, lost) if "lost rows" in ways else values for name, values in log.items()}
