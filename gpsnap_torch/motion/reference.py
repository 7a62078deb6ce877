"""References with their first four derivatives."""

import math
from collections.abc import Callable, Iterable, Sequence
from dataclasses import dataclass, replace
from typing import Literal

import numpy as np
import torch
from torch import Tensor

from gpsnap_torch.axes import per_axis
from gpsnap_torch.errors import InputError, suggest
from gpsnap_torch.limits import MAX_PLANNED_SAMPLES
from gpsnap_torch.motion.timing import window_lengths
from gpsnap_torch.systems.state_space import checked_sample_time
from gpsnap_torch.tensors import ArrayLike, Device, as_tensor, available_device

DERIVATIVES = ("position", "velocity", "acceleration", "jerk", "snap")

# t^k/k! in terms of binomial coefficients: turns forward-Euler sums into samples of the continuous profile.
_EULER_TO_EXACT = np.array(
    [[1, 3 / 2, 7 / 12, 1 / 24, 0], [0, 1, 1, 1 / 6, 0], [0, 0, 1, 1 / 2, 0], [0, 0, 0, 1, 0], [0, 0, 0, 0, 1]]
)


@dataclass(frozen=True, eq=False)
class Reference:
    """A setpoint and its derivatives, each `(samples, axes)`, sampled every `sample_time` seconds."""

    position: Tensor
    velocity: Tensor
    acceleration: Tensor
    jerk: Tensor
    snap: Tensor
    sample_time: float

    def __post_init__(self) -> None:
        checked_sample_time(self.sample_time)
        position = as_tensor(self.position, "position")
        for name in DERIVATIVES:
            signal = as_tensor(getattr(self, name), name, position)
            if signal.ndim != 2 or signal.shape != position.shape:
                raise InputError(f"{name}: expected shape (samples, axes) like position, got {tuple(signal.shape)}.")
            object.__setattr__(self, name, signal)

    @property
    def time(self) -> Tensor:
        """`(samples,)`, seconds."""
        return (
            torch.arange(len(self.position), dtype=self.position.dtype, device=self.position.device) * self.sample_time
        )

    def select(self, axes: Sequence[int]) -> "Reference":
        """Some of the axes. Plan a move and a path of positions together, then split them, to give them one length."""
        return mapped(self, lambda signal: signal[:, list(axes)])

    def to(self, device: Device) -> "Reference":
        """The same reference on another device."""
        return mapped(self, lambda signal: signal.to(device))


def mapped(reference: Reference, change: Callable[[Tensor], Tensor]) -> Reference:
    """`reference` with `change` applied to the position and to each derivative."""
    signals = {name: change(getattr(reference, name)) for name in DERIVATIVES}
    return Reference(**signals, sample_time=reference.sample_time)


def stacked(reference: Reference) -> Tensor:
    """Position to snap as one tensor, `(5, samples, axes)`."""
    return torch.stack([getattr(reference, name) for name in DERIVATIVES])


def unstacked(signals: Iterable[Tensor], sample_time: float) -> Reference:
    """The inverse of `stacked`."""
    return Reference(**dict(zip(DERIVATIVES, signals, strict=True)), sample_time=sample_time)


def differenced(position: Tensor, sample_time: float) -> Reference:
    """`position` `(samples, axes)` with its derivatives by five-point differences."""
    x = torch.cat([2 * position[0] - position[1:3].flip(0), position, 2 * position[-1] - position[-3:-1].flip(0)])
    first, second = (x[2:] - x[:-2]) / 2, x.diff(n=2, dim=0)
    third, fourth = first.diff(n=2, dim=0), second.diff(n=2, dim=0)
    orders = position, first[1:-1] - third / 6, second[1:-1] - fourth / 12, third, fourth
    return unstacked((signal / sample_time**n for n, signal in enumerate(orders)), sample_time)


def path_of(move: Reference, start: Tensor, along: Sequence[int | None]) -> Reference:
    """The scheduling variables during `move` from `start` `(d,)`; `along` gives each axis's variable, or None."""
    routing = move.position.new_tensor([[k == variable for k in range(len(start))] for variable in along])
    path = mapped(move, lambda signal: signal @ routing)
    return replace(path, position=start.to(routing) + (path.position - path.position[0]))


