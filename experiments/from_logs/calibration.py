"""Whether the stated uncertainties hold: on spoiled logs of random machines, and in campaigns of tours."""

import time
from typing import Any

import numpy as np
from common import command_line, save_results
from spoiled_logs import spoiled

from gpsnap_torch import Campaign, InputError, SimulatedMachine, learn
from gpsnap_torch.motion.reference import path_of
from gpsnap_torch.study import random_axis

Row = dict[str, Any]
_SAME = 0.5  # cycles over the logged travel, within which a period counts as a true one


def from_logs(seed: int) -> Row:
    case = spoiled(seed)
    try:
        tuning = learn(case.logs, **case.options)
    except InputError as error:
        return {"ways": case.ways, "refused": str(error)}
    truth, travel = case.gains(), float(np.ptp(case.path.position.numpy()))
    if not tuning.gains["position"]:  # then the offset is the mean force over the travel
        truth["offset"] += truth["position"] * float(sum(case.path.position.aminmax()) / 2)
    true = 1 / np.array([*case.periods(), np.inf])
    row: Row = {"ways": case.ways, "excluded": len(tuning.excluded), "periods": len(tuning.periods)}
    row["false periods"] = [p for p in tuning.periods if np.abs(1 / p - true).min() * travel > _SAME]
    if tuning.improves is not False:  # else the gains are those that ran
        row["gains"] = {term: [tuning.gains[term], tuning.uncertainty[term], truth[term]] for term in truth}
    if tuning.error_interval:
        row |= {"interval": tuning.error_interval, "improves": tuning.improves, "ran": case.error(case.feedforward)}
        row["error"] = case.error(tuning.schedule.feedforward_along(case.path, case.path))
        row["predicted"] = tuning.predicted["with scheduling"]
    return row


def from_tours(seed: int) -> Row:
    """After one to four tours, the last one is played again with the schedule."""
    config = random_axis(seed)
    campaign = Campaign.create(None, config)
    machine = SimulatedMachine.from_config(config, campaign.model.controller)
    for _ in range(1 + seed % 4):
        if trial := campaign.ask():
            campaign.tell(trial, machine(trial), accept=True)
    last, assessment = campaign.results[-1], campaign.assess()
    move, ran = last.reference, last.error
    force = campaign.schedule().feedforward_along(path_of(move, last.position, [0]), move)
    again = machine.run(last.position, move.position, force - force[0], seed=99).error
    before, after = (float(error[len(error) // 3 :].square().mean().sqrt()) for error in (ran, again))
    assert assessment.interval is not None
    return {
        "interval": assessment.interval[0],
        "ran": before,
        "error": after,
        "predicted": assessment.stages["with scheduling"][0],
    }


def figures(rows: list[Row]) -> dict[str, Any]:
    gains = [entry for row in rows for entry in row.get("gains", {}).items()]
    within = {
        term: [abs(v - true) <= 2 * sigma for name, (v, sigma, true) in gains if name == term] for term, _ in gains
    }
    low, high, error = np.reshape([[*row["interval"], row["error"]] for row in rows if "interval" in row], (-1, 3)).T
    found = {
        "machines": len(rows),
        "with an interval": len(error),
        "interval holds the error (0.80 to 0.97)": np.mean((low <= error) & (error <= high)),
        "median width (at most 2.5)": np.median(high / low),
    }
    if not gains:
        return found
    recommended = [row["error"] / row["ran"] for row in rows if row.get("improves")]
    return found | {
        "with a result (at least 0.90)": np.mean(["refused" not in row for row in rows]),
        "truth within 2 sigma (at least 0.85)": np.mean(np.concatenate(list(within.values()))),
        "the same by gain": {term: round(float(np.mean(hits)), 2) for term, hits in within.items()},
        "periods": sum(row.get("periods", 0) for row in rows),
        "false periods (none)": sum(len(row.get("false periods", ())) for row in rows),
        "recommended": len(recommended),
        "their error over what ran, median": np.median(recommended),
        "their error over what ran, worst (at most 1.1)": max(recommended, default=np.nan),
    }


def main() -> None:
    parser = command_line(__doc__)
    parser.add_argument("--parts", nargs="+", choices=["logs", "tours"], default=["logs", "tours"])
    parser.add_argument("--seeds", type=int, nargs=2, default=[10900, 10960], metavar=("FIRST", "STOP"))
    options = parser.parse_args()
    results: Row = {}
    for part in options.parts:
        started = time.process_time()
        rows = [{"seed": seed} | (from_logs if part == "logs" else from_tours)(seed) for seed in range(*options.seeds)]
        results[part] = {"figures": figures(rows) | {"CPU seconds": time.process_time() - started}, "rows": rows}
        print(part, *(f"  {name}: {value}" for name, value in results[part]["figures"].items()), sep="\n")
    save_results(options.out, results)


if __name__ == "__main__":
    main()
