"""Equations in the measured error, for what no law of friction says: how to start, and how to stop on the target.

An axis with friction keeps whatever error it stops with. The integrator winds up on that through the rest, and the
next move starts with a jolt many times as large. So the error at each stop is an observation of its own, and the rest
of the error is taken as it would have been without that wind-up.
"""

import torch
from torch import Tensor

from gpsnap_torch.learning.recordings import filters
from gpsnap_torch.learning.recordings.design import Block, Design
from gpsnap_torch.learning.recordings.equations import Equations, Filtered
from gpsnap_torch.learning.recordings.rows import Rows

_BIAS = 0.02  # of the error, by which a rough J can move any one weight
_ARRIVED = 0.05  # of the largest error around a stop: so near to where it ends, the axis has stopped
_SCATTER = 0.15  # of their RMS: no error at a stop is predicted better than that
_IMPORTANCE = 2.0  # a job's long rests magnify the error at a stop, so it counts as if it were this many times surer


class ErrorEquations(Filtered):
    """e − J (Σₖ θₖ sₖ − f) ≈ 0: the ILCBF step from the force f that ran, with J = SG while the axis is free.

    J acts on the change of force alone, so it need only be roughly right if f nearly was. Terms that switch follow the
    setpoint, as feedforward must.

    Attributes:
        stops: the row at which the axis came to rest after each move, and the rows of the later half of that rest.
        measured: e, the residual of f itself.
    """

    def __init__(self, rows: Rows) -> None:
        super().__init__(rows)
        motion, recording = rows.motion, rows.motion.recording
        assert recording.loop and recording.setpoint and recording.forward is not None
        free, self.stops, self.mask = torch.ones_like(rows.x), [], rows.usable
        for first, end in rows.rests:
            still = _arrival(rows, first, end) if first else 0
            free[max(first, still) : end] = 0
            if first and rows.usable[max(still - round(2 * rows.period), 0) : still + 1].min() > 0.5:
                self.stops.append((still, slice(max(still, (first + end) // 2), end - 1)))
        self._free = rows.usable * filters.blur(free, 0.7).clamp(0, 1)
        self._find_drifts()
        slow = (recording.setpoint.acceleration - motion.smooth.acceleration) @ recording.loop.mass.T
        lacking = filters.thin((motion.force - recording.forward + slow)[:, rows.axis], motion.block)  # J⁻¹ e
        self.measured = self.weigh(lacking - lacking @ self._free / self._free.sum())
        self.target, self.bias = self.weigh(rows.force), (_BIAS * self.measured).square().sum().item()

    def as_error(self, residual: Tensor) -> Tensor:
        """With the wind-up, which falls as the errors at the stops do."""
        stops, wound = StopEquations(self), self.mask * self.rows.error - self.measured
        after = stops.measured + (residual - self.measured)[..., stops.at]
        share = after.norm(dim=-1, keepdim=True) / stops.measured.norm().clamp_min(1e-300)
        return super().as_error(residual + share * wound)

    def _weighed(self, block: Block) -> Tensor:
        return self.weigh(self.rows.columns(block, measured=False))

    def _response(self, forces: Tensor) -> Tensor:
        return self.mask * self._through(forces * self._free, self._loop)


class StopEquations(Equations):
    """The same step, for the error that the axis keeps through each rest.

    Attributes:
        at: the rows of the stops, `(stops,)`, and `measured`, their errors.
    """

    def __init__(self, errors: ErrorEquations) -> None:
        self._errors, self.rows, error = errors, errors.rows, errors.rows.error
        self.at = torch.tensor([still for still, _ in errors.stops], dtype=torch.long, device=error.device)
        self.measured = error.new_tensor([error[rest].mean() for _, rest in errors.stops])
        self.mask = torch.full_like(self.measured, _IMPORTANCE)
        self.target = (errors.target - errors.measured)[self.at] + self.measured
        self.bias = (_SCATTER * self.measured).square().mean().item()

    def matrix(self, design: Design) -> Tensor:
        return torch.cat([self._errors.matrix(design)[:-1, self.at], self.target[None]])


def _arrival(rows: Rows, first: int, end: int) -> int:
    """The row at which the axis stops, for a rest of the setpoint from the row `first` to before `end`.

    It is sought within a period of the cutoff. What moves later is presliding that gives way to the wind-up.
    """
    early, last = max(first - round(rows.period), 0), min(first + round(rows.period), end - 2)
    x = rows.measured[early : last + 1]
    near = (_ARRIVED * rows.error[early:last].abs().max()).maximum(2 * rows.motion.noise[rows.axis])
    return min(early + int(((x - x[-1]).abs() > near).cumsum(0).argmax()) + 1, last)
