"""The equations of one axis in one recording: W m (u − Σₖ θₖ(ρ) sₖ) ≈ 0."""

import math
from functools import cached_property

import torch
from torch import Tensor
from torch.nn.functional import pad

from gpsnap_torch.learning.recordings import filters
from gpsnap_torch.learning.recordings.design import Block, Design, Gains, Scope, Weighting
from gpsnap_torch.learning.recordings.motion import Motion
from gpsnap_torch.terms import Term
from gpsnap_torch.terms.surface import Features

_STANDING = 5e-4  # of the top speed
_EDGE = 0.1  # how long m takes to change, in periods of the cutoff
_LIFTED = 8.0  # times the bandwidth; W is lifted no further, since above that there is only noise
_BIAS = 2e-3  # of the error, by which a rough mass at high frequencies can move any one weight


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


class Equations:
    """`rows` under a mask m and a filter W. In a known loop W is SG, so that the residual is the tracking error.

    Attributes:
        mask: m, `(rows,)`.
        gain: W at even steps from 0 to half the rate of the rows.
    """

    def __init__(self, rows: Rows, weighting: Weighting) -> None:
        self.rows, motion, recording = rows, rows.motion, rows.motion.recording
        self.mask, block = rows.usable * (weighting.rests + (1 - weighting.rests) * rows.moving), motion.block
        cutoff, reach = motion.cutoff[rows.axis] * block, filters.SPREAD
        if recording.loop:
            impulse = filters.thin(pad(recording.loop.impulse[:, rows.axis], (reach * block,) * 2), block) * block
            self.size = filters.fft_size(len(rows.x) + len(impulse))
            self._loop = torch.fft.rfft(pad(impulse, (0, self.size - len(impulse))).roll(-reach))
            ratio = 2j * filters.frequencies(self.size, rows.x) / cutoff
            self.gain = self._loop * ((1 + ratio) / (1 + ratio / _LIFTED)) ** weighting.lift
        else:
            self.size = filters.fft_size(len(rows.x) + math.ceil(4 * rows.period))
            self.gain = self._loop = (1 + (filters.frequencies(self.size, rows.x) / cutoff) ** 8).rsqrt()
        shapes = rows.x[None][:0] if recording.drifts is None else recording.drifts[::block].T
        self._drifts = torch.linalg.qr(self._filtered(shapes).T).Q if len(shapes) else shapes.T
        self._columns: dict[Block, Tensor] = {}
        self.target = self.weigh(rows.force)

    def matrix(self, design: Design) -> Tensor:
        """W m applied to the force of each weight and then to u, `(weights + 1, rows)`."""
        for block in design.blocks:
            if block not in self._columns:
                self._columns[block] = self.weigh(self.rows.columns(block))
        return torch.cat([*(self._columns[block] for block in design.blocks), self.target[None]])

    def weigh(self, forces: Tensor) -> Tensor:
        """W m applied to `forces` `(..., rows)`, less what the recording's drifts explain."""
        weighted = self._filtered(forces)
        left = weighted - weighted @ self._drifts @ self._drifts.T
        return left * (left.norm(dim=-1, keepdim=True) > 1e-9 * weighted.norm(dim=-1, keepdim=True))  # else rounding

    def pull(self, residual: Tensor) -> Tensor:
        """The transpose of `weigh`, for a `residual` `(rows,)` that came from it."""
        return self._through(residual, self.gain.conj()) * self.mask

    def as_error(self, residual: Tensor) -> Tensor:
        """The error `(..., samples)` that a weighted `residual` `(..., rows)` stands for, whatever the lift."""
        unlifted = self._through(residual, (self._loop / self.gain).nan_to_num(1.0))
        return self.rows.motion.as_error(unlifted, self.rows.axis)

    @property
    def bias(self) -> float:
        """The variance of white noise that stands for how far a recording's own error misleads the fit to it."""
        recording, block = self.rows.motion.recording, self.rows.motion.block
        if recording.loop is None or recording.setpoint is None:
            return 0.0
        error = (recording.setpoint.position - recording.position)[::block, self.rows.axis]
        return _BIAS**2 * (self.mask * error).square().sum().item()

    def _filtered(self, forces: Tensor) -> Tensor:
        return self._through(forces * self.mask, self.gain) if forces.numel() else forces

    def _through(self, signals: Tensor, gain: Tensor) -> Tensor:
        return torch.fft.irfft(torch.fft.rfft(signals, self.size) * gain, self.size)[..., : len(self.mask)]
