"""The derivatives of a measured position, and the band in which they can be trusted."""

import math

import torch
from torch import Tensor

from gpsnap_torch.learning import filters
from gpsnap_torch.learning.recordings.recording import Recording
from gpsnap_torch.motion import Reference
from gpsnap_torch.motion.reference import differenced, mapped, stacked, unstacked
from gpsnap_torch.terms.memory import slip_states

NOISE = 3.0  # standard deviations of the sensor's noise, within which the axis is not taken to move
_CUTOFF, _HIGHEST = 2.0, 0.2  # times the loop's bandwidth; above it a mass is all that is trusted of the inverse model
_RATE = 12.0  # times the cutoff, for the rows of the regression
_ROWS_A_TRAVEL = 600  # or a turn, at the usual speed; however soft the loop is, the rows must follow the cogging
_NOISY = (1e-4, 1e-2)  # of the acceleration's power: noise that is harmless, and the most that is let in
_SPEED_NOISE = 2e-4  # of the top speed
_SLOPE = 0.38  # the deviation of the slope of white noise under a Gaussian of width w, times w^1.5


class Motion:
    """A recording, ready for regression. Frequencies are in cycles a sample.

    Derivatives of a noisy position would bias the fit. In a known loop the motion is therefore r − L e, where L is a
    low-pass filter, and the force is corrected for the rest of the error through the rough mass and damping.
    Otherwise it is the measured position, and L filters both sides of the equation.

    Args:
        along: for each axis, the index of the scheduling variable that it travels along, or None.
        rotary: for each axis, whether its position is an angle.

    Attributes:
        noise: the sensor's standard deviation, rounding included, `(axes,)`.
        cutoff: of L, `(axes,)`.
        smooth: the measured motion, without its noise.
        moved: the motion that `force` `(samples, axes)` is to be explained by.
        fast_error: (1 − L) e, `(samples, axes)`; zero unless the loop is known.
        places: ρ, `(samples, d)`.
        block: the samples to one row.
    """

    def __init__(self, recording: Recording, along: tuple[int | None, ...], rotary: tuple[bool, ...]) -> None:
        self.recording, position, step, loop = recording, recording.position, recording.step, recording.loop
        self.noise, self.force = filters.noise_level(position.T), recording.force
        usable = torch.ones_like(position[:, 0]).bool() if recording.usable is None else recording.usable.all(-1)
        passing = _passing((recording.setpoint or recording).position, usable, along, rotary)
        band = (
            _CUTOFF * filters.bandwidth(loop.impulse.T) if loop else _content(position.T, self.force.T, usable, passing)
        )
        self.cutoff = band.clamp_max(_HIGHEST)
        self.block = max(1, int(1 / max(_RATE * self.cutoff.max().item(), _ROWS_A_TRAVEL * passing)))

        self._known = 0 * position.expand(5, -1, -1) if recording.setpoint is None else stacked(recording.setpoint)
        error = self._known[0] - position
        slow = filters.low_pass(error.T, self.cutoff[:, None]).T
        self.smooth = unstacked(self._known - stacked(differenced(slow, step)), step)
        self.moved, self.fast_error = self.smooth if loop else differenced(position, step), (error - slow) * bool(loop)
        if loop:
            fast = differenced(self.fast_error, step)
            self.force = self.force + fast.acceleration @ loop.mass.T + fast.velocity @ loop.damping.T
        variables = recording.variables
        if variables.ndim > 1 and variables.numel():
            variables = filters.low_pass(variables.T, self.cutoff.min()).T
        self.places = variables.expand(len(position), -1).clone()
        for axis, variable in enumerate(along):  # for smooth functions the setpoint is as good as the position
            if variable is not None:
                self.places[:, variable] = (recording.setpoint or self.smooth).position[:, axis]

    def crisp(self, axis: int) -> tuple[Reference, float, float]:
        """The measured motion for terms that switch, in which `axis` is smoothed no more than its noise needs; the
        speed that the noise may still feign; and the samples over which a start is smeared."""
        x, step, noise = self.recording.position[:, axis], self.recording.step, self.noise[axis].item()
        top = self.smooth.velocity[:, axis].abs().max().item() * step
        width = min(max((_SLOPE * noise / (_SPEED_NOISE * top + 1e-300)) ** (2 / 3), 1), len(x) / 100 + 1)
        (slope,) = torch.gradient(self._known[0, :, axis] - x, spacing=step)
        velocity = self._known[1, :, axis] - filters.blur(slope, width)
        steady = x - NOISE * noise * slip_states(x, [NOISE * noise])[0] if noise else x
        crisp = mapped(self.smooth, torch.clone)
        crisp.position[:, axis], crisp.velocity[:, axis] = steady, velocity
        crisp.acceleration[:, axis] = torch.gradient(velocity, spacing=step)[0]
        return crisp, (NOISE + 1) * _SLOPE * noise / width**1.5 / step, NOISE * width


