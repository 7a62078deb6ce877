"""What a simulated drive takes from `[controller]` beside its feedback on the error."""

from collections.abc import Callable, Sequence
from functools import partial

import numpy as np
import torch
from torch import Tensor

from gpsnap_torch.config.controller import Controller
from gpsnap_torch.config.plant import Axis
from gpsnap_torch.motion import Reference
from gpsnap_torch.plants.configured.controller import build_controller, setpoint_force, speed_feedback
from gpsnap_torch.systems import StateSpace
from gpsnap_torch.systems.state_space import gain, side_by_side


def tables_of(tables: Sequence[Controller], controller: StateSpace) -> Sequence[Controller]:
    """`tables` if they describe `controller`, and otherwise none. A design by bandwidth is taken on trust."""
    if (step := controller.sample_time) is None:
        return []
    hertz = np.geomspace(1e-3, 0.4, 7) / step
    response = controller.to("cpu", torch.float64).frequency_response(hertz)
    for i, table in enumerate(tables):
        if not table.bandwidth:
            given = response if len(tables) == 1 else response[:, i : i + 1, i : i + 1]
            built = build_controller([table], step).frequency_response(hertz)
            if given.shape != built.shape or not torch.allclose(given, built, rtol=1e-3, atol=0):
                return []
    return tables


def own_force(tables: Sequence[Controller]) -> Callable[[Reference], Tensor] | None:
    """The force that the drive derives from the setpoint alone, if there is any."""
    return partial(setpoint_force, tables) if any(table.position_gain or table.setpoint for table in tables) else None


def dual_loops(tables: Sequence[Controller], axes: Sequence[Axis], sample_time: float) -> StateSpace | None:
    """The feedback that acts on the motors' encoders. None unless there are dual loops, and each has a cascade."""
    dual = [i for i, axis in enumerate(axes) if axis.load and axis.load.sensor == "dual"]
    if not dual or len(tables) != len(axes) or not all(tables[i].position_gain for i in dual):
        return None
    nothing = gain(torch.zeros(1, 1, dtype=torch.float64), sample_time)
    return side_by_side([speed_feedback(tables[i], sample_time) if i in dual else nothing for i in range(len(axes))])
