"""Runs of the nonlinear loop: from the tables of its axes to the kernel's arrays, and the state that it starts in."""

import math
from collections.abc import Sequence
from copy import deepcopy
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np

from gpsnap_torch.config.plant import Axis, Body, Variation
from gpsnap_torch.errors import InputError
from gpsnap_torch.simulation import kernel
from gpsnap_torch.simulation.drive_train import damper, loads_of, sensed_bodies
from gpsnap_torch.simulation.structure import lag_factors

_REST = 1000  # samples before the run, in which the loop takes up the shaking and the noise


@dataclass(frozen=True, eq=False)
class Course:
    """A machine on one setpoint from one start, ready to play any feedforward. Threads may share it.

    Attributes:
        controller: [[A, B], [C, D]], as the kernel takes it.
        signals: `(3, samples, axes)`: the setpoint from 0, the force that the drive adds, and a force from outside.
        origin: where each axis starts, `(axes,)`.
        noise, resolution: of the sensors, `(axes,)`.
        delay: in samples.
        seed: the machine's.
    """

    mechanics: kernel.Mechanics
    controller: np.ndarray
    tables: Sequence[Axis]
    signals: np.ndarray
    origin: np.ndarray
    noise: np.ndarray
    resolution: np.ndarray
    delay: int
    seed: int
    _begun: dict[int, tuple[Any, ...]] = field(default_factory=dict, init=False)  # of the last seed

    def play(self, feedforward: np.ndarray, seed: int) -> np.ndarray:
        """The measured position, its error, the commanded force and the motor's encoder, `(4, samples, axes)`."""
        if (begun := self._begun.get(seed)) is None:
            self._begun.clear()
            begun = self._begun[seed] = self._begin(np.random.default_rng([self.seed, seed]))
        *parts, state, inputs = begun
        state, inputs, out = deepcopy(state), inputs.copy(), np.empty((3, *inputs.shape[1:]))
        inputs[1, _REST:] += feedforward
        kernel.run(*parts, state, inputs, out)
        if not np.isfinite(out).all():
            raise InputError("the simulated machine ran away; check the sizes and units in [plant.axis].")
        error, command, wind_up = out[:, _REST:]
        position = self.origin + self.signals[0] - error
        return np.stack([position, error, command, position - wind_up])

    def coarse(self) -> "Course":
        """The same with one step of the mechanics to a sample, which is quicker and good enough to search on."""
        grid, steps = self.mechanics.grid, self.mechanics.steps
        total = len(self.tables) + len(loads_of(self.tables))
        n = grid.shape[-1] - total
        held = np.concatenate([grid[:, :n], np.broadcast_to(np.eye(n + total)[n:], grid[:, :total].shape)], 1)
        last = grid @ np.linalg.matrix_power(held, steps - 1)
        at = grid[:, n + total : n + 2 * total]
        travel = at @ np.linalg.matrix_power(held, steps) - at
        grid = np.concatenate([last[:, :n], grid[:, n : n + 2 * total], travel, last[:, -total:]], 1)
        return replace(self, mechanics=self.mechanics._replace(grid=grid, step=self.mechanics.step * steps, steps=1))

    def _begin(self, rng: np.random.Generator) -> tuple[Any, ...]:
        """The kernel's arguments, without feedforward."""
        mechanics = self.mechanics
        first = np.tensordot(mechanics.weights[0], mechanics.grid[mechanics.corners[0]], 1)
        axes, bodies, waves = self._records(first)
        inputs = np.pad(self.signals, [(0, 1), (_REST, 0), (0, 0)])
        inputs[2, :_REST] = self.signals[2, 0]
        state = _at_rest(first, self.controller, axes, bodies, waves, self.signals[2, 0], self.delay, rng)
        self._disturb(inputs, rng)
        rows = np.maximum(np.arange(-_REST, self.signals.shape[1]), 0)
        parts = mechanics.grid, mechanics.corners[rows], mechanics.weights[rows], self.controller, inputs
        grid, corners, weights, controller, inputs = map(np.ascontiguousarray, parts)  # other layouts compile anew
        mechanics = mechanics._replace(grid=grid, corners=corners, weights=weights)
        return mechanics, controller, axes, bodies, waves, state, inputs

    def _disturb(self, inputs: np.ndarray, rng: np.random.Generator) -> None:
        """Add the shaking to the force from outside, and fill in the sensor's noise."""
        sample_time = self.mechanics.step * self.mechanics.steps
        time = np.arange(inputs.shape[1]) * sample_time
        inputs[3] = self.noise * rng.standard_normal(inputs.shape[1:])
        for i, table in enumerate(self.tables):
            if table.shaking:
                inputs[2, :, i] += table.shaking.force * _band_noise(table.shaking.band, len(time), sample_time, rng)
            if table.hum:
                inputs[3, :, i] += table.hum.amplitude * np.sin(math.tau * (table.hum.frequency * time + rng.random()))

    def _records(self, plant: np.ndarray) -> tuple[Any, Any, Any]:
        """The kernel's axes, bodies and waves, for `plant` at the start."""
        step, loads = self.mechanics.step, loads_of(self.tables)
        parts: list[tuple[int, Body]] = [*enumerate(self.tables), *loads]
        axes, bodies = np.zeros(len(self.tables), kernel.AXIS), np.zeros(len(parts), kernel.BODY)
        axes["sensed"], axes["resolution"] = sensed_bodies(self.tables), self.resolution
        axes["saturation"] = [table.saturation or math.inf for table in self.tables]
        axes["lag_end"], axes["lag_mean"] = np.transpose([lag_factors(t.amplifier_lag, step) for t in self.tables])
        inverse_mass = plant[-len(parts) :, -len(parts) :].diagonal() / step
        for k, (i, part) in enumerate(parts):
            if (part.friction or part.viscous or self.tables[i].load) and not inverse_mass[k] > 0:
                raise InputError(
                    f"friction or a load needs a mass to act on, and a force does not speed up axis {i + 1} of [plant]."
                )
            for name, value in ({"motor": i, "origin": self.origin[i]} | _resistance(part, inverse_mass[k])).items():
                bodies[name][k] = value
        for body, (i, load) in zip(bodies[len(axes) :], loads, strict=True):
            body["spring"], body["damper"] = load.stiffness, damper(load)
            body["softening"], body["backlash"] = load.softening, load.backlash
            axes["encoder"][i] = load.encoder_resolution
        return axes, bodies, _waves(self.tables)


