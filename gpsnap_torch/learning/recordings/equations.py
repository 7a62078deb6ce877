"""The equations of one axis in one recording: in the measured force, or in the measured error."""

import math

import torch
from torch import Tensor
from torch.nn.functional import pad

from gpsnap_torch.learning.recordings import filters
from gpsnap_torch.learning.recordings.design import Block, Design, Weighting
from gpsnap_torch.learning.recordings.holding import Holding
from gpsnap_torch.learning.recordings.rows import Rows

_LIFTED = 8.0  # times the bandwidth; W is lifted no further, since above that there is only noise
# Of the error, by which a rough mass at high frequencies, and a rough J, can move any one weight.
_FORCE_BIAS, _ERROR_BIAS = 2e-3, 0.02
_SETTLED = 0.9999  # of the energy of SG


class Equations:
    """Linear equations in the weights, one for each of the `rows`, whose residual is the tracking error.

    Attributes:
        mask: how much each row counts, `(rows,)`.
        target: the right-hand side, `(rows,)`.
        bias: the variance of white noise that stands for how far the recording's own error misleads a fit to it.
    """

    mask: Tensor
    target: Tensor
    bias: float

    def __init__(self, rows: Rows) -> None:
        self.rows, motion, loop = rows, rows.motion, rows.motion.recording.loop
        self._columns: dict[Block, Tensor] = {}
        self._drifts = rows.x[:, None][:, :0]
        if loop:
            impulse = pad(loop.impulse[:, rows.axis], (filters.SPREAD * motion.block,) * 2)
            self._impulse = filters.thin(impulse, motion.block) * motion.block
            self._size = filters.fft_size(len(rows.x) + len(self._impulse))
            self._loop = torch.fft.rfft(pad(self._impulse, (0, self._size - len(self._impulse))).roll(-filters.SPREAD))
        else:
            self._size = filters.fft_size(len(rows.x) + math.ceil(4 * rows.period))
            ratio = filters.frequencies(self._size, rows.x) / (motion.cutoff[rows.axis] * motion.block)
            self._loop = (1 + ratio**8).rsqrt()

    def matrix(self, design: Design) -> Tensor:
        """What each weight multiplies, and then the `target`; `(weights + 1, rows)`."""
        for block in design.blocks:
            if block not in self._columns:
                columns = self.rows.columns(block) if self._shows(block) else None
                count = sum(weight.block == block for weight in design.weights)
                self._columns[block] = (
                    self.mask.new_zeros(count, len(self.mask)) if columns is None else self.weigh(columns)
                )
        return torch.cat([*(self._columns[block] for block in design.blocks), self.target[None]])

    def weigh(self, forces: Tensor) -> Tensor:
        """The effect of `forces` `(..., rows)` on the residual, less what the recording's drifts explain."""
        weighted = self._response(forces) if forces.numel() else forces
        left = self._less_drifts(weighted)
        return left * (left.norm(dim=-1, keepdim=True) > 1e-9 * weighted.norm(dim=-1, keepdim=True))  # else rounding

    def as_error(self, residual: Tensor) -> Tensor:
        """The error `(..., samples)` that a `residual` `(..., rows)` stands for, with what the rows cannot hold."""
        raise NotImplementedError

    def _response(self, forces: Tensor) -> Tensor:
        raise NotImplementedError

    def _shows(self, block: Block) -> bool:
        raise NotImplementedError

    def _find_drifts(self) -> None:
        if (shapes := self.rows.motion.recording.drifts) is not None:
            self._drifts = torch.linalg.qr(self._response(shapes[:: self.rows.motion.block].T).T).Q

    def _less_drifts(self, weighted: Tensor) -> Tensor:
        return weighted - weighted @ self._drifts @ self._drifts.T

    def _through(self, signals: Tensor, gain: Tensor) -> Tensor:
        return torch.fft.irfft(torch.fft.rfft(signals, self._size) * gain, self._size)[..., : len(self.rows.x)]

    def _with_fast(self, residual: Tensor, error: Tensor) -> Tensor:
        """`residual` `(..., rows)` at the full rate, plus the part of `error` `(samples,)` that is too fast for it."""
        block = self.rows.motion.block
        return filters.thicken(residual - filters.thin(error, block), block)[..., : len(error)] + error


