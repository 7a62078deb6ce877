"""The parts of the benchmark that time campaigns: within one process, and as whole commands."""

import shutil
import subprocess
import sys
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np
from common import preset
from timing import Clock

from gpsnap_torch import Campaign, SimulatedMachine
from gpsnap_torch.logs import read_log


def tell_and_ask(name: str, folder: Path, clock: Clock) -> dict[str, float]:
    """Up to 30 positions, stored on disk."""
    config = preset(name, learning={"max_trials": 90}, placement={"count": 30})
    campaign = Campaign.create(folder, config, device=clock.device)
    machine, times = SimulatedMachine.from_config(config, campaign.model.controller), []
    trial = campaign.ask()
    while trial is not None:
        error, start = machine(trial), clock.now()
        campaign.tell(trial, error)
        trial = campaign.ask()
        times.append(clock.now() - start)
    return {"median": float(np.median(times)), "longest": max(times)}


def whole_commands(folder: Path, clock: Clock) -> dict[str, float]:
    """`predict`, `ask` and `tell` once the gantry has 100 trials, each in a new process, beside importing BoTorch."""
    config = preset("gantry", learning={"max_trials": 110})
    campaign = Campaign.create(folder, config)
    machine = SimulatedMachine.from_config(config, campaign.model.controller)
    log, copy = folder / "log.csv", folder.with_name("copy")

    def record(campaign: Campaign) -> None:
        trial, axes = campaign.ask(), campaign.basis.axes
        assert trial is not None
        columns = [campaign.reference.time[:, None], trial.reference, machine(trial).cpu()]
        _save(
            log, np.hstack(columns), ["time", *(f"{kind}_{axis}" for kind in ("reference", "error") for axis in axes)]
        )

    for _ in range(99):
        trial = campaign.ask()
        assert trial is not None
        campaign.tell(trial, machine(trial))
    record(campaign)
    _gpsnap("tell", folder, log)

    rounds = []
    for _ in range(3):  # each from the folder as the hundredth `tell` left it
        shutil.rmtree(copy, ignore_errors=True)
        shutil.copytree(folder, copy)
        times = {"import botorch": clock.timed(partial(_python, "-c", "import botorch"))[0]}
        times["predict"] = clock.timed(partial(_gpsnap, "predict", copy, "0.2,5"))[0]
        times["ask"] = clock.timed(partial(_gpsnap, "ask", copy))[0]
        record(Campaign.open(copy))
        rounds.append(times | {"tell": clock.timed(partial(_gpsnap, "tell", copy, log))[0]})
    least = {name: min(times[name] for times in rounds) for name in rounds[0]}
    return least | {f"{name} over import": least[name] / least["import botorch"] for name in ("predict", "ask", "tell")}


def light_commands(folder: Path, clock: Clock) -> dict[str, float]:
    """Those that need no torch. `folder` holds a campaign."""

    def log(name: str, rows: int) -> Path:
        columns = np.column_stack([np.arange(rows) * 1e-3, np.random.default_rng(0).standard_normal((rows, 3))])
        _save(folder / name, columns, ["time", "reference", "position", "error"], "%.9g")
        return folder / name

    work: dict[str, partial[Any]] = {
        "--help": partial(_gpsnap, "--help"),
        "inspect": partial(_gpsnap, "inspect", log("short.csv", 1000)),
        "status": partial(_gpsnap, "status", folder),
        "read a million rows": partial(read_log, log("long.csv", 1_000_000)),
    }
    return {name: clock.timed(command, 3)[0] for name, command in work.items()}


def _save(path: Path, columns: np.ndarray, names: list[str], digits: str = "%.17g") -> None:
    np.savetxt(path, columns, digits, ",", header=",".join(names), comments="")


def _python(*arguments: Any) -> None:
    if (done := subprocess.run([sys.executable, *arguments], capture_output=True, text=True)).returncode:
        raise SystemExit(done.stderr)


_gpsnap = partial(_python, "-m", "gpsnap_torch")
