"""What a user would otherwise have: a drive's own feedforward, tuned as well as it can be, on a long job."""

from collections.abc import Callable, Iterable, Mapping, Sequence
from dataclasses import replace
from functools import partial
from typing import TYPE_CHECKING

import numpy as np
import torch
from torch import Tensor
from torch.nn.utils.rnn import pad_sequence

from gpsnap_torch.config import Config, ConfigSource, read_config
from gpsnap_torch.errors import InputError
from gpsnap_torch.motion import Reference, plan_move
from gpsnap_torch.motion.reference import path_of, stacked
from gpsnap_torch.simulation import yardstick
from gpsnap_torch.simulation.machine import SimulatedMachine, in_threads
from gpsnap_torch.simulation.scores import Comparison
from gpsnap_torch.simulation.yardstick import FIRST_SEED, Feedforward, bounds_of, by_kind, joined, typical_move
from gpsnap_torch.tensors import as_tensor

if TYPE_CHECKING:
    from gpsnap_torch.simulation.stepping import Course

TUNED = "tuned drive"
_MOVES, _GENTLEST, _MOST_ROUNDS = 14, 0.5, 12


def random_job(config: Config, along: Sequence[int | None], seed: int) -> tuple[Reference, Reference]:
    """The path and the setpoint of 14 moves to random places, with each limit at 50 to 100%.

    The axes start together. One without a travel stays within its distance, and a variable that no axis changes stays
    in the middle of its range. Each rest lasts twice the time that the slowest axis takes to reach its top speed.
    """
    rng, bounds, typical = np.random.default_rng(seed), bounds_of(config), typical_move(config, len(along)).numpy()
    low, high = np.transpose([(0, typical[0, i]) if k is None else bounds[k].tolist() for i, k in enumerate(along)])
    stops, limits = rng.uniform(low, high, (_MOVES + 1, len(along))), typical[1:]
    rest = 2 * (limits[:-1] / limits[1:]).sum(0)[high > low].max(initial=0)
    moves = []
    for distance in np.diff(stops, axis=0):
        v, a, j, s = limits * rng.uniform(_GENTLEST, 1, limits.shape)
        moves.append(plan_move(distance, v, a, j, s, config.sample_time, settle=rest, start=0.0))
    move, start = joined(moves), bounds.mean(-1)
    for i, k in enumerate(along):
        if k is not None:
            start[k] = stops[0, i]
    return path_of(move, start, along), move


