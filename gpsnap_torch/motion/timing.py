"""The timing of a fourth-order point-to-point move, in whole samples.

A symmetric fourth-order profile (Lambrechts, Boerlage and Steinbuch, 2005) is a step smoothed by four moving
averages of lengths n1 ≥ n2 ≥ n3 ≥ n4. With the step's height D in units of a sample, it lasts Σn samples and peaks
at velocity D/n1, acceleration D/(n1 n2), jerk D/(n1 n2 n3) and snap D/(n1 n2 n3 n4), provided that n2 ≥ n3 + n4
and n1 ≥ n2 + n3 + n4. Rounding each phase up in turn can make a move slower when a limit is raised, so the
shortest whole-sample solution is searched for around the continuous one.
"""

import math
from functools import partial, reduce

import numpy as np
from scipy.optimize import brentq

_SLACK = 1e-13  # lets 0.5 s be 500 samples of 1 ms, whatever the rounding of the quotient


def window_lengths(products: np.ndarray) -> tuple[int, int, int, int]:
    """n1 to n4 with the least sum whose running products reach `products`, that is, D over each limit."""
    needed = np.maximum(products * (1 - _SLACK), 1.0)
    near3, near4 = _continuous(needed)
    n3, n4 = np.meshgrid(_around(near3), _around(near4))
    short = n3 + n4
    area = np.maximum(np.maximum(needed[1], needed[2] / n3), needed[3] / (n3 * n4))  # n1 n2 must reach this
    # Lengthening n2 shortens n1 by more, until n1 meets the velocity limit or the move has no cruise left.
    turn = np.floor(np.minimum(area / math.ceil(needed[0]), np.sqrt(short**2 / 4 + area) - short / 2))
    n2 = np.maximum(np.stack([turn, turn + 1]), short)
    n1 = np.maximum(np.ceil(np.maximum(needed[0], area / n2)), n2 + short)
    lengths = np.stack(np.broadcast_arrays(n1, n2, n3, n4))[:, :, n3 >= n4].reshape(4, -1)
    shortest = lengths[:, lengths.sum(0) == lengths.sum(0).min()]
    a, b, c, d = (int(n) for n in shortest[:, shortest.prod(0).argmax()])  # of equally fast moves, the gentlest
    return a, b, c, d


def quick_window_lengths(products: np.ndarray) -> np.ndarray:
    """`window_lengths` for many moves at once, `(..., 4)`. They keep every limit, but may take a few samples more."""
    needed = np.maximum(products, 1.0)
    by_velocity, by_acceleration, by_jerk, distance = (needed[..., k] for k in range(4))
    velocity, acceleration, jerk = distance / by_velocity, distance / by_acceleration, distance / by_jerk
    least, most = partial(reduce, np.minimum), partial(reduce, np.maximum)
    n4 = np.ceil(least([(distance / 8) ** (1 / 4), np.cbrt(velocity / 2), np.sqrt(acceleration), jerk]))
    jerk = np.minimum(jerk, n4)
    ends = acceleration / jerk, np.sqrt(n4**2 / 4 + velocity / jerk) - n4 / 2, np.cbrt(distance / jerk / 2) - 0.6 * n4
    n3 = np.maximum(np.ceil(least(ends)), n4)
    short, area = n3 + n4, most([by_acceleration, by_jerk / n3, distance / (n3 * n4)])
    n2 = np.maximum(np.ceil(np.minimum(area / by_velocity, np.sqrt(short**2 / 4 + area) - short / 2)), short)
    return np.stack([np.ceil(most([by_velocity, area / n2, n2 + short])), n2, n3, n4], -1).astype(int)


def _around(length: float) -> np.ndarray:
    reach = 16 + math.ceil(math.sqrt(length))
    return np.arange(max(1, round(length) - reach), round(length) + reach + 1, dtype=float)


def _continuous(needed: np.ndarray) -> tuple[float, float]:
    """n3 and n4 of the time-optimal profile: each phase lasts until the first limit stops it."""
    velocity, acceleration, jerk, distance = (
        needed[3] / needed[0],
        needed[3] / needed[1],
        needed[3] / needed[2],
        needed[3],
    )
    n4 = max(min((distance / 8) ** (1 / 4), (velocity / 2) ** (1 / 3), acceleration ** (1 / 2), jerk), 1.0)
    jerk = min(jerk, n4)  # at unit snap; less than n4 if one sample of full snap would break its limit

    def excess(n3: float) -> float:
        peak = jerk * n3
        return max(peak / acceleration, peak * (n3 + n4) / velocity, 2 * peak * (n3 + n4) ** 2 / distance) - 1

    if excess(n4) >= 0:
        return n4, n4
    return brentq(excess, n4, n4 + (distance / jerk) ** (1 / 3)), n4
