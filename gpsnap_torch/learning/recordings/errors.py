"""Equations in the measured error, for what no law of friction says: how to start, and how to stop on the target."""

import torch
from torch import Tensor

from gpsnap_torch.learning import filters
from gpsnap_torch.learning.recordings.design import Block, Design
from gpsnap_torch.learning.recordings.equations import Equations, beyond_rounding
from gpsnap_torch.learning.recordings.holding import Holds
from gpsnap_torch.learning.recordings.rows import Rows
from gpsnap_torch.motion.reference import stacked

_BIAS = 0.02  # of the error, by which a rough J can move any one weight
_LONG_REST = 3.0  # times the time to reach the top speed: what a job's rests may well last
_ODD = 2.0  # times the mean squared error of a move; one with that much counts half
_GENTLE = 0.5  # of the usual jerk
_DOUBT = 0.15, 0.75  # the relative error of J in the effect of a brief force: below the cutoff, and far above it


class ErrorEquations(Equations):
    """e − J (Σₖ θₖ sₖ − f) ≈ 0: the ILCBF step from the force f that ran, with the J of `Holds`.

    J acts on the change of force alone, so it need only be roughly right if f nearly was. The error that each stop
    keeps counts as if a long rest followed, since the wind-up grows with the rest. A move counts less if its error is
    odd or it is far gentler than most, since the others would have to pay for it.

    Attributes:
        per_move: the norm of one move's error, so counted. It foretells a job's error far better than the RMS does.
    """

    def __init__(self, rows: Rows) -> None:
        super().__init__(rows)
        recording, axis, block = rows.motion.recording, rows.axis, rows.motion.block
        assert recording.setpoint and recording.forward is not None
        self._holds = holds = Holds(rows, self.impulse)
        speed, acceleration = stacked(recording.setpoint)[1:3, :, axis].abs().amax(1)
        ramp = (speed / acceleration / rows.step).nan_to_num(0.0, 0.0)
        own, long = holds.cost(holds.lengths), holds.cost(_LONG_REST * ramp)
        self._costs, self._stress = own.maximum(long), ((long - own).clamp_min(0) / holds.lengths + 1).sqrt()

        # The first move is left out, since friction's state at its start is not known.
        first = holds.stops[0] - rows.period if len(holds.stops) > 1 else 0
        self.mask = rows.usable * (torch.arange(len(rows.x), device=rows.x.device) >= first)
        error = filters.thin((recording.setpoint.position - recording.position)[:, axis], block)
        error = holds.stressed(error, self._stress)
        powers = holds.by_move((self.mask * error).square())
        brisk = _briskness(rows, holds)
        self.per_move = (powers @ brisk.square() / brisk.square().sum() * rows.step).sqrt()
        self._trust = (brisk * (1 + powers / (_ODD * powers.mean() + 1e-300)).rsqrt())[holds.move]
        self.mask = self.mask * self._trust
        self._find_drifts()
        self._forward, measured = filters.thin(recording.forward[:, axis], block), self._less_drifts(self.mask * error)
        self.target, self.bias = measured + self.weigh(self._forward), (_BIAS * measured).square().sum().item()

    def caution(self, design: Design) -> Tensor:
        """ILCBF's weight on the change of force: the error to expect of it, since J is not exact.

        A force acts through SG, and all the more if the axis stops soon after. At rest it may break the axis loose.
        """
        forces = torch.cat([*(self.rows.columns(b, measured=False) for b in design.blocks), self._forward[None]])
        forces = beyond_rounding(forces - forces.mean(-1, keepdim=True), forces)
        slow = filters.low_pass(forces, 1.5 / self.rows.period)
        stopping = torch.zeros_like(self.mask).index_add(0, self._holds.stops, self._costs[1:]) * self.mask.square()
        effect = filters.correlated(stopping, self.impulse.square()).clamp_min(0) * self._holds.free
        effect = (effect + self.impulse.square().sum() * self.mask.square()) * self.rows.period / 4
        return (_DOUBT[0] * slow + _DOUBT[1] * (forces - slow)) * effect.sqrt()

    def as_error(self, residual: Tensor) -> Tensor:
        return super().as_error(self._holds.stressed(residual / self._trust, 1 / self._stress))

    def _weighed(self, block: Block) -> Tensor:
        return self.weigh(self.rows.columns(block, measured=False))

    def _response(self, forces: Tensor) -> Tensor:
        forces = forces * self.rows.usable
        moved = self._holds.displacement(forces, self.through_loop(forces * self._holds.free))
        return self.mask * self._holds.stressed(moved, self._stress)


def _briskness(rows: Rows, holds: Holds) -> Tensor:
    """1 for most moves, and less for a gentle one and for the move that begins with its stop; `(stops + 1,)`."""
    assert rows.motion.recording.setpoint
    jerk = filters.thin(rows.motion.recording.setpoint.jerk[:, rows.axis], rows.motion.block).abs()
    peaks = jerk.new_zeros(len(holds.lengths)).scatter_reduce(0, holds.move, jerk, "amax")
    own = (peaks / (_GENTLE * peaks.quantile(0.7))).nan_to_num(1.0).clamp(0.1, 1).square()
    return own.minimum(torch.cat([own[:1], own[:-1]]))
