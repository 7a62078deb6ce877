"""State-space systems from zeros and poles, coefficients, and other libraries' objects."""

import math
from collections.abc import Sequence
from functools import reduce
from typing import Any

import numpy as np
from scipy.special import comb

from gpsnap_torch.errors import InputError
from gpsnap_torch.systems.minimal import without_copies
from gpsnap_torch.systems.state_space import StateSpace, gain, side_by_side
from gpsnap_torch.tensors import ArrayLike, as_tensor, identity

Roots = Sequence[complex] | np.ndarray


def from_zeros_poles(zeros: Roots, poles: Roots, factor: float, sample_time: float | None = None) -> StateSpace:
    """factor · Π(s − zero) / Π(s − pole) in rad/s, or the same in z if there is a `sample_time`.

    The result is a chain of first- and second-order sections, so no high-order polynomial is ever formed.
    """
    if len(zeros) > len(poles):
        raise InputError(f"a system with {len(zeros)} zeros and {len(poles)} poles is not causal; add a roll-off pole.")
    origin = 0.0 if sample_time is None else 1.0  # sampled roots crowd around z = 1, so work in z − 1
    numerators, denominators = _real_factors(zeros, origin, "zeros"), _real_factors(poles, origin, "poles")
    numerators += [np.ones(1)] * (len(denominators) - len(numerators))
    sections = map(_section, numerators, denominators)
    A, B, C, D = reduce(StateSpace.series, sections, gain(as_tensor([[factor]], "gain"))).matrices
    return StateSpace(A + origin * identity(len(A), A), B, C, D, sample_time)


def from_coefficients(numerator: ArrayLike, denominator: ArrayLike, sample_time: float | None = None) -> StateSpace:
    """The ratio of two polynomials in descending powers of s, or of z if there is a `sample_time`.

    Integrators that the numerator cancels, as in the sum of two masses' 1/s², are left out.
    """
    top, bottom = (
        np.trim_zeros(as_tensor(value, name).cpu().numpy().ravel(), "f")
        for value, name in [(numerator, "numerator"), (denominator, "denominator")]
    )
    if not len(bottom):
        raise InputError("denominator: expected a coefficient that is not zero.")
    zeros, poles = np.roots(top), np.roots(bottom)
    origin, fastest = float(sample_time is not None), max(abs(poles).max(initial=0), 1.0)
    (differences, others), (integrators, rest) = (_deflated(part, origin, fastest) for part in (top, bottom))
    if origin and differences < integrators - 2:
        # From a state space, a numerator is the small difference of two polynomials, and has lost half its digits.
        differences, others = _deflated(top, origin, fastest, 1e-6, integrators - 2)
    if integrators:
        shared = min(differences, integrators)
        zeros = np.append([origin] * (differences - shared), others)
        poles = np.append([origin] * (integrators - shared), rest)
    return from_zeros_poles(zeros, poles, top[0] / bottom[0] if len(top) else 0.0, sample_time)


def as_system(system: Any) -> StateSpace:
    """A `StateSpace` from one of ours, or from a python-control or SciPy system, continuous or discrete.

    Those libraries give each entry of a matrix, and each term of a sum, its own integrators. The copies are removed,
    since no feedback could stabilise them.
    """
    if isinstance(system, StateSpace):
        return system
    step = getattr(system, "dt", None)
    if step is True:
        raise InputError("the system is discrete but has no sample time; give it one in seconds.")
    if not any(hasattr(system, name) for name in ("A", "gain", "num")):
        raise InputError(f"expected a StateSpace, or a python-control or SciPy system, got {type(system).__name__}.")
    if step is None and hasattr(system, "ninputs") and _may_be_sampled(system):
        raise InputError(
            "the python-control system has dt=None, and roots that suit a sampled system; give it its sample time "
            "in seconds, or dt=0 if it is continuous."
        )
    step = step or None
    if hasattr(system, "A"):
        return without_copies(StateSpace(system.A, system.B, system.C, system.D, step))
    if hasattr(system, "gain"):
        return from_zeros_poles(system.zeros, system.poles, system.gain, step)
    table = _entries(system)
    outputs, inputs = len(table), len(table[0])
    entries = side_by_side([from_coefficients(top, bottom, step) for row in table for top, bottom in row])
    spread = identity(inputs, entries.A).repeat(outputs, 1)
    collect = identity(outputs, entries.A).repeat_interleave(inputs, 1)
    return without_copies(gain(spread, step).series(entries).series(gain(collect, step)))


def _entries(system: Any) -> list[list[tuple[np.ndarray, np.ndarray]]]:
    """The numerator and denominator of each entry of a transfer function, row by row."""
    if hasattr(system, "ninputs"):  # python-control
        return [list(zip(tops, bottoms, strict=True)) for tops, bottoms in zip(system.num, system.den, strict=True)]
    return [[(top, system.den)] for top in np.atleast_2d(system.num)]


def _may_be_sampled(system: Any) -> bool:
    """Sampled motion systems have roots in the right half of the unit disc, and continuous ones do not."""
    if hasattr(system, "A"):
        square = system.nstates and system.ninputs == system.noutputs
        roots = np.append(system.poles(), system.zeros() if square else [])
    else:
        roots = np.concatenate([np.roots(part) for row in _entries(system) for entry in row for part in entry])
    return bool(((roots.real > 1e-3) & (abs(roots) < 1.01)).any())


def _deflated(
    coefficients: np.ndarray, origin: float, fastest: float, precision: float = 1e-15, most: int = 99
) -> tuple[int, np.ndarray]:
    """How many roots lie at `origin`, 0 or 1, but for the rounding of the coefficients; and the other roots."""
    powers = np.arange(len(coefficients))
    shift = comb(powers, powers[:, None]) if origin else np.eye(len(powers))
    rising = np.array([math.fsum(row) for row in shift * coefficients[::-1]])  # in powers of (z − origin)
    for count in reversed(powers[: most + 1]):
        rounding = shift @ abs(coefficients[::-1]) if origin else 100 * abs(rising[count]) * fastest ** (count - powers)
        if (abs(rising) <= precision * rounding)[:count].all():
            return int(count), np.roots(rising[count:][::-1]) + origin
    return 0, np.zeros(0)


def _real_factors(roots: Roots, origin: float, name: str) -> list[np.ndarray]:
    """Monic real quadratics in ascending frequency, then at most one linear factor."""
    values = np.asarray(roots, dtype=complex) - origin
    if not np.isfinite(values).all():
        raise InputError(f"{name}: found NaN or infinity.")
    is_real = abs(values.imag) <= 1e-12 * abs(values)
    upper = np.sort_complex(values[~is_real & (values.imag > 0)])
    lower = np.sort_complex(values[~is_real & (values.imag < 0)].conj())
    if len(upper) != len(lower) or not np.allclose(upper, lower, rtol=1e-6, atol=0):
        raise InputError(f"{name}: complex values must come in conjugate pairs.")
    real = sorted(values[is_real].real, key=abs)
    groups = [[root, root.conjugate()] for root in upper] + [real[k : k + 2] for k in range(0, len(real), 2)]
    groups.sort(key=lambda group: (-len(group), abs(group[-1])))
    return [np.poly(group).real for group in groups]


def _section(numerator: np.ndarray, denominator: np.ndarray) -> StateSpace:
    order = len(denominator) - 1
    top = np.pad(numerator, (order + 1 - len(numerator), 0))
    A = np.eye(order, k=-1)
    A[0] = -denominator[1:]
    return StateSpace(A, np.eye(order, 1), [top[1:] - top[0] * denominator[1:]], [[top[0]]])
