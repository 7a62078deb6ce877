"""Equations in the measured error, for what no law of friction says: how to start, and how to stop on the target.

An axis with friction keeps whatever error it stops with. The integrator winds up on that through the rest, and the
next move starts with a jolt many times as large. So the error at each stop is an observation of its own, and the rest
of the error is taken as it would have been without that wind-up.
"""

import torch
from torch import Tensor

from gpsnap_torch.learning.recordings import filters
from gpsnap_torch.learning.recordings.design import Block, Design
from gpsnap_torch.learning.recordings.equations import Equations, Filtered, beyond_rounding
from gpsnap_torch.learning.recordings.rows import Rows

_BIAS = 0.02  # of the error, by which a rough J can move any one weight
_ARRIVED = 0.05  # of the largest error around a stop: so near to where it ends, the axis has stopped
_LATEST = 0.25  # of a period of the cutoff; what moves later than that after the setpoint is no free mass
_SCATTER = 0.25  # of their RMS: no error at a stop is predicted better than that
_ODD = 2.0  # times a usual error at a stop; a larger one, as after the start of a log, counts as no more than that
_DELIVERED = 0.6  # the errors at the stops change by about this power of the factor that J predicts
_SHARED = 30.0  # times as much, at most, do stops count whose errors are all alike
_IMPORTANCE = 2.0  # a job's long rests magnify the error at a stop, so it counts as if it were this many times surer


class ErrorEquations(Filtered):
    """e − J (Σₖ θₖ sₖ − f) ≈ 0: the ILCBF step from the force f that ran, with J = SG while the axis is free.

    J acts on the change of force alone, so it need only be roughly right if f nearly was. Terms that switch follow the
    setpoint, as feedforward must.

    Attributes:
        forward: f, `(samples,)`, and `measured`, its residual e, `(rows,)`.
        stops: the row at which the axis came to rest after each move, `(stops,)`, as are the rest.
        resting: a row late in that rest, and `kept`, the mean error around it.
    """

    def __init__(self, rows: Rows) -> None:
        super().__init__(rows)
        motion, recording = rows.motion, rows.motion.recording
        assert recording.loop and recording.setpoint and recording.forward is not None
        free, stops, self.mask = torch.ones_like(rows.x), [], rows.usable
        for first, end in rows.rests:
            still = min(_arrival(rows, first, end), first + round(_LATEST * rows.period)) if first else 0
            free[max(first, still) : end] = 0
            if first and rows.usable[max(still - round(2 * rows.period), 0) : still + 1].min() > 0.5:
                stops.append((still, max(still, (first + end) // 2), end - 1))
        self.stops, early, late = torch.tensor(stops, dtype=torch.long, device=free.device).view(-1, 3).T
        self.resting, self.kept = (early + late) // 2, free.new_tensor([rows.error[a:b].mean() for _, a, b in stops])
        self.forward = recording.forward[:, rows.axis]
        self._free = rows.usable * filters.blur(free, 0.7).clamp(0, 1)
        self._find_drifts()
        slow = (recording.setpoint.acceleration - motion.smooth.acceleration) @ recording.loop.mass.T
        lacking = filters.thin((motion.force - recording.forward + slow)[:, rows.axis], motion.block)  # J⁻¹ e
        self.measured = self.weigh(lacking - lacking @ self._free / self._free.sum())
        self.target, self.bias = self.weigh(rows.force), (_BIAS * self.measured).square().sum().item()

    def _weighed(self, block: Block) -> Tensor:
        return self.weigh(self.rows.columns(block, measured=False))

    def _response(self, forces: Tensor) -> Tensor:
        return self.mask * self.through_loop(forces * self._free)


class StopEquations(Equations):
    """The same step, for the error that the axis keeps through each rest.

    J carries it up to the stop. From there on friction holds the axis like a spring, which gives by the `presliding`
    length under the sliding force, and so far less than J would say.

    Attributes:
        at: the rows of the stops, `(stops,)`, and `measured`, their errors.
    """

    def __init__(self, errors: ErrorEquations, presliding: float) -> None:
        self._errors, self.rows, rows = errors, errors.rows, errors.rows
        self.at, kept, self._give = errors.stops, errors.kept, presliding / rows.sliding
        self._trust = (1 + (kept / (_ODD * kept.abs().quantile(0.7) + 1e-300)).square()).rsqrt()
        self.measured, way = self._trust * kept, rows.v[(self.at - round(rows.period)).clamp_min(0)].sign()
        # An error that every stop shares is no noise, however long it has withstood the fit.
        shared = (self.measured.square().mean() / ((way * self.measured).var() + 1e-300)).clamp(1, _SHARED)
        self.mask = torch.ones_like(kept) * _IMPORTANCE * shared.sqrt()
        ran = (errors.target - errors.measured)[self.at] + self._held(errors.forward[:: rows.motion.block])
        self.target = self._trust * ran + self.measured
        self.bias = ((_SCATTER * self.measured).square().mean() / shared).item()

    def matrix(self, design: Design) -> Tensor:
        held = torch.cat([self._held(self.rows.columns(block, measured=False)) for block in design.blocks])
        return torch.cat([self._trust * (self._errors.matrix(design)[:-1, self.at] + held), self.target[None]])

    def wind_up(self, residual: Tensor) -> Tensor:
        """The error `(..., rows)` that `ErrorEquations` leave out. It falls as the `residual` `(..., stops)` does."""
        error, rest = self._errors.mask * self.rows.error, self._errors.measured
        least = _SCATTER**2 * rest.square().mean() + 1e-300  # stops with less cannot be what winds up
        share = (residual.square().mean(-1, keepdim=True) + least) / (self.measured.square().mean() + least)
        return share ** (_DELIVERED / 2) * (error - rest)

    def _held(self, forces: Tensor) -> Tensor:
        """How far `forces` `(..., rows)` deflect the axis in each rest. An integrator takes their mean away."""
        resting = forces[..., self._errors.resting]
        return self._give * beyond_rounding(resting - resting.mean(-1, keepdim=True), resting)


def _arrival(rows: Rows, first: int, end: int) -> int:
    """The row at which the axis stops, for a rest of the setpoint from the row `first` to before `end`.

    It is where the axis gets furthest within a period of the cutoff, since it may then spring back.
    """
    early, last = max(first - round(rows.period), 0), min(first + round(rows.period), end - 2)
    x = rows.measured[early : last + 1]
    near = (_ARRIVED * rows.error[early:last].abs().max()).maximum(2 * rows.motion.noise[rows.axis])
    forward = x * (x[-1] - x[0]).sign()
    return min(early + int((forward >= forward.max() - near).int().argmax()), last)