def plan_move(
    distance: ArrayLike,
    velocity: ArrayLike,
    acceleration: ArrayLike,
    jerk: ArrayLike,
    snap: ArrayLike,
    sample_time: float,
    *,
    lead_in: float = 0.0,
    settle: float = 0.0,
    start: ArrayLike | None = None,
    origin: ArrayLike = 0.0,
    integration: Literal["exact", "euler"] = "exact",
    device: Device = "cpu",
) -> Reference:
    """The fastest fourth-order point-to-point move that switches on samples and respects all four limits.

    Args:
        distance: signed; a number, or one per axis, as are the four limits, `start` and `origin`.
        lead_in: seconds at rest before the first axis moves.
        settle: seconds at rest after the last one stops.
        start: seconds from the end of the lead-in to each axis's move. By default the axes take turns, `settle`
            apart, so that the effect of each on the others can be told apart.
        origin: where the move begins.
        integration: "exact" samples the continuous profile; "euler" sums snap four times, as many drives do.
    """
    step = checked_sample_time(sample_time)
    if integration not in ("exact", "euler"):
        raise InputError(f"unknown integration {integration!r}; {suggest(integration, ['exact', 'euler'])}")
    given = {"distance": distance, "velocity": velocity, "acceleration": acceleration, "jerk": jerk, "snap": snap}
    given |= {"origin": origin, "start": 0.0 if start is None else start}
    values = {name: as_tensor(value, name).cpu().numpy().ravel() for name, value in given.items()}
    axes = max(map(len, values.values()))
    distances, *limits, origins, starts = (np.array(per_axis(value, axes, name)) for name, value in values.items())
    for name, value in values.items():
        if name in DERIVATIVES and value.min() <= 0:
            raise InputError(f"{name}: expected a positive limit, got {value.min():g}.")

    products = abs(distances)[:, None] / np.stack(limits, -1) / step ** np.arange(1, 5)
    _check_length((products ** (1 / np.arange(1, 5))).max())
    windows = [window_lengths(row) if row.all() else (0, 0, 0, 0) for row in products]
    durations = np.array([sum(lengths) for lengths in windows])
    rest = _samples(settle, step, "settle")
    if start is None:
        turns = np.where(durations > 0, durations + rest, 0)
        offsets = np.where(durations > 0, turns.cumsum() - turns, 0)
    else:
        offsets = np.array([_samples(seconds, step, "start") for seconds in starts])
    offsets = offsets + _samples(lead_in, step, "lead_in")
    samples = int((offsets + durations).max()) + 1 + rest
    _check_length(samples)

    signals = np.zeros((5, samples, axes))
    for axis in np.flatnonzero(durations):
        profile = unit_profile(windows[axis], integration == "exact") * distances[axis]
        end = offsets[axis] + durations[axis]
        signals[:, offsets[axis] : end, axis] = profile / step ** np.arange(5)[:, None]
        signals[0, end:, axis] = distances[axis]
    signals[0] += origins
    return unstacked(torch.from_numpy(signals).to(available_device(device)), step)


def _samples(seconds: float, step: float, name: str) -> int:
    if not 0 <= seconds < math.inf:
        raise InputError(f"{name}: expected 0 or more seconds, got {seconds:g}.")
    _check_length(seconds / step)
    return math.ceil(seconds / step - 1e-6)


def _check_length(samples: float) -> None:
    if not samples <= MAX_PLANNED_SAMPLES:
        raise InputError(
            f"the move takes {samples:,.0f} samples or more, and the limit is {MAX_PLANNED_SAMPLES:,}; "
            "check the units of its distance, limits and times."
        )


def unit_profile(windows: tuple[int, int, int, int], exact: bool) -> np.ndarray:
    """Position to snap, `(5, samples)`, of a move of 1 with a sample time of 1, summed in whole numbers."""
    samples = sum(windows)
    signals = np.zeros((5, samples))
    signals[4, : windows[3]] = 1
    for length in windows[:3]:
        signals[4, length:] -= signals[4, :-length].copy()
    for order in (3, 2, 1, 0):
        signals[order, 1:] = signals[order + 1, :-1].cumsum()
    return (_EULER_TO_EXACT @ signals if exact else signals) / float(math.prod(windows))
