"""The derivatives of a measured position, and the band in which they can be trusted."""

from dataclasses import replace

import numpy as np
import scipy  # loads `signal` on first use, which takes half a second that short moves need not wait
import torch

from gpsnap_torch.learning.recordings.recording import Recording
from gpsnap_torch.motion import Reference
from gpsnap_torch.motion.reference import stacked

_CUTOFF = 2.0  # times the loop's bandwidth; above it a mass is all that is trusted of the inverse model
_SPEED_NOISE = 2e-4
_RATE = 12.0  # times the cutoff, for the rows of the regression
_USUAL_CUTOFF = 40.0  # Hz
_LEAST_RATE = 400.0  # Hz; cogging passes that fast however soft the loop is


class Motion:
    """A recording, ready for regression. Its signals are `(samples, axes)`, and frequencies are in cycles a sample.

    Derivatives of a noisy position would bias the fit. With a plan r, the motion is r − L e, where L is a low-pass
    filter, and the force is corrected for the rest of the error by M (1 − L) ë. Without one it is the measured
    position, and L joins the filter on both sides of the equation.

    Attributes:
        noise: the sensor's standard deviation, rounding included, `(axes,)`.
        cutoff: of L, `(axes,)`.
        intended: the setpoint to its snap, `(5, samples, axes)`; None if it is unknown.
        smooth: the same for the measured motion, without its noise.
        velocity: smoothed no more than the noise needs, for friction.
        moved: the motion that `force` is to be explained by.
        impulse: of the filter W that weighs the residual force.
        block: the samples to one row.
    """

    def __init__(self, recording: Recording) -> None:
        self.recording, position, step = recording, recording.position, recording.step
        self.noise, self.force, self.intended = noise_level(position), recording.force, None
        if recording.impulse is None:
            self.cutoff = np.minimum(_content(position, self.noise, step), 0.2)
            self.impulse = np.ones((1, len(self.noise)))
        else:
            self.cutoff, self.impulse = np.minimum(_CUTOFF * bandwidth(recording.impulse), 0.2), recording.impulse
        self.block = max(1, int(1 / max(_RATE * self.cutoff.max(), _LEAST_RATE * step)))
        if recording.planned is not None:
            self.intended = stacked(recording.planned).cpu().numpy()
        elif recording.setpoint is not None:
            self.intended = derivatives(recording.setpoint, step)
        known = np.zeros((5, 1, 1)) if self.intended is None else self.intended
        slow = self.low_pass(known[0] - position)
        self.smooth = self.moved = known - derivatives(slow, step)
        self.velocity = known[1] - _slope(known[0] - position, self.noise, np.abs(self.smooth[1]).max(0) * step) / step
        self._fast_error = known[0] - position - slow
        if recording.planned is not None:
            assert recording.mass is not None
            self.force = self.force + derivatives(self._fast_error, step)[2] @ np.transpose(recording.mass)
            return
        self.moved = derivatives(position, step)
        padded = np.pad(self.impulse, [(0, round(4 / self.cutoff.min())), (0, 0)])
        filters = [scipy.signal.butter(4, 2 * cutoff, output="sos") for cutoff in self.cutoff]
        self.impulse = np.column_stack(list(map(scipy.signal.sosfilt, filters, padded.T)))

    @property
    def reference(self) -> Reference:
        """`moved`, from 0, as a basis takes it."""
        x, v, a, j, s = torch.from_numpy(self.moved)
        return Reference(x - x[0], v, a, j, s, self.recording.step)

    def thin(self, signals: np.ndarray) -> np.ndarray:
        """Every `block`-th sample of `signals` `(..., samples)`, after a filter against aliasing."""
        return scipy.signal.resample_poly(signals, 1, self.block, axis=-1, window=("kaiser", 9.0), padtype="edge")

    def as_error(self, residual: np.ndarray, axis: int) -> np.ndarray:
        """The error `(samples,)` that a weighted `residual` `(rows,)` stands for, with its measured fast part."""
        fast = self._fast_error[:, axis] * (self.recording.impulse is not None)
        if self.recording.planned is not None:  # the residual holds all of that which the rows can
            residual = residual - self.thin(fast)
        return scipy.signal.resample_poly(residual, self.block, 1)[: len(fast)] + fast

    def of_builtin(self) -> "Motion":
        """The setpoint, as if the recording's `builtin` force had caused it."""
        recording = self.recording
        assert self.intended is not None and recording.builtin is not None
        level = None if recording.drifts is None else np.ones((len(self.force), 1))  # an integrator takes any constant
        return Motion(
            replace(recording, position=self.intended[0], force=recording.builtin, impulse=None, drifts=level)
        )

    def low_pass(self, x: np.ndarray) -> np.ndarray:
        return np.column_stack(
            [
                scipy.signal.sosfiltfilt(
                    scipy.signal.butter(3, 2 * f, output="sos"), one, padlen=min(len(x) - 1, round(3 / f))
                )
                for one, f in zip(x.T, self.cutoff, strict=True)
            ]
        )


