"""When a campaign's hyperparameters are fitted afresh, and when a new position only conditions the GP.

The rule looks at the observations alone, so a campaign asks the same whether or not it was reopened. The states that
are remembered here save time and change no result.
"""

import hashlib
import math
import threading
from collections import OrderedDict
from collections.abc import Mapping
from typing import Any

import torch

from gpsnap_torch.gp.designs import Box
from gpsnap_torch.gp.kernels import KernelChoice
from gpsnap_torch.gp.records import Observations
from gpsnap_torch.gp.regression import Regression

_GROWTH = 1.2  # refit when the positions have grown by this factor,
_SURPRISE = 3.0  # or when one misses its prediction by this many standard deviations
_REMEMBERED = 4
_states: OrderedDict[str, Any] = OrderedDict()
_lock = threading.Lock()


def regress(data: Observations, box: Box, kernel: KernelChoice, zero_mean: bool, held: list[int]) -> Regression:
    """The regression on `data`, with the hyperparameters of its first positions if those still serve.

    Only observations with an `overlap` come one position at a time, and only a named kernel is known by its content.
    All others are fitted in full.
    """
    form = box, kernel, zero_mean, held
    if data.overlap is None or not isinstance(kernel, str):
        return Regression(data, *form)
    points, known = len(data.positions), remembered()
    keys = _digests(data, repr((box.bounds.tolist(), kernel, zero_mean, held, str(data.values.device))))
    milestone = _last_milestone(points)
    count = max((k for k in range(milestone, points + 1) if keys[k] in known), default=milestone)
    while True:
        fit = None if keys[count] in known else Regression(data.first(count), *form)
        state = known[keys[count]] if fit is None else fit.state()
        remember({keys[count]: state})
        if fit is None or count < points:
            fit = Regression(data, *form, state)
        surprises = (fit.model.surprises()[:, count:] > _SURPRISE).any(0).tolist()
        if not any(surprises):
            return fit
        count += 1 + surprises.index(True)


def remembered() -> dict[str, Any]:
    """The latest fits as plain data, under digests of all that they depend on. A cache may keep them for `remember`."""
    with _lock:
        return dict(_states)


def remember(states: Mapping[str, Any]) -> None:
    with _lock:
        for key, state in states.items():
            _states[key] = state
            _states.move_to_end(key)
        while len(_states) > _REMEMBERED:
            _states.popitem(last=False)


def _last_milestone(points: int) -> int:
    count = 1
    while (following := math.ceil(_GROWTH * count)) <= points:
        count = following
    return count


def _digests(data: Observations, setup: str) -> list[str]:
    """For each count from 0 up, a digest of `setup` and of that many observations."""
    parts = [part for part in (data.positions, data.values, data.covariance, data.metric) if part is not None]
    running = hashlib.sha256(setup.encode())
    digests = [running.hexdigest()]
    for row in torch.cat([part.detach().flatten(1) for part in parts], 1).cpu().numpy():
        running.update(row.tobytes())
        digests.append(running.hexdigest())
    return digests
