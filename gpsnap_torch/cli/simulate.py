"""`gpsnap run`."""

import sys
from itertools import count
from pathlib import Path
from typing import Annotated

import typer

from gpsnap_torch.cli.folder import REPORT, SIMULATION, Device
from gpsnap_torch.cli.output import named, print_table, say


def run(
    source: Annotated[
        str, typer.Argument(metavar="PRESET_OR_TOML", help="beam, gantry, paper, or a configuration with a plant.")
    ],
    out: Annotated[Path | None, typer.Option(help="Default: a new folder in runs.", metavar="DIR")] = None,
    device: Device = "cpu",
) -> None:
    """Simulate a whole campaign and write its report."""
    from rich.console import Console
    from rich.progress import MofNCompleteColumn, Progress

    from gpsnap_torch import Campaign, SimulatedMachine, Trial, run_campaign
    from gpsnap_torch.campaign.placement import survey
    from gpsnap_torch.config import read_config
    from gpsnap_torch.io import write_report
    from gpsnap_torch.io.writers import write_json

    config, folder = read_config(source), out or _new_folder(Path(source).stem)
    rehearsal = Campaign.create(None, config, device=device)  # so that a mistake leaves no folder behind
    machine = SimulatedMachine.from_config(config, rehearsal.model.controller)
    machine.loop(survey(rehearsal.definition))
    campaign = Campaign.create(folder, config, device=device)
    write_json(folder / SIMULATION, config.model_dump(mode="json", exclude_defaults=True))

    columns = *Progress.get_default_columns()[:2], MofNCompleteColumn()
    with Progress(*columns, console=Console(), transient=True, disable=not sys.stdout.isatty()) as progress:
        task = progress.add_task("Learning", total=config.learning.max_trials)

        def show(trial: Trial) -> None:
            norm = campaign.definition.problem.norm(campaign.results[-1].error)
            say(f"trial {trial.number:3d}  error {norm:.3e}  {named(list(config.positions), trial.position.tolist())}")
            progress.advance(task)

        run_campaign(campaign, machine, show)
        progress.update(task, description="Writing the report")
        comparison = write_report(folder / REPORT, campaign, machine)
    assert comparison is not None
    say("")
    say(f"{len(campaign.results)} trials at {len(campaign.schedule().positions)} positions: {campaign.finished}.")
    rows = [[k, f"{comparison.norm(k).max():.3e}", f"{comparison.worst_ratio(k):,.3f}"] for k in comparison.errors]
    print_table(["feedforward", "largest error", "largest ratio to best"], rows)
    say(f"Report: {(folder / REPORT).absolute()}")


def _new_folder(name: str) -> Path:
    choices = (Path("runs", name if k == 1 else f"{name}-{k}") for k in count(1))
    return next(path for path in choices if not path.exists())
