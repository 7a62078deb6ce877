"""Studies: many simulated campaigns, on one machine or a cluster."""

from gpsnap_torch.study.case import Case, Outcome
from gpsnap_torch.study.random_cases import FAMILIES, random_case
from gpsnap_torch.study.running import run_study

__all__ = ["FAMILIES", "Case", "Outcome", "random_case", "run_study"]
