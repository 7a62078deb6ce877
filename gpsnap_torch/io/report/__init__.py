"""Self-contained HTML pages. `page`, `verdict` and `parts` serve both that of a campaign and that of `learn`."""

from os import PathLike
from typing import TYPE_CHECKING

from gpsnap_torch.campaign.campaign import Campaign
from gpsnap_torch.errors import InputError
from gpsnap_torch.io.report.campaign import write_evidence
from gpsnap_torch.io.report.evidence import Evidence
from gpsnap_torch.simulation.comparison import Comparison
from gpsnap_torch.simulation.machine import SimulatedMachine

if TYPE_CHECKING:
    from gpsnap_torch.learning.logs.result import Tuning

__all__ = ["write_report"]


def write_report(
    path: str | PathLike[str], campaign: "Campaign | Tuning", machine: SimulatedMachine | None = None
) -> Comparison | None:
    """Write the report of a campaign, or of what `learn` returned.

    It rests on measured data alone, unless a `machine` is given to `compare` a campaign on.
    """
    if isinstance(campaign, Campaign):
        write_evidence(path, evidence := Evidence(campaign, machine))
        return evidence.comparison
    from gpsnap_torch.io.report.tuning import Tuning, write_tuning

    if not isinstance(campaign, Tuning) or machine:
        raise InputError("expected a campaign, or what `learn` returned and no machine.")
    write_tuning(path, campaign)
    return None
