"""Cogging and friction. Each is a sum of signals, with coefficients that vary smoothly with position."""

from dataclasses import dataclass

import numpy as np

from gpsnap_torch.terms.surface import Surface


@dataclass(frozen=True)
class Cogging:
    """A force that depends on where the axis is, x: a smooth part, and a wave for each period.

    The signals are 1, then for each period P: c, s, c v, s v, c a, s a, where c + i s = exp(2πi x/P). Those with
    the velocity v make up for delay, and those with the acceleration a for ripple in the motor constant.

    Attributes:
        periods: strongest first.
    """

    periods: tuple[float, ...]

    @property
    def kinds(self) -> list[str]:
        """Of each signal."""
        return ["smooth", *["wave", "wave", "delay", "delay", "ripple", "ripple"] * len(self.periods)]

    def signals(self, x: np.ndarray, velocity: np.ndarray, acceleration: np.ndarray) -> np.ndarray:
        """`(signals, samples)`, from three signals `(samples,)`."""
        rows = [np.ones_like(x)]
        for period in self.periods:
            cos, sin = np.cos(2 * np.pi / period * x), np.sin(2 * np.pi / period * x)
            rows += [cos, sin, cos * velocity, sin * velocity, cos * acceleration, sin * acceleration]
        return np.array(rows)


@dataclass(frozen=True)
class Friction:
    """Friction with presliding memory. It assumes no law: springs that slip add up to any curve after a reversal.

    Each of the `lengths` ℓ has a state z ← clip(z + Δx/ℓ, −1, 1), which starts at 0. Their mean with the `shares`
    as weights, z̄, stands for the direction of the friction. The signals are, in this order:

    * each z, and then each rate Δz/T, which serves for the damping of the contact and for delay;
    * z̄ and its rate, through which the size and the timing of the friction vary with position;
    * for each of the `speeds` w, tanh(4 v/w): friction without memory, which lets the axis creep;
    * for each w, z̄ (|v|/w) exp(−|v|/w): the curve over speed, such as Stribeck's;
    * z̄ exp(−|v|/w) for the lowest w: what friction holds at rest, beyond the sliding force;
    * for each of the `braking` times τ, sign(v)/(1 + (v/(a τ))⁴) while the axis slows down: how friction lags
      the speed;
    * |v|, for drag that differs with direction.
    """

    lengths: tuple[float, ...]
    shares: tuple[float, ...]
    speeds: tuple[float, ...]
    braking: tuple[float, ...]

    @property
    def kinds(self) -> list[str]:
        """Of each signal."""
        lengths, speeds = len(self.lengths), len(self.speeds)
        counts = {"state": lengths, "rate": lengths, "size": 1, "timing": 1, "creep": speeds, "speed": speeds}
        counts |= {"hold": 1, "brake": len(self.braking), "drag": 1}
        return [kind for kind, count in counts.items() for _ in range(count)]

    def signals(self, x: np.ndarray, velocity: np.ndarray, acceleration: np.ndarray, step: float) -> np.ndarray:
        """`(signals, samples)`, from three signals `(samples,)` that are sampled every `step` seconds."""
        from gpsnap_torch.terms.presliding import slip_states

        z = slip_states(np.array(x, dtype=float), np.array(self.lengths))
        rates, shares = np.diff(z, prepend=0) / step, np.array(self.shares)
        mean, speeds = shares @ z, np.abs(velocity) / np.array(self.speeds)[:, None]
        creep, fading = np.sign(velocity) * np.tanh(4 * speeds), mean * np.exp(-speeds)
        slowing = velocity * acceleration < 0
        left = -velocity / np.where(slowing, acceleration, 1.0) * slowing  # the time in which this braking would stop
        brakes = np.sign(velocity) * slowing / (1 + np.minimum(left / np.array(self.braking)[:, None], 1e6) ** 4)
        return np.vstack([z, rates, mean, shares @ rates, creep, speeds * fading, fading[0], brakes, np.abs(velocity)])


@dataclass(frozen=True, eq=False)
class AxisForces:
    """What one axis needs beyond Ψθ.

    Attributes:
        variable: the index of the scheduling variable that it travels along, if any; `cogging` needs one.
        coefficients: those of the signals of `friction`, then those of `cogging`.
    """

    variable: int | None
    friction: Friction | None
    cogging: Cogging | None
    coefficients: Surface

    def friction_force(
        self, path: np.ndarray, x: np.ndarray, velocity: np.ndarray, step: float, acceleration: np.ndarray | float = 0.0
    ) -> np.ndarray:
        """`(samples,)` along `path` `(samples, d)`, while the axis follows `x` `(samples,)` from any origin."""
        if self.friction is None:
            return np.zeros(len(path))
        signals = self.friction.signals(x, velocity, np.broadcast_to(acceleration, x.shape), step)
        return np.einsum("tk,kt->t", self.coefficients(path, slice(len(signals))), signals)

    def cogging_force(
        self, path: np.ndarray, velocity: np.ndarray | float = 0.0, acceleration: np.ndarray | float = 0.0
    ) -> np.ndarray:
        """`(samples,)` at the positions `path` `(samples, d)`; by default at standstill."""
        if self.cogging is None:
            return np.zeros(len(path))
        signals = self.cogging.signals(*np.broadcast_arrays(path[:, self.variable], velocity, acceleration))
        return np.einsum("tk,kt->t", self.coefficients(path, slice(-len(signals), None)), signals)

    def waves(self, path: np.ndarray) -> np.ndarray:
        """A, `(samples, periods)`, such that at standstill each period P gives the force Re A exp(2πi x/P)."""
        count = 6 * len(self.cogging.periods) if self.cogging else 0
        coefficients = self.coefficients(path, slice(self.coefficients.weights.shape[1] - count, None))
        return coefficients[:, 0::6] - 1j * coefficients[:, 1::6]
