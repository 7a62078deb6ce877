"""How the machine departs from a linear one in a quiet room. The first position decides this for all."""

from dataclasses import dataclass

import torch
from torch import Tensor

from gpsnap_torch.learning.correction import Correction, Corrector
from gpsnap_torch.learning.problem import Problem
from gpsnap_torch.learning.visit import Visit

DISTURBED = 1e-3  # of a change in the error: the correction predicts a linear machine's ten times as closely
NONLINEAR = 0.03  # of a change in the error
_SURE_OF_WHITE, _SURE_OF_VIBRATION = 3.0, 5.0  # times each kind of noise; one repeat measures vibration only roughly
_MOST_VIBRATION = 3e-3  # of the error without feedforward: trials that differ by more do not repeat themselves


@dataclass(frozen=True, eq=False)
class Behaviour:
    """What the trials at the first position show.

    Attributes:
        disturbed: whether a force other than the controller's and the feedforward acts, be it vibration or friction.
        linear: whether one linear system explains the differences between trials, but for noise.
        vibration: a sample of what does not repeat, `(samples, axes)`; zero if the noise is white, or not yet measured.
        misfit: see `Correction.misfit`.
    """

    disturbed: bool
    linear: bool
    vibration: Tensor
    misfit: Tensor

    def noise(self, white: Tensor) -> Tensor:
        """The RMS of all that does not repeat, `(axes,)`, in a trial whose white noise is `white`."""
        return torch.maximum(white, _rms(self.vibration))

    def power(self, white: Tensor) -> Tensor:
        """Its spectrum, `(samples, axes)`, in the order of an FFT and with the variance as its mean."""
        return torch.maximum(white.square(), torch.fft.fft(self.vibration, dim=0, norm="ortho").abs().square())


def examine(problem: Problem, corrector: Corrector, visit: Visit) -> tuple[Behaviour, Correction]:
    """The machine's behaviour, and the correction that was fitted to find it."""
    calm = torch.zeros_like(visit.errors[0])
    vibration = calm if visit.vibration is None else visit.vibration
    noise = torch.maximum(visit.white, _rms(vibration))
    correction = corrector.fit(visit, noise, torch.zeros_like(noise))
    white = _SURE_OF_WHITE * visit.white
    if not _contradicts(problem, visit, corrector.response(correction.with_level), white, DISTURBED):
        return Behaviour(False, True, calm, correction.misfit), correction

    most = _MOST_VIBRATION * _rms(problem.unforced * problem.weights).norm() / problem.weights
    excused = torch.maximum(white, _SURE_OF_VIBRATION * torch.minimum(noise, most))
    is_testable = len(visit) > 1 + len(noise)  # some h explains the first change of each input, whatever the machine
    nonlinear = is_testable and _contradicts(problem, visit, corrector.response(correction.mean), excused, NONLINEAR)
    return Behaviour(True, not nonlinear, vibration, correction.misfit), correction


def _contradicts(problem: Problem, visit: Visit, response: Tensor, noise: Tensor, fraction: float) -> bool:
    """Whether SGΨ misses some trial's difference from the best by more than `noise` and that `fraction` of it."""
    changes = visit.errors - visit.errors[visit.best]
    missed = changes + torch.einsum("nop,tp->tno", response, visit.parameters - visit.parameters[visit.best])
    allowed = torch.hypot(problem.norm(noise.expand_as(changes)), fraction * problem.norm(changes))
    return bool((problem.norm(missed) > allowed).any())


def _rms(signal: Tensor) -> Tensor:
    return signal.square().mean(0).sqrt()
