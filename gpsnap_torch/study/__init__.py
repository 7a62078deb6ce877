"""Studies: many simulated campaigns, on one machine or a cluster."""

from gpsnap_torch.simulation.tuned_drive import TunedDrive
from gpsnap_torch.simulation.yardstick import yardstick
from gpsnap_torch.study.case import Case, Outcome
from gpsnap_torch.study.random_axes import random_axis
from gpsnap_torch.study.random_cases import FAMILIES, random_case
from gpsnap_torch.study.random_drives import random_drive
from gpsnap_torch.study.reference_axes import reference_axis
from gpsnap_torch.study.running import run_study

__all__ = [
    "FAMILIES",
    "Case",
    "Outcome",
    "TunedDrive",
    "random_axis",
    "random_case",
    "random_drive",
    "reference_axis",
    "run_study",
    "yardstick",
]