def force_over_position(tables: Sequence[Axis], places: np.ndarray) -> np.ndarray:
    """What cogging, joints and cables take at `places`, both `(samples, axes)`."""
    cables = [sum(body.cable_stiffness for body in table.bodies) for table in tables]
    return kernel.cogging_at(_waves(tables), np.ascontiguousarray(places)) + cables * places


def _resistance(body: Body, inverse_mass: float) -> dict[str, Any]:
    values, friction = body.model_dump(include={"viscous", "cable_stiffness"}), body.friction
    if friction:
        values |= friction.model_dump(include={"sliding", "memory", "asymmetry"})
        values |= {"law": kernel.LAWS.index(friction.law), "static": friction.static or friction.sliding}
        values |= {"stribeck_speed": friction.stribeck_speed or 1.0} | _variation(friction.variation)
    if friction and friction.presliding:
        stiffness = friction.sliding / friction.presliding
        stiffness *= np.mean(1 / kernel.ELEMENTS) if friction.law == "maxwell_slip" else 1
        values |= {"presliding": friction.presliding, "stiffness": stiffness}
        values["damping_time"] = 2 * friction.damping / math.sqrt(stiffness * inverse_mass)
    return values


def _waves(tables: Sequence[Axis]) -> np.ndarray:
    waves = []
    for i, table in enumerate(tables):
        for kind, harmonics in [(kernel.COGGING, table.cogging), (kernel.RIPPLE, table.ripple)]:
            for wave in harmonics:
                number = 2 * math.pi * wave.harmonic / wave.period
                waves.append((i, kind, wave.amplitude, number, wave.phase, *_variation(wave.variation).values()))
        for joint in table.joints:
            number = math.pi / joint.length
            waves.append((i, kernel.JOINT, joint.amplitude, number, -number * joint.position, 1.0, 0.0, 0.0, 0.0))
    return np.array(waves, kernel.WAVE)


