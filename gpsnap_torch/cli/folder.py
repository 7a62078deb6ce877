"""A campaign's folder, as the commands see it."""

from pathlib import Path
from typing import TYPE_CHECKING, Annotated

import typer

if TYPE_CHECKING:
    from gpsnap_torch import Campaign, Schedule

CONFIG = "campaign.toml"
SIMULATION = "simulation.json"
REPORT = "report.html"

Folder = Annotated[Path, typer.Argument(metavar="DIR", help="The campaign's folder.")]
Source = Annotated[Path, typer.Argument(metavar="SOURCE", help="A campaign's folder, or a saved schedule.")]
Device = Annotated[str, typer.Option(help="Where to compute, such as cpu or cuda.")]


def open_campaign(folder: Path, device: str) -> "Campaign":
    """The campaign, with any edits to its campaign.toml applied."""
    from gpsnap_torch import Campaign

    campaign = Campaign.open(folder, device=device)
    if (folder / CONFIG).exists():
        campaign.reconfigure(folder / CONFIG)
    return campaign


def open_schedule(source: Path, device: str) -> "Schedule":
    from gpsnap_torch import Schedule

    return Schedule.load(source, device=device) if source.is_file() else open_campaign(source, device).schedule()
