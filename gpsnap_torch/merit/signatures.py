"""The errors that each cause would give along a reference. Time is in samples, and frequency in cycles per sample."""

import numpy as np
from numpy.polynomial.legendre import legvander
from scipy import ndimage, signal

from gpsnap_torch.merit.figures import moves, rests

TERMS = ("velocity", "acceleration", "jerk", "snap", "offset")
_PRESLIDING = (3e-4, 5e-3)  # of a typical move
_CREEP = 0.05  # of the top speed


class Signatures:
    """Each method gives signals `(samples, count)`, of which that cause's error is some sum.

    Args:
        reference: `(samples, axes)`.
        impulse: the response `(samples,)` of this `axis` to a pulse of force on it, in closed loop.
        step: the sample time.

    Attributes:
        touring: whether there are enough moves to tell causes apart by when the error occurs.
        lag: the samples within which the loop has answered a pulse.
        rests: of this axis, during which no other moves.
        alone: whether the other axes stand whenever this one moves.
    """

    def __init__(self, reference: np.ndarray, axis: int, impulse: np.ndarray, step: float) -> None:
        self.impulse, self.setpoint = impulse[: len(reference)], reference[:, axis]
        velocity = np.diff(reference, axis=0, append=reference[-1:])
        moving, self._speed = velocity != 0, abs(velocity[:, axis])
        fast = ndimage.uniform_filter1d(self._speed, 9) > _CREEP * self._speed.max()
        self._moves = max(len(moves(self.setpoint, step)), ndimage.label(fast)[1])  # with a rest between them or not
        self.rests = [span for span in rests(reference, step)[axis] if moving[span].any(1).mean() < 0.1]
        self.alone = not (moving[:, axis] & (moving.sum(1) > 1)).any()
        energy = np.cumsum(self.impulse**2)
        self.touring, self.lag = self._moves > 4, int(np.searchsorted(energy, 0.9 * energy[-1])) + 1
        self._rates = [velocity]  # and five derivatives of it
        for order in range(5):  # backward and forward in turn, so that each stays within half a sample
            self._rates.append(np.diff(np.pad(self._rates[-1], [(1 - order % 2, order % 2), (0, 0)]), axis=0))
        self._place = 2 * (self.setpoint - self.setpoint.min()) / (np.ptp(self.setpoint) or 1.0) - 1
        self._shapes = legvander(self._place, min(self._moves // 3, 4))  # over a tour, gains and mode shapes vary

    def term(self, name: str) -> np.ndarray:
        """Of a wrong gain."""
        return self._respond(self._shapes if name == "offset" else self._varying(self._rates[TERMS.index(name)]))

    def friction(self) -> np.ndarray:
        """Coulomb's, the direction last moved in, and presliding that fades with the travel since it changed."""
        sign, index = np.sign(np.diff(self.setpoint, append=self.setpoint[-1])), np.arange(len(self.setpoint))
        held = sign[np.maximum.accumulate(index * (sign != 0))]
        turn = np.maximum.accumulate(index * (np.diff(held, prepend=0.0) != 0))
        typical = self._speed.sum() / max(self._moves, 1) or 1.0
        fading = np.exp(-abs(self.setpoint - self.setpoint[turn])[:, None] / typical / _PRESLIDING)
        return self._respond(np.column_stack([sign, held, held[:, None] * fading]))

    def ripple(self) -> np.ndarray:
        """Of a force that is smooth over the travel."""
        return self._respond(legvander(self._place, 7))

    def flexing(self) -> np.ndarray:
        """Of modes too fast to ring: the two derivatives after snap, and a δ that changes during the move."""
        changing = np.diff(self._place[:, None] * self._rates[1], 2, axis=0, prepend=0.0, append=0.0)
        return self._respond(self._varying(np.hstack([*self._rates[4:], changing])))

    def ringing(self, frequency: float, damping: float, reaction: bool = False) -> np.ndarray:
        """Both phases of a mode that snap excites and, if wanted, the loop's `reaction` to them."""
        pole = np.exp(2 * np.pi * frequency * (1j - damping))
        mode = signal.lfilter([1.0], [1.0, -pole], self._varying(self._rates[3]), axis=0)
        phases = np.hstack([mode.real, mode.imag])
        return np.hstack([phases, self._respond(phases)]) if reaction else phases

    def phases(self) -> dict[str, np.ndarray]:
        """Masks of the samples in motion, of those at a creeping speed or just after, and of the others."""
        creeping = (self._speed > 0) & (self._speed < _CREEP * self._speed.max())
        near = ndimage.maximum_filter1d(creeping, self.lag, origin=(self.lag - 1) // 2)
        return {"moving": ~near & (self._speed > 0), "turning": near, "resting": ~near & (self._speed == 0)}

    def _varying(self, signals: np.ndarray) -> np.ndarray:
        return (signals[:, :, None] * self._shapes[:, None]).reshape(len(signals), -1)

    def _respond(self, forces: np.ndarray) -> np.ndarray:
        return signal.fftconvolve(forces, self.impulse[:, None], axes=0)[: len(forces)]
