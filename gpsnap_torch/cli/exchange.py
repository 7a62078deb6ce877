"""A trial's way out to the machine and back, as files. `ask`, `tell` and `auto` share it."""

from collections.abc import Sequence
from enum import StrEnum
from pathlib import Path
from typing import TYPE_CHECKING, Annotated

import typer

from gpsnap_torch.cli.output import say
from gpsnap_torch.errors import InputError

if TYPE_CHECKING:
    import numpy as np

    from gpsnap_torch import Campaign, Trial
    from gpsnap_torch.logs import LogLayout


class TrialFormat(StrEnum):
    csv = "csv"
    mat = "mat"


Format = Annotated[TrialFormat, typer.Option("--format", help="Of the trial's file.")]


def next_trial(campaign: "Campaign") -> "Trial | None":
    waiting, trial = campaign.pending, campaign.ask()
    if waiting and not (
        trial and trial.position.equal(waiting.position) and trial.feedforward.equal(waiting.feedforward)
    ):
        say(f"Note: trial {waiting.number} broke a new limit and was withdrawn. Do not tell a log of it.", error=True)
    return trial


def write_trial(folder: Path, campaign: "Campaign", trial: "Trial", file_format: TrialFormat) -> list[Path]:
    from gpsnap_torch.io import write_setpoints

    return write_setpoints(folder / "asked" / f"trial_{trial.number:03d}.{file_format}", campaign, trial)


def tell_logs(
    campaign: "Campaign", trial: "Trial", logs: Sequence[Path], layout: "LogLayout", accept: bool = False
) -> "np.ndarray":
    """Record the trial, and return the error in each log, `(logs, samples, axes)`."""
    import numpy as np

    from gpsnap_torch.logs import read_trial

    axes, step = campaign.basis.axes, campaign.config.sample_time
    try:
        recordings = [read_trial(log, layout, trial.reference.numpy(), step, axes) for log in logs]
    except InputError as error:
        raise InputError(f"trial {trial.number}: {error}") from None
    errors, forces = np.stack([log.error for log in recordings]), [log.force for log in recordings]
    campaign.tell(trial, errors, force=None if layout.force is None else forces, accept=accept)
    _note_misplaced(campaign, trial, recordings[0].origin)
    return errors


def _note_misplaced(campaign: "Campaign", trial: "Trial", origin: "np.ndarray | None") -> None:
    """Cogging is learned by position, so a tour from the wrong place spoils it. A log may count from 0, though."""
    touring, names = campaign.definition.touring, list(campaign.config.positions)
    if touring is None or origin is None:
        return
    for axis, (k, distance) in enumerate(zip(touring.scope.along, touring.distances, strict=True)):
        if k is not None and min(abs(origin[axis] - trial.position[k].item()), abs(origin[axis])) > 0.01 * distance:
            say(
                f"Warning: the log starts at {names[k]} = {origin[axis]:.6g}, and the tour was to start at "
                f"{trial.position[k]:.6g}. That is right only if the drive's coordinates differ by the same amount in "
                "every tour. Otherwise undo this trial, and play it from its start.",
                error=True,
            )
