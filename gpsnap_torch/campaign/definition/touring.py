"""What a campaign of tours may do, and what it knows beforehand."""

import math
from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property

import numpy as np
from torch import Tensor

from gpsnap_torch.axes import per_axis
from gpsnap_torch.campaign.definition.job import coarse_job, moves_of
from gpsnap_torch.config import Config
from gpsnap_torch.errors import InputError
from gpsnap_torch.learning.filters import bandwidth
from gpsnap_torch.learning.recordings.design import Scope
from gpsnap_torch.learning.recordings.recording import Response
from gpsnap_torch.limits import MAX_TOUR_SAMPLES
from gpsnap_torch.merit.units import Units
from gpsnap_torch.motion import Basis, Reference
from gpsnap_torch.motion.reference import DERIVATIVES
from gpsnap_torch.motion.tour import Timing, reach, run_in
from gpsnap_torch.plants.configured.controller import setpoint_force
from gpsnap_torch.schedule.schedule import held_parameters
from gpsnap_torch.systems import Loop
from gpsnap_torch.terms.term import Own

_REST = 1.5  # periods of the loop's bandwidth, or half a move if that is shorter, unless `settle` is given
_COARSE = 12.0  # times the loop's bandwidth
_SWING = 1.0  # rad; over a shorter range, gravity cannot be told from any other smooth force


@dataclass(frozen=True, eq=False)
class Touring:
    """The settings of the tours.

    Attributes:
        distances: of a typical move, `(axes,)`.
        limits: velocity, acceleration, jerk and snap, `(axes, 4)`.
        run_in: the samples at the start of a tour that are neither fitted nor scored.
        response: of the nominal loop.
        integrates: whether an axis's controller has an integrator, `(axes,)`.
        stride: the samples to one at the coarse rate, at which moves are judged before they run.
        job: the user's, at that rate and in absolute positions.
    """

    scope: Scope
    distances: np.ndarray
    limits: np.ndarray
    timing: Timing
    run_in: int
    response: Response
    integrates: np.ndarray
    stride: int
    job: Reference | None

    @property
    def fixed(self) -> list[int]:
        """The indices of the variables that no axis changes, and that are set trial by trial."""
        return [k for k in range(len(self.scope.bounds)) if k not in self.scope.along]

    @cached_property
    def habits(self) -> list[np.ndarray | None]:
        """`Leg.habits`, for each axis."""
        return [moves_of(self.job, axis, self.stride) if self.job else None for axis in range(len(self.distances))]


