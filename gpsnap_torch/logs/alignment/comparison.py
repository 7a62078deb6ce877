"""Compares a recorded reference with the planned move. Signals are `(time, axes)`, in SI."""

from itertools import pairwise

import numpy as np

from gpsnap_torch.logs.channels.log import Array

TOUR_MOVES = 2  # a plan with more moves than these is a tour
_FLOOR = 1e-5  # of the distance: the arithmetic of a drive's own trajectory generator
_CEILING = 0.1  # of the distance: beyond this nothing passes as rounding
_JUMPS = 8
_REACH = 12
_STRIDES = 50


def rounding(residual: Array) -> Array:
    """Per axis, the spread of `residual` that rounding can explain.

    Counts, float32 and short decimals all leave a residual that often jumps by about its own spread. Another move
    leaves a smooth one, and a lost sample a single jump, so the few largest jumps do not count.
    """
    jumps = np.sort(np.abs(np.diff(residual, axis=0)), axis=0)
    if not len(jumps):
        return np.zeros(residual.shape[1])
    return 3 * jumps[-min(_JUMPS, max(1, len(jumps) // 4))]


def tolerance(window: Array, plan: Array) -> Array:
    """Per axis, how far the spread of `window - plan` may go in a recording of this plan."""
    distance = np.ptp(plan, axis=0)
    distance = np.where(distance > 0, distance, distance.max())
    last_bit = 2 * np.finfo(np.float32).eps * np.abs(window).max(axis=0)
    return np.minimum(np.maximum(rounding(window - plan), last_bit) + _FLOOR * distance, _CEILING * distance)


def matches(window: Array, plan: Array) -> bool:
    """Whether `window` is `plan` at some offset, but for rounding."""
    return bool((np.ptp(window - plan, axis=0) <= tolerance(window, plan)).all())


def moments(recorded: Array, plan: Array) -> tuple[Array, Array, Array]:
    """Centred sums of recorded², recorded·plan and plan² over the samples that overlap, at every start.

    Row `i` is for the plan starting at sample `i - len(plan) + 1` of the recording. Each axis is scaled by its
    distance, and axes at rest are left out.
    """
    distance = np.ptp(plan, axis=0)
    moving = distance > 0
    x, p = (((signal - signal.mean(axis=0))[:, moving] / distance[moving]) for signal in (recorded, plan))
    starts = np.arange(1 - len(p), len(x))
    first, stop = np.maximum(starts, 0), np.minimum(starts + len(p), len(x))

    def sums(signal: Array, shift: np.ndarray | int) -> Array:
        total = np.concatenate([np.zeros((1, signal.shape[1])), np.cumsum(signal, axis=0)])
        return total[stop - shift] - total[first - shift]

    size = 1 << len(starts).bit_length()
    product = np.fft.irfft(np.fft.rfft(x, size, axis=0) * np.fft.rfft(p[::-1], size, axis=0), size, axis=0)
    count, sum_x, sum_p = (stop - first)[:, None], sums(x, 0), sums(p, starts)
    return (
        (sums(x**2, 0) - sum_x**2 / count).sum(axis=1),
        (product[: len(starts)] - sum_x * sum_p / count).sum(axis=1),
        (sums(p**2, starts) - sum_p**2 / count).sum(axis=1),
    )


def overlap(recorded: Array, plan: Array, start: int) -> tuple[Array, Array]:
    """The parts of both that coincide if the plan starts at sample `start`, which may be negative."""
    first, stop = max(start, 0), min(start + len(plan), len(recorded))
    return recorded[first:stop], plan[first - start : stop - start]


def spreads(recorded: Array, plan: Array, start: int) -> dict[int, Array]:
    """The spread of the residual on each axis, for the starts around `start`, nearest first."""
    starts = sorted(range(start - _REACH, start + _REACH + 1), key=lambda other: abs(other - start))
    pairs = {other: overlap(recorded, plan, other) for other in starts if -len(plan) < other < len(recorded)}
    return {other: np.ptp(window - part, axis=0) for other, (window, part) in pairs.items()}


def refine(recorded: Array, plan: Array, start: int) -> int:
    """The start near `start` with the smallest spread. Unlike least squares, it is not biased by truncation."""
    distance = np.ptp(plan, axis=0)
    moving = distance > 0
    best = start
    for _ in range(_STRIDES):  # with coarse steps, least squares can be off by more than one reach
        scores = {
            other: np.log(spread[moving] / distance[moving] + 1e-13).sum()
            for other, spread in spreads(recorded, plan, best).items()
            if abs(other - start) <= len(plan) // 4
        }
        previous, best = best, min(scores, key=scores.__getitem__)
        if best == previous:
            break
    return best


def moves(plan: Array) -> list[slice]:
    """The samples of each move of the axis that travels farthest, from rest to rest or to a reversal."""
    steps = np.diff(plan[:, np.argmax(np.ptp(plan, axis=0))])
    direction = np.sign(steps) * (np.abs(steps) > 1e-6 * np.abs(steps).max(initial=0))
    edges = np.flatnonzero(np.diff(direction, prepend=0, append=0))
    return [slice(int(first), int(stop) + 1) for first, stop in pairwise(edges) if direction[first]]


def moving_part(plan: Array) -> tuple[int, int]:
    """The last sample of the opening rest, and the first of the closing rest."""
    steps = np.flatnonzero(np.diff(plan, axis=0).any(axis=1))
    return int(steps[0]), int(steps[-1]) + 1
