"""The figures of docs/learn.md: logs of S-curves from simulated axes, learned from, loaded, and scored."""

import argparse
import json
import subprocess
import sys
import time
from pathlib import Path
from typing import Any

import numpy as np
from logged_moves import machine_of, record, s_curves, save

from gpsnap_torch.learning.logs.learn import learn
from gpsnap_torch.simulation.yardstick import Feedforward
from gpsnap_torch.study import random_axis, reference_axis, yardstick

SECONDS = 15.0


def rounds(config: dict[str, Any], count: int, seed: int, turning: float) -> list[dict[str, Any]]:
    """Log, learn from all the logs so far, and load. The first log runs with datasheet feedforward."""
    machine, logs, found = machine_of(config), [], []
    loaded: Feedforward = machine.datasheet
    for number in range(count):
        logs.append(
            record(machine, s_curves(config, SECONDS, 100 * seed + number, turning=turning), loaded, seed=number)
        )
        tuning = learn(logs, reference="setpoint", feedforward="feedforward")
        found.append(
            {"ran": tuning.error, "predicted": tuning.predicted.get("with scheduling"), "improves": tuning.improves}
        )
        loaded = tuning.schedule.feedforward_along
        if number in (0, count - 1):
            found[-1]["times_below"] = yardstick(config, machine, loaded).times_below()
    return found


def whole_command(folder: Path) -> dict[str, float]:
    """CPU seconds and peak memory of `gpsnap learn` on 60 s of the Stage axis at 4 kHz, as text."""
    import psutil

    config = reference_axis("stage")
    machine = machine_of(config)
    log = save(record(machine, s_curves(config, 60, 0), machine.datasheet), folder / "long.csv")
    options = ["--out", str(folder / "long"), "--reference", "setpoint", "--feedforward", "feedforward", "--json"]
    process = psutil.Popen(
        [sys.executable, "-m", "gpsnap_torch", "learn", str(log), *options], stdout=subprocess.DEVNULL
    )
    seconds = memory = 0.0
    while process.poll() is None:
        seconds, memory = sum(process.cpu_times()[:2]), max(memory, process.memory_info().rss)
        time.sleep(0.02)
    if process.returncode:
        raise SystemExit("gpsnap learn failed")
    return {"cpu_seconds": seconds, "gigabytes": memory / 1e9}


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--out", type=Path, required=True)
    parser.add_argument("--parts", nargs="+", default=["reference", "random", "speed"])
    parser.add_argument("--seeds", type=int, nargs=2, default=[136, 145], metavar=("FIRST", "STOP"))
    parser.add_argument("--rounds", type=int, default=5)
    parser.add_argument("--turning", type=float, default=0.3, help="the chance of a move against the sweep")
    options = parser.parse_args()
    options.out.mkdir(parents=True, exist_ok=True)
    cases = {name: (reference_axis(name), 1, 0) for name in ("cogging", "stage") if "reference" in options.parts}
    for seed in range(*options.seeds) if "random" in options.parts else ():
        cases[f"random {seed}"] = random_axis(seed), options.rounds, seed
    results: dict[str, Any] = {}
    for name, case in cases.items():
        results[name] = found = rounds(*case, options.turning)
        errors = ", ".join(
            f"{entry['ran']:.2e} > {entry['predicted'] or np.nan:.2e}{'!' * (not entry['improves'])}" for entry in found
        )
        print(f"{name}: {found[0]['times_below']:.1f}x, then {found[-1]['times_below']:.1f}x; {errors}", flush=True)
    if scores := [[found[k]["times_below"] for k in (0, -1)] for name, found in results.items() if "random" in name]:
        print(
            f"After one log and after all: median {np.median(scores, 0).round(1)}, worst {np.min(scores, 0).round(1)}"
        )
    if "speed" in options.parts:
        results["speed"] = whole_command(options.out)
        print(results["speed"])
    (options.out / "results.json").write_text(json.dumps(results, indent=2))


if __name__ == "__main__":
    main()
