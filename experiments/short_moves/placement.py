"""Every placement strategy on random plants: the trials until the error is within 1.1 times the best everywhere.

A grid is given its best case: it is run afresh at rising sizes, and only the trials of the first that gets there count.
Outcomes are kept in DIR/outcomes, so an interrupted study resumes.
"""

from collections.abc import Sequence
from concurrent.futures import Executor, ThreadPoolExecutor
from itertools import product
from pathlib import Path

import numpy as np
from common import command_line, save_results

from gpsnap_torch.study import FAMILIES, Case, Outcome, random_case, run_study

STRATEGIES = ["variance", "integrated_variance", "mutual_information", "sobol", "random", "equispaced", "chebyshev"]
GRIDS = STRATEGIES[-2:]
BUDGET, SIZES = {1: 24, 2: 60}, {1: [5, 7, 9, 12, 16, 22], 2: [25, 49]}  # by the number of variables
GOAL = 1.1


def run(
    cases: Sequence[Case], variables: int, strategy: str, out: Path, executor: Executor | str | int
) -> list[Outcome]:
    last: dict[str, Outcome] = {}
    for size in [{"count": count} for count in SIZES[variables]] if strategy in GRIDS else [{}]:
        left = [case for case in cases if case.name not in last or trials_to_goal(last[case.name]) == np.inf]
        tables = {"placement": {"strategy": strategy} | size, "learning": {"max_trials": BUDGET[variables]}}
        last |= {outcome.case: outcome for outcome in run_study(left, {strategy: tables}, [0], out, executor=executor)}
    return list(last.values())


def trials_to_goal(outcome: Outcome) -> float:
    return next((k + 1 for k, ratio in enumerate(outcome.ratios) if ratio <= GOAL), np.inf)


def summary(outcomes: list[Outcome]) -> dict[str, float | None]:
    """The median is None if half of the plants never reach the goal."""
    trials = np.array(list(map(trials_to_goal, outcomes)))
    return {
        "median trials": None if np.isinf(median := np.median(trials)) else float(median),
        "plants that reach it": int(np.isfinite(trials).sum()),
        "worst last ratio": round(max(outcome.ratios[-1] for outcome in outcomes), 2),
        "within 2 sigma": round(float(np.mean([outcome.coverage for outcome in outcomes])), 2),
    }


def main() -> None:
    parser = command_line(__doc__)
    parser.add_argument("--plants", type=int, nargs=2, default=[2, 1], help="of each family, in 1-D and in 2-D")
    parser.add_argument("--workers", type=int, help="local processes; by default all runs in this one")
    parser.add_argument("--scheduler", help="the address of a Dask scheduler, in place of local processes")
    options, results = parser.parse_args(), {}
    executor = options.scheduler or options.workers or ThreadPoolExecutor(1)
    for variables, plants in zip(BUDGET, options.plants, strict=True):
        cases = [  # every other plant has noise
            random_case(seed, family, variables=variables, noisy=bool((k + seed) % 2))
            for (k, family), seed in product(enumerate(FAMILIES), range(plants))
        ]
        for strategy in STRATEGIES if cases else ():
            found = summary(run(cases, variables, strategy, options.out / "outcomes", executor))
            results[f"{variables}-D, {strategy}"] = found
            print(f"{len(cases)} plants in {variables}-D, {strategy}: {found}", flush=True)
    save_results(options.out, results)


if __name__ == "__main__":
    main()
