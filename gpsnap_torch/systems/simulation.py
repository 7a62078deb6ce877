"""Simulation without a loop over samples: matrix products within blocks of time, and a scan across them."""

import math
from typing import Any

import torch
from torch import Tensor
from torch.autograd.forward_ad import unpack_dual
from torch.nn.functional import pad

from gpsnap_torch.tensors import is_readable

# The compiled kernel takes half a second to load, and BLAS beats it at many states or short signals. Gradients are
# mostly wanted again and again, so with them it pays sooner.
_LARGE, _LARGE_WITH_GRADIENT, _MOST_STATES, _SAMPLES_PER_STATE = 2**19, 2**15, 64, 20
_FEW_BLOCKS = 12  # stepping through this many is quicker than merging them further


def simulate_invariant(A: Tensor, B: Tensor, C: Tensor, D: Tensor, u: Tensor) -> Tensor:
    """y of x[k+1] = A x[k] + B u[k], y[k] = C x[k] + D u[k], from rest.

    Signals and states are rows here, so that the block matrices multiply them from the right.

    Args:
        A, B, C, D: `(systems, ., .)`.
        u: `(systems, signals, samples, inputs)`; all signals of a system share its block matrices.

    Returns:
        `(systems, signals, samples, outputs)`.
    """
    parts, (outputs, states) = (A, B, C, D, u), C.shape[-2:]
    large = _LARGE_WITH_GRADIENT if torch.is_grad_enabled() and any(part.requires_grad for part in parts) else _LARGE
    pays = u.numel() >= large and states <= min(_MOST_STATES, u.shape[1] * u.shape[2] / _SAMPLES_PER_STATE)
    if pays and outputs and states and all(map(_is_plain, parts)):
        return _Compiled.apply(*parts)
    return _by_products(*parts)


class _Compiled(torch.autograd.Function):
    """`simulate_invariant` and its first derivatives in the compiled kernel. Higher ones go through `_by_products`."""

    @staticmethod
    def forward(ctx: Any, *parts: Tensor) -> Tensor:
        from gpsnap_torch.systems.kernel import simulate_compiled

        *matrices, u = (part.detach().numpy() for part in parts)
        y, ctx.starts = simulate_compiled(tuple(matrices), u, keep=any(ctx.needs_input_grad[:4]))
        ctx.save_for_backward(*parts)
        return torch.from_numpy(y)

    @staticmethod
    def backward(ctx: Any, of_y: Tensor) -> tuple[Tensor, ...]:
        from gpsnap_torch.systems.kernel import gradients_compiled

        if torch.is_grad_enabled() or not _is_plain(of_y):
            return torch.func.vjp(_by_products, *ctx.saved_tensors)[1](of_y)
        *matrices, u, given = (part.detach().numpy() for part in (*ctx.saved_tensors, of_y))
        return tuple(map(torch.from_numpy, gradients_compiled(tuple(matrices), u, ctx.starts, given)))


