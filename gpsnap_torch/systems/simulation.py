"""Simulation without a loop over samples: matrix products within blocks of time, and a scan across them."""

import math

import torch
from torch import Tensor
from torch.nn.functional import pad


def simulate_invariant(A: Tensor, B: Tensor, C: Tensor, D: Tensor, u: Tensor) -> Tensor:
    """y of x[k+1] = A x[k] + B u[k], y[k] = C x[k] + D u[k], from rest.

    Args:
        A, B, C, D: `(systems, ., .)`.
        u: `(systems, signals, samples, inputs)`; all signals of a system share its block matrices.

    Returns:
        `(systems, signals, samples, outputs)`.
    """
    systems, signals, samples, inputs = u.shape
    outputs, states = C.shape[-2:]
    length = _block_length(signals * samples, inputs * outputs)
    blocks = -(-samples // length)

    # reach = [A^(L-1) B ... B] and observe = [C; ...; C A^(L-1)], by doubling.
    reach, observe, power = B, C, A
    for _ in range(length.bit_length() - 1):
        reach = torch.cat([power @ reach, reach], -1)
        observe = torch.cat([observe, observe @ power], -2)
        power = power @ power
    impulse = torch.cat([D, observe[:, :-outputs] @ B], -2).view(systems, length, outputs, inputs)

    if samples % length:
        u = pad(u, (0, 0, 0, blocks * length - samples))
    u = u.reshape(systems, signals * blocks, length * inputs)
    gained = (u @ reach.mT).view(systems, signals, blocks, states)
    starts = _scan(power[:, None, None], gained).reshape(systems, signals * blocks, states)
    y = (u @ toeplitz(impulse).mT).baddbmm_(starts, observe.mT)
    return y.view(systems, signals, blocks * length, outputs)[:, :, :samples]


def simulate_varying(A: Tensor, B: Tensor, C: Tensor, D: Tensor, u: Tensor) -> Tensor:
    """The same with matrices `(..., samples, ., .)` that change every sample; u is `(..., samples, inputs)`."""
    return _times(C, _scan(A, _times(B, u))) + _times(D, u)


def toeplitz(impulse: Tensor) -> Tensor:
    """The convolution matrix `(..., N·outputs, N·inputs)` of an impulse response `(..., N, outputs, inputs)`."""
    *batch, samples, outputs, inputs = impulse.shape
    windows = pad(impulse, (0, 0, 0, 0, samples - 1, 0)).unfold(-3, samples, 1).flip(-1)
    return windows.transpose(-1, -2).reshape(*batch, samples * outputs, samples * inputs)


def _block_length(samples: int, channels: int) -> int:
    """A power of two that balances building a system's block matrices against scanning its blocks."""
    return 2 ** min(max(round(math.log2(max(samples, 1) * 16 / channels**2) / 3), 2), 6)


def _times(matrix: Tensor, vectors: Tensor) -> Tensor:
    """matrix[k] @ vectors[k] for `(..., steps or 1, rows, columns)` and `(..., steps, columns)`."""
    if matrix.shape[-3] == 1:
        return vectors @ matrix.squeeze(-3).mT
    return (matrix @ vectors[..., None]).squeeze(-1)


def _scan(A: Tensor, b: Tensor) -> Tensor:
    """All x[k] of x[k+1] = A[k] x[k] + b[k], x[0] = 0, by merging pairs of steps.

    Args:
        A: `(..., steps, n, n)`, or `(..., 1, n, n)` if constant.
        b: `(..., steps, n)`.
    """
    steps = b.shape[-2]
    if steps <= 1:
        return torch.zeros_like(b)
    constant = A.shape[-3] == 1
    if steps % 2:
        b = pad(b, (0, 0, 0, 1))
        A = A if constant else pad(A, (0, 0, 0, 0, 0, 1))
    first, second = (A, A) if constant else (A[..., 0::2, :, :], A[..., 1::2, :, :])
    even = _scan(second @ first, _times(second, b[..., 0::2, :]).add_(b[..., 1::2, :]))
    odd = _times(first, even).add_(b[..., 0::2, :])
    return torch.stack([even, odd], -2).flatten(-3, -2)[..., :steps, :]
