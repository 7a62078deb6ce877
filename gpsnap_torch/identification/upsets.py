"""Stretches of a log that the rest of it cannot explain, such as a collision, or one jump amid a crawl."""

from collections.abc import Callable
from dataclasses import replace

import numpy as np
from scipy.ndimage import label, maximum_filter1d

from gpsnap_torch.identification.runs import Run
from gpsnap_torch.logs.channels.log import Array
from gpsnap_torch.logs.rigid.fit import columns_of, quiet_reach
from gpsnap_torch.logs.signals import clear_of, smooth, solve

_STANDS_OUT, _FADED = 5.0, 2.0  # times the residual that five samples in six stay below: at its peak, and at its ends
_LARGE = 0.2  # of the force, both there and at its usual peaks
_GRIP = 3.0  # times the sliding force: what friction may do around a stop or a reversal
_MOST, _LONGEST = 4, 0.25  # upsets in a log, and their share of it; more are how the machine behaves
_BLOCKS = 40


def without_upsets(run: Run, axis: int) -> Run:
    """Judged by a rigid body with friction and a load, each stretch by a fit to the others."""
    x, samples = run.position[:, axis], len(run.known)
    least = min(max(6, round(0.015 / run.step)), samples // 40)
    reach = min(quiet_reach(x, least) or samples, max(samples // 100, least))
    position, variables = (signal - signal.mean(0) for signal in (run.position, run.variables))
    columns = columns_of(position, run.step, reach, axis, run.rotary[axis])
    varying = smooth(variables, reach), variables * columns["acceleration"][:, None]
    table = np.column_stack([*columns.values(), *varying, smooth(run.force[:, axis], reach)])
    scale = table.std(0) + np.abs(table.mean(0)) + 1e-300
    blocks, inner = np.array_split(table / scale, _BLOCKS), clear_of(np.zeros(samples, bool), reach + 2)

    def left_out(kept: np.ndarray) -> Array:
        masks = np.array_split(kept & inner, _BLOCKS)
        grams = np.array([block[mask].T @ block[mask] for block, mask in zip(blocks, masks, strict=True)])
        others = (grams.sum(0) - grams[max(k - 1, 0) : k + 2].sum(0) for k in range(_BLOCKS))
        gains = np.array([solve(gram[:-1, :-1], gram[:-1, -1]) for gram in others])
        residual = np.concatenate([b[:, -1] - b[:, :-1] @ own for b, own in zip(blocks, gains, strict=True)])
        return residual * scale[-1] * inner

    return marked(run, axis, left_out, reach)


def marked(run: Run, axis: int, unexplained: Callable[[np.ndarray], Array], reach: int) -> Run:
    """With the upsets of one axis no longer `known`.

    Args:
        unexplained: from the samples to trust, the force `(samples,)` that a model leaves.
        reach: of the smoothing that this force has had.
    """

    def size(signal: Array) -> Array:
        return np.sqrt(smooth(signal**2, reach).clip(0))

    force = size(smooth(run.force[:, axis] - np.median(run.force[:, axis]), reach))
    velocity = smooth(np.gradient(run.position[:, axis]), reach)
    still = np.abs(velocity) <= 0.05 * np.quantile(np.abs(velocity), 0.9)
    ways = [run.force[:, axis][way].mean() for way in (~still & (velocity > 0), ~still & (velocity < 0)) if way.any()]
    sliding = np.ptp(ways) / 2 if ways[1:] else abs(sum(ways))
    grip, whole = _GRIP * sliding * maximum_filter1d(still, 2 * reach + 1), ~maximum_filter1d(~run.known, 2 * reach + 1)
    upset, residual = np.zeros(len(force), bool), unexplained(run.known)
    for _ in range(_MOST + 1):
        kept, burst = run.known & ~upset, size(residual)
        if kept.sum() < len(kept) / 2:
            return run
        # An upset spoils the fit to all else, so its measure is taken from a fit without it.
        peak = int(np.argmax(burst * kept * whole))
        residual = unexplained(kept & ~_around(peak, burst > burst[peak] / 10, reach, len(kept) // 10))
        burst = size(residual)
        usual = np.quantile(burst[kept], 5 / 6)
        large = _LARGE * max(force[peak], np.quantile(force[kept], 0.9))
        if burst[peak] <= max(_STANDS_OUT * usual, large, grip[peak]):
            return replace(run, known=kept, upset=upset | run.upset) if 0 < upset.mean() < _LONGEST else run
        upset |= _around(peak, burst > _FADED * usual, reach, len(kept))
    return run


def _around(peak: int, flags: np.ndarray, reach: int, most: int) -> np.ndarray:
    """The unbroken stretch of `flags` that holds `peak`, with a margin, up to `most` samples to each side."""
    stretches, _ = label(maximum_filter1d(flags, 2 * reach + 1))
    return (stretches == stretches[peak]) & (np.abs(np.arange(len(flags)) - peak) <= most)
