"""The feedback loop around a plant."""

import torch
from torch import Tensor

from gpsnap_torch.errors import InputError
from gpsnap_torch.systems.state_space import StateSpace, require_same_rate
from gpsnap_torch.tensors import ArrayLike, block_matrix, identity, solve, together


class Loop:
    """The loop e = r − y, y = G (C e + f), so that e = S r − SG f with S = (I + G C)⁻¹.

    Plant and controller may both have direct feedthrough: the algebraic loop is solved.

    Attributes:
        sensitivity: S, from the reference to the error.
        process_sensitivity: SG, from the feedforward to the output.
    """

    def __init__(self, plant: StateSpace, controller: StateSpace) -> None:
        require_same_rate(plant.sample_time, controller.sample_time)
        if (controller.inputs, controller.outputs) != (plant.outputs, plant.inputs):
            raise InputError(
                f"expected a controller with {plant.outputs} inputs and {plant.inputs} outputs to suit the plant, "
                f"got {controller.inputs} and {controller.outputs}."
            )
        self.plant, self.controller = plant, controller
        Ap, Bp, Cp, Dp, Ac, Bc, Cc, Dc = together(*plant.matrices, *controller.matrices)
        zeros = Ap.new_zeros
        eye = identity(plant.outputs, Ap)
        direct = solve(eye + Dp @ Dc, eye)
        if direct.device.type == "cpu" and not direct.isfinite().all():
            raise InputError("the loop is ill posed: I + D_plant · D_controller is singular.")
        to_error = -direct @ block_matrix([[Cp, Dp @ Cc]])
        from_error = block_matrix([[Bp @ Dc], [Bc]])
        A = block_matrix([[Ap, Bp @ Cc], [zeros(controller.states, plant.states), Ac]]) + from_error @ to_error
        from_force = block_matrix([[Bp], [zeros(controller.states, plant.inputs)]]) - from_error @ direct @ Dp
        self.sensitivity = StateSpace(A, from_error @ direct, to_error, direct, plant.sample_time)
        self.process_sensitivity = StateSpace(A, from_force, -to_error, direct @ Dp, plant.sample_time)

    def error(self, reference: ArrayLike, feedforward: ArrayLike) -> Tensor:
        """S r − SG f, `(..., samples, outputs)`, for r `(..., samples, outputs)` and f `(..., samples, inputs)`."""
        without, removed = self.sensitivity.simulate(reference), self.process_sensitivity.simulate(feedforward)
        if without.shape[-2] != removed.shape[-2]:
            raise InputError(f"feedforward: expected {without.shape[-2]} samples, got {removed.shape[-2]}.")
        return torch.sub(*together(without, removed))

    def is_stable(self) -> Tensor:
        """Whether the loop is stable, `(...)`."""
        return self.sensitivity.is_stable()
