"""Tracking error in a motion engineer's terms. This package does not use torch, so that `status` starts at once."""

from gpsnap_torch.merit.gauge import Figures, Gauge

__all__ = ["Figures", "Gauge"]
