"""First trials from seeded frequency responses with random bands, noise and units: is the mass right, or refused?"""

import tempfile
import time
from pathlib import Path
from typing import Any

import numpy as np
from common import command_line, save_results

from gpsnap_torch import Campaign, InputError

# The spelling of a unit, its size in SI, and how often position is differentiated.
UNITS = [
    ("m/N", 1.0, 0),
    ("mm/N", 1e-3, 0),
    ("µm/N", 1e-6, 0),
    ("in/lbf", 0.0254 / 4.4482216, 0),
    ("(m/s)/N", 1.0, 1),
    ("mm/s/N", 1e-3, 1),
    ("(m/s^2)/N", 1.0, 2),
    ("m/s²/N", 1.0, 2),
    ("g/N", 9.80665, 2),
]
FREQUENCY_UNITS = [("Hz", 1.0), ("rad/s", 1 / (2 * np.pi)), ("kHz", 1e3)]


def random_response(seed: int, folder: Path) -> tuple[dict[str, Any], float]:
    """A configuration whose model is a file in `folder`, and the true mass.

    The machine has one to three modes of either sign, a delay, and half the time viscous friction. Its response starts
    anywhere from a twentieth of the crossover to four times it, with up to 10% of noise, half the time a floor in the
    band, and a quarter of the time stray lines.
    """
    rng = np.random.default_rng(seed)

    def between(low: float, high: float) -> float:
        return float(np.exp(rng.uniform(np.log(low), np.log(high))))

    mass, crossover, step = between(0.2, 200), between(6, 20), float(rng.choice([2.5e-4, 5e-4]))
    modes = crossover * between(6, 15) * np.cumprod([1, *rng.uniform(1.5, 2.5, rng.integers(3))])
    start = crossover * between(0.05, 4)
    stop = min(max(between(1.5, 15) * modes[0], 10 * start), 0.48 / step)
    hertz = (np.geomspace if rng.random() < 0.5 else np.linspace)(start, stop, int(between(40, 800)))
    s, omega = 2j * np.pi * hertz, 2 * np.pi * modes[:, None]
    shares = rng.choice([-0.5, 1], omega.shape) * rng.uniform(0.1, 0.6, omega.shape)
    flexible = (shares / (s**2 + 2 * rng.uniform(0.02, 0.06, omega.shape) * omega * s + omega**2)).sum(0)
    friction = between(0.3, 10) * (rng.random() < 0.5)
    exact = (1 / (s**2 + friction * s) + flexible) / mass * np.exp(-s * step * (0.5 + rng.integers(3)))

    def noise() -> np.ndarray:
        return (rng.standard_normal(len(s)) + 1j * rng.standard_normal(len(s))) / np.sqrt(2)

    level, floor = between(1e-3, 0.1), (rng.random() < 0.5) / (mass * (2 * np.pi * between(4 * start, stop)) ** 2)
    stray = (rng.random(len(s)) < 0.02) * (rng.random() < 0.25)
    measured = exact * (1 + (level + stray) * noise()) + floor * noise()

    unit, size, derivatives = UNITS[rng.integers(len(UNITS))]
    rate, per_hertz = FREQUENCY_UNITS[rng.integers(len(FREQUENCY_UNITS))]
    values, angle = measured * s**derivatives / size, str(rng.choice(["deg", "rad"]))
    phase = np.angle(values, deg=angle == "deg")
    keys, columns = [
        (("real", "imaginary"), {f"a [{unit}]": values.real, f"b [{unit}]": values.imag}),
        (("magnitude_db", "phase_deg"), {f"a [dB re 1 {unit}]": 20 * np.log10(abs(values)), f"b [{angle}]": phase}),
        (("magnitude_db", "phase_deg"), {f"a [{unit}]": abs(values), f"b [{angle}]": phase}),
    ][rng.integers(3)]
    columns = {f"frequency [{rate}]": hertz / per_hertz} | columns
    table = {"file": folder / f"response_{seed}.csv", keys[0]: "a", keys[1]: "b"}
    rows = np.column_stack(list(columns.values()))
    np.savetxt(str(table["file"]), rows, "%.7g", ",", header=",".join(columns), comments="", encoding="utf-8")

    stiffness = mass * (2 * np.pi * crossover) ** 2 / 3
    pid = {"kp": stiffness, "kd": 8 / 3 * stiffness / (2 * np.pi * crossover), "derivative_cutoff": 3 * crossover}
    return {
        "sample_time": step,
        "positions": {"x": [0.0, 0.4]},
        "reference": {"distance": 0.01, "velocity": 0.1, "acceleration": 2, "jerk": 100, "snap": 1e4, "settle": 0.05},
        "controller": pid if rng.random() < 0.7 else {"bandwidth": crossover},
        "model": {"frequency_response": table},
    }, mass


def first_mass(seed: int, folder: Path) -> float | str:
    """The first trial's mass over the true one, or why the response was refused."""
    config, mass = random_response(seed, folder)
    try:
        trial = Campaign.create(None, config).ask()
    except InputError as refusal:
        return str(refusal).removeprefix(str(config["model"]["frequency_response"]["file"]) + ": ")
    assert trial is not None
    return trial.parameters[0].item() / mass


def main() -> None:
    parser = command_line(__doc__)
    parser.add_argument("--seeds", type=int, nargs=2, default=[2000, 2040], metavar=("FIRST", "END"))
    options, start = parser.parse_args(), time.process_time()
    with tempfile.TemporaryDirectory() as folder:
        outcomes = {seed: first_mass(seed, Path(folder)) for seed in range(*options.seeds)}
    errors = {seed: abs(ratio - 1) for seed, ratio in outcomes.items() if not isinstance(ratio, str)}
    results = {
        "responses": len(outcomes),
        "accepted": len(errors),
        "median_mass_error": float(np.median(list(errors.values()))),
        "worst_mass_error": max(errors.values()),
        "beyond_25_percent": [seed for seed, error in errors.items() if error > 0.25],
        "seconds_each": (time.process_time() - start) / len(outcomes),
    }
    for name, value in [*results.items(), *(item for item in outcomes.items() if item[0] not in errors)]:
        print(f"{name}: {value}")
    save_results(options.out, results | {"outcomes": outcomes})


if __name__ == "__main__":
    main()
