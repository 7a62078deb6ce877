"""The Gaussian process over position, and the acquisitions that place the next trial."""

from typing import Any

import gpsnap_torch
from gpsnap_torch.gp import libraries  # noqa: F401  (before any other module imports GPyTorch)
from gpsnap_torch.gp.acquisition import IntegratedVariance, MutualInformation, PosteriorVariance
from gpsnap_torch.gp.records import Prediction

__all__ = ["IntegratedVariance", "MutualInformation", "PosteriorVariance", "Prediction", "Schedule"]


def __getattr__(name: str) -> Any:
    if name == "Schedule":  # public here too, though it is built on this package
        return gpsnap_torch.Schedule
    raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
