"""State-space systems from zeros and poles, coefficients, and other libraries' objects."""

from collections.abc import Sequence
from functools import reduce
from typing import Any

import numpy as np

from gpsnap_torch.errors import InputError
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
    """The ratio of two polynomials in descending powers of s, or of z if there is a `sample_time`."""
    top, bottom = (
        np.trim_zeros(as_tensor(value, name).cpu().numpy().ravel(), "f")
        for value, name in [(numerator, "numerator"), (denominator, "denominator")]
    )
    if not len(bottom):
        raise InputError("denominator: expected a coefficient that is not zero.")
    return from_zeros_poles(np.roots(top), np.roots(bottom), top[0] / bottom[0] if len(top) else 0.0, sample_time)


def as_system(system: Any) -> StateSpace:
    """A `StateSpace` from one of ours, or from a python-control or SciPy system, continuous or discrete."""
    if isinstance(system, StateSpace):
        return system
    step = getattr(system, "dt", None)
    if step is True:
        raise InputError("the system is discrete but has no sample time; give it one in seconds.")
    step = step or None
    if hasattr(system, "A"):
        return StateSpace(system.A, system.B, system.C, system.D, step)
    if hasattr(system, "gain"):
        return from_zeros_poles(system.zeros, system.poles, system.gain, step)
    if not hasattr(system, "num"):
        raise InputError(f"expected a StateSpace, or a python-control or SciPy system, got {type(system).__name__}.")
    if hasattr(system, "ninputs"):  # python-control holds a table of transfer functions
        table = [list(zip(tops, bottoms, strict=True)) for tops, bottoms in zip(system.num, system.den, strict=True)]
    else:
        table = [[(top, system.den)] for top in np.atleast_2d(system.num)]
    outputs, inputs = len(table), len(table[0])
    entries = side_by_side([from_coefficients(top, bottom, step) for row in table for top, bottom in row])
    spread = identity(inputs, entries.A).repeat(outputs, 1)
    collect = identity(outputs, entries.A).repeat_interleave(inputs, 1)
    return gain(spread, step).series(entries).series(gain(collect, step))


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
