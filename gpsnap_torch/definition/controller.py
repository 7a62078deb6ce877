"""The feedback controller, from `[controller]`."""

from collections.abc import Sequence
from functools import reduce

from gpsnap_torch.config.controller import Controller
from gpsnap_torch.definition.systems import linear_system, rigid_mass
from gpsnap_torch.plants import controllers
from gpsnap_torch.systems import StateSpace
from gpsnap_torch.systems.state_space import side_by_side


def build_controller(per_axis: Sequence[Controller], sample_time: float, model: StateSpace | None = None) -> StateSpace:
    """The sampled controller. `model` is needed only for a design by bandwidth."""
    parts = []
    for index, table in enumerate(per_axis):
        if table.bandwidth and model:
            mass = rigid_mass(model, min(table.bandwidth) / 10)
            design = controllers.pid_controller if table.design == "pid" else controllers.lead_controller
            core = design(mass if len(per_axis) == 1 else mass.diagonal()[index : index + 1], table.bandwidth)
        elif table.kp is not None:
            core = controllers.parallel_pid(table.kp, table.ki, table.kd, table.derivative_cutoff)
        else:
            core = linear_system(table, sample_time)
        filters = [controllers.notch(**notch.model_dump()) for notch in table.notches]
        filters += [controllers.low_pass(**table.low_pass.model_dump())] if table.low_pass else []
        chain = [core, *(side_by_side([part] * core.outputs) for part in filters)]
        parts.append(reduce(StateSpace.series, (part.discretize(sample_time, table.discretization) for part in chain)))
    return side_by_side(parts)
