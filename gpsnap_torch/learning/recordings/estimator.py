"""From recordings to the posterior of every coefficient, with the error to expect of it."""

import math
from collections.abc import Sequence
from dataclasses import dataclass, replace
from itertools import compress

import torch
from torch import Tensor

from gpsnap_torch.errors import InputError
from gpsnap_torch.gp.posterior import Evidence
from gpsnap_torch.learning.recordings.axis import WHOLE, AxisEstimate, AxisEstimator
from gpsnap_torch.learning.recordings.design import Scope
from gpsnap_torch.learning.recordings.motion import Motion
from gpsnap_torch.learning.recordings.recording import Recording
from gpsnap_torch.schedule.drive import forces_of
from gpsnap_torch.schedule.file import Setup
from gpsnap_torch.schedule.schedule import Schedule

_NODES = (17, 48)  # at most, over one variable and over several
_FEWEST_SAMPLES = 64
_NEW = 0.2  # of the range of a variable
_MARKS = 32  # along each variable, by which recordings are known to cover different places


@dataclass(frozen=True, eq=False)
class Estimate:
    """What the recordings say.

    Attributes:
        nodes: positions that stand for everywhere that was recorded, `(nodes, d)`.
        held_out: by stage, the error `(samples, axes)` to expect in the last recording, each stretch of it from a
            fit to the others. If the controller is unknown, it is the unexplained force.
        scored: the samples of that recording that count, `(samples,)`.
    """

    scope: Scope
    axes: tuple[AxisEstimate, ...]
    nodes: Tensor
    held_out: dict[str, Tensor]
    scored: Tensor

    @property
    def stages(self) -> dict[str, list[float]]:
        """The RMS of `held_out`, for each axis."""
        return {name: self.size(trace).tolist() for name, trace in self.held_out.items()}

    @property
    def fitted(self) -> Tensor:
        """The RMS error `(axes,)` that the fit to all data leaves in the last recording."""
        return self.size(torch.stack([axis.fitted for axis in self.axes], -1))

    def size(self, signal: Tensor) -> Tensor:
        """The RMS `(axes,)` of `signal` `(samples, axes)`, over the samples that count."""
        return signal[self.scored].square().mean(0).sqrt()

    def no_better_than(self, least: Tensor) -> "Estimate":
        """With what the fit cannot see added to every stage, so that the last has an RMS of at `least` `(axes,)`."""
        unseen = (least.clamp_min(0).square() - self.size(self.held_out[WHOLE]).square()).clamp_min(0)
        scaled = {
            k: e * (1 + unseen / self.size(e).square().clamp_min(1e-300)).sqrt() for k, e in self.held_out.items()
        }
        return replace(self, held_out=scaled)

    def schedule(self, setup: Setup) -> Schedule:
        assert setup.drive is not None
        forces = tuple(
            forces_of(k, variable, axis.terms, axis.evidence, axis.evidence.weights, self.scope.bounds)
            for k, (variable, axis) in enumerate(zip(self.scope.along, self.axes, strict=True))
        )
        setup = replace(setup, drive=replace(setup.drive, forces=forces), gains=[axis.gains for axis in self.axes])
        return Schedule(Evidence(tuple(axis.evidence for axis in self.axes), self.nodes), setup)


