"""The trials at one position, and what can be read from them without a model."""

from functools import cached_property

import torch
from torch import Tensor

from gpsnap_torch.learning.filters import noise_level
from gpsnap_torch.learning.moves.problem import Problem

STANDING = 0.05  # of an axis's top speed: below this, friction may hold it
_SAME = 1e-3  # of the least error: parameters whose effects differ by less are the same
_ROUNDING = 1e-13  # of the move's length


class Visit:
    """The trials at one position.

    Args:
        parameters: θ of each, `(trials, parameters)`.
        errors: e of each, `(trials, samples, axes)`.
        scatter: of each error, from its several recordings, `(trials, axes)`; zero where there was only one.

    Attributes:
        norms: the weighted ‖e‖, `(trials,)`.
        best: the index of the least.
    """

    def __init__(self, problem: Problem, parameters: Tensor, errors: Tensor, scatter: Tensor) -> None:
        self._problem, self._scatter = problem, scatter
        self.parameters, self.errors = parameters, errors
        self.norms = problem.norm(errors)
        self.best = int(self.norms.argmin())

    def __len__(self) -> int:
        return len(self.errors)

    @cached_property
    def white(self) -> Tensor:
        """The standard deviation of the white noise in the best trial, `(axes,)`; never zero."""
        problem = self._problem
        rounding = _ROUNDING * (problem.reference.position * problem.weights).abs().max() / problem.weights
        return torch.maximum(noise_level(self.errors[self.best].T), self._scatter[self.best]) + rounding

    @cached_property
    def vibration(self) -> Tensor | None:
        """A sample `(samples, axes)` of what does not repeat, from two trials with the same parameters, if any."""
        for later in range(1, len(self)):
            if (same := self.tried(self.parameters[later])[:later].nonzero()).numel():
                return (self.errors[later] - self.errors[int(same[0])]) / 2**0.5
        return None

    def tried(self, theta: Tensor) -> Tensor:
        """Which trials had the parameters `theta`, `(trials,)`."""
        return ((self.parameters - theta) @ self._problem.metric.T).norm(dim=-1) <= _SAME * self.norms[self.best]


def moving(position: Tensor) -> Tensor:
    """Whether each axis of `position` `(samples, axes)` is faster than `STANDING`, judged over 1% of the trace."""
    index = torch.arange(len(position), device=position.device)
    reach = len(index) // 200 + 1
    later, earlier = (index + reach).clamp_max(len(index) - 1), (index - reach).clamp_min(0)
    speed = (position[later] - position[earlier]).abs()
    return speed > STANDING * speed.amax(0)
