"""Tours: many moves in one trial, with varied lengths, limits and rests.

A move is a row of six numbers: where it stops, its four limits, and the samples of the rest that follows it.
"""

from collections.abc import Callable, Iterable, Sequence
from dataclasses import dataclass, replace
from functools import partial

import numpy as np
import torch

from gpsnap_torch.errors import InputError
from gpsnap_torch.motion.reference import Reference, plan_move, unit_profile, unstacked
from gpsnap_torch.motion.timing import quick_window_lengths

_GENTLEST = np.array([0.3, 0.4, 0.4, 0.4])  # the least fractions of the four limits that a move is given
_AT_THE_LIMITS = 0.3  # the share of moves that get the limits in full
_LONG, _LONG_REST, _HABITUAL = 0.1, 0.1, 0.75  # shares of moves that go far, that rest long, and that are a job's own
_LEISURELY, _SLOWED = 0.15, (0.4, 0.7)  # the share that run at such a pace, lest what suits brisk stops spoil slow ones
_ONWARD = 0.4  # the mean direction of moves while there is a way to go; the others step back
_SHORTEST = 0.3  # of a typical move
_RUN_IN = np.array([0.5, 0.4, 0.25, 0.15])  # of the limits
_TRAVELLING = 0.55  # of a tour's time, at most, goes into covering its range
_TRIES, _DRAWS = 16, 3  # random moves are drawn at a time, and so many times before the axis heads for its goal
_OFFERED = 6  # of those that fit the time, to a `Choice`

# Given an axis, its route so far, some moves that go on from there and the seconds that each costs: the one to make.
Choice = Callable[[int, np.ndarray, np.ndarray, np.ndarray], int]


@dataclass(frozen=True, eq=False)
class Leg:
    """What one axis may do in a tour, measured from where it starts.

    Attributes:
        low, high: it stays between these.
        distance: of a typical move; 0 for an axis that is to stand still.
        limits: velocity, acceleration, jerk and snap, `(4,)`.
        stops: where it should stop if there is time. None for an axis that has no range to cover.
        habits: the moves of the user's job, each with its length in place of its stop, `(any number, 6)`.
        planned: a route to follow, as far as the range, the limits and the time allow.
    """

    low: float
    high: float
    distance: float
    limits: np.ndarray
    stops: Sequence[float] | None = None
    habits: np.ndarray | None = None
    planned: np.ndarray | tuple[()] = ()


