"""The force and the signals of one axis in one recording, at the rate of the regression."""

import math
from copy import copy
from functools import cached_property

import torch
from torch import Tensor
from torch.nn.functional import pad

from gpsnap_torch.learning import filters
from gpsnap_torch.learning.recordings.design import Block, Design, Gains, Scope
from gpsnap_torch.learning.recordings.motion import Motion
from gpsnap_torch.motion.reference import Reference, differenced
from gpsnap_torch.terms import Term
from gpsnap_torch.terms.surface import Features

_STANDING = (1e-4, 1e-7)  # of the top speed, for the measured motion and for the setpoint
_EDGE = 0.1  # how long the mask takes to change, in periods of the cutoff
LATE = 2.0  # samples: the hold, a cycle of computing and the current loop
_SHORTEST = 6  # rows; a shorter rest is only a reversal


class Rows:
    """One axis's force u and the signals sₖ, at a fraction of the recording's rate.

    Attributes:
        x, v: the axis's position and velocity, `(rows,)`, as are the rest.
        force: u.
        impulse: of the axis's SG at the full rate, if the loop is known.
        crisp: the measured motion at the full rate, for terms that switch.
        usable: 1 where the force is known, and 0 where it is not.
        moving: 1 where the axis is seen to move, and 0 at rest.
    """

    def __init__(self, motion: Motion, scope: Scope, axis: int) -> None:
        recording, block = motion.recording, motion.block
        self.motion, self.scope, self.axis, self.step = motion, scope, axis, recording.step * block
        velocity = motion.smooth.velocity[:, axis]
        self.x, self.v, self.places = motion.smooth.position[::block, axis], velocity[::block], motion.places[::block]
        self.force, self.period = filters.thin(motion.force[:, axis], block), 1 / motion.cutoff.min().item() / block
        self.impulse = recording.loop.impulse[:, axis] if recording.loop else None

        unknown = torch.zeros_like(velocity).bool() if recording.usable is None else ~recording.usable[:, axis]
        unknown[[0, -1]] = True
        self.usable = self._softened(~filters.within(unknown, round(2 * self.period * block)), 1 / 3)
        self.crisp, unsure, smeared = motion.crisp(axis)
        speed = (self.crisp.velocity[:, axis] if recording.loop else velocity).abs()
        standing = speed <= max(unsure * bool(recording.loop), _STANDING[0] * speed.max().item())
        margin = round(max(_EDGE * self.period * block, smeared)) * bool(recording.loop)
        turns = (self.crisp.velocity[:, axis] > 0).diff().nonzero()[:, 0]
        standing[turns[1:][turns.diff() < 2 * margin]] = True  # the sensor rings on a body that sticks
        self.moving = self._softened(~filters.within(standing, margin), _EDGE)
        self._signals: dict[tuple[Term, int], Tensor] = {}
        self._columns: dict[tuple[Block, int], Tensor] = {}

    @cached_property
    def measured(self) -> Tensor:
        """The position, smoothed over a row and no more."""
        return filters.blur(self.motion.recording.position[:, self.axis], self.motion.block / 2)[:: self.motion.block]

    @cached_property
    def error(self) -> Tensor:
        """Likewise."""
        recording, block = self.motion.recording, self.motion.block
        return filters.blur(((recording.setpoint or recording).position - recording.position)[:, self.axis], block / 2)[
            ::block
        ]

    @cached_property
    def rests(self) -> list[tuple[int, int]]:
        """Of the setpoint: the first row of each, and the row after its last."""
        speed = (self.motion.recording.setpoint or self.motion.smooth).velocity[:: self.motion.block, self.axis].abs()
        edges = pad((speed <= _STANDING[1] * speed.max()).int(), (1, 1)).diff().nonzero().view(-1, 2).tolist()
        return [(first, end) for first, end in edges if end - first >= _SHORTEST]

    @cached_property
    def sliding(self) -> float:
        """Roughly the force of friction: the mean of that which goes with the direction of motion."""
        weights = self.usable * self.moving + 1e-300
        weights = weights / weights.sum()
        return abs((weights @ ((self.force - weights @ self.force) * self.v.sign())).item())

    def peak(self, derivative: str) -> float:
        """Of the setpoint, but for spikes."""
        size = getattr(self.motion.recording.setpoint or self.motion.smooth, derivative)[:, self.axis].abs()
        return size.kthvalue(math.ceil(0.995 * len(size))).values.item()

    def answering(self, impulse: Tensor | None) -> "Rows":
        """Of a loop with another `impulse`."""
        other = copy(self)
        other.impulse = impulse
        return other

    def observing(self, term: Term, signals: Tensor) -> "Rows":
        """In which `term` had these `signals` `(signals, rows)`.

        The term answers to the fast error too, so the usual delay of the force for that error is no longer ignored.
        """
        seen, recording = copy(self), self.motion.recording
        assert recording.loop
        jerk = differenced(self.motion.fast_error, recording.step).jerk @ recording.loop.mass[self.axis]
        seen.force = self.force + filters.thin(LATE * recording.step * jerk, self.motion.block)
        seen._signals, seen._columns = self._signals | {(term, id(self.crisp)): signals}, dict(self._columns)
        return seen

    def with_inner(self) -> "Rows":
        """With all of the force that reached the motor; the same object unless a dual loop added to it."""
        if (inner := self.motion.recording.inner) is None or not inner[:, self.axis].any():
            return self
        whole = copy(self)
        whole.force = self.force + filters.thin(inner[:, self.axis], self.motion.block)
        return whole

    def signals(self, block: Block, measured: bool) -> Tensor:
        """`(signals, rows)`, along the setpoint or the `measured` motion. A term that switches must answer to that."""
        term, move = block.term, self._along(block, measured)
        if (term, id(move)) not in self._signals:
            self._signals[term, id(move)] = filters.thin(term.signals(move, self.axis), self.motion.block)
        return self._signals[term, id(move)]

    def columns(self, block: Block, measured: bool = True) -> Tensor:
        """The force of each of the block's weights, `(weights, rows)`."""
        if (key := (block, id(self._along(block, measured)))) not in self._columns:
            self._columns[key] = self._expanded(block, measured)
        return self._columns[key]

    def _along(self, block: Block, measured: bool) -> Reference:
        motion, term = self.motion, block.term
        if motion.recording.setpoint and not (measured and (block.answers or not term.on_setpoint)):
            return motion.recording.setpoint
        return self.crisp if term.on_setpoint else motion.moved if isinstance(term, Gains) else motion.smooth

    def left(self, design: Design, weights: Tensor) -> Tensor:
        """The force that these `weights` do not explain."""
        explaining = weights * design.flags(not weight.block.corrects for weight in design.weights)
        return self.force - explaining @ torch.cat([self.columns(block) for block in design.blocks])

    def _expanded(self, block: Block, measured: bool) -> Tensor:
        """Each signal times each feature of its coefficient. The force of snap is d²/dt² (δ r″), not δ r⁗."""
        scope, signals, forces = self.scope, self.signals(block, measured), []
        series = block.series(len(scope.bounds), scope.along[self.axis])
        features = {degrees: Features(scope.bounds, degrees)(self.places).T for degrees in set(series) if degrees}
        for k, degrees in enumerate(series):
            if degrees:
                forces.append(features[degrees] * signals[k])
                column = isinstance(block.term, Gains) and scope.basis.columns[scope.parameters(self.axis)[k]]
                if column and column.term == "snap":
                    forces[-1] = forces[-1] + self._from_change(
                        features[degrees], self._along(block, measured), column.axis
                    )
        return torch.cat([signals[:0], *forces])

    def _from_change(self, phi: Tensor, moved: Reference, axis: int) -> Tensor:
        """2 φ̇ r‴ + φ̈ r″."""
        (rate,) = torch.gradient(phi, spacing=self.step, dim=-1)
        jerk, acceleration = (filters.thin(s[:, axis], self.motion.block) for s in (moved.jerk, moved.acceleration))
        return 2 * rate * jerk + torch.gradient(rate, spacing=self.step, dim=-1)[0] * acceleration

    def _softened(self, flags: Tensor, periods: float) -> Tensor:
        """`flags` `(samples,)` on the rows, without steps, which would turn fast noise into slow."""
        block = self.motion.block
        return filters.blur(flags.to(self.x), max(periods * self.period, 0.5) * block)[::block].clamp(0, 1)
