"""The parts that random machines are made of. A seed must always give the same machine, so keep the draws in order."""

import math
from typing import Any, TypeAlias

import numpy as np

from gpsnap_torch.config import read_config
from gpsnap_torch.errors import InputError
from gpsnap_torch.plants.configured.controller import build_controller
from gpsnap_torch.simulation.machine import SimulatedMachine

Range: TypeAlias = tuple[float, float]
Tables: TypeAlias = dict[str, Any]

BASIS = ("velocity", "acceleration", "jerk", "snap", "cogging", "friction")
_MODEL_ERROR, _PEAK_SENSITIVITY = 0.05, 2.0


class Draws:
    def __init__(self, seed: int, *kind: int) -> None:
        if not 0 <= seed < 2**32:
            raise InputError(f"seed: expected a whole number from 0 to 2**32 - 1, got {seed!r}.")
        self._rng = np.random.default_rng([seed, *kind])

    def between(self, low: float, high: float) -> float:
        """Evenly on a logarithmic scale, and rounded, so that every machine's arithmetic gives the same."""
        return float(f"{math.exp(self._rng.uniform(math.log(low), math.log(high))):.4g}")

    def one_of(self, *choices: Any) -> Any:
        return choices[self._rng.integers(len(choices))]

    def chance(self, probability: float) -> bool:
        return self._rng.random() < probability

    def roughly(self, mass: float) -> float:
        """As a model has it: 5% off."""
        return mass * (1 + self.one_of(-1, 1) * _MODEL_ERROR)

    def wave(self, amplitude: float, period: float) -> Tables:
        return {"amplitude": amplitude, "period": period, "phase": round(self._rng.uniform(-math.pi, math.pi), 3)}

    def slow(self, low: float, high: float, travel: float) -> Tables:
        """A variation of between a third of a cycle and two cycles over the travel."""
        return self.wave(self.between(low, high), travel * self.between(0.5, 3))


def friction(draw: Draws, law: str, sliding: float, presliding: float, travel: float, unit: float) -> Tables:
    table: Tables = {"law": law, "sliding": sliding, "presliding": presliding}
    table |= {"static": sliding * draw.between(1.05, 1.5), "stribeck_speed": draw.between(5e-4, 1e-2) / unit}
    table["damping"] = draw.between(0.05, 0.5)
    if law == "maxwell_slip":
        table["memory"] = draw.between(1e-3, 1e-2)
    if draw.chance(0.5):
        table["asymmetry"] = draw.one_of(-1, 1) * draw.between(0.02, 0.15)
    if draw.chance(0.5):
        table["variation"] = draw.slow(0.03, 0.2, travel)
    return table


def periodic(draw: Draws, force: float, period: float, second: float, travel: float) -> Tables:
    cogging, decay = [], draw.between(0.2, 0.6)
    for harmonic in range(1, draw.one_of(2, 3, 4) + 1):
        size = force * decay ** (harmonic - 1) * draw.between(0.7, 1.4)
        cogging.append(draw.wave(size, period) | {"harmonic": harmonic, "variation": draw.slow(0.03, 0.25, travel)})
    if draw.chance(0.4):
        cogging.append(draw.wave(force * draw.between(0.15, 0.6), second))
    return {"cogging": cogging, "ripple": [draw.wave(draw.between(0.003, 0.03), period)] * draw.chance(0.5)}


def pid(mass: float, bandwidth: float) -> dict[str, float]:
    """A lead from ω/3 to 4ω and an integrator below ω/8, which cross over near `bandwidth` Hz."""
    omega = math.tau * bandwidth
    kp = mass * omega**2 / 3.3
    return {"kp": kp, "ki": kp * omega / 8, "kd": 2.75 * kp / omega, "derivative_cutoff": 4 * bandwidth}


def one_axis(kind: str, rotary: bool, rate: float, bounds: Range, move: Tables, mass: float, plant: Tables) -> Tables:
    """All tables but `[learning]` and `[controller]`. The axis is named after its `kind`; `mass` is the model's."""
    return {
        "sample_time": 1 / rate,
        "axes": [kind],
        "positions": {"x": list(bounds)},
        "units": {kind: "rad", "x": "rad"} if rotary else {},
        "reference": {"along": "x"} | move,
        "model": {"mass": mass},
        "safety": {"force_limit": plant["axis"]["saturation"]},
        "plant": plant,
    }


def is_robust(tables: Tables, modes: list[float]) -> bool:
    """Whether the loop is stable all over the range, with each axis's sensitivity below 2. `modes` are in Hz."""
    config = read_config(tables)
    machine = SimulatedMachine.from_config(config, build_controller(config.controller or [], config.sample_time))
    try:
        loop = machine.loop(np.linspace(*np.transpose(list(config.positions.values())), 17))  # type: ignore[call-overload]
    except InputError:  # unstable
        return False
    hertz = np.concatenate([np.geomspace(modes[0] / 50, modes[-1], 60), *np.outer(modes, np.linspace(0.9, 1.1, 31))])
    return bool(loop.sensitivity.frequency_response(hertz).diagonal(0, -1, -2).abs().max() < _PEAK_SENSITIVITY)
