"""What a move is worth: how far it lowers the posterior variance of the job's tracking error, per machine second.

A stretch of motion gives rows A, the error that each weight would cause along it, in units of the error's noise. The
job's rows have the Gram matrix H, so the weights' covariance C adds tr(H C) to its squared error. Running the stretch
lowers that by tr(H C Aᵀ (A C Aᵀ + I)⁻¹ A C), whatever is then measured. This is I-optimal design, one move at a time.
"""

from collections.abc import Sequence

import numpy as np
import torch
from botorch.acquisition import AcquisitionFunction
from botorch.optim import optimize_acqf_discrete
from torch import Tensor
from torch.nn.functional import pad

from gpsnap_torch.campaign.definition.touring import Touring
from gpsnap_torch.gp.designs import Box, covering, level_ties
from gpsnap_torch.gp.linear import LinearGP
from gpsnap_torch.learning.filters import convolved
from gpsnap_torch.learning.recordings.design import Gains
from gpsnap_torch.motion import Reference
from gpsnap_torch.motion.reference import mapped, stacked, unstacked
from gpsnap_torch.schedule.schedule import Schedule, posterior_of
from gpsnap_torch.tensors import identity
from gpsnap_torch.terms.surface import Features

_BLOCK = 3  # coarse samples are averaged into a row, lest fine cogging and brief pulses alias
_DIRECTIONS = 48  # in the weights, those that add most to the job's error, are all that is followed
_LEAD = 3  # rows before a move set the state of friction


class VarianceReduction(AcquisitionFunction):
    """The fall in the variance of the job's tracking error per machine second.

    It maps the indices `(batch, 1, 1)` of the candidates of `pick` to `(batch,)`, given those that were picked before.

    Args:
        harm: H, which is diagonal in directions along which C is I, `(axes, directions)`.
    """

    def __init__(self, model: LinearGP, harm: Tensor) -> None:
        super().__init__(model)
        self._harm, self._precision = harm, identity(harm.shape[-1], harm).repeat(len(harm), 1, 1)

    def forward(self, X: Tensor) -> Tensor:
        which = X.flatten().long()
        precisions = torch.cat([self._precision[None], self._precision + self._grams[which]])
        left = (torch.linalg.inv(precisions).diagonal(0, -2, -1) * self._harm).sum((1, 2))
        return level_ties((left[0] - left[1:]) / self._seconds[which])

    def pick(self, grams: Tensor, seconds: Tensor) -> int:
        """The best candidate, which counts as measured from now on.

        Args:
            grams: Aᵀ A in those directions, `(candidates, axes, directions, directions)`.
            seconds: that each costs, `(candidates,)`.
        """
        self._grams, self._seconds = grams, seconds
        best = int(optimize_acqf_discrete(self, 1, torch.arange(len(grams), device=grams.device).to(grams)[:, None])[0])
        self._precision = self._precision + self._grams[best]
        return best


class Chooser:
    """Picks the variables that are set for a whole tour, and then each of its moves.

    Args:
        draft: a random tour from `start`. It stands for the other axes' moves, and is the job if the user gave none.
        weights: of each axis's error, `(axes,)`.
        played: the samples of all tours so far.
    """

    def __init__(
        self, schedule: Schedule, touring: Touring, draft: Reference, start: Tensor, weights: Tensor, played: int
    ) -> None:
        self._touring, self._model, self._weights = touring, posterior_of(schedule).model, weights
        self._origin = [0.0 if k is None else start[k].item() for k in touring.scope.along]
        self._draft = stacked(mapped(draft, lambda signal: signal[:: touring.stride])).to(start)
        self._draft[0] += start.new_tensor(self._origin)
        job, settings = self._draft if touring.job is None else stacked(touring.job), start[None]
        if touring.fixed:
            box = Box(touring.scope.bounds[touring.fixed])
            settings = start.repeat(len(levels := covering(box.low, 5, 8)), 1)
            settings[:, touring.fixed] = box.from_unit(levels)
        self._axes = [AxisBelief(schedule, touring, axis, job, settings, played) for axis in range(len(weights))]
        self._worths = [VarianceReduction(self._model, axis.harm[None]) for axis in self._axes]

    def start(self, candidates: Tensor) -> Tensor:
        """The best of `candidates` `(count, d)`, which differ only in variables that no axis changes."""
        grams = [torch.cat([axis.grams([self._draft], start) for axis in self._axes]) for start in candidates]
        harm = torch.stack([axis.harm for axis in self._axes]) * self._weights[:, None] ** 2
        worth = VarianceReduction(self._model, harm)
        return candidates[worth.pick(torch.stack(grams), torch.ones_like(candidates[:, 0]))]

    def move(self, start: Tensor, axis: int, route: np.ndarray, moves: np.ndarray, seconds: np.ndarray) -> int:
        """With `start` given, a `Choice`."""
        stride, stops, stretches = self._touring.stride, np.append(0, route[:, 0]), []
        timing, draft = self._touring.timing.coarse(stride), self._draft.cpu().numpy()
        now = int((timing.lasts(np.diff(stops), route[:, 1:5]) + route[:, 5] / stride).sum())
        lead = np.zeros((5, _LEAD * _BLOCK))
        lead[0], lead[0, 0] = stops[-1], stops[-2]
        for track in timing.tracks(np.full(len(moves), stops[-1]), moves / [1, 1, 1, 1, 1, stride]):
            own = np.hstack([lead, track])
            own[0] += self._origin[axis]
            stretch = draft.take(now + np.arange(own.shape[1]), 1, mode="wrap")
            stretch[..., axis] = own
            stretches.append(torch.from_numpy(stretch).to(start))
        grams = self._axes[axis].grams(stretches, start, _LEAD)
        sizes = grams.diagonal(0, -1, -2).sum(-1).clamp_min(1e-300)
        grams = grams * (sizes.mean() / sizes)[:, None, None]  # what the model lacks, and so the noise, grows with A
        return self._worths[axis].pick(grams[:, None], start.new_tensor(seconds))


