"""How a campaign's schedule tracks on a simulated machine, beside simpler feedforward and the best possible."""

import torch
from torch import Tensor

from gpsnap_torch.campaign.campaign import Campaign
from gpsnap_torch.campaign.definition.positions import survey
from gpsnap_torch.learning.least_squares import orthogonalize
from gpsnap_torch.motion import Basis, Reference
from gpsnap_torch.simulation.machine import SimulatedMachine
from gpsnap_torch.simulation.scores import Comparison
from gpsnap_torch.simulation.yardstick import places_in, yardstick
from gpsnap_torch.systems import Loop
from gpsnap_torch.systems.lifted import filter_columns
from gpsnap_torch.tensors import ArrayLike, solve


def compare(
    campaign: Campaign,
    machine: SimulatedMachine,
    positions: ArrayLike | None = None,
    reference: Reference | None = None,
) -> Comparison:
    """Simulate each kind of feedforward, by default over the whole range and on the trained move.

    Beside "scheduled", the kinds are:

    * "acceleration only": the schedule's acceleration term alone.
    * "fixed": every parameter at its value in the centre of the range.
    * "fixed snap": snap at that value, and the rest scheduled.
    * "diagonal", for several axes: the nearest that the schedule gets without cross terms.
    * "best": the least error that the basis reaches on the true plant.

    All but the first include the friction that was learned.

    A machine that travels or is not linear has no such best. There the kinds are "datasheet" and "scheduled", as
    `yardstick` measures them, and a campaign of tours is scored on its moves.
    """
    schedule = campaign.schedule()
    toured = campaign.config.reference and any(campaign.config.reference.along or [])
    if toured or machine.stepped:
        played = reference if toured else schedule.drive.move(reference)
        return yardstick(campaign.config, machine, schedule.feedforward_along, positions, played)
    basis, problem = campaign.basis, campaign.definition.problem
    rho = survey(campaign.definition) if positions is None else places_in(positions, schedule.bounds)
    move = schedule.drive.move(reference).to(rho.device)
    scheduled = schedule.predict(rho).mean
    fixed = schedule.predict(schedule.bounds.mean(-1)).mean.expand_as(scheduled)
    parameters = {"acceleration only": scheduled * basis.indicator("acceleration", rho), "fixed": fixed}
    if "snap" in basis.terms:
        parameters["fixed snap"] = scheduled.lerp(fixed, basis.indicator("snap", rho))
    diagonal = [k for k, column in enumerate(basis.columns) if column.input == column.axis]
    if 0 < len(diagonal) < len(basis.columns):
        parameters["diagonal"] = torch.zeros_like(scheduled)
        nearest, _ = _least_squares(problem.metric[:, diagonal], scheduled @ problem.metric.T)
        parameters["diagonal"][:, diagonal] = nearest
    true = machine.loop(rho)
    loop = Loop(true.plant.to(rho.device, rho.dtype), true.controller.to(rho.device, rho.dtype))
    friction = machine.disturbance(move.position)
    learned = torch.zeros_like(friction)  # beside the basis, such as friction
    if campaign.definition.touring:
        learned = schedule.feedforward(rho, move) - schedule.drive.clip(basis.apply(move, scheduled))
    best = best_parameters(loop, move, basis, problem.weights, friction - learned)[0]
    parameters |= {"scheduled": scheduled, "best": best}
    errors = {}
    for kind, theta in parameters.items():
        force = basis.apply(move, theta)
        force = (force if kind == "best" else schedule.drive.clip(force)) + learned * (kind != "acceleration only")
        errors[kind] = loop.error(move.position, force - friction)
    references = (move.position,) * len(rho)
    return Comparison(rho, parameters, errors, problem.weights, schedule.variables, basis.axes, references)


def best_parameters(
    loop: Loop, move: Reference, basis: Basis, weights: Tensor, disturbance: Tensor
) -> tuple[Tensor, Tensor, Tensor]:
    """The best θ, the least weighted ‖e‖, and the R for which any other θ' adds ‖R (θ' − θ)‖² to its square."""
    unforced = (loop.error(move.position, -disturbance) * weights).flatten(-2)
    response = (filter_columns(loop.process_sensitivity, basis.to_dense(move)) * weights[:, None]).flatten(-3, -2)
    theta, r = _least_squares(response, unforced)
    return theta, (unforced - (response @ theta[..., None])[..., 0]).norm(dim=-1), r


def _least_squares(columns: Tensor, target: Tensor) -> tuple[Tensor, Tensor]:
    """The solution, and the R of the columns' QR factors."""
    q, r = orthogonalize(columns)
    return solve(r, q.mT @ target[..., None])[..., 0], r
