"""When a campaign's hyperparameters are fitted afresh, and when a new position only conditions the GP.

The rule looks at the observations alone, so a campaign asks the same whether or not it was reopened. The states that
are remembered here save time and change no result.
"""

import hashlib
import math
import threading
from collections import OrderedDict
from typing import Any

from gpsnap_torch.gp.designs import Box
from gpsnap_torch.gp.kernels import KernelChoice
from gpsnap_torch.gp.regression import Observations, Regression

_GROWTH = 1.3
_SURPRISE = 4.0
_REMEMBERED = 8
_states: OrderedDict[str, Any] = OrderedDict()
_lock = threading.Lock()


def regress(data: Observations, box: Box, kernel: KernelChoice, zero_mean: bool, held: list[int]) -> Regression:
    """The regression on `data`, with the hyperparameters of its first positions if those still serve."""
    if data.overlap is None or not isinstance(kernel, str):
        return Regression(data, box, kernel, zero_mean, held)
    points = len(data.positions)
    keys = _digests(data, repr((box.bounds.tolist(), kernel, zero_mean, held, str(data.values.device))))
    start, state = _last_milestone(points), None
    with _lock:
        for count in range(points, start - 1, -1):
            if keys[count - 1] in _states:
                start, state = min(count + 1, points), _states[keys[count - 1]]
                break
    for count in range(start, points + 1):
        first = data.first(count)
        fit = state and Regression(first, box, kernel, zero_mean, held, state)
        if not fit or (state["points"] < count and fit.model.surprise().max() > _SURPRISE):
            fit = Regression(first, box, kernel, zero_mean, held)
            state = fit.state()
    with _lock:
        _states[keys[-1]] = state
        while len(_states) > _REMEMBERED:
            _states.popitem(last=False)
    return fit


def _last_milestone(points: int) -> int:
    count = 1
    while (following := math.ceil(_GROWTH * count)) <= points:
        count = following
    return count


def _digests(data: Observations, setup: str) -> list[str]:
    """A digest of the first observation, one of the first two, and so on."""
    parts = [part.cpu().numpy() for part in (data.positions, data.values, data.covariance, data.metric)]
    running, digests = hashlib.sha256(setup.encode()), []
    for rows in zip(*parts, strict=True):
        running.update(b"".join(row.tobytes() for row in rows))
        digests.append(running.hexdigest())
    return digests
