"""How much a machine's setpoint must be smoothed, and what to expect of the follower."""

import math
from dataclasses import dataclass
from functools import cached_property, lru_cache

import numpy as np

from gpsnap_torch.errors import InputError
from gpsnap_torch.io.exports.follower.state import LEAST_DELAY, Follower, lengths_of
from gpsnap_torch.io.exports.job import Job
from gpsnap_torch.merit.findings import Finding
from gpsnap_torch.merit.wording import quantity
from gpsnap_torch.motion.reference import DERIVATIVES, stacked

MOST_DELAY = 512
_USUAL_DELAY = 64  # more is taken only if the user asks
_RISE, _HARSH_RISE = 0.01, 0.03  # of the peak force: what is aimed for, and what earns a warning
_PEAK = 3.0  # of the rounding's force, in RMS
_SHARES, _DAMPING = np.geomspace(0.08, 0.25, 5), 0.04  # of a mode that is slow for its snap gain
_SLOW = 0.1  # the share of the mode that the filter is made to notch
_SETTLING = 1024  # samples
_CREEP = 0.05  # of the top speed; below it friction depends on the past more than on the direction
_HARSH = Finding(
    "harsh setpoint",
    "A delay of {delay} samples is too short for this machine to take a step in acceleration.",
    "On trapezoids the axis may ring and stop off its target, with many times the error stated.",
    "Use a planner that limits jerk, or export with --follow --delay {needed}.",
)