def touring(
    config: Config, loop: Loop, basis: Basis, move: Reference, own: Sequence[Own], units: Units, job: Tensor | None
) -> Touring | None:
    """None if each trial is a single move: no axis travels, and the basis has no force beside Ψ."""
    table, learning, axes, step = config.reference, config.learning, len(basis.axes), config.sample_time
    beside = [name for name in learning.basis if name not in basis.terms]
    forces = set(beside) - {term.label for term in own}
    cogging = "cogging" in forces
    names = (table and table.along) or [""] * axes
    if len(names) != axes:
        raise InputError(f'reference.along: expected an entry for each of {list(basis.axes)}, with "" for none.')
    if cogging and not any(names):
        raise InputError(
            "'cogging' is a force over position, so it needs `along` in [reference]: the name in [positions] that the "
            f'axis\'s own motion changes, as in along = "{next(iter(config.positions))}".'
        )
    if not (any(names) or beside):
        if job is not None:
            raise InputError("a job is for tours, which need `along` in [reference]; single moves repeat that move.")
        return None
    if table is None:
        raise InputError(f"{beside[0]!r} is learned from tours, which need the distance and the limits of [reference].")
    if learning.method == "paper":
        raise InputError("method = 'paper' repeats one move, so it goes with neither `along` nor such terms.")
    distances, *limits = (
        np.abs(per_axis(getattr(table, key), axes, f"reference.{key}")) for key in ("distance", *DERIVATIVES[1:])
    )
    for name, distance in zip(names, distances, strict=True):
        if name and not 0 < distance <= (span := np.ptp(config.positions[name])):
            raise InputError(
                f"the range of {name!r} is {span:.4g} long, which is too short for a move of {distance:.4g}; lower "
                "reference.distance or widen the range."
                if distance
                else f"the axis that travels along {name!r} needs a reference.distance other than 0."
            )
    if (samples := math.floor(table.longest_trial / step + 1e-6)) > MAX_TOUR_SAMPLES:
        raise InputError(f"longest_trial: that is {samples:,} samples, and a tour takes at most {MAX_TOUR_SAMPLES:,}.")

    response = Response.of(loop, max(samples // 2, 16))
    hertz, most = bandwidth(response.impulse.T).min().item() / step, np.column_stack(limits)
    lasts = max(Timing(0, 0, step).fastest(*move) for move in zip(distances, most, strict=True))
    rest = max(table.settle or min(_REST / hertz, lasts * step / 2), table.lead_in)  # stored run-ins depend on it
    timing = Timing(samples, math.ceil(rest / step), step, table.integration)
    first = run_in(distances, most, timing)
    if samples < (least := first + 4 * (lasts + timing.rest) + round(3 / hertz / step)):
        raise InputError(
            f"longest_trial: a tour needs {least * step:.3g} s for its run-in and four moves, got "
            f"{table.longest_trial:g} s; allow more, or shorten reference.distance."
        )
    along = tuple(list(config.positions).index(name) if name else None for name in names)
    held = held_parameters(config.gp.constant, basis.names)
    bounds = move.position.new_tensor(list(config.positions.values()))
    rotary = tuple(unit == "rad" for unit in units.axes.values())
    hanging = [k for k, name in enumerate(names) if name and rotary[k] and np.ptp(config.positions[name]) > _SWING]
    scope = Scope(basis, along, bounds, rotary, forces, own, _periods(learning.periods, along), held, hanging=hanging)
    cancels = [
        cogging and bool(name) and reach(distance, limit, timing) >= np.ptp(config.positions[name])
        for name, distance, limit in zip(names, distances, most, strict=True)
    ]
    _require_no_spring(config, move, cancels, basis.axes)
    slower, slow = (
        loop.controller.frequency_response([1e-5 * hertz, 1e-3 * hertz]).diagonal(0, -1, -2).abs().cpu().numpy()
    )
    stride = max(int(1 / (_COARSE * bandwidth(response.impulse.T).max().item())), 1)
    coarse = None if job is None else coarse_job(job, stride, config, along)
    return Touring(scope, distances, most, timing, first, response, slower > 10 * slow, stride, coarse)


def _require_no_spring(config: Config, move: Reference, cancels: Sequence[bool], axes: Sequence[str]) -> None:
    """A velocity integrator without velocity feedforward acts as a spring to the start.

    Args:
        cancels: whether the cogging's smooth part can learn that on an axis, and in its first tour.
    """
    force = setpoint_force(config.controller, move)
    springy = (force[-1] - force[0]).abs() > 0.3 * (force - force[0]).abs().amax(0)
    for axis, spring, cancelled in zip(axes, springy.tolist(), cancels, strict=True):
        if spring and not cancelled:
            raise InputError(
                f"the controller of axis {axis!r} pulls in proportion to the travel, as a cascade does without its own "
                "velocity feedforward. Turn that on in the drive, and set velocity_feedforward = 1."
            )


def _periods(given: list[float] | list[list[float]] | None, along: tuple[int | None, ...]) -> list[list[float]] | None:
    if given is None:
        return None
    lists = [periods for periods in given if isinstance(periods, list)]
    if not lists:
        return [[period for period in given if not isinstance(period, list)]] * len(along)
    if len(lists) != len(along):
        raise InputError(f"learning.periods: expected one list, or a list for each of {len(along)} axes.")
    return lists
