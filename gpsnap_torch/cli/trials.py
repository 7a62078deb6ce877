"""A campaign on real hardware, through files: `init`, `ask`, `tell`, `status` and `undo`."""

from enum import StrEnum
from pathlib import Path
from typing import Annotated

import typer

from gpsnap_torch.cli.folder import CONFIG, Device, Folder, open_campaign
from gpsnap_torch.cli.output import Json, named, print_json, print_table, say, typed
from gpsnap_torch.errors import InputError


class TrialFormat(StrEnum):
    csv = "csv"
    mat = "mat"


def init(
    target: Annotated[Path, typer.Argument(metavar="DIR", help="A new campaign's folder, or a .toml file.")],
    preset: Annotated[str | None, typer.Option(help="Start from beam, gantry or paper instead.")] = None,
) -> None:
    """Write a commented configuration to edit."""
    from gpsnap_torch.campaign.store import holds_campaign, occupied
    from gpsnap_torch.config import template

    in_folder = target.suffix.lower() != ".toml"
    path, text = target / CONFIG if in_folder else target, template(preset)
    if in_folder and holds_campaign(target):
        raise occupied(target)
    if path.exists():
        raise InputError(f"{path} exists already and is left as it is; edit it, or choose another name.")
    path.parent.mkdir(parents=True, exist_ok=True)
    with path.open("x", encoding="utf-8") as file:
        file.write(text)
    following = f"ask {typed(target)}" if in_folder else f"ask DIR --config {typed(path)}"
    say(f"Wrote {path}. Describe your machine in it, then run: gpsnap {following}")


def ask(
    folder: Folder,
    file_format: Annotated[TrialFormat, typer.Option("--format", help="Of the trial's file.")] = TrialFormat.csv,
    config: Annotated[Path | None, typer.Option(help=f"A configuration other than DIR/{CONFIG}.")] = None,
    device: Device = "cpu",
    as_json: Json = False,
) -> None:
    """Write the next trial to DIR/asked. It stays the same until it is told. The first call starts the campaign."""
    from gpsnap_torch import Campaign
    from gpsnap_torch.campaign.store import holds_campaign
    from gpsnap_torch.io import write_setpoints

    if config and (folder / CONFIG).exists() and not (config.exists() and config.samefile(folder / CONFIG)):
        raise InputError(f"{folder} has its own {CONFIG}; edit that, and leave out --config.")
    if not holds_campaign(folder) and (config or (folder / CONFIG).exists()):
        campaign = Campaign.create(folder, config or folder / CONFIG, device=device)
    else:
        campaign = open_campaign(folder, device)
        if config:
            campaign.reconfigure(config)
    waiting, trial = campaign.pending, campaign.ask()
    if waiting and not (
        trial and trial.position.equal(waiting.position) and trial.parameters.equal(waiting.parameters)
    ):
        say(f"Note: trial {waiting.number} broke a new limit and was withdrawn. Do not tell a log of it.", error=True)
    if trial is None:
        if as_json:
            return print_json({"trial": None, "finished": campaign.finished})
        return say(f"The campaign is over: {campaign.finished}. Next: gpsnap report {typed(folder)}")
    files = write_setpoints(folder / "asked" / f"trial_{trial.number:03d}.{file_format}", campaign, trial)
    variables, names = list(campaign.config.positions), campaign.basis.names
    if as_json:
        return print_json(
            {
                "trial": trial.number,
                "position": dict(zip(variables, trial.position.tolist(), strict=True)),
                "parameters": dict(zip(names, trial.parameters.tolist(), strict=True)),
                "upcoming": trial.upcoming.tolist(),
                "files": list(map(str, files)),
                "finished": None,
            }
        )
    say(f"Trial {trial.number} of at most {campaign.config.learning.max_trials}")
    say(f"  position:   {named(variables, trial.position.tolist())}")
    say(f"  parameters: {named(names, trial.parameters.tolist(), 9)}")
    say(f"  peak force: {named(campaign.basis.axes, trial.feedforward.abs().amax(0).tolist(), 4)}")
    for position in trial.upcoming.tolist():
        say(f"  later:      {named(variables, position)}")
    say(f"Run {files[0]} at that position, then: gpsnap tell {typed(folder)} LOG")


