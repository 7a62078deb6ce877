"""Cogging and friction. Each is a sum of signals, with coefficients that vary smoothly with position."""

from dataclasses import dataclass

import numpy as np

from gpsnap_torch.inverse.surface import Surface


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

    The signals are, in this order:

    * for each length ℓ, the state z ← clip(z + Δx/ℓ, −1, 1), which starts at 0;
    * for each length, its rate Δz/T, for the damping of the contact and for delay;
    * for each speed w, and within that for each of the `carriers`, z (|v|/w) exp(−|v|/w). These shape the curve over
      speed, such as Stribeck's. They vanish at rest, where more than the sliding force could break the axis loose;
    * |v|, for drag that differs with direction.
    """

    lengths: tuple[float, ...]
    speeds: tuple[float, ...]

    @property
    def carriers(self) -> range:
        """The indices of the states that the signals of speed use."""
        return range(0, len(self.lengths), 3)

    @property
    def kinds(self) -> list[str]:
        """Of each signal."""
        count = len(self.lengths)
        return ["state"] * count + ["rate"] * count + ["speed"] * len(self.carriers) * len(self.speeds) + ["drag"]

    def signals(self, x: np.ndarray, velocity: np.ndarray, step: float) -> np.ndarray:
        """`(signals, samples)`, from two signals `(samples,)` that are sampled every `step` seconds."""
        from gpsnap_torch.inverse.presliding import slip_states

        z = slip_states(np.array(x, dtype=float), np.array(self.lengths))
        speeds = np.abs(velocity) / np.array(self.speeds)[:, None]
        shaped = (speeds * np.exp(-speeds))[:, None] * z[self.carriers]
        return np.vstack([z, np.diff(z, prepend=0) / step, *shaped, np.abs(velocity)])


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

    def friction_force(self, path: np.ndarray, x: np.ndarray, velocity: np.ndarray, step: float) -> np.ndarray:
        """`(samples,)` along `path` `(samples, d)`, while the axis follows `x` `(samples,)` from any origin."""
        if self.friction is None:
            return np.zeros(len(path))
        signals = self.friction.signals(x, velocity, step)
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