def _passing(position: Tensor, usable: Tensor, along: tuple[int | None, ...], rotary: tuple[bool, ...]) -> float:
    """The largest share of its travel, or of a turn, that an axis covers in a sample at its usual speed."""
    stride = max(len(position) // 2000, 1)
    steps, shares = position[::stride].diff(dim=0).abs() / stride * usable[stride::stride, None], [0.0]
    for x, step, variable, turns in zip(position.T, steps.T, along, rotary, strict=True):
        if variable is not None and step.any():
            span = min((x.max() - x.min()).item(), math.tau if turns else math.inf)
            shares.append((step.square().sum() / step.sum()).item() / span)
    return max(shares)


def _content(position: Tensor, force: Tensor, usable: Tensor, passing: float) -> Tensor:
    """A frequency `(axes,)` a little above nearly all of the acceleration that is not noise.

    Smooth moves would leave no room for cogging, so it is higher where the noise allows. Noise that is left on the
    acceleration biases the mass low by its share of the power, so that share is bounded.
    """
    window = filters.blur((~filters.within(~usable, 8)).to(position), 3.0)[1:-1]
    signals = torch.stack([position.diff(n=2), (force - force[:, usable].mean(-1, keepdim=True))[:, 1:-1]])
    frequency, (power, pushing) = filters.spectrum(signals * window, max(position.shape[-1] // 8, 8))
    rise = (2 * (math.pi * frequency).sin()) ** 4
    variance, valley = _noise(power, rise)
    floor, beyond = variance[:, None] * rise, frequency > frequency[valley, None]
    # Lines amid the noise are cogging if the force has little else. Beside real moves they may be the logger's beat.
    noisy = beyond & ((pushing * beyond).sum(-1) < pushing.sum(-1) / 2)[:, None]
    total, noise = (power * (power > 5 * floor) * ~noisy).cumsum(-1), power.where(noisy, floor).cumsum(-1)
    quiet, bearable = (frequency[((noise <= share * total[:, -1:]).sum(-1) - 1).clamp_min(2)] for share in _NOISY)
    content = 1.5 * frequency[(total < 0.98 * total[:, -1:]).sum(-1).clamp(2, len(frequency) - 1)]
    return content.minimum(bearable).maximum(quiet.clamp_max(_ROWS_A_TRAVEL * passing / 6))


def _noise(power: Tensor, rise: Tensor) -> tuple[Tensor, Tensor]:
    """The variance of the position's noise, and the index from which it rules the `power` of the second difference.

    Interpolation, a filter in the drive and uneven stamps all colour the noise, so the top of the spectrum may show
    little of it. But only noise makes an acceleration rise with frequency, and it counts down to where that begins.
    """
    octaves = [slice(len(rise) >> (k + 1), len(rise) >> k) for k in range(max(len(rise).bit_length() - 3, 2))]
    level, white = (torch.stack([x[:, o].median(-1).values for o in octaves], -1) for x in (power, power / rise))
    rising = level[:, :-1] > 2 * level[:, 1:]
    rising[:, 0] = True
    rising = rising.cumprod(-1)
    return (white[:, :-1] * rising).amax(-1), len(rise) >> rising.sum(-1)