def tell(
    folder: Folder,
    logs: Annotated[
        list[Path], typer.Argument(metavar="LOG...", help="Recordings of the trial; several are averaged.")
    ],
    number: Annotated[int | None, typer.Option("--trial", help="Refuse unless this trial is the one waiting.")] = None,
    accept: Annotated[bool, typer.Option("--accept", help="Keep a trace that was flagged as suspect.")] = False,
) -> None:
    """Record the trial that was asked for. A log that is refused changes nothing."""
    import numpy as np

    from gpsnap_torch import Campaign
    from gpsnap_torch.config import read_config
    from gpsnap_torch.logs import read_trial

    campaign = Campaign.open(folder)
    if (trial := campaign.pending) is None:
        told = len(campaign.results)
        cause = f"trial {told} was already told, and no other is waiting" if told else "no trial is waiting"
        raise InputError(f"{cause}; run `gpsnap ask {typed(folder)}` for the next.")
    if number not in (None, trial.number):
        raise InputError(f"trial {trial.number} is the one waiting, not trial {number}.")
    layout = (read_config(folder / CONFIG) if (folder / CONFIG).exists() else campaign.config).log
    axes, step = campaign.basis.axes, campaign.config.sample_time
    try:
        recordings = [read_trial(log, layout, trial.reference.numpy(), step, axes) for log in logs]
    except InputError as error:
        raise InputError(f"trial {trial.number}: {error}") from None
    errors, forces = np.stack([log.error for log in recordings]), [log.force for log in recordings]
    campaign.tell(trial, errors, force=None if layout.force is None else forces, accept=accept)
    say(f"Trial {trial.number} recorded. RMS error: {named(axes, np.sqrt((errors.mean(0) ** 2).mean(0)), 4)}")
    if len(logs) > 1:
        say(f"Averaged {len(logs)} logs. Noise in each: {named(axes, np.sqrt(errors.var(0, ddof=1).mean(0)), 3)}")
    say(f"Next: gpsnap ask {typed(folder)}")


def status(folder: Folder, as_json: Json = False) -> None:
    """Show the trials so far and what comes next."""
    from gpsnap_torch.campaign.store import Store, holds_campaign

    if not holds_campaign(folder) and (folder / CONFIG).exists():
        if as_json:
            return print_json({"told": 0, "max_trials": None, "pending": None, "finished": None, "trials": []})
        return say(f"The campaign has not begun. Next: gpsnap ask {typed(folder)}")
    store = Store.open(folder)
    with store.transaction():
        settings, rows = store.settings(), store.rows()
    variables, axes = list(settings["config"]["positions"]), settings["axes"]
    budget, finished = settings["config"]["learning"]["max_trials"], settings["finished"]
    pending = rows[-1] if rows and not rows[-1].told else None
    told = [
        (row.number, row.asked["position"].tolist(), ((row.told["recordings"].mean(0) ** 2).mean(0) ** 0.5).tolist())
        for row in rows
        if row.told
    ]
    if as_json:
        trials = [dict(zip(("trial", "position", "rms_error"), entry, strict=True)) for entry in told]
        summary = {"told": len(told), "max_trials": budget, "pending": pending and pending.number}
        return print_json(summary | {"finished": finished, "trials": trials})
    if told:
        cells = [[str(k), *(f"{x:.6g}" for x in position), *(f"{e:.3e}" for e in rms)] for k, position, rms in told]
        print_table(["trial", *variables, *(f"RMS error {axis}" for axis in axes)], cells)
    say(f"{len(told)} of at most {budget} trials told.")
    if pending:
        where = named(variables, pending.asked["position"].tolist())
        say(f"Trial {pending.number} waits at {where}. Next: gpsnap tell {typed(folder)} LOG")
    else:
        say(f"The campaign is over: {finished}." if finished else f"Next: gpsnap ask {typed(folder)}")


def undo(folder: Folder) -> None:
    """Take back the last trial, so that it can be told again."""
    from gpsnap_torch import Campaign

    trial = Campaign.open(folder).undo()
    say(f"Trial {trial.number} is waiting again. Next: gpsnap tell {typed(folder)} LOG")
