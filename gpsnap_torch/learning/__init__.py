"""Learning feedforward parameters at one position."""

from gpsnap_torch.learning.ilcbf import ILCBF, Convergence

__all__ = ["ILCBF", "Convergence"]
