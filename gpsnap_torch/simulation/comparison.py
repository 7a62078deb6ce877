"""How a campaign's schedule tracks on a simulated machine, beside simpler feedforward and the best possible."""

from dataclasses import dataclass

import torch
from torch import Tensor

from gpsnap_torch.campaign.campaign import Campaign
from gpsnap_torch.campaign.placement import survey
from gpsnap_torch.learning.least_squares import orthogonalize
from gpsnap_torch.motion import Basis, Reference
from gpsnap_torch.simulation.machine import SimulatedMachine
from gpsnap_torch.systems import Loop
from gpsnap_torch.systems.lifted import filter_columns
from gpsnap_torch.tensors import ArrayLike, as_positions, solve


@dataclass(frozen=True, eq=False)
class Comparison:
    """Noise-free errors under each kind of feedforward that `compare` lists.

    Attributes:
        positions: `(points, d)`.
        parameters: by kind, `(points, parameters)`.
        errors: by kind, `(points, samples, outputs)`.
        weights: of the axes in `norm`, `(outputs,)`.
        variables, axes: their names.
    """

    positions: Tensor
    parameters: dict[str, Tensor]
    errors: dict[str, Tensor]
    weights: Tensor
    variables: tuple[str, ...]
    axes: tuple[str, ...]

    def norm(self, kind: str) -> Tensor:
        """The weighted ‖e‖, `(points,)`."""
        return (self.errors[kind] * self.weights).norm(dim=(-2, -1))

    def worst_ratio(self, kind: str = "scheduled") -> float:
        """The largest ‖e‖ over the best ‖e‖ at the same position."""
        return (self.norm(kind) / self.norm("best")).max().item()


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
    """
    schedule, basis, problem = campaign.schedule(), campaign.basis, campaign.definition.problem
    rho = (
        survey(campaign.definition)
        if positions is None
        else as_positions(positions, len(schedule.variables), schedule.bounds)
    )
    rho = rho.reshape(-1, len(schedule.variables))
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
    loop = machine.loop(rho)
    friction = machine.disturbance(move.position)
    parameters |= {"scheduled": scheduled, "best": best_parameters(loop, move, basis, problem.weights, friction)[0]}
    errors = {}
    for kind, theta in parameters.items():
        force = basis.apply(move, theta)
        errors[kind] = loop.error(move.position, (force if kind == "best" else schedule.drive.clip(force)) - friction)
    return Comparison(rho, parameters, errors, problem.weights, schedule.variables, basis.axes)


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
