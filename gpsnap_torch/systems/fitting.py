"""A sampled state-space model of a motion system from its measured frequency response."""

from collections.abc import Iterator
from typing import Any

import numpy as np
import torch
from scipy.linalg import block_diag

from gpsnap_torch.errors import InputError
from gpsnap_torch.systems.convert import from_zeros_poles
from gpsnap_torch.systems.loop import Loop
from gpsnap_torch.systems.state_space import StateSpace, checked_sample_time, side_by_side
from gpsnap_torch.tensors import ArrayLike, as_tensor

_MOST_POLE_PAIRS = 12
_RELOCATIONS = 12


def fit_frequency_response(
    frequencies: ArrayLike, response: Any, sample_time: float, controller: StateSpace | None = None
) -> StateSpace:
    """G(z) = R(z) H(z), with R two, one or no integrators and H stable, fitted in relative error by vector fitting.

    The method is that of Gustavsen and Semlyen (1999); the Bayesian information criterion picks R and the order.
    The response is taken to include the hold and any delay, as one measured on the servo does.

    Args:
        frequencies: `(points,)`, Hz. Points at 0 Hz or above the Nyquist frequency are left out.
        response: complex, `(points,)` or `(points, outputs, inputs)`, position per force.
        controller: if given, only fits that it stabilises are considered.
    """
    step = checked_sample_time(sample_time)
    hertz = as_tensor(frequencies, "frequencies").cpu().numpy()
    measured = np.asarray(response.cpu() if isinstance(response, torch.Tensor) else response, dtype=complex)
    measured = measured[:, None, None] if measured.ndim == 1 else measured
    if hertz.ndim != 1 or measured.ndim != 3 or len(measured) != len(hertz):
        raise InputError(f"response: expected shape ({hertz.size}, outputs, inputs), got {measured.shape}.")
    usable = (hertz > 0) & (hertz < 0.5 / step)
    hertz, measured = hertz[usable], measured[usable]
    if len(hertz) < 10 or not np.isfinite(measured).all() or not measured.any((1, 2)).all():
        raise InputError("response: expected 10 or more finite, non-zero points below the Nyquist frequency.")

    # Friction or a flexure takes an integrator away. Cancelling it with a fitted zero could leave a slow instability.
    rigid = [from_zeros_poles([0.0] * (count // 2), [1.0] * count, step**count, step) for count in (2, 1, 0)]
    fits = [fit for part in rigid for fit in _fits(part, hertz, measured, step)]
    for _, model in sorted(fits, key=lambda fit: fit[0]):
        if controller is None or Loop(model, controller.discretize(step, "tustin")).is_stable():
            return model
    raise InputError("the loop is unstable with every fit of the measured response; check the controller and units.")


def _fits(
    rigid: StateSpace, hertz: np.ndarray, measured: np.ndarray, step: float
) -> Iterator[tuple[float, StateSpace]]:
    """A model of each order with `rigid` in every input, after its information criterion."""
    z = np.exp(2j * np.pi * hertz * step)
    flexible = measured / rigid.frequency_response(hertz).cpu().numpy()
    # Each entry is weighed against its row and column, so that a small cross term's noise is not fitted.
    rows, columns = (np.linalg.norm(flexible, axis=axis, keepdims=True) for axis in (2, 1))
    weight = np.linalg.norm(flexible, axis=(1, 2), keepdims=True) / (rows * columns)
    for pairs in range(min(_MOST_POLE_PAIRS, len(hertz) // 5) + 1):
        omega = 2 * np.pi * np.geomspace(hertz.min(), hertz.max(), pairs + 2)[1:-1]
        poles = np.exp((1j - 0.02) * omega * step)
        for _ in range(_RELOCATIONS if pairs else 0):
            poles = _relocate(poles, z, flexible, weight)
        system, misfit = _with_poles(poles, z, flexible, weight, step)
        criterion = 2 * flexible.size * np.log(misfit + 1e-16) + 2 * pairs * (1 + flexible[0].size) * np.log(len(z))
        yield criterion, side_by_side([rigid] * measured.shape[2]).series(system)


def _realise(poles: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Real A and b with these poles and their conjugates."""
    blocks = [[[p.real, p.imag], [-p.imag, p.real]] if p.imag else [[p.real]] for p in poles]
    b = [entry for p in poles for entry in ([1.0, 0.0] if p.imag else [1.0])]
    return block_diag(np.zeros((0, 0)), *blocks), np.array(b)


def _fractions(poles: np.ndarray, z: np.ndarray) -> np.ndarray:
    """(zI − A)⁻¹ b and a constant, `(points, order + 1)`."""
    A, b = _realise(poles)
    states = np.linalg.solve(z[:, None, None] * np.eye(len(b)) - A, b[None, :, None])[..., 0]
    return np.column_stack([states, np.ones(len(z))])


def _real(rows: np.ndarray) -> np.ndarray:
    return np.concatenate([rows.real, rows.imag])


def _least_squares(matrix: np.ndarray, target: np.ndarray) -> np.ndarray:
    scale = np.linalg.norm(matrix, axis=0) + 1e-300
    return np.linalg.lstsq(matrix / scale, target)[0] / scale


def _relocate(poles: np.ndarray, z: np.ndarray, data: np.ndarray, weight: np.ndarray) -> np.ndarray:
    """Better poles: the zeros of the σ(z) for which σ · data is nearest a function with the present poles."""
    fractions = _fractions(poles, z)
    known = fractions.shape[1]
    reduced = []
    for entry, scale in zip(data.reshape(len(z), -1).T, weight.reshape(len(z), -1).T, strict=True):
        equations = scale[:, None] * np.column_stack([fractions, entry[:, None] * fractions])
        reduced.append(np.asarray(np.linalg.qr(_real(equations), mode="r"))[known:, known:])
    stacked = np.concatenate(reduced)
    A, b = _realise(poles)
    found: np.ndarray = np.linalg.eigvals(A - np.outer(b, _least_squares(stacked[:, :-1], -stacked[:, -1]))).astype(
        complex
    )
    found = found[found.imag >= 0]
    radius = abs(found) + 1e-300
    return found / radius * np.minimum(radius, (1 - 1e-9) / radius)  # mirror unstable poles inwards


def _with_poles(
    poles: np.ndarray, z: np.ndarray, data: np.ndarray, weight: np.ndarray, step: float
) -> tuple[StateSpace, float]:
    """The best system with these poles, and its mean squared relative misfit."""
    fractions = _fractions(poles, z)
    _, outputs, inputs = data.shape
    terms = np.zeros((outputs, inputs, fractions.shape[1]))
    for i, j in np.ndindex(outputs, inputs):
        terms[i, j] = _least_squares(_real(weight[:, i, j, None] * fractions), _real(weight[:, i, j] * data[:, i, j]))
    misfit = np.mean(abs(weight * (np.einsum("fk,ijk->fij", fractions, terms) - data)) ** 2)
    A, b = _realise(poles)
    eye = np.eye(inputs)
    C = terms[..., :-1].reshape(outputs, -1)
    return StateSpace(np.kron(eye, A), np.kron(eye, b[:, None]), C, terms[..., -1], step), float(misfit)