def derivatives(position: np.ndarray, step: float) -> np.ndarray:
    """Position to snap, `(5, samples, axes)`, by five-point differences."""
    x = np.pad(position, [(2, 2), (0, 0)], mode="reflect", reflect_type="odd")
    first, second = (x[2:] - x[:-2]) / 2, np.diff(x, 2, axis=0)
    third, fourth = np.diff(first, 2, axis=0), np.diff(second, 2, axis=0)
    orders = [position, first[1:-1] - third / 6, second[1:-1] - fourth / 12, third, fourth]
    return np.stack(orders) / step ** np.arange(5)[:, None, None]


def noise_level(position: np.ndarray) -> np.ndarray:
    """The standard deviation `(axes,)` of the white noise and rounding, from the upper half of the spectrum."""
    frequency, power = scipy.signal.welch(np.diff(position, 4, axis=0), nperseg=min(256, len(position) - 4), axis=0)
    upper = frequency >= 0.25
    return np.sqrt(np.median(power[upper] / (2 * np.sin(np.pi * frequency[upper, None])) ** 8, axis=0) / 2)


def bandwidth(impulse: np.ndarray) -> np.ndarray:
    """The frequency `(axes,)`, in cycles a sample, above which |SG| stays below half of its peak."""
    size = max(4 * len(impulse), 4096)
    gain = np.abs(np.fft.rfft(impulse, size, axis=0))
    return np.maximum((gain >= gain.max(0) / 2).cumsum(0).argmax(0), 1) / size


def _slope(x: np.ndarray, noise: np.ndarray, top: np.ndarray) -> np.ndarray:
    """Of `x` `(samples, axes)` per sample, with a noise that is a small part of the `top` speed `(axes,)`."""
    widths = ((0.38 * noise / (_SPEED_NOISE * top + 1e-300)) ** (2 / 3)).clip(1, len(x) / 100 + 1)
    slopes = [scipy.ndimage.gaussian_filter1d(np.gradient(one), width) for one, width in zip(x.T, widths, strict=True)]
    return np.column_stack(slopes)


def _content(position: np.ndarray, noise: np.ndarray, step: float) -> np.ndarray:
    """A frequency `(axes,)`, in cycles a sample, a little above nearly all of the acceleration that is not noise.

    Smooth moves would leave no room for cogging, so it is higher where the noise allows.
    """
    frequency, power = scipy.signal.welch(np.diff(position, 2, axis=0), nperseg=max(len(position) // 8, 8), axis=0)
    floor = 2 * noise**2 * (2 * np.sin(np.pi * frequency[:, None])) ** 4
    total = np.where(power > 5 * floor, power, 0).cumsum(0)
    quiet = frequency[np.maximum((floor.cumsum(0) <= 1e-3 * total[-1]).sum(0) - 1, 0)]
    content = 1.5 * np.maximum(frequency[(total >= 0.98 * total[-1]).argmax(0)], frequency[2])
    return np.maximum(content, np.minimum(quiet, _USUAL_CUTOFF * step))
