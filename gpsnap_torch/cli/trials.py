"""A campaign on real hardware, through files: `init`, `ask`, `tell`, `status` and `undo`."""

from pathlib import Path
from typing import Annotated

import typer

from gpsnap_torch.cli.exchange import Format, TrialFormat, next_trial, tell_logs, write_trial
from gpsnap_torch.cli.folder import CONFIG, Device, Folder, OtherConfig, as_edited, open_or_start
from gpsnap_torch.cli.model import show_fit
from gpsnap_torch.cli.output import Json, print_json, say, typed
from gpsnap_torch.errors import InputError


def init(
    target: Annotated[Path, typer.Argument(metavar="DIR", help="A new campaign's folder, or a .toml file.")],
    preset: Annotated[str | None, typer.Option(help="Start from a preset of `gpsnap run` instead.")] = None,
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
    file_format: Format = TrialFormat.csv,
    config: OtherConfig = None,
    device: Device = "cpu",
    as_json: Json = False,
) -> None:
    """Write the next trial to DIR/asked. It stays the same until it is told. The first call starts the campaign."""
    from gpsnap_torch.cli.summary import print_over, print_trial

    campaign = open_or_start(folder, config, device)
    if (trial := next_trial(campaign)) is None:
        if as_json:
            return print_json({"trial": None, "finished": campaign.finished})
        return print_over(folder, campaign)
    files, basis = write_trial(folder, campaign, trial, file_format), campaign.basis
    model = show_fit(folder, campaign, quiet=as_json)
    if as_json:
        return print_json(
            {
                "trial": trial.number,
                "position": dict(zip(campaign.config.positions, trial.position.tolist(), strict=True)),
                "parameters": dict(zip(basis.names, trial.parameters.tolist(), strict=True)),
                "upcoming": trial.upcoming.tolist(),
                "files": list(map(str, files)),
                "finished": None,
            }
            | model
        )
    print_trial(campaign, trial)
    say(f"Move to that position, play the setpoint and the feedforward in {files[0]}, and log the error.")
    say(f"Next: gpsnap tell {typed(folder)} LOG")


def tell(
    folder: Folder,
    logs: Annotated[
        list[Path], typer.Argument(metavar="LOG...", help="Recordings of the trial; several are averaged.")
    ],
    number: Annotated[int | None, typer.Option("--trial", help="Refuse unless this trial is the one waiting.")] = None,
    accept: Annotated[bool, typer.Option("--accept", help="Keep a trace that was flagged as suspect.")] = False,
) -> None:
    """Record the trial that was asked for. A log that is refused changes nothing."""
    from gpsnap_torch import Campaign
    from gpsnap_torch.cli.summary import (
        assessed,
        last_place,
        print_assessment,
        print_figures,
        print_next,
    )
    from gpsnap_torch.merit import Gauge
    from gpsnap_torch.merit.outlook import outlook

    campaign = Campaign.open(folder)
    if (trial := campaign.pending) is None:
        told = len(campaign.results)
        cause = f"trial {told} was already told, and no other is waiting" if told else "no trial is waiting"
        raise InputError(f"{cause}; run `gpsnap ask {typed(folder)}` for the next.")
    if number not in (None, trial.number):
        raise InputError(f"trial {trial.number} is the one waiting, not trial {number}.")
    config = as_edited(folder, campaign.config)
    gauge = Gauge.from_config(config, campaign.basis.axes, campaign.reference.position)
    errors = tell_logs(campaign, trial, logs, config.log, accept)
    say(f"Trial {trial.number} recorded. Measured error:")
    print_figures(gauge, [], [([], gauge.measure(*campaign.results[-1].scored))])
    if len(logs) > 1:
        say(f"Averaged {len(logs)} logs. Noise in each: {gauge.each(errors.var(0, ddof=1).mean(0) ** 0.5)} RMS.")
    assessment = assessed(folder, campaign)
    print_assessment(gauge, assessment, last_place(campaign))
    print_next(folder, outlook(assessment.gain, config.learning, trial.number, None))


def status(folder: Folder, as_json: Json = False) -> None:
    """Show the trials so far, what further ones would gain, and what comes next."""
    from gpsnap_torch.campaign.store import holds_campaign
    from gpsnap_torch.cli.progress import Progress

    if not holds_campaign(folder) and (folder / CONFIG).exists():
        if as_json:
            return print_json(
                {"told": 0, "max_trials": None, "pending": None, "finished": None, "trials": []}
                | {"error_interval": None}
            )
        return say(f"The campaign has not begun. Next: gpsnap ask {typed(folder)}")
    progress = Progress(folder)
    return print_json(progress.to_json()) if as_json else progress.show()


def undo(folder: Folder) -> None:
    """Take back the last trial, so that it can be told again."""
    from gpsnap_torch import Campaign

    trial = Campaign.open(folder).undo()
    say(f"Trial {trial.number} is waiting again. Next: gpsnap tell {typed(folder)} LOG")
