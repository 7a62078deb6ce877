"""One run of the nonlinear loop: from the tables of its axes to the kernel's arrays, and the state it starts in."""

import math
from collections.abc import Sequence
from typing import Any

import numpy as np

from gpsnap_torch.config.plant import Axis, Variation
from gpsnap_torch.errors import InputError
from gpsnap_torch.simulation import kernel
from gpsnap_torch.simulation.structure import lag_factors

_REST = 1000  # samples before the run, in which the loop takes up the shaking and the noise


def step_through(
    mechanics: kernel.Mechanics,
    controller: np.ndarray,
    tables: Sequence[Axis],
    signals: np.ndarray,
    *,
    origin: np.ndarray,
    noise: np.ndarray,
    resolution: np.ndarray,
    delay: int,
    rng: np.random.Generator,
) -> np.ndarray:
    """The measured error and the commanded force, `(2, samples, axes)`.

    Args:
        controller: [[A, B], [C, D]].
        signals: `(3, samples, axes)`: the setpoint from 0, the feedforward, and a force from outside.
        origin: where each axis starts, `(axes,)`.
        noise, resolution: of the sensors, `(axes,)`.
        delay: in samples.
    """
    count, sample_time = len(tables), mechanics.step * mechanics.steps
    first = np.tensordot(mechanics.weights[0], mechanics.grid[mechanics.corners[0]], 1)
    axes, waves = _records(tables, mechanics.step, first[-count:, -count:].diagonal() / mechanics.step)
    axes["origin"], axes["resolution"] = origin, resolution

    inputs = np.pad(signals, [(0, 1), (_REST, 0), (0, 0)])
    inputs[2, :_REST] = signals[2, 0]
    state = _at_rest(first, controller, axes, waves, signals[2, 0], delay, rng)
    inputs[3] = noise * rng.standard_normal(inputs.shape[1:])
    time = np.arange(inputs.shape[1]) * sample_time
    for i, table in enumerate(tables):
        if table.shaking:
            inputs[2, :, i] += table.shaking.force * _band_noise(table.shaking.band, len(time), sample_time, rng)
        if table.hum:
            inputs[3, :, i] += table.hum.amplitude * np.sin(2 * math.pi * (table.hum.frequency * time + rng.random()))

    rows = np.maximum(np.arange(-_REST, signals.shape[1]), 0)
    parts = mechanics.grid, mechanics.corners[rows], mechanics.weights[rows], controller, inputs
    grid, corners, weights, controller, inputs = map(np.ascontiguousarray, parts)  # another layout is compiled anew
    mechanics = mechanics._replace(grid=grid, corners=corners, weights=weights)
    out = np.empty((2, *inputs.shape[1:]))
    kernel.run(mechanics, controller, axes, waves, state, inputs, out)
    if not np.isfinite(out).all():
        raise InputError("the simulated machine ran away; check the sizes and units in [plant.axis].")
    return out[:, _REST:]


def _records(tables: Sequence[Axis], step: float, inverse_mass: np.ndarray) -> tuple[Any, Any]:
    axes, waves = np.zeros(len(tables), kernel.AXIS), []
    for i, table in enumerate(tables):
        friction = table.friction
        values = {"saturation": table.saturation or math.inf} | table.model_dump(include={"viscous", "cable_stiffness"})
        values["lag_end"], values["lag_mean"] = lag_factors(table.amplifier_lag, step)
        if (friction or table.viscous) and not inverse_mass[i] > 0:
            raise InputError(f"friction needs a mass to act on, and a force does not speed up axis {i + 1} of [plant].")
        if friction:
            values |= friction.model_dump(include={"sliding", "memory", "asymmetry"})
            values |= {"law": kernel.LAWS.index(friction.law), "static": friction.static or friction.sliding}
            values |= {"stribeck_speed": friction.stribeck_speed or 1.0} | _variation(friction.variation)
        if friction and friction.presliding:
            stiffness = friction.sliding / friction.presliding
            stiffness *= np.mean(1 / kernel.ELEMENTS) if friction.law == "maxwell_slip" else 1
            values |= {"presliding": friction.presliding, "stiffness": stiffness}
            values["damping_time"] = 2 * friction.damping / math.sqrt(stiffness * inverse_mass[i])
        for name, value in values.items():
            axes[name][i] = value
        for ripple, harmonics in enumerate([table.cogging, table.ripple]):
            for wave in harmonics:
                number = 2 * math.pi * wave.harmonic / wave.period
                waves.append((i, ripple, wave.amplitude, number, wave.phase, *_variation(wave.variation).values()))
    return axes, np.array(waves, kernel.WAVE)


def _variation(table: Variation | None) -> dict[str, float]:
    table = table or Variation(amplitude=0.0, period=1.0)
    return {"mean": table.mean, "depth": table.amplitude, "rate": 2 * math.pi / table.period, "shift": table.phase}


def _at_rest(
    plant: np.ndarray,
    controller: np.ndarray,
    axes: np.ndarray,
    waves: np.ndarray,
    outside: np.ndarray,
    delay: int,
    rng: np.random.Generator,
) -> kernel.State:
    """The balance without feedforward after arriving from either side: friction holds half to all of its force."""
    count = len(axes)
    n, m = plant.shape[1] - count, len(controller) - count
    strength = [kernel.variation(axis, axis["origin"]) for axis in axes]
    side = rng.choice([-1.0, 1.0], count)
    held = (side + axes["asymmetry"]) * rng.uniform(0.5, 1, count) * axes["sliding"] * strength
    cogging, constant = np.array([kernel.periodic(waves, i, x) for i, x in enumerate(axes["origin"])]).T
    load = held + cogging + axes["cable_stiffness"] * axes["origin"] + outside

    # The unknowns are [x, net force, z, error]. Both states stand still, error = −y, and net force = motor − load.
    balance = np.eye(n + m + 2 * count)
    balance[:n, : n + count] -= plant[:n]
    balance[n : n + count, n + count :] -= constant[:, None] * controller[m:]
    balance[n + count : -count, n + count :] -= controller[:m]
    balance[-count:, : n + count] += plant[n : n + count]
    x, z = np.split(np.linalg.solve(balance, np.r_[np.zeros(n), -load, np.zeros(m + count)]), [n + count])
    command, elements = controller[m:] @ z, len(kernel.ELEMENTS)
    shares = np.where(axes["law"] == kernel.LAWS.index("maxwell_slip"), held / elements, held)
    return kernel.State(x, z, np.tile(command, (delay + 1, 1)), command, np.repeat(shares[:, None], elements, 1))


def _band_noise(band: Sequence[float], samples: int, sample_time: float, rng: np.random.Generator) -> np.ndarray:
    """Noise with an RMS of 1 and a flat spectrum within `band`, `(samples,)`."""
    length = 2 ** math.ceil(math.log2(max(samples, min(16 / (band[1] - band[0]) / sample_time, 2**22))))
    hertz = np.fft.rfftfreq(length, sample_time)
    inside = (band[0] <= hertz) & (hertz <= band[1])
    if not inside.any():
        raise InputError(f"shaking.band: expected a wider band below {hertz[-1]:g} Hz, got {list(band)}.")
    noise = np.fft.irfft(np.fft.rfft(rng.standard_normal(length)) * inside)
    return noise[:samples] / noise.std()
