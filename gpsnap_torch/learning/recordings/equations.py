"""The equations of one axis in one recording: W m (u − Σₖ θₖ(ρ) sₖ) ≈ 0."""

from collections.abc import Sequence

import numpy as np
from scipy import fft, ndimage

from gpsnap_torch.learning.recordings.motion import Motion
from gpsnap_torch.terms.surface import Features

_STANDING = 5e-4  # of the top speed
_EDGE = 0.1  # how long m takes to change, in periods of the cutoff
_LIFTED, _LIFTED_HERTZ = 8.0, 150.0  # W is lifted up to this times the bandwidth, but no further: above, it is noise
_BIAS = 2e-3  # of the error, by which a nominal mass at high frequencies can move any one weight
_SPREAD = 10  # rows to each side that the filter against aliasing reaches


class Equations:
    """The force u, the mask m and the filter W, on rows at a fraction of the recording's rate.

    Args:
        places: ρ, `(samples, d)`.

    Attributes:
        x, v: the axis's position and velocity, `(rows,)`, as are `target` and `mask`.
        phi: the features at each row, `(features, rows)`.
        gain: W at even steps from 0 to half the rate of the rows.
        usable: m, but 1 at rest too.
        moving: 1 where the axis follows a moving setpoint, and 0 at rest.
    """

    def __init__(self, motion: Motion, axis: int, places: np.ndarray, features: Features) -> None:
        recording, block = motion.recording, motion.block
        self.motion, self.axis, self.step = motion, axis, recording.step * block
        self.x, self.v = motion.smooth[:2, ::block, axis]
        self.phi = np.ascontiguousarray(features(places[::block]).T)
        self.target = motion.thin(motion.force[:, axis])
        impulse = motion.thin(np.pad(motion.impulse[:, axis], _SPREAD * block)) * block
        self._size = fft.next_fast_len(len(self.x) + len(impulse), real=True)
        self._loop = fft.rfft(np.roll(np.pad(impulse, (0, self._size - len(impulse))), -_SPREAD))

        self._reach = round(1 / motion.cutoff.min())
        usable = np.ones(len(places), bool) if recording.usable is None else recording.usable[:, axis].copy()
        usable[[0, -1]] = False
        self.usable = self._softened(ndimage.minimum_filter1d(usable, 4 * self._reach + 1), 1 / 3)
        velocity = motion.smooth[1, :, axis]
        moving = np.abs(velocity) > _STANDING * np.abs(velocity).max()
        if motion.intended is not None:
            moving &= motion.intended[1, :, axis] * velocity > 0
        self.moving = self._softened(moving, _EDGE)
        self.set_weights(1.0, 0.0)

    def set_weights(self, rests: float, lift: float) -> None:
        """Set m and W.

        Args:
            rests: m for the rows at which the axis stands, or moves otherwise than its setpoint.
            lift: SG falls as 1/f² above the loop's bandwidth, and W as 1/f to the power 2 − `lift`, for some octaves.
        """
        motion = self.motion
        self.mask = self.usable * (rests + (1 - rests) * self.moving)
        ratio = 2 * np.linspace(0, 0.5, len(self._loop)) / (motion.block * motion.cutoff[self.axis])
        lift *= motion.recording.impulse is not None
        top = np.clip(2 * _LIFTED_HERTZ * motion.recording.step / motion.cutoff[self.axis], 1, _LIFTED)
        self.gain = self._loop * ((1 + 1j * ratio) / (1 + 1j * ratio / top)) ** lift
        drifts = motion.recording.drifts
        shapes = np.empty((0, len(self.x))) if drifts is None else drifts[:: motion.block].T
        self._drifts = np.linalg.qr(self._filtered(shapes).T)[0]

    def weigh(self, forces: np.ndarray) -> np.ndarray:
        """W m applied to `forces` `(..., rows)`, less what the recording's drifts explain."""
        weighted = self._filtered(forces)
        return weighted - weighted @ self._drifts @ self._drifts.T

    def pull(self, residual: np.ndarray) -> np.ndarray:
        """The transpose of `weigh`, for a `residual` `(rows,)` that came from it."""
        return fft.irfft(fft.rfft(residual, self._size) * self.gain.conj(), self._size)[: len(self.x)] * self.mask

    def as_error(self, weighted: np.ndarray) -> np.ndarray:
        """The error `(samples,)` that a residual `(rows,)` stands for, whatever the lift."""
        unlift = np.divide(self._loop, self.gain, out=np.ones_like(self.gain), where=self.gain != 0)
        return self.motion.as_error(
            fft.irfft(fft.rfft(weighted, self._size) * unlift, self._size)[: len(self.x)], self.axis
        )

    @property
    def bias(self) -> float:
        """The variance of white noise that stands for how far a tour's own error misleads the fit to it."""
        motion = self.motion
        if motion.recording.planned is None or motion.intended is None:
            return 0.0
        error = (motion.intended[0, :, self.axis] - motion.recording.position[:, self.axis])[:: motion.block]
        return _BIAS**2 * np.sum((self.mask * error) ** 2)

    @property
    def sliding(self) -> float:
        """Roughly the force of friction: the mean of that which goes with the direction of motion."""
        weights = self.usable * self.moving + 1e-300
        force = self.target - np.average(self.target, weights=weights)
        return abs(np.average(force * np.sign(self.v), weights=weights))

    def rest_and_motion(self, force: np.ndarray) -> np.ndarray:
        """The mean power of the slow part of `force` `(rows,)` at rest, and in motion; `(2,)`."""
        slow = ndimage.gaussian_filter1d(force * self.usable, self._reach / self.motion.block / 4)
        slow -= np.average(slow, weights=self.usable * self.moving + 1e-300) * self.usable
        return np.array(
            [np.average(slow**2, weights=self.usable * w**2 + 1e-300) for w in (1 - self.moving, self.moving)]
        )

    def white_equivalent(self, residual: np.ndarray) -> float:
        """The variance of the white noise that would disturb a fit as much as this correlated `residual` does."""
        power = np.abs(fft.rfft(residual, self._size)) ** 2
        length = np.mean((power / max(power.mean(), 1e-300)) ** 2) / 2
        return max(length, 1) * (residual @ residual) / max(self.mask @ self.mask, 1)

    def _filtered(self, forces: np.ndarray) -> np.ndarray:
        return fft.irfft(fft.rfft(forces * self.mask, self._size) * self.gain, self._size)[..., : len(self.x)]

    def _softened(self, flags: np.ndarray, periods: float) -> np.ndarray:
        """`flags` `(samples,)` on the rows, without steps, which would turn fast noise into slow."""
        block = self.motion.block
        averaged = ndimage.uniform_filter1d(flags.astype(float), block)[::block]
        return ndimage.gaussian_filter1d(averaged, periods * self._reach / block)


def places_of(motion: Motion, along: Sequence[int | None]) -> np.ndarray:
    """ρ at every sample, `(samples, d)`. For smooth functions the setpoint is as good as the measured position."""
    position = (motion.smooth if motion.intended is None else motion.intended)[0]
    places = np.tile(motion.recording.variables.astype(float), (len(position), 1))
    for axis, variable in enumerate(along):
        if variable is not None:
            places[:, variable] = position[:, axis]
    return places