@dataclass(frozen=True)
class Timing:
    """Of a tour: its most `samples`, the samples of a usual `rest`, and `step` and `integration` as for `plan_move`."""

    samples: int
    rest: int
    step: float
    integration: str = "exact"

    def fastest(self, distance: float, limits: np.ndarray) -> int:
        """The samples of that move from `plan_move`."""
        return len(plan_move(distance, *limits, self.step).position)  # type: ignore[call-arg]

    def windows(self, distances: np.ndarray, limits: np.ndarray) -> np.ndarray:
        """`(..., 4)` for `distances` `(...)` and `limits` `(..., 4)`. A move lasts their sum."""
        return quick_window_lengths(abs(distances)[..., None] / limits / self.step ** np.arange(1, 5))

    def tracks(self, starts: np.ndarray, moves: np.ndarray) -> list[np.ndarray]:
        """Position to snap, `(5, samples)`, of each of `moves` `(count, 6)` from its start, with its rest."""
        tracks, scales, every = (
            [],
            self.step ** np.arange(5)[:, None],
            self.windows(moves[:, 0] - starts, moves[:, 1:5]),
        )
        for start, (stop, *_, rest), windows in zip(starts.tolist(), moves.tolist(), every.tolist(), strict=True):
            track, count = np.zeros((5, sum(windows) + int(rest))), sum(windows)
            track[:, :count] = unit_profile(tuple(windows), self.integration == "exact") * ((stop - start) / scales)
            track[0, :count], track[0, count:] = (track[0, :count] + start).clip(*sorted([start, stop])), stop
            tracks.append(track)
        return tracks

    def lasts(self, distances: np.ndarray, limits: np.ndarray) -> np.ndarray:
        """The samples `(...)` of such moves."""
        return self.windows(distances, limits).sum(-1)

    def coarse(self, stride: int) -> "Timing":
        return Timing(self.samples // stride, self.rest // stride, self.step * stride)


def reach(distance: float, limits: np.ndarray, timing: Timing) -> float:
    """How wide a range one tour can cover, out and back."""
    seconds = (timing.samples - run_in([distance], [limits], timing)) * timing.step
    return max(_TRAVELLING * seconds * limits[0] / 2, 2 * distance)


def run_in(distances: Iterable[float], limits: Iterable[np.ndarray], timing: Timing) -> int:
    """The samples of the slow first move and the rests around it, in which the states that a trial starts with fade."""
    moves = zip(distances, limits, strict=True)
    return max(timing.fastest(distance / 2, most * _RUN_IN) for distance, most in moves) + 2 * timing.rest


def plan_tour(
    legs: Sequence[Leg], timing: Timing, seed: Sequence[int], choice: Choice | None = None
) -> tuple[Reference, list[np.ndarray]]:
    """A tour from 0 that ends where it began, and each axis's route: its moves `(count, 6)`, the run-in first.

    The axes move at the same time, each to its own rhythm. Without a `choice`, the moves are random.
    """
    first = run_in([leg.distance for leg in legs], [leg.limits for leg in legs], timing)
    routes = [
        _route(leg, timing, first, np.random.default_rng([*seed, axis]), choice and partial(choice, axis))
        for axis, leg in enumerate(legs)
    ]
    tracks = [
        np.hstack([np.zeros((5, timing.rest)), *timing.tracks(np.append(0, route[:, 0])[:-1], route)])
        for route in routes
    ]
    signals = np.zeros((5, max(track.shape[1] for track in tracks) + timing.rest, len(legs)))
    for axis, track in enumerate(tracks):
        signals[:, : track.shape[1], axis] = track
    return unstacked(torch.from_numpy(signals), timing.step), routes


def _route(
    leg: Leg, timing: Timing, first: int, rng: np.random.Generator, choose: Callable[..., int] | None
) -> np.ndarray:
    """The moves of one axis. Each leaves the time to visit both ends of the range and go home."""
    if not leg.distance:
        return np.zeros((0, 6))
    way = 1 if leg.high >= -leg.low else -1
    here, slow = np.clip(way * leg.distance / 2, leg.low, leg.high), leg.limits * _RUN_IN
    ends = [] if leg.stops is None else [end for end in [leg.high, leg.low][::way] if end != here]
    lasts = timing.lasts(here, slow)
    route = [np.array([here, *slow, max(first - timing.rest - lasts, 1)])]
    left = timing.samples - 2 * timing.rest - lasts - route[0][5]
    if (spare := left - _times(leg, timing, here, ends, route[0][None])[1][0]) < 0:
        if leg.high - leg.low < leg.distance / 2 or not ends:
            raise InputError(f"a tour does not fit in {timing.samples * timing.step:g} s; raise longest_trial.")
        return _route(replace(leg, low=0.85 * leg.low, high=0.85 * leg.high), timing, first, rng, choose)

    def best(moves: np.ndarray) -> np.ndarray | None:
        """Of those that fit. A move costs the time that it adds to the way that has to be gone anyway."""
        costs = sum(_times(leg, timing, here, ends, moves)) - (left - spare)
        fit = np.flatnonzero((costs <= spare) & (moves[:, 0] != here))[:_OFFERED]
        if choose and len(fit) > 1:
            return moves[fit[choose(np.array(route), moves[fit], costs[fit].clip(timing.rest) * timing.step)]]
        return next(iter(moves[fit]), None)

    wanted, typical = np.array(leg.stops or []), timing.lasts(np.array(leg.distance), 0.7 * leg.limits) + timing.rest
    while True:
        goal, move = ends[0] if ends else 0.0, None
        if len(route) < len(leg.planned):
            stop, *limits, rest = leg.planned[len(route)]
            move = best(np.array([[np.clip(stop, leg.low, leg.high), *np.minimum(limits, leg.limits), rest]]))
        ahead = abs(np.diff([here, *ends, 0])).sum() / max(spare / typical, 1)  # over the stops that there is time for
        for _ in range(_DRAWS):
            if move is None:
                moves = _drawn(leg, timing, here, np.sign(goal - here) * ahead, rng)
                for stop in wanted:  # a move that would pass it ends there
                    moves[(stop - here) * (moves[:, 0] - stop) > 0, 0] = stop
                move = best(moves)
        if move is None and goal == here:
            return np.array(route)
        route.append(np.array([goal, *leg.limits, timing.rest]) if move is None else move)
        (lasts,), (needed,) = _times(leg, timing, here, ends, route[-1][None])
        here, left = route[-1][0], left - lasts
        ends, wanted, spare = [end for end in ends if end != here], wanted[wanted != here], left - needed


def _times(
    leg: Leg, timing: Timing, here: float, ends: Sequence[float], moves: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """The samples of each of `moves`, and those that it then takes at the limits to visit the `ends` and come to 0."""
    places = [np.full(len(moves), here), moves[:, 0]]
    for end in ends:
        places.append(np.where(moves[:, 0] == end, places[-1], end))
    distances = np.diff([*places, 0 * places[0]], axis=0)
    limits = np.tile(leg.limits, (*distances.shape, 1))
    limits[0] = moves[:, 1:5]
    lasts = timing.lasts(distances, limits)
    return lasts[0] + moves[:, 5], ((lasts[1:] + timing.rest) * (distances[1:] != 0)).sum(0)


def _drawn(leg: Leg, timing: Timing, here: float, pace: float, rng: np.random.Generator) -> np.ndarray:
    """Random moves from `here`, `(count, 6)`. On average they advance by about `pace`.

    Short ones give the many stops from which friction is learned. Long ones and long rests are what a job has. All go
    the same way and are of one kind, or a choice among them would put off the travel and crowd the stops in one place.
    """
    count, least = _TRIES, _SHORTEST * leg.distance
    drift = _ONWARD * np.clip(pace / leg.distance, -1, 1)
    up = (rng.uniform(-1, 1) < drift and leg.high - here > least) or here - leg.low <= least
    way, room = (1, leg.high - here) if up else (-1, here - leg.low)
    far = rng.random() < _LONG * (1 + drift * way / _ONWARD)
    full, resting, habitual = rng.random((3, 1)) < [[_AT_THE_LIMITS], [_LONG_REST], [_HABITUAL]]
    short = leg.distance * rng.uniform(_SHORTEST, 1.3, count)
    lengths = np.maximum(short, (room if far else 2 * pace * way) * rng.uniform(0, 1.1, count))
    fractions = np.maximum(rng.uniform(_GENTLEST, 1, (count, 4)), full[:, None])
    if rng.random() < _LEISURELY:
        fractions, lengths = fractions * rng.uniform(*_SLOWED) ** np.arange(1, 5), short / 2
    fractions[:, 0] = fractions[:, 0].clip(np.where(lengths > 4 * leg.distance, rng.uniform(0.5, 1, count), 0))
    rests = timing.rest * np.where(resting, rng.uniform(1.5, 4, count), rng.uniform(0.4, 1.5, count))
    moves = np.column_stack([lengths, leg.limits * fractions, rests])
    if leg.habits is not None and len(leg.habits):
        moves = np.where(habitual[:, None], rng.choice(leg.habits, count) * rng.uniform(0.85, 1.15, (count, 6)), moves)
    stops = here + way * moves[:, 0]
    stops = np.where(room - moves[:, 0] < least / 2, leg.high if up else leg.low, stops)
    return np.column_stack([stops, np.minimum(moves[:, 1:5], leg.limits), np.ceil(moves[:, 5]).clip(1)])
