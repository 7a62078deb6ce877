"""A trial as it is asked for, and as it turned out."""

from collections.abc import Sequence
from dataclasses import dataclass, field
from itertools import groupby

from torch import Tensor


@dataclass(frozen=True, eq=False)
class Trial:
    """What to run on the machine. The tensors are copies, on the CPU.

    Attributes:
        number: from 1.
        position: `(d,)`.
        parameters: θ, `(parameters,)`.
        upcoming: the further positions that are already decided, `(count, d)`.
        reference: `(samples, outputs)`.
        feedforward: Ψθ, `(samples, inputs)`.
        basis: Ψ, `(samples, inputs, parameters)`.
    """

    number: int
    position: Tensor
    parameters: Tensor
    upcoming: Tensor = field(repr=False)
    reference: Tensor = field(repr=False)
    feedforward: Tensor = field(repr=False)
    basis: Tensor = field(repr=False)


@dataclass(frozen=True, eq=False)
class Result:
    """A trial that was told.

    Attributes:
        number: from 1.
        position: `(d,)`.
        parameters: `(parameters,)`.
        expected: the weighted ‖e‖ that was predicted for it, `()`.
        error: the mean of its recordings, `(samples, outputs)`.
        noise: the standard deviation of that mean, from their scatter, `(outputs,)`; zero for a single recording.
    """

    number: int
    position: Tensor
    parameters: Tensor
    expected: Tensor
    error: Tensor = field(repr=False)
    noise: Tensor


def visits(results: Sequence[Result]) -> list[list[Result]]:
    """The results by position. A campaign never returns to a position that it has left."""
    return [list(run) for _, run in groupby(results, key=lambda result: result.position.tolist())]
