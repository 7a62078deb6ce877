"""Tours: many moves in one trial, with varied lengths and limits."""

from collections.abc import Iterable, Sequence
from dataclasses import dataclass, replace

import numpy as np
import torch

from gpsnap_torch.errors import InputError
from gpsnap_torch.motion.reference import Reference, plan_move, stacked, unstacked

_GENTLEST = np.array([0.3, 0.4, 0.4, 0.4])  # the least fractions of the four limits that a move is given
_AT_THE_LIMITS = 0.3  # the share of moves that get the limits in full
_RUN_IN = np.array([0.5, 0.4, 0.25, 0.15])  # of the limits
_TRAVELLING = 0.55  # of a tour's time, at most, goes into covering its range


@dataclass(frozen=True, eq=False)
class Leg:
    """What one axis may do in a tour, measured from where it starts.

    Attributes:
        low, high: it stays between these.
        distance: of a typical move; 0 for an axis that is to stand still.
        limits: velocity, acceleration, jerk and snap, `(4,)`.
        stops: where it should stop if there is time, the most wanted first. None for an axis that has no range to
            cover, and moves to and fro.
    """

    low: float
    high: float
    distance: float
    limits: np.ndarray
    stops: Sequence[float] | None = None


@dataclass(frozen=True)
class Timing:
    """Of a tour: its most `samples`, the samples of a usual `rest`, and `step` and `integration` as for `plan_move`."""

    samples: int
    rest: int
    step: float
    integration: str = "exact"

    def move(self, distance: float, limits: np.ndarray) -> np.ndarray:
        """Position to snap, `(5, samples)`."""
        move = plan_move(distance, *limits, self.step, integration=self.integration)  # type: ignore[arg-type, call-arg]
        return stacked(move)[..., 0].numpy()


def reach(distance: float, limits: np.ndarray, timing: Timing) -> float:
    """How wide a range one tour can cover, out and back."""
    seconds = (timing.samples - run_in([distance], [limits], timing)) * timing.step
    return max(_TRAVELLING * seconds * limits[0] / 2, 2 * distance)


def run_in(distances: Iterable[float], limits: Iterable[np.ndarray], timing: Timing) -> int:
    """The samples of the slow first move and the rests around it, in which the states that a trial starts with fade."""
    moves = [timing.move(distance / 2, most * _RUN_IN) for distance, most in zip(distances, limits, strict=True)]
    return max(move.shape[1] for move in moves) + 2 * timing.rest


def plan_tour(legs: Sequence[Leg], timing: Timing, seed: Sequence[int]) -> Reference:
    """A tour from 0 that ends where it began. The axes move at the same time, each to its own rhythm."""
    tracks = []
    first = run_in([leg.distance for leg in legs], [leg.limits for leg in legs], timing)
    for axis, leg in enumerate(legs):
        tracks.append(_fitting_track(leg, timing, first, [*seed, axis]) if leg.distance else np.zeros((5, 1)))
    samples = max(track.shape[1] for track in tracks)
    signals = np.stack([np.pad(track, [(0, 0), (0, samples - track.shape[1])], "edge") for track in tracks], -1)
    return unstacked(torch.from_numpy(signals), timing.step)


def _fitting_track(leg: Leg, timing: Timing, first: int, seed: Sequence[int]) -> np.ndarray:
    """The track with the most moves that fits the time; over a smaller range if none does."""
    typical = timing.move(leg.distance, 0.7 * leg.limits).shape[1] + timing.rest
    moves = max((timing.samples - first) // typical, 2)
    while leg.high - leg.low >= leg.distance / 2:
        track = _track(leg, timing, first, moves, np.random.default_rng(seed))
        if (excess := track.shape[1] - timing.samples) <= 0:
            return track
        if moves <= 4:
            leg = replace(leg, low=0.85 * leg.low, high=0.85 * leg.high)
        moves = max(moves - 1 - excess // typical, min(moves, 4) - (moves <= 4), 2)
    raise InputError(f"a tour does not fit in {timing.samples * timing.step:g} s; raise longest_trial.")


def _track(leg: Leg, timing: Timing, first: int, moves: int, rng: np.random.Generator) -> np.ndarray:
    """One axis, `(5, samples)`."""
    here = np.clip(leg.distance / 2 * (1 if leg.high >= -leg.low else -1), leg.low, leg.high)
    parts = [np.zeros((5, timing.rest)), timing.move(here, leg.limits * _RUN_IN)]
    parts.append(parts[-1][:, -1:].repeat(first - sum(part.shape[1] for part in parts), 1))
    stops = _to_and_fro(leg, here, moves, rng) if leg.stops is None else _sweep(leg, here, moves, rng)
    for stop in stops:
        fractions = 1.0 if rng.random() < _AT_THE_LIMITS else rng.uniform(_GENTLEST, 1)
        if abs(stop - here) > 4 * leg.distance:
            fractions = np.maximum(fractions, [0.9, 0, 0, 0])
        move = timing.move(stop - here, leg.limits * fractions)
        move[0] = (move[0] + here).clip(leg.low, leg.high)
        parts += [move, move[:, -1:].repeat(round(timing.rest * rng.uniform(0.3, 1.1)), 1)]
        here = stop
    return np.hstack([*parts, parts[-1][:, -1:].repeat(timing.rest, 1)])


def _to_and_fro(leg: Leg, here: float, moves: int, rng: np.random.Generator) -> list[float]:
    stops = [here]
    for length in leg.distance * rng.uniform(0.3, 1.3, moves - 1):
        options = [stop for stop in (stops[-1] + length, stops[-1] - length) if leg.low <= stop <= leg.high]
        stops.append(rng.choice(options) if options else leg.low + leg.high - stops[-1] + length / 4)
    return [*np.clip(stops[1:], leg.low, leg.high), 0.0]


def _sweep(leg: Leg, here: float, moves: int, rng: np.random.Generator) -> list[float]:
    """To one end, to the other and home, as many times as the moves allow, with a step back now and then."""
    sign = np.sign(here)
    far, near = (leg.high, leg.low) if sign > 0 else (leg.low, leg.high)
    span = leg.high - leg.low
    laps = max(1, round(moves * leg.distance / (2 * span)))
    corners = np.array([here, *[far, near] * laps, 0.0])
    travel = np.append(0, np.abs(np.diff(corners)).cumsum())
    backs = moves // 3
    marks = list(np.unique(travel))
    wanted = [stop for stop in leg.stops or [] if leg.low < stop < leg.high][: moves // 3]
    while len(marks) <= moves - backs:  # in the widest gap: at a wanted stop if one lies there
        k = int(np.diff(marks).argmax())
        ends = np.interp(marks[k : k + 2], travel, corners)
        inside = [stop for stop in wanted if 0.15 < (stop - ends[0]) / (ends[1] - ends[0]) < 0.85]
        fraction = (inside[0] - ends[0]) / (ends[1] - ends[0]) if inside else rng.uniform(0.25, 0.75)
        wanted = [stop for stop in wanted if stop not in inside[:1]]
        marks.insert(k + 1, marks[k] + fraction * (marks[k + 1] - marks[k]))
    stops = list(np.interp(marks, travel, corners))
    for k in sorted(rng.permutation(len(stops) - 2)[:backs] + 1, reverse=True):
        back = stops[k] - np.sign(stops[k + 1] - stops[k]) * leg.distance * rng.uniform(0.4, 1.1)
        if leg.low <= back <= leg.high:
            stops.insert(k + 1, back)
    return stops[1:]