class AxisBelief:
    """One axis's posterior, in directions along which C is I and H is diagonal.

    Args:
        job: position to snap at the coarse rate, `(5, samples, axes)`, in absolute positions.
        settings: `(count, d)`, with the values of the variables that no axis changes at which the job runs.

    Attributes:
        harm: the diagonal of H, `(directions,)`.
    """

    def __init__(
        self, schedule: Schedule, touring: Touring, axis: int, job: Tensor, settings: Tensor, played: int
    ) -> None:
        posterior, self._touring, self._axis = posterior_of(schedule), touring, axis
        evidence, self._forces = posterior.data.axes[axis], schedule.drive.forces[axis]
        columns, signals = evidence.columns, len(evidence.parameters) + len(self._forces.priors)
        fed = sum(signal < signals for signal in columns.signal)  # the others are no part of the feedforward
        degrees = {n: k for k, n in enumerate(dict.fromkeys(columns.degrees[:fed]))}
        self._features = Features(touring.scope.bounds, tuple(degrees))
        self._signal, self._feature = torch.tensor(
            [columns.signal[:fed], [degrees[n] for n in columns.degrees[:fed]]], device=job.device
        )
        self._impulse = _blocks(touring.response.impulse[:, axis], touring.stride * _BLOCK)
        self._unit = evidence.unit[:fed]
        self._directions: Tensor | None = None
        gram = torch.cat([self.grams([job], setting) for setting in settings]).mean(0) * _BLOCK / job.shape[1]

        # The noise is that with which as many rows of the job would have taught what the tours did.
        ratios = gram.diagonal() / evidence.rows[:, :fed].square().sum(0)
        noise = (played / touring.stride / _BLOCK * ratios[ratios > 0].nanmedian()).nan_to_num(1.0)
        covariance = evidence.belief[1][:fed, :fed]
        size = covariance.diagonal().clamp_min(1).sqrt()  # in units of the noise
        spectrum, vectors = torch.linalg.eigh(covariance / size / size[:, None])
        root = size[:, None] * vectors * spectrum.clamp_min(0).sqrt()
        harm, vectors = torch.linalg.eigh(root.T @ gram @ root)
        spare = (_DIRECTIONS - fed, 0)  # the largest come last
        self.harm, self._directions = pad(harm.clamp_min(0), spare), pad(root @ vectors, spare) / noise.sqrt()

    def grams(self, stretches: Sequence[Tensor], start: Tensor, lead: int = 1) -> Tensor:
        """Aᵀ A, `(stretches, directions, directions)`, for `stretches` like the job, less the `lead` rows of each."""
        touring, scope = self._touring, self._touring.scope
        counts = [stretch.shape[1] // _BLOCK for stretch in stretches]
        whole = torch.cat([stretch[:, : count * _BLOCK] for stretch, count in zip(stretches, counts, strict=True)], 1)
        move, path = unstacked(whole, touring.stride * touring.timing.step), start.repeat(whole.shape[1], 1)
        for axis, k in enumerate(scope.along):
            if k is not None:
                path[:, k] = move.position[:, axis]
        signals = torch.cat([Gains(scope, self._axis).signals(move, self._axis), self._forces.signals(path, move)])
        features = self._features(path[_BLOCK // 2 :: _BLOCK]).T
        forces = (_blocks(signals, _BLOCK)[self._signal] * features[self._feature]).T * (self._unit / _BLOCK)
        parts = (forces if self._directions is None else forces @ self._directions).split(counts)
        held = float(touring.integrates[self._axis])  # an integrator holds the force at the start
        impulse = self._impulse
        errors = [convolved((part[lead:] - held * part[lead - 1]).T, impulse[: len(part)]) for part in parts]
        return torch.stack([error @ error.T for error in errors])


def _blocks(x: Tensor, size: int) -> Tensor:
    """The sum of each `size` samples of `x` `(..., samples)`."""
    return pad(x, (0, -x.shape[-1] % size)).unflatten(-1, (-1, size)).sum(-1)