@dataclass(frozen=True, eq=False)
class Design:
    """A follower for a `job`, whose setpoint has `steps` `(axes,)`. All is in SI, and for a trapezoid at the limits."""

    job: Job
    steps: np.ndarray

    def __post_init__(self) -> None:
        drive = self.job.schedule.drive
        if drive.basis.custom or "preview" in drive.basis.terms:
            raise InputError(
                "a bare setpoint gives no preview and no signals of your own; export a header without --follow, "
                "or --gains."
            )
        if drive.reference is None:
            raise InputError("this schedule does not know its sample time; pass reference= to Schedule.fit.")

    def least_delay(self, most: int = _USUAL_DELAY) -> int:
        """The least, up to `most`, that smooths over a period of a slow mode and overshoots the force by under 1%.

        More is no better: friction was learned on the stops of the logged moves, and is less right on gentler ones.
        """
        delay, period = LEAST_DELAY, math.tau * self._tau.max() / math.sqrt(_SLOW) / self.sample_time
        while delay < most and (max(lengths_of(delay)) < period or self.rise(delay).max() > _RISE):
            delay += max(1, 2 ** int(math.log2(delay)) // 8)
        return delay

    def warnings(self, delay: int) -> list[str]:
        rise, needed = float(self.rise(delay).max()), self.least_delay(MOST_DELAY)
        harsh = rise > _HARSH_RISE or needed > 2 * delay
        return [str(_HARSH.filled(delay=delay, needed=needed))] * harsh

    def follower(self, delay: int, most: list[float] | None, adapt: bool) -> Follower:
        """In the drive's units, with the force limit `most`.

        A step counts as a jump if following it would take more force than a move does, unless a planner can make it.
        """
        forces = np.abs(self._gains[..., 1:] @ _step_response(delay, self.sample_time)[1:]).max((0, 2))
        followed = np.divide(self._peak, forces, out=np.zeros_like(forces), where=forces > 0)
        planned = 8 * self._limits[1] * self.sample_time**2 + 4 * self.steps
        jump = np.maximum(followed, planned) / self._sizes[0]
        jump = np.where(self._limits[1] > 0, jump, jump.max())
        return Follower(delay, self.sample_time, jump.tolist(), most, self._adapting() if adapt else None)

    def notes(self, delay: int, adapt: bool, error: list[float] | None) -> list[str]:
        """What to expect, given the `error` that is predicted on the moves that were learned from."""
        job, late = self.job, quantity(delay * self.sample_time, "s")
        corner = f", and at the learned accelerations rounds a corner by up to {job.sizes(self.rounding(delay))}"
        notes = [
            f"The command lags the setpoint by {delay} samples, {late}{corner * (delay > LEAST_DELAY)}. "
            f"Give the axes that move with {'these' if len(self.steps) > 1 else 'this one'} the same --delay."
        ]
        if error:
            low, high = map(job.sizes, np.hypot(error, self.error(delay)))
            notes[0] += f" On trapezoids, expect an RMS error against that command of {low}, "
            notes[0] += f"or of up to {high} if a mode rings."
        if not self.steps.all():
            notes.append("The setpoint is taken to be exact. If it is rounded, give --setpoint-step with --follow.")
        if adapt:
            notes.append("Friction and drag adapt by up to 50%. Freeze them while the axis works against a load.")
        return notes

    def rise(self, delay: int) -> np.ndarray:
        """The force's overshoot `(axes,)` at a step in acceleration, with the peaks that rounding adds."""
        response = _step_response(delay, self.sample_time)
        peak = np.abs(self._gains[..., 2:] @ response[:3]).max((0, 2)) * self._limits[1]
        rounding = np.linalg.norm(self._gains[..., 1:] @ np.diff(response[1:]), axis=-1).max(0) / math.sqrt(12)
        total = peak + _PEAK * rounding * self.steps
        return np.divide(total, self._peak, out=np.ones_like(total), where=self._peak > 0) - 1

    def error(self, delay: int) -> np.ndarray:
        """The least and the most RMS error `(2, axes)` that trapezoids add, with a step in acceleration each v/a.

        The inverse of a plant is the series m s² (1 + τ s + τ² s² + ...), which the schedule ends at the snap. The
        jerk and snap gains tell τ, and the next two terms give the least. But τ² is a mode's share of the motion over
        ω², and the smaller that share, the slower the mode. The most adds the ringing of a slow one.
        """
        loop, axes, step = self.job.forecast.response, len(self.steps), self.sample_time
        assert loop is not None
        mass, tau = np.abs(self._gains[..., 2]).mean(0), self._tau
        (speed, acceleration), response = self._limits, _step_response(delay, self.sample_time)
        missing = (mass * acceleration)[:, None] * (tau[:, None] ** [3, 4] @ response[3:])
        padded = np.pad(missing, [(0, 0), (0, _SETTLING)])[..., None] * np.eye(axes)[:, None]
        energy = loop.simulate(loop.A.new_tensor(padded)).square().sum(1).numpy() * step
        rate = acceleration / speed.clip(1e-300)
        omega, taps = np.sqrt(_SHARES) / tau[:, None], np.diff(response[0])
        passed = np.abs(np.exp(1j * omega[..., None] * step * np.arange(len(taps))) @ taps)
        ringing = (acceleration * tau**2) ** 2 * np.mean(passed**2 / (4 * _DAMPING * omega), -1)
        return np.sqrt([rate @ energy, rate @ energy + rate * ringing])

    def rounding(self, delay: int) -> np.ndarray:
        """How far each axis's command is from a setpoint that is only delayed, at its top acceleration; `(axes,)`."""
        variance = (np.square(lengths_of(delay)) - 1).sum() / 12
        return self._limits[1] * self.sample_time**2 * variance / 2

    @property
    def sample_time(self) -> float:
        assert self.job.schedule.drive.reference is not None
        return self.job.schedule.drive.reference.sample_time

    @cached_property
    def _tau(self) -> np.ndarray:
        mass, jerk, snap = np.abs(self._gains[..., 2:]).T
        mass = np.where(mass > 0, mass, np.inf)
        return np.sqrt(np.maximum(snap / mass, (jerk / mass) ** 2).max(-1)).clip(self.sample_time / 2)

    @cached_property
    def _limits(self) -> np.ndarray:
        """The top speed and acceleration, `(2, axes)`."""
        assert self.job.limits is not None
        return self.job.limits

    @cached_property
    def _gains(self) -> np.ndarray:
        """From position to snap, with what the drive adds by itself; `(points, axes, 5)`."""
        return self.job.whole_gains(DERIVATIVES)

    @cached_property
    def _peak(self) -> np.ndarray:
        return np.abs(self._gains[..., 2]).max(0) * self._limits[1]

    @cached_property
    def _sizes(self) -> np.ndarray:
        """Of the drive's units of motion and force, `(2, axes)`."""
        return np.array([[unit.size for unit in units] for units in (self.job.scale.motion, self.job.scale.force)])

    def _adapting(self) -> dict[str, list[float]]:
        """A drag too small to be told from 0 is replaced by one that may stand for it, so that it can grow."""
        (motion, force), (speed, acceleration), terms = self._sizes, self._limits, (*DERIVATIVES, "coulomb")
        own = dict(zip(terms, self.job.own_gains(terms).T, strict=True))
        friction = np.abs(self.job.whole_gains(["coulomb"]).mean(0)[:, 0])
        drag = np.maximum(self._gains[..., 1].mean(0), 0.25 * friction / np.where(speed > 0, speed, np.inf))
        usual = friction + drag * speed / 2
        if not usual.any():
            raise InputError("--adapt scales friction and drag, but this schedule has neither; leave it out.")
        values = {
            "usual": np.where(usual > 0, usual / force, 1.0),
            "viscous": drag * motion / force,
            "creeping": np.where(usual > 0, _CREEP * speed / motion, 1e30),
            "inertia": motion / np.where(acceleration > 0, acceleration, 1.0),
        }
        values |= {f"own_{term}": gain / force * (1 if term == "coulomb" else motion) for term, gain in own.items()}
        return {name: value.tolist() for name, value in values.items()}


@lru_cache(maxsize=4)
def _step_response(delay: int, sample_time: float) -> np.ndarray:
    """The command and its derivatives after a step of 1 in the setpoint, `(5, samples)`."""
    return stacked(Follower(delay, sample_time, [math.inf])(np.r_[0.0, np.ones(2 * delay + 2)])).numpy()[..., 0]
