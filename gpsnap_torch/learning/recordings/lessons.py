"""What each recording still has to say once later ones have tracked better.

A recording's equations in the error predict what a change of force will do. At stops and starts, friction makes the
true effect several times smaller or larger than that. An early recording would then hold the weights back where it
predicted no error, though later ones have measured one there. So from the recording that tracked best onwards all
count in full, and those before it say in which direction to go, but not how far.
"""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property

import torch
from torch import Tensor
from torch.nn.functional import pad

from gpsnap_torch.learning.recordings.design import Design
from gpsnap_torch.learning.recordings.equations import Equations
from gpsnap_torch.learning.recordings.errors import ErrorEquations, StopEquations
from gpsnap_torch.learning.recordings.pool import left, ridge
from gpsnap_torch.learning.recordings.sums import FOLDS, Sums, correlation, scatter
from gpsnap_torch.tensors import identity

_DOUBT = 2.0  # the standard deviation of the step that is needed, over the step that was predicted
_CLOSELY = 1e-4  # of the power of the errors at the stops: what the step that removes them may leave
_AS_GOOD = 1.2  # times the least error; the moves of two recordings differ by that much
_EVENTS = {"stop": slice(1, 3), "reversal": slice(4), "leave": slice(4)}  # the signals of `Stops` that stand for each


@dataclass(frozen=True, eq=False)
class Lesson:
    """One recording's `sums`.

    Attributes:
        error: its RMS error, if these are its `ErrorEquations`.
        steps: `(count, weights)`, the changes that it predicts would remove that error at each kind of event and at
            all of them, over the standard deviation of its noise.
    """

    sums: Sums
    error: float | None = None
    steps: Tensor | None = None

    @classmethod
    def of(cls, part: Equations, design: Design, typical: Tensor) -> "Lesson":
        """The residual of the `typical` weights shows what the noise is like."""
        matrix = part.matrix(design)
        residual, sums = left(matrix, typical), Sums.of(part, design, matrix)
        sums = replace(sums, correlation=correlation(residual), scatter=scatter(part, matrix, residual))
        if not isinstance(part, ErrorEquations | StopEquations):
            return cls(sums)
        gram, brief = sums.grams.sum(0), design.flags(w.prior.brief > 0 and w.block.fed for w in design.weights)
        gram[:-1, -1] = matrix[:-1] @ part.measured
        if isinstance(part, StopEquations):
            power = part.measured.square().mean().clamp_min(1e-300)
            step = ridge(gram / (_CLOSELY * power), sums.ceiling.where(brief, 0.0), False)[0]
            return cls(sums, None, step[None] / power.sqrt())
        power = part.measured.square().sum() / sums.rows
        noise, brief = sums.floor + sums.correlation * power, brief & design.flags(not w.varies for w in design.weights)
        events = typical.new_zeros(len(_EVENTS), len(typical))
        for event, (group, some) in zip(events, _EVENTS.items(), strict=True):
            event[(brief & design.flags(w.prior.group == group for w in design.weights)).nonzero()[some]] = 1
        amounts = torch.linalg.pinv(events @ gram[:-1, :-1] @ events.T) @ events @ gram[:-1, -1]
        whole = ridge(gram / noise, (sums.ceiling / 10).where(brief, 0.0), False)[0]
        return cls(sums, power.sqrt().item(), torch.vstack([amounts[:, None] * events, whole]) / noise.sqrt())

    @cached_property
    def outdated(self) -> Sums:
        """The sums with an unknown multiple of each of the `steps` added to the weights, and marginalised."""
        sums = self.sums
        if self.steps is None or sums.scatter is None:
            return sums
        steps = pad(_DOUBT * self.steps, (0, 1))
        pull = steps @ sums.grams.sum(0)
        amounts = torch.linalg.solve(pull @ steps.T + identity(len(steps), steps), pull)
        change = identity(steps.shape[1], steps) - steps.T @ amounts
        grams, inner = change.T @ sums.grams @ change + amounts.T @ amounts / FOLDS, change[:-1, :-1]
        return replace(sums, grams=grams, scatter=inner.T @ sums.scatter @ inner)


def current(recordings: Sequence[Sequence[Lesson]]) -> list[Sums]:
    """Errors before the last recording that tracked about best are `outdated`, and so are all stops but the last's."""
    errors = {k: one.error for k, lessons in enumerate(recordings) for one in lessons if one.error is not None}
    best = max((k for k, error in errors.items() if error <= _AS_GOOD * min(errors.values())), default=0)
    return [
        one.outdated if k < (len(recordings) - 1 if one.error is None else best) else one.sums
        for k, lessons in enumerate(recordings)
        for one in lessons
    ]
