"""The equations of one axis in one recording, and those among them that explain the measured force."""

import math

import torch
from torch import Tensor
from torch.nn.functional import pad

from gpsnap_torch.learning import filters
from gpsnap_torch.learning.recordings.design import Block, Design
from gpsnap_torch.learning.recordings.rows import Rows

_LIFTED = 8.0  # times the bandwidth; W is lifted no further, since above that there is only noise
_BIAS = 2e-3  # of the error, by which a rough mass at high frequencies can move any one weight
_UNUSUAL = 2.0  # times the residual's median power; a row with that much counts half
_SPELL = 0.4  # of a period of the cutoff, over which that power is taken
_COLOURS, _FAINTEST = 5.0, 0.05  # its spectrum is told apart in so many bands to the cutoff, down to this of its mean


def beyond_rounding(left: Tensor, whole: Tensor) -> Tensor:
    """What is `left` of the signals `whole`, or 0 where that is rounding, which a fit would give a huge weight."""
    return left * (left.norm(dim=-1, keepdim=True) > 1e-9 * whole.norm(dim=-1, keepdim=True))


class Equations:
    """Linear equations in the weights, one for each of the `rows`, whose residual is in units of the tracking error.

    Attributes:
        mask: how much each counts, `(rows,)`.
        target: the right-hand side, `(rows,)`.
        bias: the variance of white noise that stands for how far the recording's own error misleads a fit to it.
        impulse: SG's response at the rate of the rows, if the loop is known.
        gain: the filter W on the residual, at even steps from 0 to half that rate. It begins as SG, or as a low-pass
            filter if the loop is unknown.
    """

    mask: Tensor
    target: Tensor
    bias: float

    def __init__(self, rows: Rows) -> None:
        self.rows, motion = rows, rows.motion
        self._columns: dict[Block, Tensor] = {}
        if rows.impulse is not None:
            impulse = pad(rows.impulse, (filters.SPREAD * motion.block,) * 2)
            impulse = filters.thin(impulse, motion.block) * motion.block
            self.impulse, self._size = impulse[filters.SPREAD :], filters.fft_size(len(rows.x) + len(impulse))
            self._loop = torch.fft.rfft(pad(impulse, (0, self._size - len(impulse))).roll(-filters.SPREAD))
        else:
            self._size = filters.fft_size(len(rows.x) + math.ceil(4 * rows.period))
            self._loop = (1 + self._over_cutoff() ** 8).rsqrt()
        self.gain, self._drifts = self._loop, rows.x[:, None][:, :0]

    def matrix(self, design: Design) -> Tensor:
        """What each weight multiplies, and then the `target`; `(weights + 1, rows)`."""
        for block in design.blocks:
            if block not in self._columns:
                self._columns[block] = self._weighed(block)
        return torch.cat([*(self._columns[block] for block in design.blocks), self.target[None]])

    def caution(self, design: Design) -> Tensor | None:
        """Further equations, in the same form, that observe nothing and only hold a step back."""
        return None

    def weigh(self, forces: Tensor) -> Tensor:
        """The effect of `forces` `(..., rows)` on the residual, less what the recording's drifts explain."""
        return self._less_drifts(self._response(forces) if forces.numel() else forces)

    def through_loop(self, forces: Tensor) -> Tensor:
        """The error that `forces` `(..., rows)` cause in a free axis."""
        return self._through(forces, self._loop)

    def as_error(self, residual: Tensor) -> Tensor:
        """The error `(..., samples)` that a `residual` `(..., rows)` stands for, with what is too fast for the rows."""
        block, fast = self.rows.motion.block, self.rows.motion.fast_error[:, self.rows.axis]
        slow = self._through(residual, (self._loop / self.gain).nan_to_num(1.0)) - filters.thin(fast, block)
        return filters.thicken(slow, block)[..., : len(fast)] + fast

    def _weighed(self, block: Block) -> Tensor:
        raise NotImplementedError

    def _response(self, forces: Tensor) -> Tensor:
        raise NotImplementedError

    def _find_drifts(self) -> None:
        if (shapes := self.rows.motion.recording.drifts) is not None:
            self._drifts = torch.linalg.qr(self._response(shapes[:: self.rows.motion.block].T).T).Q

    def _less_drifts(self, signals: Tensor) -> Tensor:
        return beyond_rounding(signals - signals @ self._drifts @ self._drifts.T, signals)

    def _through(self, signals: Tensor, gain: Tensor) -> Tensor:
        return torch.fft.irfft(torch.fft.rfft(signals, self._size) * gain, self._size)[..., : len(self.rows.x)]

    def _over_cutoff(self) -> Tensor:
        motion = self.rows.motion
        return filters.frequencies(self._size, self.rows.x) / (motion.cutoff[self.rows.axis] * motion.block)


class ForceEquations(Equations):
    """W m (u − Σₖ θₖ sₖ) ≈ 0 with a mask m: the inverse model along the measured motion.

    It holds however large the error is, and needs no controller.

    With friction the residual comes in bursts, at reversals and as backlash is crossed, which would drown what the calm
    stretches say of cogging and the gains. So each row may count by the power of the residual around it.

    Args:
        rubs: whether the axis has friction. While that holds it, any force within its grip does equally well, so
            only the rows at which it moves count.
        lift: SG falls as 1/f² above the loop's bandwidth, and W as 1/f to the power 2 − `lift`, for some octaves.
        left: the force `(rows,)` that an earlier fit left; without it all rows count alike.
        whiten: whether W also levels the spectrum of that residual.
    """

    def __init__(self, rows: Rows, rubs: bool, lift: float, left: Tensor | None = None, whiten: bool = False) -> None:
        super().__init__(rows)
        recording, self.mask, self.bias = rows.motion.recording, rows.usable * (rows.moving if rubs else 1), 0.0
        self._again = None if left is None else (rubs, lift)
        if recording.loop:
            ratio = 2j * self._over_cutoff()
            self.gain = self._loop * ((1 + ratio) / (1 + ratio / _LIFTED)) ** lift
        self._find_drifts()
        if left is not None:
            power = filters.blur(self.weigh(left).square(), _SPELL * rows.period).clamp_min(0)
            usual = _UNUSUAL * power[self.mask >= self.mask.max() / 2].median() + 1e-300
            self.mask = self.mask * filters.blur((1 + power / usual).rsqrt(), _SPELL * rows.period / 4)
            self._find_drifts()
        if left is not None and whiten:
            spectrum = torch.fft.rfft(self.weigh(left), self._size).abs().square()
            colour = filters.blur(spectrum, len(spectrum) / rows.period / _COLOURS).clamp_min(0)
            self.gain = self.gain * (colour / colour.mean().clamp_min(1e-300) + _FAINTEST).rsqrt()
            self._find_drifts()
        if recording.loop:
            self.bias = (_BIAS * self.mask * rows.error).square().sum().item()
        self.target = self.weigh(rows.force)

    def plain(self) -> "ForceEquations":
        """With all rows counting alike."""
        return ForceEquations(self.rows, *self._again) if self._again else self

    def pull(self, residual: Tensor) -> Tensor:
        """The transpose of `weigh`, for a `residual` `(rows,)` that came from it."""
        return self._through(residual, self.gain.conj()) * self.mask

    def _weighed(self, block: Block) -> Tensor:
        columns = self.rows.columns(block, measured=True)
        return 0 * columns if block.corrects else self.weigh(columns)

    def _response(self, forces: Tensor) -> Tensor:
        return self._through(forces * self.mask, self.gain)