class Estimator:
    """Fits recordings together, each weighted by how well it turns out to fit. Each axis has a posterior of its own.

    The terms are settled by a survey of a few recordings, which is repeated when their number has doubled or they
    reach new places. In between, a further recording costs only its own reduction. What is kept for that saves time
    and changes no result.
    """

    def __init__(self, scope: Scope) -> None:
        self._scope, self._axes = scope, [AxisEstimator(scope, axis) for axis in range(len(scope.along))]
        self._visited: dict[Recording, Tensor] = {}
        self._motions: dict[Recording, Motion] = {}

    def __call__(self, recordings: Sequence[Recording], *, survey_all: bool = False) -> Estimate:
        if min(len(recording.force) for recording in recordings) < _FEWEST_SAMPLES:
            raise InputError(f"a recording needs at least {_FEWEST_SAMPLES} samples; record for longer.")
        self._visited = {
            r: self._visited[r] if r in self._visited else _sparse(self._motion(r).places) for r in recordings
        }
        covers = torch.stack([self._covers(places) for places in self._visited.values()])
        fresh = covers.cumsum(0).bool().sum(-1).diff(prepend=covers.new_zeros(1, dtype=torch.long)).nonzero()
        count = len(recordings)
        surveyed = count if survey_all else max(2 ** int(math.log2(count)), int(fresh.max()) + 1 if len(fresh) else 1)

        def chosen(first: int) -> tuple[Recording, ...]:
            return tuple(recordings[k] for k in _representative(covers[:first]))

        axes = tuple(axis(recordings, surveyed, chosen, self._motion, self._familiar()) for axis in self._axes)
        self._motions = {r: motion for r, motion in self._motions.items() if r is recordings[-1]}

        scored = torch.stack([axis.scored for axis in axes]).all(0)
        if scored.sum() < _FEWEST_SAMPLES / 4:
            raise InputError(
                "too little of the last recording is usable beside the loop's settling; record for longer."
            )
        stages = [name for name in axes[0].held_out if any(name in axis.stages for axis in axes)]
        held_out = {name: torch.stack([axis.held_out[name] for axis in axes], -1) for name in stages}
        return Estimate(self._scope, axes, _nodes(torch.cat(list(self._visited.values()))), held_out, scored)

    def _motion(self, recording: Recording) -> Motion:
        if recording not in self._motions:
            self._motions[recording] = Motion(recording, self._scope.along, self._scope.rotary)
        return self._motions[recording]

    def _familiar(self) -> list[Recording]:
        """Those that went hardly beyond the ones before them, and so may have run with a schedule that held there."""
        ends = torch.stack([torch.cat([places.amax(0), -places.amin(0)]) for places in self._visited.values()])
        beyond = (ends[1:] - ends.cummax(0).values[:-1]) / self._scope.bounds.diff()[:, 0].repeat(2)
        return list(compress(list(self._visited)[1:], (~(beyond > _NEW).any(-1)).tolist()))

    def _covers(self, places: Tensor) -> Tensor:
        """Which marks along the axes' travels lie within `places` `(points, d)`; flat."""
        travelled = [k for k in self._scope.along if k is not None]
        (low, high), ends = self._scope.bounds[travelled].T, places[:, travelled].aminmax(dim=0)
        marks = low.lerp(high, (torch.arange(_MARKS, device=low.device).to(low)[:, None] + 0.5) / _MARKS)
        return ((ends.min <= marks) & (marks <= ends.max)).flatten()


def estimate(recordings: Sequence[Recording], scope: Scope) -> Estimate:
    """Of `recordings` that are all there are, so that the survey takes the last ones."""
    return Estimator(scope)(recordings, survey_all=True)


def _representative(covers: Tensor) -> list[int]:
    """The indices of the last two recordings, and of as many before them as it takes to cover all that they do."""
    chosen: list[int] = []
    covered = torch.zeros_like(covers[0])
    for k in reversed(range(len(covers))):
        if len(chosen) < 2 or (covers[k] & ~covered).any():
            chosen, covered = [k, *chosen], covered | covers[k]
    return chosen


def _sparse(places: Tensor) -> Tensor:
    """A few hundred of `places` `(samples, d)`, with the outermost."""
    return torch.cat([places[places.argmin(0)], places[places.argmax(0)], places[:: 1 + len(places) // 300]])


def _nodes(visited: Tensor) -> Tensor:
    """Of `visited` `(points, d)`, each the most remote from those before, and closer together towards the ends."""
    low, high = visited.aminmax(dim=0)
    warped = (1 - 2 * (visited - low) / (high - low).where(high > low, 1.0)).clamp(-1, 1).acos()
    chosen = [*visited.argmin(0).tolist(), *visited.argmax(0).tolist()]
    gaps = (warped[:, None] - warped[chosen]).norm(dim=-1).amin(-1)
    while len(chosen) < _NODES[int((high > low).sum() > 1)] and gaps.max() > 0.05:
        chosen.append(int(gaps.argmax()))
        gaps = gaps.minimum((warped - warped[chosen[-1]]).norm(dim=-1))
    return visited[chosen].unique(dim=0)
