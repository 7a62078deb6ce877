"""How the position answers to a change of force, on an axis that friction holds between its moves.

In motion the answer is SG's. From each stop to the next start the axis is on a spring, or stuck, so it keeps nearly all
of the error that it stopped with. The integrator winds up on that, and the next move begins with a jolt.
"""

import numpy as np
import torch
from torch import Tensor
from torch.nn.functional import normalize, pad

from gpsnap_torch.learning import filters
from gpsnap_torch.learning.recordings.rows import Rows

_ARRIVED = 0.05  # of the largest error around a stop: so near to where it ends, the axis has stopped
_BRIEFEST = 4  # rows; in fewer, no force could bring the mass to a halt
_LATEST = 0.25  # of a period of the cutoff; what moves later than that after the setpoint is no free mass


class Holds:
    """The stretches of one recording in which friction holds the axis.

    Args:
        impulse: of SG, at the rate of the `rows`.

    Attributes:
        free: 0 in them and 1 elsewhere, `(rows,)`.
        give: how far the held axis yields to a unit of force, as the recording shows it.
        stops: the rows from which both the axis and its setpoint rest after a move, `(stops,)`.
        move: for each row, how many of those it has reached. So a move begins with the rest before it.
        lengths: of that rest in rows, `(stops + 1,)`; the first move has none, and gets 1.
    """

    def __init__(self, rows: Rows, impulse: Tensor) -> None:
        self._impulse, free, rests = impulse, torch.ones_like(rows.x), []
        self._spans: list[tuple[int, int]] = []
        for first, end in rows.rests:
            start = max(_arrival(rows, first, end), self._spans[-1][1] + 1 if self._spans else 0) if first else 0
            self._spans.append((start, end))
            rests += [(max(start, first), end)] * (first > 0)
            free[start:end] = 0
        self.free, self.give = filters.blur(free, 0.7).clamp(0, 1), _give(rows, self._spans)
        self._reactions = [self._reaction(end - start) for start, end in self._spans]

        time = torch.arange(len(free), device=free.device)
        self.stops, ends = time.new_tensor(rests).view(-1, 2).T.contiguous()
        self.move, self.lengths = torch.bucketize(time, self.stops, right=True), pad(ends - self.stops, (1, 0), value=1)
        self._resting = time < pad(ends, (1, 0))[self.move]

    def displacement(self, forces: Tensor, unheld: Tensor) -> Tensor:
        """What `forces` `(..., rows)` cause, given what their `free` part alone does through SG.

        In each hold, the net force on the mass is whatever keeps it `give` times the friction from where it stopped.
        """
        moved = unheld.clone()
        for (start, end), (fit, responses) in zip(self._spans, self._reactions, strict=True):
            miss = self.give * forces[..., start:end] - moved[..., start:end] + moved[..., start, None]
            later = moved[..., start : start + responses.shape[-1]]
            later += miss @ fit @ responses[:, : later.shape[-1]]
        return moved

    def cost(self, length: Tensor) -> Tensor:
        """The sum of squared errors that follows from a stop that is 1 off, and a hold of that `length` in rows."""
        step, length = self._impulse.cumsum(0), length.to(self.free)
        if step[-1].abs() > step.abs().max() / 2:  # no integrator
            return length
        wound = 1 / (step.sum().abs() / length + self.give)  # Σ step is one over the integral gain
        return wound * step.sum().abs() + wound.square() * step.square().sum()

    def by_move(self, signals: Tensor) -> Tensor:
        """The sum of `signals` `(..., rows)` over each `move`."""
        return signals.new_zeros(*signals.shape[:-1], len(self.lengths)).index_add(-1, self.move, signals)

    def stressed(self, errors: Tensor, factors: Tensor) -> Tensor:
        """`errors` `(..., rows)`, with their mean over each move's rest multiplied by `factors` `(stops + 1,)`."""
        means = self.by_move(errors * self._resting) / self.lengths
        return errors + (means * (factors - 1))[..., self.move] * self._resting

    def _reaction(self, length: int) -> tuple[Tensor, Tensor]:
        """For a piecewise linear net force: the least-squares fit of its knots, and the displacement by each."""
        hats = self._impulse.new_tensor(_hats(length))
        responses = filters.convolved(pad(hats, (0, len(self._impulse))), self._impulse)
        slack = responses[:, :length] - responses[:, :1] + self.give * hats
        return torch.linalg.pinv(normalize(slack, eps=1e-300), rtol=1e-5), responses / slack.norm(dim=1, keepdim=True)


def _hats(length: int) -> np.ndarray:
    """`(knots, length)`. The knots are close where the mass is brought to a halt, and far apart in the wind-up."""
    knots = [0, *(k for k in (2 * 3**n for n in range(12)) if 1.5 * k < length), length - 1]
    return np.array([np.interp(np.arange(length), knots, row) for row in np.eye(len(knots))])


def _give(rows: Rows, spans: list[tuple[int, int]]) -> float:
    """The slope of position over force within the holds, as the integrator winds up. It is 0 if the axis sticks."""
    margin = round(rows.period / 2)
    signals = filters.blur(torch.stack([rows.force, -rows.error]), rows.period / 4)
    inner = [slice(start + margin, end - margin) for start, end in spans if start and end - start > 2 * margin + 2]
    parts = (signals[:, own] - signals[:, own].mean(1, keepdim=True) for own in inner if rows.usable[own].min() > 0.5)
    force, position = torch.cat([signals[:, :0], *parts], 1)
    return (force @ position / (force @ force + 1e-300)).clamp_min(0).item()


def _arrival(rows: Rows, first: int, end: int) -> int:
    """The row at which the axis stops, for a rest of the setpoint from the row `first` to before `end`.

    It is where the axis gets furthest within a period of the cutoff, since it may then spring back.
    """
    early, last = max(first - round(rows.period), 0), min(first + round(rows.period), end - _BRIEFEST)
    x = rows.measured[early : last + 1]
    near = (_ARRIVED * rows.error[early:last].abs().max()).maximum(2 * rows.motion.noise[rows.axis])
    forward = x * (x[-1] - x[0]).sign()
    furthest = early + int((forward >= forward.max() - near).int().argmax())
    return min(furthest, last, first + round(_LATEST * rows.period))
