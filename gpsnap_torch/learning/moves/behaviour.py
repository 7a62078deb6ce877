"""How the machine departs from a linear one in a quiet room. The first position decides this for all."""

from dataclasses import dataclass

import torch
from torch import Tensor

from gpsnap_torch.learning.moves.correction import Corrector
from gpsnap_torch.learning.moves.noise import Noise, rms
from gpsnap_torch.learning.moves.problem import Problem
from gpsnap_torch.learning.moves.visit import Visit
from gpsnap_torch.learning.ridge import Ridge

DISTURBED = 1e-3  # of a change in the error: the correction predicts a linear machine's ten times as closely
NONLINEAR = 0.03  # of a change in the error
_SURE_OF_WHITE, _SURE_OF_VIBRATION = 3.0, 5.0  # times each kind of noise; one repeat measures vibration only roughly
_SLIGHT = 3e-3  # of the error without feedforward


@dataclass(frozen=True, eq=False)
class Behaviour:
    """What the trials at the first position show.

    Attributes:
        disturbed: whether a force other than the controller's and the feedforward acts, be it vibration or friction.
        linear: whether one linear system explains the differences between trials, but for noise.
        vibration: a sample of what does not repeat, `(samples, axes)`; zero if the noise is white, or not yet measured.
        level_holds: on which axes one trial says as much about SG as a difference does, `(axes,)`.
    """

    disturbed: bool
    linear: bool
    vibration: Tensor
    level_holds: Tensor

    def noise(self, visit: Visit) -> Noise:
        """In a trial of `visit`, at any position."""
        return Noise(visit.white, self.vibration)


def examine(problem: Problem, corrector: Corrector, visit: Visit) -> tuple[Behaviour, Ridge]:
    """The machine's behaviour, and the correction that was fitted to find it."""
    calm = torch.zeros_like(visit.errors[0])
    noise = Noise(visit.white, calm if visit.vibration is None else visit.vibration)
    correction, with_level, agrees = corrector.compare(visit, noise.equivalent)
    white = _SURE_OF_WHITE * visit.white
    if not _contradicts(problem, visit, corrector.response(with_level.mean), white, DISTURBED):
        return Behaviour(False, True, calm, agrees), correction

    # Vibration is there before the move. Large differences that only the move brings out come from friction's state.
    slight = _SLIGHT * rms(problem.unforced * problem.weights).norm() / problem.weights
    most = torch.maximum(slight, _SURE_OF_WHITE * rms(visit.errors[:, 0] - visit.errors[:, 0].mean(0)))
    excused = torch.maximum(white, _SURE_OF_VIBRATION * torch.minimum(noise.rms, most))
    is_testable = len(visit) > 1 + len(white)  # some h explains the first change of each input, whatever the machine
    nonlinear = is_testable and _contradicts(problem, visit, corrector.response(correction.mean), excused, NONLINEAR)
    return Behaviour(True, not nonlinear, noise.sample, agrees), correction


def _contradicts(problem: Problem, visit: Visit, response: Tensor, noise: Tensor, fraction: float) -> bool:
    """Whether SGΨ misses some trial's difference from the best by more than `noise` and that `fraction` of it."""
    changes = visit.errors - visit.errors[visit.best]
    missed = changes + torch.einsum("nop,tp->tno", response, visit.parameters - visit.parameters[visit.best])
    allowed = torch.hypot(problem.norm(noise.expand_as(changes)), fraction * problem.norm(changes))
    return bool((problem.norm(missed) > allowed).any())
