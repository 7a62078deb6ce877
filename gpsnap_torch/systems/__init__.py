"""Batched linear systems: state space, discretisation, feedback, simulation and lifted operators."""

from gpsnap_torch.systems.convert import as_system, from_coefficients, from_zeros_poles
from gpsnap_torch.systems.fitting import fit_frequency_response
from gpsnap_torch.systems.lifted import Lifted
from gpsnap_torch.systems.loop import Loop
from gpsnap_torch.systems.state_space import StateSpace

__all__ = [
    "Lifted",
    "Loop",
    "StateSpace",
    "as_system",
    "fit_frequency_response",
    "from_coefficients",
    "from_zeros_poles",
]
