"""The user's own job: the setpoints that the feedforward is to be good at."""

from collections.abc import Sequence
from itertools import pairwise
from typing import Any

import numpy as np
import torch
from scipy.interpolate import CubicSpline
from torch import Tensor

from gpsnap_torch.config import Config
from gpsnap_torch.errors import InputError
from gpsnap_torch.limits import MAX_TOUR_SAMPLES, MIN_TRIAL_SAMPLES
from gpsnap_torch.logs import read_log
from gpsnap_torch.logs.channels.scaling import to_motion
from gpsnap_torch.motion import Reference
from gpsnap_torch.motion.reference import differenced, stacked
from gpsnap_torch.systems.state_space import require_same_rate
from gpsnap_torch.tensors import as_tensor

_STANDING = 1e-3  # of the top speed
_BEYOND = 0.01  # of a range, which a job may leave by so much


def job_positions(config: Config, given: Any, axes: Sequence[str]) -> Tensor | None:
    """`(samples, axes)` at the campaign's rate: those `given`, or else those in the file `reference.job`."""
    if isinstance(given, Reference):
        require_same_rate(config.sample_time, given.sample_time)
        given = given.position
    if given is None and config.reference and config.reference.job:
        given = _read(config.reference.job, axes, config.sample_time)
    if given is None:
        return None
    job = as_tensor(as_tensor(given, "job").detach().cpu().double(), "job")
    job = job[:, None] if job.ndim == 1 else job
    if job.shape[1:] != (len(axes),) or not MIN_TRIAL_SAMPLES <= len(job) <= MAX_TOUR_SAMPLES:
        raise InputError(
            f"job: expected positions (samples, {len(axes)}) with {MIN_TRIAL_SAMPLES} to {MAX_TOUR_SAMPLES:,} samples, "
            f"got {tuple(job.shape)}."
        )
    return job


def coarse_job(job: Tensor, stride: int, config: Config, along: Sequence[int | None]) -> Reference:
    """Every `stride`-th sample with its derivatives, which at the full rate would be mostly the file's rounding."""
    coarse, ranges = job[::stride], list(config.positions.items())
    if len(coarse) < MIN_TRIAL_SAMPLES or not coarse.diff(dim=0).any():
        raise InputError("job: it is too short or does not move; give the setpoints of some whole moves.")
    for x, (name, (low, high)) in ((job[:, axis], ranges[k]) for axis, k in enumerate(along) if k is not None):
        if max(low - x.min(), x.max() - high) > _BEYOND * (high - low):
            raise InputError(
                f"job: it takes {name!r} from {x.min():.4g} to {x.max():.4g}, outside its range [{low:g}, {high:g}]; "
                "give absolute positions in m or rad, or widen the range."
            )
    return differenced(coarse, stride * config.sample_time)


def moves_of(job: Reference, axis: int, stride: int) -> np.ndarray:
    """The moves of one axis of a `coarse_job`, as `Leg.habits`. A move ends where the axis stops or turns."""
    x, *rates = stacked(job)[..., axis].cpu().numpy()
    steps = np.diff(x)
    way = np.sign(steps) * (abs(steps) > _STANDING * abs(steps).max())
    edges = np.flatnonzero(np.diff(way, prepend=0, append=0))
    spans = [(first, end) for first, end in pairwise(edges) if way[first]]
    rests = [later[0] - span[1] for span, later in pairwise(spans)]
    moves = [
        [abs(x[end] - x[first]), *(abs(rate[first : end + 1]).max() for rate in rates), rest * stride]
        for (first, end), rest in zip(spans, [*rests, max(rests, default=0)], strict=False)
    ]
    return np.array([move for move in moves if min(move[:5]) > 0]).reshape(-1, 6)


def _read(path: str, axes: Sequence[str], step: float) -> Tensor:
    """A column for each axis, under its name. With a time column, any rate will do."""
    log = read_log(path)
    channels = [log[axis] for axis in axes]
    columns = [to_motion(channel, None, None) for channel in channels]
    for k, channel in enumerate(channels):
        time = step * np.arange(len(columns[k])) if channel.time is None else channel.time - channel.time[:1]
        if len(time) < 2 or not (np.isfinite(columns[k]).all() and (np.diff(time) > 0).all()):
            raise InputError(f"{path}: the job's {channel.name!r} needs a number in every row, and times that rise.")
        if time[-1] > step * MAX_TOUR_SAMPLES:
            raise InputError(f"{path}: the job lasts {time[-1]:.4g} s; keep a typical {step * MAX_TOUR_SAMPLES:g} s.")
        columns[k] = CubicSpline(time, columns[k])(np.arange(0, time[-1] + step / 2, step))
    samples = min(map(len, columns))
    return torch.from_numpy(np.column_stack([column[:samples] for column in columns]))