class ForceEquations(Equations):
    """W m (u − Σₖ θₖ sₖ) ≈ 0 along the measured motion, for a mask m and a filter W that is SG in a known loop.

    They hold however large the error is, and need no controller.

    Attributes:
        gain: W at even steps from 0 to half the rate of the rows.
    """

    def __init__(self, rows: Rows, weighting: Weighting) -> None:
        super().__init__(rows)
        motion, recording = rows.motion, rows.motion.recording
        self.mask, self.gain, self.bias = (
            rows.usable * (weighting.rests + (1 - weighting.rests) * rows.moving),
            self._loop,
            0.0,
        )
        if recording.loop and recording.setpoint:
            ratio = 2j * filters.frequencies(self._size, rows.x) / (motion.cutoff[rows.axis] * motion.block)
            self.gain = self._loop * ((1 + ratio) / (1 + ratio / _LIFTED)) ** weighting.lift
            error = (recording.setpoint.position - recording.position)[:: motion.block, rows.axis]
            self.bias = (_FORCE_BIAS * self.mask * error).square().sum().item()
        self._find_drifts()
        self.target = self.weigh(rows.force)

    def pull(self, residual: Tensor) -> Tensor:
        """The transpose of `weigh`, for a `residual` `(rows,)` that came from it."""
        return self._through(residual, self.gain.conj()) * self.mask

    def as_error(self, residual: Tensor) -> Tensor:
        unlifted = self._through(residual, (self._loop / self.gain).nan_to_num(1.0))
        return self._with_fast(unlifted, self.rows.motion.fast_error[:, self.rows.axis])

    def _response(self, forces: Tensor) -> Tensor:
        return self._through(forces * self.mask, self.gain)

    def _shows(self, block: Block) -> bool:
        return block.only != "error"


class ErrorEquations(Equations):
    """e − J (Σₖ θₖ sₖ − f) ≈ 0 along the setpoint: the ILCBF step from the force f that ran, and its error e.

    J is SG with friction holding the axis at each stop. It need only be roughly right, as it acts on the change of
    force alone. So these equations are for recordings whose force was nearly right, and ask nothing of friction's law.

    Friction may let a push through as the axis stops, or may not. So J is the mean of two responses, in which the hold
    begins with the rest and a little later.

    Args:
        rows: of the recording as `played` with f.
        error: `(samples,)`.

    Attributes:
        measured: the error's part of the `target`.
    """

    def __init__(self, rows: Rows, error: Tensor, compliance: float) -> None:
        super().__init__(rows)
        self._error, later = error, round(rows.period / 2)
        self._holds = [Holding([(a + d, b) for a, b in rows.rests], self._impulse, compliance) for d in (0, later)]
        energy = self._impulse.square().cumsum(0)
        settling = min(int((energy < _SETTLED * energy[-1]).sum()), len(rows.x) // 8)
        unsettled = filters.within(pad(rows.usable < 0.5, (settling // 2, 0)), settling // 2)[: len(rows.x)]
        self.mask = rows.usable * filters.blur(1 - unsettled.to(rows.x), rows.period / 3).clamp(0, 1)
        self._find_drifts()
        self.measured = self._less_drifts(self.mask * filters.thin(error, rows.motion.block))
        self.target, self.bias = (
            self.weigh(rows.force) + self.measured,
            (_ERROR_BIAS * self.measured).square().sum().item(),
        )

    def as_error(self, residual: Tensor) -> Tensor:
        return self._with_fast(residual, self._error)

    def _response(self, forces: Tensor) -> Tensor:
        linear = self._through(forces * self.rows.usable, self._loop)
        return self.mask * (self._holds[0](linear) + self._holds[1](linear)) / 2

    def _shows(self, block: Block) -> bool:
        return block.only != "force"
