"""The nearest parameters whose force stays within a limit."""

import numpy as np
import torch
from scipy.optimize import nnls
from torch import Tensor

from gpsnap_torch.learning.moves.problem import Problem
from gpsnap_torch.systems.lifted import filter_columns

_HEADROOM = 0.95  # of the limit, for the total force, which is only predicted
_MARGIN = 1 - 1e-9  # so that rounding cannot carry a force over its limit


def within_limit(theta: Tensor, metric: Tensor, rows: Tensor, offset: Tensor | float = 0.0) -> Tensor | None:
    """The θ' that minimises ‖R (θ' − θ)‖ subject to |rows θ' + offset| ≤ 1, or None if there is none.

    This least-distance problem is the dual of a non-negative least-squares one.

    Args:
        theta: `(parameters,)`.
        metric: R, upper triangular.
        rows: `(constraints, parameters)`.
        offset: `(constraints,)`.
    """
    level = rows @ theta + offset
    if level.abs().max() <= _MARGIN:
        return theta
    slopes = torch.linalg.solve_triangular(metric, rows, upper=True, left=False)
    unit = slopes.norm(dim=-1).max()
    sides = torch.cat([-slopes, slopes]) / unit
    system = torch.column_stack([sides, torch.cat([level, -level]) - _MARGIN**2]).T.cpu().numpy()
    target = np.eye(len(system))[-1]
    residual = theta.new_tensor(system @ nnls(system, target, maxiter=100 * len(system))[0] - target)
    if residual[-1].abs() < 1e-10:
        return None
    step = -residual[:-1] / residual[-1] / unit
    return theta + torch.linalg.solve_triangular(metric, step[:, None], upper=True)[:, 0]


def limit_feedforward(theta: Tensor, metric: Tensor, psi: Tensor, limit: Tensor | None) -> Tensor:
    """The nearest θ for which Ψθ, `(samples, inputs)`, is within ±`limit`, `(inputs,)`."""
    if limit is None:
        return theta
    rows = (psi / limit[:, None]).flatten(0, 1)
    nearest = within_limit(theta, metric, rows)
    nearest = theta if nearest is None else nearest
    return nearest * (_MARGIN / (rows @ nearest).abs().max()).clamp_max(1)


def limit_total_force(
    problem: Problem, theta: Tensor, metric: Tensor, unforced: Tensor, response: Tensor, limit: Tensor | None
) -> Tensor:
    """The nearest θ whose feedforward is within `limit` and, if that can be had, whose total force is too.

    The total force is Ψθ + C e + b, with e = `unforced` − `response` θ.
    """
    if limit is None:
        return theta
    psi, controller = problem.psi, problem.model.controller
    feedback = (controller.simulate(unforced) + problem.built_in) / _HEADROOM
    rows = torch.cat([psi, (psi - filter_columns(controller, response)) / _HEADROOM]) / limit[:, None]
    offset = torch.cat([torch.zeros_like(feedback), feedback]) / limit
    both = within_limit(theta, metric, rows.flatten(0, 1), offset.flatten())
    return limit_feedforward(theta if both is None else both, metric, psi, limit)
