"""The error that an export adds: the nominal loop's response to the force that it leaves out."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import cached_property
from itertools import cycle

import numpy as np
import torch

from gpsnap_torch.io.exports.grid import nodes, scattered, trained_range
from gpsnap_torch.io.labels import drive_of, on_host
from gpsnap_torch.motion import Reference
from gpsnap_torch.motion.reference import differenced, mapped
from gpsnap_torch.schedule.forecast import Forecast
from gpsnap_torch.schedule.schedule import Schedule
from gpsnap_torch.simulation.yardstick import joined
from gpsnap_torch.systems import StateSpace
from gpsnap_torch.terms import Term
from gpsnap_torch.terms.train import Train

_PLACES, _SETTINGS = 32, 4  # runs of a move that stays in one place, and of one that travels


@dataclass(frozen=True, eq=False)
class Rehearsal:
    """One representative `move`, run from several `starts` `(runs, d)`. Forces are `(runs, samples, axes)`.

    Attributes:
        loop: SG; None if it is not known.
        settled: whether the force of the first sample has long acted, as in a recording, or starts then.
    """

    schedule: Schedule
    move: Reference
    starts: np.ndarray
    loop: StateSpace | None
    settled: bool = False

    @cached_property
    def path(self) -> np.ndarray:
        """The scheduling variables `(runs, samples, d)`; one sample stands for all if none of them travels."""
        drive = self.schedule.drive
        if not drive.travelled:
            return self.starts[:, None]
        return np.stack([drive.path(torch.from_numpy(start), self.move).position.numpy() for start in self.starts])

    @cached_property
    def placed(self) -> list[Reference]:
        """The move of each run in absolute positions; one stands for all if nothing travels."""
        drive = self.schedule.drive
        return [drive.placed(torch.from_numpy(rho), self.move) for rho in self.path] if drive.travelled else [self.move]

    def part(self, wanted: Callable[[Term], bool]) -> np.ndarray:
        """The force of the `wanted` terms alone."""
        force = np.zeros_like(self.force)
        for forces in (on_host(axis) for axis in self.schedule.drive.forces):
            chosen = forces.only(*(type(term) for term in forces.terms if wanted(term)))
            for run, (rho, move) in enumerate(zip(self.path, cycle(self.placed))):
                force[run, :, forces.axis] = chosen.force(torch.from_numpy(rho), move).numpy()
        return force

    @cached_property
    def force(self) -> np.ndarray:
        """The schedule's own."""
        return self.schedule.feedforward(self.starts, self.move.to(self.schedule.bounds.device)).detach().cpu().numpy()

    @cached_property
    def memoryless_force(self) -> np.ndarray:
        """The same without friction at rest, for an export that lacks friction's memory.

        When such an export lets go at a stop, the contact relaxes with it and the axis stays where it is. A linear
        loop knows nothing of that, and would count the whole friction force as missing.
        """
        friction = self.part(lambda term: is_friction(term) or isinstance(term, Train))  # only friction holds a load
        return self.force - friction * (self.move.velocity == 0).numpy()

    @cached_property
    def integrates(self) -> np.ndarray:
        """Whether a constant force leaves each axis with no error to speak of, `(axes,)`."""
        samples, axes = self.move.position.shape
        steps = np.eye(axes)[:, None] * (np.arange(samples) > 0)[:, None]
        return np.abs(self._static.diagonal()) < 0.01 * np.abs(self.response(steps)).max(1).diagonal()

    @cached_property
    def _static(self) -> np.ndarray:
        if self.loop is None:
            return np.eye(self.move.position.shape[1])
        return self.loop.frequency_response(self.loop.A.new_zeros(1))[0].real.numpy()

    def response(self, force: np.ndarray) -> np.ndarray:
        """The error for a `force` `(..., samples, axes)`; without a loop, `force` itself."""
        if self.loop is None:
            return force
        first = force[..., :1, :] * self.settled
        return self.loop.simulate(torch.from_numpy(force - first)).numpy() + first @ self._static.T

    def added_error(self, left_out: np.ndarray) -> np.ndarray:
        """The RMS `(axes,)` of the error that a force `left_out` adds."""
        return np.sqrt(np.mean(self.response(left_out) ** 2, (0, 1)))


def is_friction(term: Term) -> bool:
    """Whether it grows and shrinks with the friction."""
    return any(prior.brief or prior.gain == "coulomb" for prior in term.priors())


def rehearsal_of(schedule: Schedule, forecast: Forecast) -> Rehearsal | None:
    """On the last recording's setpoint, or else on the trained move all over the range. None if there is neither."""
    drive, bounds, loop = drive_of(schedule), trained_range(schedule), forecast.response
    if drive is None:
        return None
    if forecast.setpoint is not None and loop is not None and loop.sample_time:
        others = np.delete(np.ptp(bounds, axis=1), drive.travelled)
        starts = _places(bounds, _SETTINGS if others.any() else 1)
        for x, forces in zip(forecast.setpoint[0], drive.forces, strict=False):
            if forces.variable is not None:
                starts[:, forces.variable] = x
        move = differenced(torch.tensor(forecast.setpoint), loop.sample_time)
        return Rehearsal(schedule, replace(move, position=move.position - move.position[0]), starts, loop, settled=True)
    if drive.reference is None:
        return None
    move = drive.reference.to("cpu")
    if drive.forces:  # out and back, since friction differs with direction
        out = replace(move, position=move.position - move.position[0])
        move = joined([out, mapped(out, torch.neg)])
    return Rehearsal(schedule, move, _places(bounds, _SETTINGS if drive.forces else _PLACES), loop)


def _places(bounds: np.ndarray, count: int) -> np.ndarray:
    if len(bounds) > 1:
        return scattered(bounds, count)
    return nodes([np.linspace(bounds[0, 0], bounds[0, 1], 2 * count + 1)[1::2]])
