"""The Gaussian process over position, the acquisitions that place the next trial, and the schedule θ(ρ)."""

from gpsnap_torch.gp.acquisition import IntegratedVariance, MutualInformation, PosteriorVariance
from gpsnap_torch.gp.regression import Prediction
from gpsnap_torch.gp.schedule import Schedule

__all__ = ["IntegratedVariance", "MutualInformation", "PosteriorVariance", "Prediction", "Schedule"]