def _variation(table: Variation | None) -> dict[str, float]:
    table = table or Variation(amplitude=0.0, period=1.0)
    return {"mean": table.mean, "depth": table.amplitude, "rate": 2 * math.pi / table.period, "shift": table.phase}


def _at_rest(
    plant: np.ndarray,
    controller: np.ndarray,
    axes: np.ndarray,
    bodies: np.ndarray,
    waves: np.ndarray,
    outside: np.ndarray,
    delay: int,
    rng: np.random.Generator,
) -> kernel.State:
    """The balance without feedforward after arriving from either side: friction holds half to all of its force."""
    count, total = len(axes), len(bodies)
    n, m = plant.shape[1] - total, len(controller) - count
    strength = [kernel.variation(body, body["origin"]) for body in bodies]
    side = rng.choice([-1.0, 1.0], count)[bodies["motor"]]
    held = (side + bodies["asymmetry"]) * rng.uniform(0.5, 1, total) * bodies["sliding"] * strength
    cogging, constant = np.array([kernel.periodic(waves, i, x) for i, x in enumerate(bodies["origin"][:count])]).T
    resisting, loads = held + bodies["cable_stiffness"] * bodies["origin"], bodies[count:]
    needed = np.bincount(bodies["motor"], resisting) + cogging + outside
    play = np.sign(np.where(resisting, resisting, side)) * bodies["backlash"] / 2
    behind = play[count:] + resisting[count:] * (1 + loads["softening"] * loads["origin"]) / loads["spring"]

    # The unknowns are [x, net force, z, error, wind-up]. Both states stand still, each motor's net force is its own
    # less what is needed, each load is `behind` its motor, error = −y, and wind-up = y − the motor's encoder.
    size, sensors, places = n + total, plant[n : n + total], plant[n + total : n + 2 * total]
    balance = np.eye(size + m + 2 * count)
    balance[:n, :size] -= plant[:n]
    balance[n : n + count, size:] -= constant[:, None] * controller[m:]
    balance[n + count : size, :size] = places[loads["motor"]] - places[count:]
    balance[size : size + m, size:] -= controller[:m]
    balance[size + m :, :size] = np.vstack([sensors[axes["sensed"]], sensors[:count] - sensors[axes["sensed"]]])
    x, z = np.split(np.linalg.solve(balance, np.r_[np.zeros(n), -needed, behind, np.zeros(m + 2 * count)]), [size])
    command, elements = controller[m:] @ z, len(kernel.ELEMENTS)
    shares = np.where(bodies["law"] == kernel.LAWS.index("maxwell_slip"), held / elements, held)
    queue = np.tile(command, (delay + 1, 1))
    return kernel.State(x, z, queue, command, np.repeat(shares[:, None], elements, 1), play)


def _band_noise(band: Sequence[float], samples: int, sample_time: float, rng: np.random.Generator) -> np.ndarray:
    """Noise with an RMS of 1 and a flat spectrum within `band`, `(samples,)`."""
    length = 2 ** math.ceil(math.log2(max(samples, min(16 / (band[1] - band[0]) / sample_time, 2**22))))
    hertz = np.fft.rfftfreq(length, sample_time)
    inside = (band[0] <= hertz) & (hertz <= band[1])
    if not inside.any():
        raise InputError(f"shaking.band: expected a wider band below {hertz[-1]:g} Hz, got {list(band)}.")
    noise = np.fft.irfft(np.fft.rfft(rng.standard_normal(length)) * inside)
    return noise[:samples] / noise.std()
