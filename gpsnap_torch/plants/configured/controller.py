"""What a drive does by itself, from `[controller]`: force = C e + a force that depends on the setpoint alone.

A cascade with position gain k, velocity loop V, velocity estimator H and feedforward fraction α applies
V (k e + α ṙ − H y). With y = r − e, that is C = V (k + H) on the error, and V (α ṙ − H r) on the setpoint.
"""

from collections.abc import Sequence
from functools import reduce

import numpy as np
import torch
from torch import Tensor

from gpsnap_torch.axes import per_axis
from gpsnap_torch.config.controller import Controller
from gpsnap_torch.errors import InputError
from gpsnap_torch.motion import Reference
from gpsnap_torch.motion.basis import BUILT_IN
from gpsnap_torch.plants import controllers
from gpsnap_torch.plants.configured.systems import linear_system
from gpsnap_torch.systems import StateSpace
from gpsnap_torch.systems.rigid_body import rigid_body
from gpsnap_torch.systems.state_space import gain, side_by_side
from gpsnap_torch.tensors import as_tensor


def build_controller(tables: Sequence[Controller], sample_time: float, model: StateSpace | None = None) -> StateSpace:
    """C, sampled, from the error to the force. `model` is needed only for a design by bandwidth."""
    parts = []
    for index, table in enumerate(tables):
        if table.bandwidth and model:
            mass = rigid_body(model, min(table.bandwidth) / 3).mass
            design = controllers.pid_controller if table.design == "pid" else controllers.lead_controller
            core = design(mass if len(tables) == 1 else mass.diagonal()[index : index + 1], table.bandwidth)
        elif table.position_gain:
            A, B, C, D = _velocity_estimator(table, sample_time).matrices
            core = StateSpace(A, B, C, D + table.position_gain, sample_time).series(_velocity_loop(table, sample_time))
        elif table.kp is not None:
            core = _pid(table, table.kp, sample_time)
        else:
            core = linear_system(table, sample_time)
        parts.append(_filtered(core, table, sample_time))
    return side_by_side(parts)


def setpoint_force(tables: Sequence[Controller] | None, reference: Reference) -> Tensor:
    """The force `(samples, axes)` that the drive derives from `reference` alone, starting at rest.

    It acts where feedforward does, so the error is S r − SG (feedforward + this force). It is zero for a controller
    that sees only the error.
    """
    force = torch.zeros_like(reference.position)
    axes, step = force.shape[1], reference.sample_time
    for index, table in enumerate(tables or []):
        if not (table.position_gain or table.setpoint):
            continue
        if len(tables or []) != axes and (table.position_gain or len(tables or []) > 1):
            raise InputError(f"a cascade or `setpoint` needs one [[controller]] for each of the {axes} axes.")
        own = list(range(axes)) if len(tables or []) == 1 else [index]
        move = reference.select(own)
        if table.position_gain:
            speed = _velocity_estimator(table, step).to(force.device).simulate(move.position - move.position[0])
            loop = _filtered(_velocity_loop(table, step), table, step).to(force.device)
            force[:, own] += loop.simulate(table.velocity_feedforward * move.velocity - speed)
        for term, gains in table.setpoint.model_dump(exclude_none=True).items() if table.setpoint else ():
            signal = as_tensor(BUILT_IN[term](move), term)
            force[:, own] += force.new_tensor(per_axis(gains, len(own), f"controller.setpoint.{term}")) * signal
    return force


def speed_feedback(table: Controller, sample_time: float) -> StateSpace:
    """A cascade's V H, from the encoder that gives it the speed to the force that it takes away.

    H's difference cancels V's integrator, which leaves two taps.
    """
    first, later = _velocity_loop(table, sample_time).impulse_response(2).flatten().tolist()
    return _filtered(_velocity_estimator(table, sample_time, (first, later - first)), table, sample_time)


def _pid(table: Controller, kp: float, sample_time: float) -> StateSpace:
    if not table.kd or table.derivative_cutoff or table.discretization != "backward":
        return controllers.parallel_pid(kp, table.ki, table.kd, table.derivative_cutoff)
    proportional = controllers.parallel_pid(kp, table.ki, 0.0, None).discretize(sample_time, "backward")
    both = side_by_side([proportional, controllers.weighted_sum([1 / sample_time, -1 / sample_time], sample_time)])
    spread, collect = both.D.new_ones(2, 1), both.D.new_tensor([[1.0, table.kd]])
    return gain(spread, sample_time).series(both).series(gain(collect, sample_time))


def _velocity_estimator(table: Controller, sample_time: float, taps: Sequence[float] = (1, -1)) -> StateSpace:
    """H: a difference, or other `taps`, times a moving average and the filter."""
    average = np.full(table.velocity_samples, 1 / (table.velocity_samples * sample_time))
    estimator = controllers.weighted_sum(np.convolve(taps, average), sample_time)
    if table.velocity_filter is None:
        return estimator
    smoothing = controllers.low_pass(**table.velocity_filter.model_dump())
    return estimator.series(smoothing.discretize(sample_time, table.discretization))


def _velocity_loop(table: Controller, sample_time: float) -> StateSpace:
    proportional = table.velocity_gain or 0.0
    integral = proportional / table.integral_time if table.integral_time else 0.0
    return controllers.parallel_pid(proportional, integral, 0.0, None).discretize(sample_time, table.discretization)


def _filtered(core: StateSpace, table: Controller, sample_time: float) -> StateSpace:
    """`core`, sampled, followed by the table's notches, low-pass filter and delay."""
    filters = [controllers.notch(**notch.model_dump()) for notch in table.notches]
    filters += [controllers.low_pass(**table.low_pass.model_dump())] if table.low_pass else []
    chain = [core, *(side_by_side([part] * core.outputs) for part in filters)]
    system = reduce(StateSpace.series, (part.discretize(sample_time, table.discretization) for part in chain))
    return system.delay(table.delay_samples) if table.delay_samples else system