class TunedDrive:
    """The best that a drive's own feedforward does on a machine, and the job on which schedules are held against it.

    f = table(x) + velocity · v + acceleration · a + jerk · j + coulomb · tanh(v / smoothing)

    The table is the true force over position. The five gains of each axis minimise the measured error of the scored
    job on the true machine, and the true mass matrix halfway along the path decouples the axes. The job is
    `random_job`, without its first quarter. If there are variables that no axis changes, such as a payload, it runs
    with those at their least, middle and largest values, and the drive is told the mass for each.

    Call it with (path, move) for its force.

    Args:
        seed: of the job.
    """

    def __init__(self, config: ConfigSource, machine: SimulatedMachine, seed: int = 0) -> None:
        config, self._machine, self._seed = read_config(config), machine, FIRST_SEED + seed
        bounds, along = bounds_of(config), yardstick.travelled(config, machine)
        path, self._move = random_job(config, along, self._seed)
        idle = bounds.diff()[:, 0] / 2 * bounds.new_tensor([k not in along for k in range(len(bounds))])
        self._paths = [replace(path, position=path.position + k * idle) for k in ((-1, 0, 1) if idle.any() else (0,))]
        self._courses = [machine.course(p.position[0].numpy(), self._move.position.numpy()) for p in self._paths]
        self._first = len(path.position) // 4
        starts = torch.stack([path.position[self._first] for path in self._paths])
        scored = self._move.position[self._first :]
        self._scores = yardstick.comparison_of(config, machine, starts, {}, [scored - scored[0]] * len(starts))
        self._gains, error = self._tuned(bounds.mean(-1))
        self._error = torch.from_numpy(error)

    def __call__(self, path: Reference, move: Reference) -> Tensor:
        return self._fixed(path, move) + move.position.new_tensor(_force(self._gains, stacked(move).cpu().numpy()))

    def compare(self, feedforward: Feedforward | Mapping[str, Feedforward]) -> Comparison:
        """The job's errors with "tuned drive", "datasheet" and `feedforward`, which is as for `yardstick`."""
        return self._beside({"datasheet": self._machine.datasheet} | by_kind(feedforward))

    def times_below(self, feedforward: Feedforward) -> float:
        """The tuned drive's RMS error on the job over that of `feedforward`."""
        return self._beside(by_kind(feedforward)).times_below(TUNED)

    def by_move(self, comparison: Comparison) -> Comparison:
        """What `compare` gave, cut into its moves, each with its rest and at the place where it starts."""
        moving = self._move.velocity[self._first :].any(-1)
        cuts = (moving[1:] & ~moving[:-1]).nonzero()[:, 0]
        starts = torch.cat([path.position[self._first :][cuts] for path in self._paths])

        def cut(traces: Iterable[Tensor]) -> list[Tensor]:
            return [piece for trace in traces for piece in trace.tensor_split(cuts)[1:]]

        errors = {kind: pad_sequence(cut(error), batch_first=True) for kind, error in comparison.errors.items()}
        return replace(comparison, positions=starts, errors=errors, references=tuple(cut(comparison.references)))

    def _beside(self, kinds: Mapping[str, Feedforward]) -> Comparison:
        errors = torch.from_numpy(self._play(self._courses, np.stack([self._on_the_job(f) for f in kinds.values()])))
        return replace(self._scores, errors={TUNED: self._error} | dict(zip(kinds, errors, strict=True)))

    def _on_the_job(self, feedforward: Feedforward) -> np.ndarray:
        forces = as_tensor([feedforward(path, self._move) for path in self._paths], "feedforward")
        if forces.shape[1:] != (shape := self._move.position.shape):
            raise InputError(f"feedforward: expected a force of shape {tuple(shape)}, got {tuple(forces.shape[1:])}.")
        return forces.detach().cpu().numpy()

    def _play(self, courses: Sequence["Course"], forces: np.ndarray) -> np.ndarray:
        """From `(kinds, paths, samples, axes)` to the scored part of each error. All kinds meet the same noise."""
        return in_threads(lambda k: courses[k[1]].play(forces[k], self._seed)[1, self._first :], forces.shape[:2])

    def _fixed(self, path: Reference, move: Reference) -> Tensor:
        """The table, and the datasheet's feedforward without its Coulomb friction."""
        machine = self._machine
        coulomb = machine.rigid_body(path.position[0])[2].to(move.velocity) * move.velocity.sign()
        return machine.force_over_position(path, move) + machine.datasheet(path, move) - coulomb

    def _tuned(self, centre: Tensor) -> tuple[np.ndarray, np.ndarray]:
        """The gains `(5, axes)` that `_force` adds to `_fixed`, and their error."""
        fixed, signals = self._on_the_job(self._fixed), stacked(self._move).numpy()
        weights = self._scores.weights.numpy()
        mass, _, coulomb = (part.numpy() for part in self._machine.rigid_body(centre))
        peaks = abs(signals[1:4]).max(1).clip(1e-12)
        gains = np.vstack([0 * peaks, coulomb, np.log(peaks[0] / 500)])
        probes = np.vstack([1e-3 * mass.diagonal() * peaks[1] / [*peaks, np.ones_like(coulomb)], np.ones_like(coulomb)])

        def errors(courses: Sequence["Course"], gains: np.ndarray) -> np.ndarray:
            return self._play(courses, fixed + _force(gains, signals)[:, None]) * weights

        quick = [course.coarse() for course in self._courses]
        gains = _minimised(partial(errors, quick), gains, probes)
        return gains, errors(self._courses, gains[None])[0] / weights


def _force(gains: np.ndarray, signals: np.ndarray) -> np.ndarray:
    """`(..., samples, axes)`, for `gains` `(..., 5, axes)` that end with the logarithm of the smoothing."""
    velocity, acceleration, jerk, coulomb, smoothing = np.moveaxis(gains[..., None, :], -3, 0)
    v, a, j = signals[1:4]
    return velocity * v + acceleration * a + jerk * j + coulomb * np.tanh(v / np.exp(smoothing))


def _minimised(errors: Callable[[np.ndarray], np.ndarray], gains: np.ndarray, probes: np.ndarray) -> np.ndarray:
    """The Gauss-Newton method on `errors`, from `(kinds, 5, axes)` to `(kinds, paths, samples, axes)`, axis by axis.

    Friction makes the error rough in the gains, and the linear loop says nothing of an axis that sticks. So the slopes
    are measured, by wide `probes` that take turns in sign and are resized to change the error by a third.
    """
    error, stalls = errors(gains[None])[0], 0
    for _ in range(_MOST_ROUNDS):
        tried = gains + np.eye(len(gains))[..., None] * probes
        found = errors(tried)
        slopes, residual = (found - error).reshape(len(gains), -1, gains.shape[1]).T, np.concatenate(error).T[..., None]
        step = -(np.linalg.pinv(slopes.mT @ slopes, 1e-10) @ (slopes.mT @ residual))[..., 0].T * probes
        step[-1] = step[-1].clip(-2, 2)
        steps = gains + np.multiply.outer([1, 0.4], step)
        tried, found = np.concatenate([gains[None], tried, steps]), np.concatenate([error[None], found, errors(steps)])
        sizes = np.linalg.norm(found.reshape(len(found), -1), axis=1)
        gains, error = tried[sizes.argmin()], found[sizes.argmin()]
        if (stalls := stalls + 1 if sizes.min() >= 0.98 * sizes[0] else 0) == 2:
            break
        wanted = np.linalg.norm(residual, axis=1) / 3
        probes = -probes * (wanted / np.linalg.norm(slopes, axis=1).clip(1e-100)).clip(0.02, 5).T
        probes[-1] = probes[-1].clip(-1.5, 1.5)
    return gains
