"""A fixed slice of the placement study, in this checkout and in another, side by side.

The two take turns, family by family, each in a process of its own. Imports are not timed.
"""

import json
import os
import subprocess
import sys
from pathlib import Path
from typing import Any

import numpy as np
from common import command_line, save_results
from placement import GOAL

from gpsnap_torch.study import FAMILIES

# Only public names, so that it runs in any release.
WORKER = """
import json, sys, tempfile, time
from concurrent.futures import ThreadPoolExecutor
from gpsnap_torch.study import random_case, run_study

def run(case, strategies):
    with tempfile.TemporaryDirectory() as folder, ThreadPoolExecutor(1) as pool:
        return [outcome.ratios for outcome in run_study([case], strategies, [0], folder, executor=pool)]

run(random_case(0), {"warm up": {"learning": {"max_trials": 5}}})
for line in sys.stdin:
    seed, family, variables, noisy, strategies = json.loads(line)
    started = time.process_time()
    ratios = run(random_case(seed, family, variables=variables, noisy=noisy), strategies)
    print(json.dumps([time.process_time() - started, ratios]), flush=True)
"""
SLICE = [
    *([0, family, 1, k % 2 == 0, ["variance", "chebyshev"]] for k, family in enumerate(FAMILIES)),
    *([0, family, 2, k % 2 == 1, ["variance"]] for k, family in enumerate(FAMILIES)),
]


def worker(checkout: Path) -> subprocess.Popen[str]:
    """Its working directory comes first on its path."""
    threads = dict.fromkeys(["OMP_NUM_THREADS", "OPENBLAS_NUM_THREADS"], "1")
    pipes: dict[str, Any] = {"stdin": subprocess.PIPE, "stdout": subprocess.PIPE}
    return subprocess.Popen([sys.executable, "-c", WORKER], cwd=checkout, env=os.environ | threads, text=True, **pipes)


def run(process: subprocess.Popen[str], job: list[Any]) -> tuple[float, list[list[float]]]:
    assert process.stdin and process.stdout
    print(json.dumps(job), file=process.stdin, flush=True)
    return json.loads(process.stdout.readline())


def summary(runs: list[tuple[float, list[list[float]]]]) -> dict[str, Any]:
    curves = [np.array(curve) for _, ratios in runs for curve in ratios]
    return {
        "cpu_seconds": [round(seconds, 2) for seconds, _ in runs],
        "trials_to_goal": [int(np.argmax([*(curve <= GOAL), True])) + 1 for curve in curves],
        "final_ratios": [round(float(curve[-1]), 4) for curve in curves],
    }


def main() -> None:
    parser = command_line(__doc__)
    parser.add_argument("other", type=Path, help="the root of another checkout, such as that of the last release")
    options = parser.parse_args()
    if not (options.other / "gpsnap_torch").is_dir():
        parser.error(f"{options.other} holds no gpsnap_torch package.")
    with worker(Path(__file__).parents[2]) as ours, worker(options.other) as theirs:
        this, other = zip(*[(run(ours, job), run(theirs, job)) for job in SLICE], strict=True)
    results: dict[str, Any] = {"this": summary(list(this)), "other": summary(list(other))}
    results["times_as_fast"] = sum(results["other"]["cpu_seconds"]) / sum(results["this"]["cpu_seconds"])
    print(*results.items(), sep="\n")
    save_results(options.out, results)


if __name__ == "__main__":
    main()
