"""Where an export comes from: a schedule, and what is known of its machine."""

from collections.abc import Sequence
from os import PathLike
from pathlib import Path
from typing import TypeAlias

import numpy as np

from gpsnap_torch.campaign.campaign import Campaign
from gpsnap_torch.config.controller import Controller
from gpsnap_torch.errors import InputError
from gpsnap_torch.io.labels import units_of
from gpsnap_torch.learning.logs.result import Tuning
from gpsnap_torch.motion import Reference
from gpsnap_torch.motion.basis import BUILT_IN
from gpsnap_torch.plants.configured.controller import setpoint_force
from gpsnap_torch.schedule.forecast import Forecast
from gpsnap_torch.schedule.schedule import Schedule
from gpsnap_torch.tensors import Device

Source: TypeAlias = Campaign | Tuning | Schedule | str | PathLike[str]

_OWN = ("position", "velocity", "acceleration", "jerk", "snap", "coulomb", "offset")
_ROLE = "This force takes the place of the trials' feedforward: keep the drive's settings as they were in the trials."


def open_source(source: Source, device: Device = "cpu") -> tuple[Schedule, Forecast]:
    if isinstance(source, str | PathLike):
        source = opened(Path(source), device)
    if isinstance(source, Campaign):
        return source.schedule(), _forecast(source)
    schedule = source.schedule if isinstance(source, Tuning) else source
    if not isinstance(schedule, Schedule):
        raise InputError(f"expected a campaign, the result of `learn`, a schedule or a path, got {source!r:.60}.")
    return schedule, schedule.forecast or Forecast(units_of(schedule))


def opened(path: Path, device: Device) -> Campaign | Schedule:
    """A campaign may go on in the folder that `learn` wrote. It takes over once it has been told a trial."""
    if path.is_file():
        return Schedule.load(path, device=device)
    learned, edited = path / "schedule.json", path / "campaign.toml"
    if (path / "campaign.sqlite").is_file() or not learned.is_file():
        campaign = Campaign.open(path, device=device)
        if campaign.results or not learned.is_file():
            if edited.exists():
                campaign.reconfigure(edited)
            return campaign
    return Schedule.load(learned, device=device)


def _forecast(campaign: Campaign) -> Forecast:
    assessment, touring, last = campaign.assess(), campaign.definition.touring, campaign.results[-1]
    setpoint = None
    if touring:
        start = np.array([0.0 if k is None else last.position[k].item() for k in touring.scope.along])
        setpoint = start + last.reference.position.cpu().numpy()
    return Forecast(
        campaign.definition.gauge.units,
        assessment.stages.get("with scheduling"),
        campaign.model.process_sensitivity.to("cpu"),
        setpoint,
        assessment.warnings,
        role=_ROLE,
        interval=assessment.interval,
        own_gains=_own_gains(campaign.config.controller, last.reference.to("cpu")),
    )


def _own_gains(tables: Sequence[Controller] | None, move: Reference) -> list[dict[str, float]]:
    """Those that come nearest to what the drive derives from the setpoint, in a cascade or by its own feedforward."""
    force, gains = setpoint_force(tables, move).numpy(), []
    for k in range(force.shape[1] * bool(force.any())):
        signals = np.column_stack([np.asarray(BUILT_IN[term](move))[:, k] for term in _OWN])
        sizes = np.linalg.norm(signals, axis=0).clip(1e-300)
        gains.append(dict(zip(_OWN, (np.linalg.lstsq(signals / sizes, force[:, k])[0] / sizes).tolist(), strict=True)))
    return gains
