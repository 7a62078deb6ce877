"""The file that tells a machine what to run."""

from os import PathLike
from pathlib import Path

import numpy as np

from gpsnap_torch.campaign.campaign import Campaign
from gpsnap_torch.campaign.definition.records import Trial
from gpsnap_torch.io.writers import checked_suffix, write_csv, write_json, write_mat


def write_setpoints(path: str | PathLike[str], campaign: Campaign, trial: Trial) -> list[Path]:
    """Write a trial as one .mat file, or as a .csv of its signals beside a .json of the rest; return those files."""
    axes, step = campaign.basis.axes, campaign.config.sample_time
    facts = {
        "trial": trial.number,
        "sample_time": step,
        "axes": list(axes),
        "variables": list(campaign.config.positions),
        "position": trial.position.numpy(),
        "names": list(campaign.basis.names),
        "parameters": trial.parameters.numpy(),
    }
    time = (np.arange(len(trial.reference)) * step).round(12)[:, None]
    signals = {"reference": trial.reference.numpy(), "feedforward": trial.feedforward.numpy()}
    if checked_suffix(path, [".csv", ".mat"]) == ".mat":
        write_mat(path, facts | {"time": time} | signals)
        return [Path(path)]
    headings = [f"{name}_{axis}" if len(axes) > 1 else name for name in signals for axis in axes]
    write_csv(path, ["time", *headings], np.hstack([time, *signals.values()]))
    write_json(Path(path).with_suffix(".json"), facts)
    return [Path(path), Path(path).with_suffix(".json")]
