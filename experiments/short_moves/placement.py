"""Every placement strategy on random plants: tracking error against trials spent.

A fixed grid is given its best case: it is run afresh at every size, and counts as reaching a level with the fewest
trials that any size needed. The equispaced grid is also run as a user gets it, at its default size.
Outcomes are kept in DIR/outcomes, so an interrupted study resumes.
"""

from collections.abc import Sequence
from itertools import product
from pathlib import Path
from typing import Any

import numpy as np
from common import command_line, save_results
from matplotlib.figure import Figure

from gpsnap_torch.study import FAMILIES, Case, Outcome, random_case, run_study

NAMED = ["variance", "integrated_variance", "mutual_information", "sobol", "random"]
SINGLE = {name: {"placement": {"strategy": name}} for name in NAMED}
SINGLE["equispaced, default size"] = {"placement": {"strategy": "equispaced"}}
GRIDS = ["equispaced", "chebyshev"]
BUDGET = {1: 30, 2: 90}
GOAL = 1.1
FLOOR = 1.02  # a grid that comes this close to the best is not refined further

Runs = dict[tuple[str, str], list[Outcome]]


def run(cases: Sequence[Case], variables: int, directory: Path, executor: str | int | None) -> Runs:
    """The outcomes by case and strategy; a grid has one for each size."""
    outcomes = run_study(cases, SINGLE, [0], directory, executor=executor)
    runs: Runs = {(outcome.case, outcome.strategy): [outcome] for outcome in outcomes}
    for kind in GRIDS:
        unfinished, side = list(cases), 3
        while unfinished and side**variables < BUDGET[variables]:
            strategy = {kind: {"placement": {"strategy": kind, "count": side**variables}}}
            outcomes = run_study(unfinished, strategy, [0], directory, executor=executor)
            for outcome in outcomes:
                runs.setdefault((outcome.case, kind), []).append(outcome)
            unfinished = [case for case in unfinished if runs[case.name, kind][-1].ratios[-1] > FLOOR]
            side += 1
    return runs


def trials_to_goal(outcomes: list[Outcome], budget: int) -> int:
    """One more than the budget where the goal is never reached."""
    reached = (k + 1 for outcome in outcomes for k, ratio in enumerate(outcome.ratios) if ratio <= GOAL)
    return min(reached, default=budget + 1)


def curve(outcomes: list[Outcome], budget: int) -> list[float]:
    """The ratio after each number of trials; for a grid, that of the largest one which those trials complete."""
    if outcomes[0].strategy in SINGLE:
        return (outcomes[0].ratios + outcomes[0].ratios[-1:] * budget)[:budget]
    complete = ([o.ratios[-1] for o in outcomes if len(o.ratios) <= trials] for trials in range(1, budget + 1))
    return [ratios[-1] if ratios else np.nan for ratios in complete]


def summarise(runs: Runs, group: list[tuple[Case, int]]) -> dict[str, Any]:
    """Each strategy's figures over a `group` of cases and their numbers of variables."""

    def trials(strategy: str) -> np.ndarray:
        return np.array([trials_to_goal(runs[case.name, strategy], BUDGET[d]) for case, d in group])

    summary = {}
    for strategy in [*SINGLE, *GRIDS]:
        last = [runs[case.name, strategy][-1] for case, _ in group]
        final = np.array([outcome.ratios[-1] for outcome in last])
        summary[strategy] = {
            "trials_quartiles": np.percentile(trials(strategy), [25, 50, 75]).tolist(),
            "reached": np.mean(trials(strategy) <= [BUDGET[d] for _, d in group]),
            "saving_of_median": 1 - np.median(trials(strategy)) / np.median(trials("equispaced")),
            "median_saving": 1 - np.median(trials(strategy) / trials("equispaced")),
            "within_1.25": np.mean(final <= 1.25),
            "coverage": np.mean([outcome.coverage for outcome in last]),
        }
    return summary


def draw(runs: Runs, cases: dict[tuple[int, bool], list[Case]], path: Path) -> None:
    figure = Figure(figsize=(11, 7.5), layout="constrained")
    for ax, ((variables, noisy), group) in zip(figure.subplots(2, 2).flat, cases.items(), strict=True):
        trials = np.arange(1, BUDGET[variables] + 1)
        for strategy in [*SINGLE, *GRIDS]:
            curves = [curve(runs[case.name, strategy], BUDGET[variables]) for case in group]
            low, median, high = 100 * (np.maximum(np.percentile(curves, [25, 50, 75], axis=0), FLOOR) - 1)
            (line,) = ax.plot(
                trials, median, "--" if strategy in GRIDS else "-", label=strategy + ", each size" * (strategy in GRIDS)
            )
            if strategy in ("variance", "equispaced"):
                ax.fill_between(trials, low, high, color=line.get_color(), alpha=0.15, linewidth=0)
        ax.axhline(100 * (GOAL - 1), color="black", linewidth=0.6)
        ax.set(yscale="log", ylim=(1.8, 3000), xlabel="trials", ylabel="worst excess over the best error (%)")
        ax.set_title(f"{len(group)} plants, {variables}-D, {'with' if noisy else 'without'} noise")
    figure.legend(handles=figure.axes[0].lines[:-1], loc="outside upper center", ncols=4, frameon=False)
    figure.savefig(path, dpi=100)


def main() -> None:
    parser = command_line(__doc__)
    parser.add_argument("--plants", type=int, nargs=2, default=[2, 1], help="of each family, in 1-D and in 2-D")
    parser.add_argument("--workers", type=int, help="local processes; by default one a core")
    parser.add_argument("--scheduler", help="the address of a Dask scheduler, in place of local processes")
    options = parser.parse_args()

    cases = {  # every other plant has noise
        (d, noisy): [
            random_case(seed, family, variables=d, noisy=noisy)
            for (k, family), seed in product(enumerate(FAMILIES), range(options.plants[d - 1]))
            if (k + seed) % 2 == noisy
        ]
        for d, noisy in product(BUDGET, (False, True))
    }
    runs: Runs = {}
    for d in BUDGET:
        runs |= run(cases[d, False] + cases[d, True], d, options.out / "outcomes", options.scheduler or options.workers)

    everything = [(case, d) for (d, _), group in cases.items() for case in group]
    groups = {"all": everything, "noisy": [(case, d) for case, d in everything if case.noise]}
    groups |= {f"{d}-D noisy": [(case, d) for case in cases[d, True]] for d in BUDGET}
    for variables, family in product(BUDGET, ("", *FAMILIES)):
        chosen = [(case, d) for case, d in everything if d == variables and case.name.startswith(family)]
        groups[f"{variables}-D {family}".strip()] = chosen
    results = {name: summarise(runs, group) for name, group in groups.items()}
    save_results(options.out, results)
    draw(runs, cases, options.out / "placement.png")
    for name, summary in results.items():
        medians = ", ".join(f"{strategy} {row['trials_quartiles'][1]:g}" for strategy, row in summary.items())
        print(f"{name}: median trials to {GOAL}x best: {medians}")


if __name__ == "__main__":
    main()
