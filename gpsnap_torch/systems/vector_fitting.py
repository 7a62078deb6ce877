"""Stable rational functions of z through complex data, by the vector fitting of Gustavsen and Semlyen (1999).

Data are `(points, outputs, inputs)`, and all entries share their poles. An array of poles holds the real ones and the
upper one of each pair.
"""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np
from scipy.linalg import block_diag
from scipy.ndimage import uniform_filter1d

from gpsnap_torch.systems.state_space import StateSpace

_MOST_PAIRS = 12
_RELOCATIONS = 5  # of each kind


class Rational(NamedTuple):
    """Σ terms · fractions of `poles`; `terms` is `(outputs, inputs, order + 1)`, and `values` is like the data."""

    poles: np.ndarray
    terms: np.ndarray
    values: np.ndarray

    def system(self, sample_time: float) -> StateSpace:
        A, b = _realise(self.poles)
        outputs, inputs, _ = self.terms.shape
        eye, C = np.eye(inputs), self.terms[..., :-1].reshape(outputs, -1)
        return StateSpace(np.kron(eye, A), np.kron(eye, b[:, None]), C, self.terms[..., -1], sample_time)


def loss(deviation: np.ndarray) -> np.ndarray:
    """Near |deviation|² when that is small, but only logarithmic for an outlier, such as a line of mains hum."""
    return 4 * np.log1p(abs(deviation) ** 2 / 4)


def rationals(z: np.ndarray, data: np.ndarray, noise: np.ndarray, odd: bool) -> Iterator[Rational]:
    """Fits of rising order. Each starts from the last, with a further pair of poles where that one missed most.

    If `odd`, all have one more pole, which starts real and below the data.
    """
    angles = np.angle(z)
    lone = np.exp(-angles[:1] / 3 + 0j)[: int(odd)]
    *_, fit = _relocated(lone, z, data, noise) if odd else [_with_poles(lone, z, data, 1 / noise)]
    yield fit
    for pairs in range(1, min(_MOST_PAIRS, len(z) // 5) + 1):
        missed = uniform_filter1d(loss((fit.values - data) / noise).sum((1, 2)), 3)
        added = np.append(fit.poles, np.exp((1j - 0.05) * angles[missed.argmax()]))
        spread = np.append(lone, np.exp((1j - 0.02) * np.geomspace(angles[0], angles[-1], pairs + 2)[1:-1]))
        tried = [fit for poles in (added, spread) for fit in _relocated(poles, z, data, noise)]
        fit = min(tried, key=lambda fit: loss((fit.values - data) / noise).sum())
        yield fit


def _relocated(poles: np.ndarray, z: np.ndarray, data: np.ndarray, noise: np.ndarray) -> Iterator[Rational]:
    """Vector fitting finds the poles from afar, but noise biases it; Gauss-Newton steps then take the bias out."""
    weight = 1 / noise
    for _ in range(_RELOCATIONS):
        poles = _relocate(poles, z, data, data, weight)
    for step in range(_RELOCATIONS):
        yield (fit := _with_poles(poles, z, data, weight))
        if step < _RELOCATIONS - 1:
            weight = 1 / np.sqrt(noise**2 + abs(fit.values - data) ** 2 / 4)  # with which least squares lowers `loss`
            poles = _relocate(poles, z, data, fit.values, weight)


def _relocate(poles: np.ndarray, z: np.ndarray, data: np.ndarray, guide: np.ndarray, weight: np.ndarray) -> np.ndarray:
    """The zeros of the σ(z) for which data + (σ − 1) · guide is nearest a function with the present poles."""
    fractions = _fractions(poles, z)
    known = fractions.shape[1]
    entry, near, scale = (part.reshape(len(z), -1).T[..., None] for part in (data, guide, weight))
    equations = np.concatenate([scale * fractions, scale * near * fractions[:, :-1], scale * entry], -1)
    reduced = np.asarray(np.linalg.qr(_real(equations), mode="r"))[:, known:, known:].reshape(-1, known)
    A, b = _realise(poles)
    found = np.linalg.eigvals(A - np.outer(b, _least_squares(reduced[:, :-1], -reduced[:, -1]))).astype(complex)
    found = found[found.imag >= 0]
    radius = abs(found) + 1e-300
    return found / radius * np.minimum(radius, (1 - 1e-9) / radius)  # mirror unstable poles inwards


def _with_poles(poles: np.ndarray, z: np.ndarray, data: np.ndarray, weight: np.ndarray) -> Rational:
    fractions = _fractions(poles, z)
    terms = np.zeros((*data.shape[1:], fractions.shape[1]))
    for i, j in np.ndindex(data.shape[1:]):
        scale = weight[:, i, j, None]
        terms[i, j] = _least_squares(_real(scale * fractions), _real(scale * data[:, i, j, None])[:, 0])
    return Rational(poles, terms, np.einsum("fk,ijk->fij", fractions, terms))


def _realise(poles: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Real A and b with these poles and their conjugates."""
    blocks = [[[p.real, p.imag], [-p.imag, p.real]] if p.imag else [[p.real]] for p in poles]
    b = [entry for p in poles for entry in ([1.0, 0.0] if p.imag else [1.0])]
    return block_diag(np.zeros((0, 0)), *blocks), np.array(b)


def _fractions(poles: np.ndarray, z: np.ndarray) -> np.ndarray:
    """(zI − A)⁻¹ b of `_realise`, and a constant: `(points, order + 1)`."""
    columns = []
    for pole in poles:
        upper, lower = 1 / (z - pole), 1 / (z - pole.conjugate())
        columns += [(upper + lower) / 2, (upper - lower) * 0.5j] if pole.imag else [upper]
    return np.column_stack([*columns, np.ones(len(z))])


def _real(rows: np.ndarray) -> np.ndarray:
    return np.concatenate([rows.real, rows.imag], -2)


def _least_squares(matrix: np.ndarray, target: np.ndarray) -> np.ndarray:
    scale = np.linalg.norm(matrix, axis=0) + 1e-300
    return np.linalg.lstsq(matrix / scale, target)[0] / scale
