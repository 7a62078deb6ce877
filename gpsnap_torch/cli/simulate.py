"""`gpsnap run`."""

import sys
from itertools import count
from pathlib import Path
from typing import Annotated

import typer

from gpsnap_torch.cli.folder import REPORT, SIMULATION, Device
from gpsnap_torch.cli.output import say

_SOURCE = "stage, screw, xy_gantry, beam, gantry, paper, or a configuration with a plant."


def run(
    source: Annotated[str, typer.Argument(metavar="PRESET_OR_TOML", help=_SOURCE)],
    out: Annotated[Path | None, typer.Option(help="Default: a new folder in runs.", metavar="DIR")] = None,
    device: Device = "cpu",
) -> None:
    """Simulate a whole campaign and write its report."""
    from rich.console import Console
    from rich.progress import MofNCompleteColumn, Progress

    from gpsnap_torch import Campaign, SimulatedMachine, Trial, run_campaign
    from gpsnap_torch.campaign.definition.definition import Definition
    from gpsnap_torch.campaign.definition.positions import survey
    from gpsnap_torch.cli.summary import in_brief, print_figures, print_verdict
    from gpsnap_torch.config import read_config
    from gpsnap_torch.io.report.campaign import write_evidence
    from gpsnap_torch.io.report.evidence import Evidence
    from gpsnap_torch.io.writers import write_json

    config, folder = read_config(source), out or _new_folder(Path(source).stem)
    definition = Definition.build(config, None, None, None, None)
    machine = SimulatedMachine.from_config(config, definition.loop.controller.to(device))
    machine.loop(survey(definition))  # a machine that cannot run raises here, before anything is written
    campaign = Campaign.create(folder, config, device=device)
    write_json(folder / SIMULATION, config.model_dump(mode="json", exclude_defaults=True))
    gauge = campaign.definition.gauge

    columns = *Progress.get_default_columns()[:2], MofNCompleteColumn()
    with Progress(*columns, console=Console(), transient=True, disable=not sys.stdout.isatty()) as progress:
        task = progress.add_task("Learning", total=config.learning.max_trials)

        def show(trial: Trial) -> None:
            where = "from" if campaign.definition.touring else "at"
            say(f"trial {trial.number:3d}  {in_brief(campaign)}  {where} {gauge.units.place(trial.position.tolist())}")
            progress.advance(task)

        run_campaign(campaign, machine, show)
        progress.update(task, description="Writing the report")
        evidence = Evidence(campaign, machine)
        verdict = write_evidence(folder / REPORT, evidence)
    say("")
    say(f"Simulated error, {'on a long job' if evidence.tuned_drive else 'at the worst position'}:")
    entries = [([kind], errors.figures) for kind, errors in evidence.simulated.items()]
    print_figures(gauge, ["feedforward"], entries, text_columns=1)
    for remark in evidence.legend():
        say(remark)
    say("")
    print_verdict(verdict)
    say(f"Report: {(folder / REPORT).absolute()}")


def _new_folder(name: str) -> Path:
    choices = (Path("runs", name if k == 1 else f"{name}-{k}") for k in count(1))
    return next(path for path in choices if not path.exists())
