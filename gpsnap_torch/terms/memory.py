"""What friction and backlash remember of the motion, on tensors and in generated code."""

from collections.abc import Sequence

import numpy as np
import torch
from torch import Tensor

from gpsnap_torch.terms.term import Code


def slip_states(x: Tensor, lengths: Sequence[float]) -> Tensor:
    """z ← clip(z + Δx/ℓ, −1, 1) from z = 0, `(lengths, samples)`: the elements of a Maxwell-slip model.

    Unlike the state of Dahl's model, these do not drift while a sensor's noise shakes `x` `(samples,)`. The compiled
    loop finds only where each last slipped, so z is a plain function of `x`, with its gradients.
    """
    from gpsnap_torch.terms.recursions import last_slips

    found = last_slips(x.detach().cpu().double().contiguous().numpy(), np.array(lengths, float))
    when, way = (torch.from_numpy(part).to(x.device) for part in found)
    return way.to(x) + (x - x[when]) / x.new_tensor(lengths)[:, None]


def slip_code(code: Code, axis: int, length: float) -> tuple[str, str]:
    """One such state, and its rate."""
    memory, moved = code.memory(), code.setpoint("moved", axis)
    state = code.let("slip", code("clip", f"{memory} + {moved} * {code.number(1 / length)}", code.number(1)))
    rate = code.let("slipping", f"({state} - {memory}) * {code.frequency()}")
    code.keep(memory, state)
    return state, rate