def _by_products(A: Tensor, B: Tensor, C: Tensor, D: Tensor, u: Tensor) -> Tensor:
    systems, signals, samples, inputs = u.shape
    outputs, states = C.shape[-2:]
    length = _block_length(signals * samples, states, inputs * outputs)
    blocks = -(-samples // length)

    # reach = [A^(L-1) B ... B]ᵀ and observe = [C; ...; C A^(L-1)], from L = 3 by doubling.
    square = A.bmm(A)
    reach = torch.cat([B.mT.bmm(square.mT), B.mT.bmm(A.mT), B.mT], -2)
    observe, power = torch.cat([C, C.bmm(A), C.bmm(square)], -2), square.bmm(A)
    for _ in range((length // 3).bit_length() - 1):
        reach = torch.cat([reach.bmm(power.mT), reach], -2)
        observe = torch.cat([observe, observe.bmm(power)], -2)
        power = power.bmm(power)
    impulse = torch.cat([D, observe[:, :-outputs].bmm(B)], -2).view(systems, length, outputs, inputs)

    if missing := blocks * length - samples:
        u = torch.cat([u, u.new_zeros(systems, signals, missing, inputs)], 2)
    rows = u.reshape(systems, signals * blocks, length * inputs)
    gained = reach.mT.bmm(rows.mT).mT.contiguous()  # BLAS is quicker with the long side last
    starts = _scan_blocks(power.mT, gained.view(systems, signals, blocks, states))
    y = rows.bmm(toeplitz(impulse).mT).baddbmm(starts.flatten(1, 2), observe.mT)
    return y.view(systems, signals, blocks * length, outputs)[:, :, :samples]


def simulate_varying(A: Tensor, B: Tensor, C: Tensor, D: Tensor, u: Tensor) -> Tensor:
    """The same with matrices `(..., samples, ., .)` that change every sample; u is `(..., samples, inputs)`."""
    column = u[..., None]
    return (C @ _scan_varying(A.expand(*A.shape[:-3], u.shape[-2], -1, -1), B @ column) + D @ column).squeeze(-1)


def toeplitz(impulse: Tensor) -> Tensor:
    """The convolution matrix `(..., N·outputs, N·inputs)` of an impulse response `(..., N, outputs, inputs)`."""
    *batch, samples, outputs, inputs = impulse.shape
    by_input = pad(impulse.movedim(-1, -3).flatten(-2), ((samples - 1) * outputs, 0))
    columns = by_input.unfold(-1, samples * outputs, outputs).transpose(-2, -3)
    return columns.flip(-3).reshape(*batch, samples * inputs, samples * outputs).mT


def _is_plain(tensor: Tensor) -> bool:
    """Whether NumPy can stand in for it: float64 on the CPU, outside forward mode, `vmap` and the other transforms."""
    return (
        type(tensor) is Tensor
        and is_readable(tensor)
        and tensor.dtype == torch.float64
        and not torch._C._functorch.is_legacy_batchedtensor(tensor)
        and unpack_dual(tensor).tangent is None
    )


def _block_length(samples: int, states: int, channels: int) -> int:
    """Balances the products within a block, which grow with it, against scanning the blocks.

    It is three times a power of two, since BLAS kernels run fastest on multiples of 12 columns.
    """
    balance = min(3 * max(states, 8) / math.sqrt(max(channels, 1)), math.sqrt(samples))
    return 3 * 2 ** min(round(math.log2(max(balance / 3, 1))), 4)


def _scan_blocks(step: Tensor, b: Tensor) -> Tensor:
    """All x[k] of x[k+1] = x[k] · step + b[k], x[0] = 0, by merging pairs of steps.

    Args:
        step: `(systems, n, n)`.
        b: `(systems, signals, steps, n)`.
    """
    systems, signals, steps, n = b.shape
    if steps <= _FEW_BLOCKS:
        x = [b.new_zeros(systems, signals, n)]
        for gained in b.unbind(2)[:-1]:
            x.append(gained.baddbmm(x[-1], step))
        return torch.stack(x, 2)[:, :, :steps]
    if steps % 2:
        b = torch.cat([b, b[:, :, :1]], 2)  # no state depends on the last step
    pairs = b.shape[2] // 2
    first, second = b.view(systems, signals * pairs, 2, n).unbind(2)
    merged = first.bmm(step).add_(second).view(systems, signals, pairs, n)
    even = _scan_blocks(step.bmm(step), merged).flatten(1, 2)
    return torch.cat([even, even.bmm(step).add_(first)], -1).view(b.shape)[:, :, :steps]


def _scan_varying(A: Tensor, b: Tensor) -> Tensor:
    """The same for x[k+1] = A[k] x[k] + b[k], with A `(..., steps, n, n)` and b `(..., steps, n, 1)`."""
    steps = b.shape[-3]
    if steps <= 1:
        return torch.zeros_like(b)
    (A0, A1), (b0, b1) = (pad(M, (0, 0, 0, 0, 0, steps % 2)).unflatten(-3, (-1, 2)).unbind(-3) for M in (A, b))
    even = _scan_varying(A1 @ A0, A1 @ b0 + b1)
    return torch.stack([even, A0 @ even + b0], -3).flatten(-4, -3)[..., :steps, :, :]
