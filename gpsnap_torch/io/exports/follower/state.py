"""The follower's state and constants, and the follower itself in Python."""

from collections.abc import Mapping
from dataclasses import dataclass, field
from itertools import pairwise
from types import SimpleNamespace
from typing import Any, NamedTuple

import numpy as np
import torch

from gpsnap_torch.errors import InputError
from gpsnap_torch.io.exports.follower import sample
from gpsnap_torch.motion.reference import DERIVATIVES, Reference, unstacked
from gpsnap_torch.tensors import ArrayLike, as_tensor

HUGE = 1e30  # an input of this size counts as infinite; a float still holds it
LEAST_DELAY = 2  # that of the differences alone
FADE = 0.2  # s
_BOUND, _PACE = 0.5, 0.5  # how far the factors may go from 1, and how fast, per second of sliding
_BLOCK, _LEAST_EACH_WAY, _LONGEST = 0.02, 0.1, 5.0  # s of sliding
_FIT = {  # Forces are in units of the usual friction and drag together, and mostly squared.
    "least_ridge": 1e-5,
    "most_noise": 0.2**2,  # of the residual
    "usual_change": 0.01**2,  # from one fit to the next
    "usual_shift": 0.03**2,  # of the load, likewise
    "caution": 0.1,  # a fit's residual counts as ten independent samples
    "load_pace": 0.03,  # of the way to its new value, at each fit
    "tie": 0.1,  # the weight on the difference of the two factors, while it is under
    "alike": 0.04,
}


class Member(NamedTuple):
    """Of the state. A reset gives it the value `first`, or one for each axis. Users may touch those with a `remark`."""

    first: Any = 0.0
    shape: tuple[int, ...] = ()
    remark: str = ""

    @property
    def is_flag(self) -> bool:
        return isinstance(self.first, bool)


@dataclass(frozen=True, eq=False)
class Follower:
    """Call it with a bare setpoint `(samples, axes)` for the command that exported code makes of it, a `Reference`.

    Both are in the export's units. The setpoint is taken to have rested at its first value.

    Attributes:
        delay: the samples by which the command lags the setpoint.
        jump: for each axis, the sudden step beyond which the setpoint goes past the filter.
    """

    delay: int
    sample_time: float
    jump: list[float]
    _most: list[float] | None = field(default=None, repr=False)
    _adapting: Mapping[str, list[float]] | None = field(default=None, repr=False)

    def __call__(self, setpoint: ArrayLike) -> Reference:
        given = as_tensor(setpoint, "setpoint")
        rows = given.detach().cpu().double().reshape(len(given) if given.ndim else 1, -1).tolist()
        if not rows or len(rows[0]) != len(self.jump):
            raise InputError(f"setpoint: expected shape (samples, {len(self.jump)}), got {tuple(given.shape)}.")
        members = members_of(self).items()
        state = SimpleNamespace(**{name: np.broadcast_to(m.first, m.shape).tolist() for name, m in members})
        state.held, fixed, signals = list(rows[0]), SimpleNamespace(**constants_of(self)), []
        for row in rows:
            sample.smooth(state, fixed, row, command := list(row))
            signals.append([command, *(list(getattr(state, name)) for name in DERIVATIVES[1:])])
        return unstacked(torch.tensor(signals, dtype=torch.float64).to(given).swapaxes(0, 1), self.sample_time)


def lengths_of(delay: int) -> list[int]:
    """Of the four averages. Unequal ones spread their notches, and for the same delay reach a slower mode."""
    ends = np.rint(np.cumsum([0, 0.05, 0.11, 0.28, 0.56]) * 2 * (delay - LEAST_DELAY))
    return [1 + int(length) for length in np.diff(ends)]


def constants_of(follower: Follower) -> dict[str, Any]:
    """The `c` of `sample`."""
    step, ends = follower.sample_time, np.cumsum([0, *lengths_of(follower.delay)]).tolist()
    block = max(4, round(_BLOCK / step))
    return _FIT | {
        "axes": len(follower.jump),
        "huge": HUGE,
        "fade": min(step / FADE, 1.0),
        "stages": [(first, stop, 1 / (stop - first)) for first, stop in pairwise(ends)],
        "bound": _BOUND,
        "pace": _PACE * step,
        "block": float(block),
        "least_blocks": max(_LEAST_EACH_WAY / (block * step), 4.0),
        "most_blocks": max(_LONGEST / (block * step), 40.0),
    }


def members_of(follower: Follower) -> dict[str, Member]:
    """The `s` of `sample`."""
    axes = (len(follower.jump),)
    members = {
        "enable": Member(True, (), "Clear it, and the force and the delay fade out"),
        "fault": Member(False, (), "Set by a NaN or infinite input; it stays set until the code is disabled"),
        "jump": Member(follower.jump, axes, "A sudden step of the setpoint beyond this is passed on, with no force"),
        "velocity": Member(0.0, axes, "Of the command, for the drive's velocity feedforward"),
        "most": Member(follower._most or HUGE, axes),
        "frequency": Member(1 / follower.sample_time),
        "window": Member(0.0, (*axes, sum(lengths_of(follower.delay)))),
        "recent": Member(0.0, (*axes, 3)),
    }
    members |= dict.fromkeys(["x", "moved", *DERIVATIVES[2:], "held", "offered", "taken"], Member(0.0, axes))
    members |= dict.fromkeys(["blind", "carried", "before"], Member(0.0, axes))
    members |= dict.fromkeys(["begun", "jumped", "spoilt"], Member(False))
    members |= {"share": Member(1.0), "level": Member(1.0), "fading": Member()}
    if follower._adapting is None:
        return members
    members |= {
        "freeze": Member(False, (), "Set it, and the factors hold still"),
        "friction": Member(1.0, axes, "The factor on the friction that was learned"),
        "drag": Member(1.0, axes, "The factor on the drag"),
        "sliding": Member(False, axes),
        "loaded": Member(False, axes),
        "sample": Member(0.0, (*axes, 5)),
        "block": Member(0.0, (*axes, 5)),
        "gathered": Member(0.0, (*axes, 50)),
        "latest": Member(0.0, (*axes, 50)),
        "sums": Member(0.0, (25,)),
        "ways": Member([1.0, -1.0], (2,)),
    }
    members |= dict.fromkeys(["friction_due", "drag_due", "opening", "load"], Member(0.0, axes))
    return members | {name: Member(values, axes) for name, values in follower._adapting.items()}
