"""Removing the spare copies of poles that do not decay. python-control's `minreal` needs Slycot for this."""

import numpy as np
from scipy.linalg import block_diag, matrix_balance, schur, solve_sylvester

from gpsnap_torch.systems.state_space import StateSpace

_SAME = 1e-6  # poles this near each other, relative to the system's fastest, are one repeated pole
_RANK = 1e-8


def without_copies(system: StateSpace) -> StateSpace:
    """The same response with each repeated pole that does not decay realised minimally; or else `system` itself."""
    if system.batch_shape or system.states < 2:
        return system
    step = system.sample_time
    A, B, C, D = (matrix.detach().cpu().double().numpy() for matrix in system.matrices)
    A, (scale, _) = matrix_balance(A if step is None else (A - np.eye(len(A))) / step, permute=False, separate=True)
    B, C = B / scale[:, None], C * scale
    poles = np.linalg.eigvals(A)
    near = _SAME * max(abs(poles).max(), 1.0 if step is None else 1 / step)
    growth = poles.real if step is None else (abs(1 + step * poles) - 1) / step
    lasting = poles[(growth > -near) & (poles.imag >= 0)]
    for k, pole in enumerate(lasting):
        if (abs(lasting[:k] - pole) < near).sum() == 1:  # at its first repetition
            A, B, C = _reduced(A, B, C, pole, 3 * near)
    if len(A) == system.states:
        return system
    return StateSpace(A if step is None else np.eye(len(A)) + step * A, B, C, D, step)


def _reduced(A: np.ndarray, B: np.ndarray, C: np.ndarray, pole: complex, near: float) -> tuple[np.ndarray, ...]:
    """Split off the part with this pole, and realise it again from its Hankel matrix, as Ho and Kalman do."""
    T, Z, count = schur(A, sort=lambda real, imaginary: abs(complex(real, abs(imaginary)) - pole) < near)
    own, rest = slice(count), slice(count, None)
    if count < 2:
        return A, B, C
    coupling = solve_sylvester(T[own, own], -T[rest, rest], -T[own, rest])
    b, c = Z.T @ B, C @ Z
    b[own] -= coupling @ b[rest]
    c[:, rest] += c[:, own] @ coupling

    rate = max(abs(pole), 1.0)
    powers = [np.linalg.matrix_power(T[own, own] / rate, k) for k in range(2 * count)]
    markov = np.array([c[:, own] @ power @ b[own] for power in powers])
    rows = np.linalg.norm(markov, axis=(0, 2))[:, None] + 1e-300  # the axes may have any units
    columns = np.linalg.norm(markov / rows, axis=(0, 1)) + 1e-300
    rows, columns = rows.clip(1e-6 * rows.max()), columns.clip(1e-6 * columns.max())  # but rounding stays small
    markov = markov / rows / columns
    hankel, shifted = (np.block([[markov[i + j + k] for j in range(count)] for i in range(count)]) for k in (0, 1))
    left, values, right = np.linalg.svd(hankel, full_matrices=False)
    if (order := int((values > _RANK * values[0]).sum())) >= count:
        return A, B, C
    root, left, right = np.sqrt(values[:order]), left[:, :order], right[:order]
    return (
        block_diag(rate * (left / root).T @ shifted @ (right.T / root), T[rest, rest]),
        np.vstack([root[:, None] * right[:, : B.shape[1]] * columns, b[rest]]),
        np.hstack([rows * left[: len(C)] * root, c[:, rest]]),
    )
