"""A trial as it is asked for, and as it turned out."""

from collections.abc import Sequence
from dataclasses import dataclass, field
from itertools import groupby

import numpy as np
from torch import Tensor

from gpsnap_torch.motion import Reference


@dataclass(frozen=True, eq=False)
class Trial:
    """What to run on the machine. The tensors are copies, on the CPU.

    Attributes:
        number: from 1.
        position: `(d,)`; where a tour starts.
        parameters: θ there, `(parameters,)`.
        upcoming: the further positions that are already decided, `(count, d)`.
        reference: from 0, `(samples, outputs)`. Each tour has its own length.
        feedforward: `(samples, inputs)`: Ψθ or, in a tour, the schedule's whole force along the way.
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
        reference: the move or the tour, with its derivatives.
        feedforward: `(samples, inputs)`.
        run_in: the samples at the start of a tour that are neither fitted nor scored; 0 for a single move.
        history: a digest of this trial and of all before it, under which what follows from them is cached.
    """

    number: int
    position: Tensor
    parameters: Tensor
    expected: Tensor
    error: Tensor = field(repr=False)
    noise: Tensor
    reference: Reference = field(repr=False)
    feedforward: Tensor = field(repr=False)
    run_in: int
    history: str = field(repr=False)

    @property
    def scored(self) -> tuple[np.ndarray, np.ndarray]:
        """The error and the setpoint after the run-in, each `(samples, outputs)`, as a `Gauge` takes them."""
        return self.error[self.run_in :].cpu().numpy(), self.reference.position[self.run_in :].cpu().numpy()


def visits(results: Sequence[Result]) -> list[list[Result]]:
    """The results by position. A campaign never returns to a position that it has left."""
    return [list(run) for _, run in groupby(results, key=lambda result: result.position.tolist())]
