"""Feedback controllers and the filters that go with them, in continuous time unless they take a sample time."""

import math

import torch

from gpsnap_torch.axes import per_axis
from gpsnap_torch.errors import InputError
from gpsnap_torch.systems import StateSpace, from_coefficients, from_zeros_poles
from gpsnap_torch.systems.state_space import gain, side_by_side
from gpsnap_torch.tensors import ArrayLike, as_tensor


def lead_controller(mass: ArrayLike, bandwidth: ArrayLike) -> StateSpace:
    """k (s + ω/3)/(s + 3ω), which crosses over at `bandwidth` Hz on a rigid `mass` with 53° of phase margin.

    With a mass matrix M the controller is M · diag(c), which decouples the axes; each may have its own bandwidth.
    """
    return _for_bandwidth(mass, bandwidth, zeros=[-1 / 3], poles=[-3])


def pid_controller(mass: ArrayLike, bandwidth: ArrayLike) -> StateSpace:
    """As `lead_controller`, with the lead from ω/4 to 4ω and an integrator below ω/10: 56° of phase margin."""
    return _for_bandwidth(mass, bandwidth, zeros=[-1 / 10, -1 / 4], poles=[0, -4])


def parallel_pid(kp: float, ki: float, kd: float, derivative_cutoff: float | None) -> StateSpace:
    """kp + ki/s + kd s/(1 + s/ω), with ω at `derivative_cutoff` Hz."""
    if kd and derivative_cutoff is None:
        raise InputError(
            "a controller with kd needs derivative_cutoff, the frequency of its filter in Hz, "
            'or discretization = "backward" for a plain difference.'
        )
    lag = 1 / (2 * math.pi * derivative_cutoff) if kd and derivative_cutoff else 0.0
    if not ki:
        return from_coefficients([kp * lag + kd, kp], [lag, 1])
    return from_coefficients([kp * lag + kd, kp + ki * lag, ki], [lag, 1, 0])


def weighted_sum(taps: ArrayLike, sample_time: float) -> StateSpace:
    """Σ taps[n] y[k − n], such as the difference by which a drive reads a speed off its encoder."""
    weights = as_tensor(taps, "taps")[None]
    shift = torch.eye(weights.shape[1], dtype=torch.float64)
    return StateSpace(shift[:-1, 1:], shift[:-1, :1], weights[:, 1:], weights[:, :1], sample_time)


def notch(frequency: float, zero_damping: float, pole_damping: float, pole_frequency: float | None) -> StateSpace:
    """A notch with unit gain at rest; it is skewed if `pole_frequency` differs from `frequency` (Hz)."""
    return from_coefficients(corner(frequency, zero_damping), corner(pole_frequency or frequency, pole_damping))


def low_pass(frequency: float, damping: float | None) -> StateSpace:
    """A low-pass filter at `frequency` Hz: second order with a `damping`, first order without."""
    return from_coefficients([1], corner(frequency, damping))


def corner(frequency: float, damping: float | None = None) -> list[float]:
    """The polynomial in s of which every filter is made: 1 + s/ω, or 1 + 2 `damping` s/ω + s²/ω²."""
    omega = 2 * math.pi * frequency
    return [1 / omega, 1] if damping is None else [1 / omega**2, 2 * damping / omega, 1]


def _for_bandwidth(mass: ArrayLike, bandwidth: ArrayLike, zeros: list[float], poles: list[float]) -> StateSpace:
    """Scale a shape whose roots are given relative to the crossover frequency."""
    matrix = torch.atleast_2d(as_tensor(mass, "mass"))
    hertz = per_axis(as_tensor(bandwidth, "bandwidth").flatten(), len(matrix), "bandwidth")
    if matrix.shape != (len(hertz), len(hertz)) or min(hertz) <= 0:
        raise InputError(f"expected a square mass matrix and a positive bandwidth per axis, got {hertz}.")
    size = abs(math.prod(1j - zero for zero in zeros) / math.prod(1j - pole for pole in poles))
    loops = [
        from_zeros_poles([zero * omega for zero in zeros], [pole * omega for pole in poles], omega**2 / size)
        for omega in (2 * math.pi * value for value in hertz)
    ]
    return side_by_side(loops).series(gain(matrix))
