"""What does not repeat from trial to trial."""

from dataclasses import dataclass

import torch
from torch import Tensor


@dataclass(frozen=True, eq=False)
class Noise:
    """The noise in one trial.

    Attributes:
        white: the standard deviation of the sensor's, `(axes,)`.
        sample: of all of it, vibration and hum included, `(samples, axes)`; zero if none was taken.
    """

    white: Tensor
    sample: Tensor

    @property
    def rms(self) -> Tensor:
        """`(axes,)`."""
        return torch.maximum(self.white, rms(self.sample))

    @property
    def power(self) -> Tensor:
        """The spectrum P, `(samples, axes)`, in the order of an FFT and with the variance as its mean."""
        return torch.maximum(self.white.square(), self._periodogram)

    @property
    def equivalent(self) -> Tensor:
        """σ `(axes,)` of white noise that is as strong where the power lies, and so disturbs a fit as much."""
        power = self._periodogram  # of one sample, which doubles the mean of its square
        return torch.maximum(self.white, (power.square().sum(0) / (2 * power.sum(0)).clamp_min(1e-300)).sqrt())

    def covariance(self, traces: Tensor) -> Tensor:
        """Of the noise's inner products with `traces` `(count, samples, axes)`, as `(count, count)`."""
        root = torch.view_as_real(torch.fft.fft(traces, dim=1, norm="ortho") * self.power.sqrt()).flatten(1)
        return root @ root.T

    @property
    def _periodogram(self) -> Tensor:
        return torch.fft.fft(self.sample, dim=0, norm="ortho").abs().square()


def rms(signal: Tensor) -> Tensor:
    """Over the first dimension."""
    return signal.square().mean(0).sqrt()
