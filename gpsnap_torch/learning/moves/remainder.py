"""What is in the error that differs from place to place, and that the basis cannot remove."""

import torch
from torch import Tensor

from gpsnap_torch.learning.least_squares import outside
from gpsnap_torch.learning.moves.problem import Problem
from gpsnap_torch.learning.moves.visit import Visit, moving
from gpsnap_torch.motion import Basis
from gpsnap_torch.systems.lifted import filter_columns

_DERIVATIVES = ("velocity", "acceleration", "jerk", "snap")
_SLOW = 3.0  # rad per rise time of the loop: about three times its bandwidth, which modes lie above
_REPEATS = 3.0  # how many times more the positions must differ than the trials at one position do
_NEARLY_ALL, _DOMINANT = 0.9, 0.5  # of a squared error


def has_slow_force(problem: Problem, visits: list[Visit], sliding: bool) -> bool:
    """Whether, on some axis, a repeatable slow force differs from place to place, as cogging does.

    What any gain could remove is taken out of each trace first. On a linear machine that leaves ringing and noise.

    Args:
        sliding: look only at the samples at which the axis moves, since friction may hold it at the others.
    """
    repeats = sum(len(visit) - 1 for visit in visits)
    if repeats < 3:
        return False
    columns = torch.cat([problem.response, _response(problem, (*_DERIVATIVES, "coulomb", "offset"))], -1)
    used = moving(problem.reference.position) | (not sliding)
    for axis, rise in enumerate(_rise_times(problem)):
        rows = used[:, axis]
        if not rows.any():
            continue
        errors = torch.cat([visit.errors[:, rows, axis] for visit in visits])
        traces = outside(columns[rows, axis], errors.T).T.split([len(visit) for visit in visits])
        means = torch.stack([trace.mean(0) for trace in traces])
        within = sum((trace - trace.mean(0)).square().sum() for trace in traces) / repeats
        differences = means - means.mean(0)
        power = torch.fft.rfft(torch.cat([differences, differences.flip(-1)], -1)).abs().square().sum(0)
        slow = power[: int(_SLOW / rise * means.shape[-1] / torch.pi) + 1].sum() / power.sum()
        if slow > _NEARLY_ALL and slow * means.var(0).sum() > _REPEATS**2 * within:
            return True
    return False


def lacking_term(problem: Problem, errors: Tensor, squared: Tensor) -> str | None:
    """A term whose scheduling would remove most of a `squared` error, given `errors` `(points, samples, axes)`."""
    differences = (errors - errors.mean(0)).movedim(0, -1)

    def left(columns: Tensor) -> float:
        return problem.norm(problem.outside(columns, differences).movedim(-1, 0)).square().mean().item()

    others = [term for term in _DERIVATIVES if term not in problem.basis.terms]
    after = {term: left(torch.cat([problem.response, _response(problem, (term,))], -1)) for term in others}
    best = min(after, key=after.__getitem__, default=None)
    return best if best and left(problem.response) - after[best] > _DOMINANT * squared else None


def _response(problem: Problem, terms: tuple[str, ...]) -> Tensor:
    """The nominal SGΨ of `terms`, `(samples, axes, columns)`."""
    psi = torch.cat([Basis([term], axes=problem.basis.axes).to_dense(problem.reference) for term in terms], -1)
    return filter_columns(problem.model.process_sensitivity, psi)


def _rise_times(problem: Problem) -> list[int]:
    """The samples that each axis of the nominal loop takes to follow half of a step; at least 1."""
    error = problem.model.sensitivity.impulse_response(len(problem.psi)).diagonal(0, 1, 2).cumsum(0)
    return (error.cummin(0).values > 0.5).sum(0).clamp_min(1).tolist()
