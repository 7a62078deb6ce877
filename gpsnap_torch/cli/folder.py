"""A campaign's folder, as the commands see it."""

from pathlib import Path
from typing import TYPE_CHECKING, Annotated

import typer

from gpsnap_torch.errors import InputError

if TYPE_CHECKING:
    from gpsnap_torch import Campaign
    from gpsnap_torch.config import Config

CONFIG = "campaign.toml"
SIMULATION = "simulation.json"
REPORT = "report.html"

Folder = Annotated[Path, typer.Argument(metavar="DIR", help="The campaign's folder.")]
Source = Annotated[Path, typer.Argument(metavar="SOURCE", help="The folder of a campaign or of learn, or a schedule.")]
Device = Annotated[str, typer.Option(help="Where to compute, such as cpu or cuda.")]
OtherConfig = Annotated[Path | None, typer.Option("--config", help=f"A configuration other than DIR/{CONFIG}.")]


def open_campaign(folder: Path, device: str) -> "Campaign":
    """The campaign, with any edits to its campaign.toml applied."""
    from gpsnap_torch import Campaign

    campaign = Campaign.open(folder, device=device)
    if (folder / CONFIG).exists():
        campaign.reconfigure(folder / CONFIG)
    return campaign


def open_or_start(folder: Path, config: Path | None, device: str) -> "Campaign":
    """The same, or a new campaign if the folder holds none yet. `config` serves a folder without a campaign.toml."""
    from gpsnap_torch import Campaign
    from gpsnap_torch.campaign.store import holds_campaign

    own = folder / CONFIG
    if config and own.exists() and not (config.exists() and config.samefile(own)):
        raise InputError(f"{folder} has its own {CONFIG}; edit that, and leave out --config.")
    if not holds_campaign(folder) and (config or own.exists()):
        return Campaign.create(folder, config or own, device=device)
    campaign = open_campaign(folder, device)
    if config:
        campaign.reconfigure(config)
    return campaign


def as_edited(folder: Path, stored: "Config") -> "Config":
    """`stored`, with what campaign.toml now says about logs, showing errors and stopping. Nothing is written."""
    from gpsnap_torch.config import read_config
    from gpsnap_torch.config.changes import STOPPING_KEYS

    edited = read_config(folder / CONFIG) if (folder / CONFIG).exists() else stored
    learning = stored.learning.model_copy(update={key: getattr(edited.learning, key) for key in STOPPING_KEYS})
    tables = {key: table for key, table in edited if key in ("log", "specification", "units")}
    return stored.model_copy(update=tables | {"learning": learning})
