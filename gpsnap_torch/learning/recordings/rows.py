"""The force and the signals of one axis in one recording, at the rate of the regression."""

from functools import cached_property

import torch
from torch import Tensor

from gpsnap_torch.learning.recordings import filters
from gpsnap_torch.learning.recordings.design import Block, Gains, Scope
from gpsnap_torch.learning.recordings.holding import rests_of
from gpsnap_torch.learning.recordings.motion import Motion
from gpsnap_torch.terms import Term
from gpsnap_torch.terms.surface import Features

_STANDING = 5e-4  # of the top speed
_EDGE = 0.1  # how long the mask takes to change, in periods of the cutoff


class Rows:
    """One axis's force u and the signals sₖ, at a fraction of the recording's rate.

    Attributes:
        x, v: the axis's position and velocity, `(rows,)`, as are the rest.
        force: u.
        usable: 1 where the force is known, and 0 where it is not.
        moving: 1 where the axis follows a moving setpoint, and 0 at rest.
    """

    def __init__(self, motion: Motion, scope: Scope, axis: int) -> None:
        recording, block = motion.recording, motion.block
        self.motion, self.scope, self.axis, self.step = motion, scope, axis, recording.step * block
        velocity = motion.smooth.velocity[:, axis]
        self.x, self.v, self.places = motion.smooth.position[::block, axis], velocity[::block], motion.places[::block]
        self.force, self.period = filters.thin(motion.force[:, axis], block), 1 / motion.cutoff.min().item() / block

        unknown = torch.zeros_like(velocity).bool() if recording.usable is None else ~recording.usable[:, axis]
        unknown[[0, -1]] = True
        self.usable = self._softened(~filters.within(unknown, round(2 * self.period * block)), 1 / 3)
        moving = velocity.abs() > _STANDING * velocity.abs().max()
        if recording.setpoint is not None:
            moving &= recording.setpoint.velocity[:, axis] * velocity > 0
        self.moving = self._softened(moving, _EDGE)
        self._signals: dict[tuple[Term, bool], Tensor] = {}

    @cached_property
    def rests(self) -> list[tuple[int, int]]:
        """Those of the setpoint, as for `Holding`."""
        speed = (self.motion.recording.setpoint or self.motion.smooth).velocity[:: self.motion.block, self.axis].abs()
        return rests_of(speed <= _STANDING * speed.max())

    @cached_property
    def sliding(self) -> float:
        """Roughly the force of friction: the mean of that which goes with the direction of motion."""
        weights = self.usable * self.moving + 1e-300
        weights = weights / weights.sum()
        return abs((weights @ ((self.force - weights @ self.force) * self.v.sign())).item())

    def signals(self, block: Block) -> Tensor:
        """`(signals, rows)`. A term that switches follows the setpoint, as feedforward must."""
        if block.slip:
            return self._along(block.term, measured=True) - self._along(block.term, measured=False)
        return self._along(block.term, measured=self.motion.recording.setpoint is None)

    def columns(self, block: Block) -> Tensor:
        """The force of each of the block's weights, `(weights, rows)`. That of snap is d²/dt² (δ r″), not δ r⁗."""
        scope, signals, forces = self.scope, self.signals(block), []
        series = block.series(len(scope.bounds), scope.along[self.axis])
        features = {degrees: Features(scope.bounds, degrees)(self.places).T for degrees in set(series) if degrees}
        for k, degrees in enumerate(series):
            if degrees:
                forces.append(features[degrees] * signals[k])
                column = isinstance(block.term, Gains) and scope.basis.columns[scope.parameters(self.axis)[k]]
                if column and column.term == "snap":
                    forces[-1] = forces[-1] + self._from_change(features[degrees], column.axis)
        return torch.cat([signals[:0], *forces])

    def _from_change(self, phi: Tensor, axis: int) -> Tensor:
        """2 φ̇ r‴ + φ̈ r″."""
        moved, (rate,) = self.motion.moved, torch.gradient(phi, spacing=self.step, dim=-1)
        jerk, acceleration = (filters.thin(s[:, axis], self.motion.block) for s in (moved.jerk, moved.acceleration))
        return 2 * rate * jerk + torch.gradient(rate, spacing=self.step, dim=-1)[0] * acceleration

    def _along(self, term: Term, measured: bool) -> Tensor:
        if (key := (term, measured)) not in self._signals:
            motion = self.motion
            move = motion.moved if isinstance(term, Gains) else motion.smooth
            if term.on_setpoint:
                move = motion.crisp(self.axis) if measured else motion.recording.setpoint or move
            self._signals[key] = filters.thin(term.signals(move, self.axis), motion.block)
        return self._signals[key]

    def _softened(self, flags: Tensor, periods: float) -> Tensor:
        """`flags` `(samples,)` on the rows, without steps, which would turn fast noise into slow."""
        block = self.motion.block
        return filters.blur(flags.to(self.x), max(periods * self.period, 0.5) * block)[::block].clamp(0, 1)
