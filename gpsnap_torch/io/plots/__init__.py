"""Figures. Each function draws on the Matplotlib `Axes` that it is given. Data stay in SI; ticks are scaled."""

from gpsnap_torch.io.plots.errors import plot_convergence, plot_errors, plot_predicted_error
from gpsnap_torch.io.plots.forces import plot_cogging, plot_friction
from gpsnap_torch.io.plots.parameters import plot_leave_one_out, plot_map, plot_schedule
from gpsnap_torch.io.plots.signals import plot_bode, plot_traces

__all__ = [
    "plot_bode",
    "plot_cogging",
    "plot_convergence",
    "plot_errors",
    "plot_friction",
    "plot_leave_one_out",
    "plot_map",
    "plot_predicted_error",
    "plot_schedule",
    "plot_traces",
]
