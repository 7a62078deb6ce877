"""Position-dependent plants, and controllers for them.

A plant is any function from positions `(..., d)` to a `StateSpace` with batch shape `(...)`.
"""

from gpsnap_torch.plants.beam import free_free_beam, paper_beam
from gpsnap_torch.plants.controllers import lead_controller, pid_controller
from gpsnap_torch.plants.gantry import Gantry
from gpsnap_torch.plants.modal import ModalPlant, tabulated_shapes

__all__ = [
    "Gantry",
    "ModalPlant",
    "free_free_beam",
    "lead_controller",
    "paper_beam",
    "pid_controller",
    "tabulated_shapes",
]
