"""The batched state-space system."""

import math
from typing import Literal, TypeAlias

import torch
from torch import Tensor

from gpsnap_torch.errors import InputError, suggest
from gpsnap_torch.systems.simulation import simulate_invariant, simulate_varying
from gpsnap_torch.tensors import (
    ArrayLike,
    Device,
    as_tensor,
    available_device,
    batch_shape,
    block_matrix,
    identity,
    is_readable,
    solve,
    together,
)

Discretization: TypeAlias = Literal["zoh", "tustin", "backward"]
Matrices: TypeAlias = tuple[Tensor, Tensor, Tensor, Tensor]


class StateSpace:
    """x⁺ = A x + B u, y = C x + D u, where x⁺ is dx/dt, or the next sample if there is a `sample_time`.

    Args:
        A: `(..., states, states)`.
        B: `(..., states, inputs)`.
        C: `(..., outputs, states)`.
        D: `(..., outputs, inputs)`. The batch dimensions of all four broadcast.
        sample_time: seconds; None for continuous time.
    """

    def __init__(
        self, A: ArrayLike, B: ArrayLike, C: ArrayLike, D: ArrayLike, sample_time: float | None = None
    ) -> None:
        matrices = together(*(as_tensor(value, name) for name, value in zip("ABCD", (A, B, C, D), strict=True)))
        self.A, self.B, self.C, self.D = matrices
        for name, matrix in zip("ABCD", matrices, strict=True):
            if matrix.ndim < 2:
                raise InputError(f"{name}: expected a matrix (..., rows, columns), got shape {tuple(matrix.shape)}.")
        self.states, self.inputs, self.outputs = self.A.shape[-1], self.B.shape[-1], self.C.shape[-2]
        n, m, p = self.states, self.inputs, self.outputs
        for name, matrix, shape in zip("ABCD", matrices, [(n, n), (n, m), (p, n), (p, m)], strict=True):
            if matrix.shape[-2:] != shape:
                raise InputError(f"{name}: expected shape (..., {shape[0]}, {shape[1]}), got {tuple(matrix.shape)}.")
        if self.A.dtype not in (torch.float32, torch.float64):
            raise InputError(f"expected float64 or float32 matrices, got {self.A.dtype}, which is too coarse.")
        self.batch_shape = batch_shape("A, B, C, D", *(matrix.shape[:-2] for matrix in matrices))
        self.sample_time = None if sample_time is None else checked_sample_time(sample_time)

    def __repr__(self) -> str:
        return (
            f"StateSpace(batch_shape={tuple(self.batch_shape)}, states={self.states}, inputs={self.inputs}, "
            f"outputs={self.outputs}, sample_time={self.sample_time})"
        )

    @property
    def matrices(self) -> Matrices:
        return self.A, self.B, self.C, self.D

    def to(self, device: Device | None = None, dtype: torch.dtype | None = None) -> "StateSpace":
        """The same system on another device or in another dtype."""
        if device is not None and str(device) != "meta":
            device = available_device(device)
        A, B, C, D = (matrix.to(device=device, dtype=dtype) for matrix in self.matrices)
        return StateSpace(A, B, C, D, self.sample_time)

    def simulate(self, u: ArrayLike) -> Tensor:
        """The response from rest, `(..., samples, outputs)`, to `u`, `(..., samples, inputs)`."""
        *matrices, given = self._with_input(u)
        batch = batch_shape("system and input", self.batch_shape, given.shape[:-2])
        own = (1,) * (len(batch) - len(self.batch_shape)) + tuple(self.batch_shape)
        # Batch dimensions along which only the input varies go last, so that they share one system's set-up.
        order = sorted(range(len(batch)), key=lambda axis: own[axis] == 1)
        front = list(range(len(batch)))
        systems, signals = math.prod(own), math.prod(batch[axis] for axis in front if own[axis] == 1)
        A, B, C, D = (M.expand(*own, -1, -1).reshape(systems, *M.shape[-2:]) for M in matrices)
        u = given.expand(*batch, -1, -1).movedim(order, front)
        y = simulate_invariant(A, B, C, D, u.reshape(systems, signals, *u.shape[-2:]))
        # Any NaN reaches the last output through the states, which spares a pass over a sound input.
        if is_readable(y) and not (self.states and y[:, :, -1:].isfinite().all()):
            as_tensor(given, "input")
        return y.reshape(*u.shape[:-1], self.outputs).movedim(front, order)

    def simulate_varying(self, u: ArrayLike) -> Tensor:
        """Like `simulate`, but the last batch dimension is time: sample k uses the k-th matrices."""
        A, B, C, D, u = self._with_input(as_tensor(u, "input", None if isinstance(u, Tensor) else self.A))
        if self.batch_shape[-1:] != u.shape[-2:-1]:
            raise InputError(
                f"expected one system per sample, batch shape (..., {u.shape[-2]}), got {tuple(self.batch_shape)}."
            )
        u = u.expand(*batch_shape("system and input", self.batch_shape, u.shape[:-1]), -1)
        return simulate_varying(A, B, C, D, u)

    def impulse_response(self, samples: int) -> Tensor:
        """The response to a unit sample at each input, `(..., samples, outputs, inputs)`."""
        pulses = self.A.new_zeros(self.inputs, *[1] * len(self.batch_shape), samples, self.inputs)
        pulses[..., 0, :] = identity(self.inputs, pulses).view(pulses[..., 0, :].shape)
        return self.simulate(pulses).movedim(0, -1)

    def frequency_response(self, frequencies: ArrayLike) -> Tensor:
        """The complex response `(..., frequencies, outputs, inputs)` at `frequencies`, `(frequencies,)` in Hz."""
        s = 2j * math.pi * as_tensor(frequencies, "frequencies", self.A).reshape(-1, 1, 1)
        point = s if self.sample_time is None else (s * self.sample_time).exp()
        A, B, C, D = (matrix[..., None, :, :].to(s.dtype) for matrix in _rescaled(self.matrices, self._balance()))
        return C @ solve(point * identity(self.states, A) - A, B) + D

    def poles(self) -> Tensor:
        """The eigenvalues of A, `(..., states)`."""
        return torch.linalg.eigvals(self.A).expand(*self.batch_shape, -1)

    def is_stable(self) -> Tensor:
        """Whether every pole decays, `(...)`. A pole on the boundary, to within rounding, does not."""
        poles = self.poles()
        rounding = 100 * torch.finfo(self.A.dtype).eps
        if self.sample_time is None:
            return (poles.real < -rounding * poles.abs().sum(-1, keepdim=True)).all(-1)
        return (poles.abs() < 1 - rounding).all(-1)

    def discretize(self, sample_time: float, method: Discretization = "zoh") -> "StateSpace":
        """The sampled system; with "zoh" its states are the same. One already at this rate is returned as it is.

        Args:
            method: "zoh" holds the input; "tustin" sets s = 2(z − 1)/(T(z + 1)); "backward" sets s = (z − 1)/(Tz).
        """
        step = checked_sample_time(sample_time)
        if method not in ("zoh", "tustin", "backward"):
            raise InputError(f"unknown discretisation {method!r}; {suggest(method, ['zoh', 'tustin', 'backward'])}")
        if self.sample_time is not None:
            require_same_rate(self.sample_time, step)
            return self
        scale = self._balance()
        A, B, C, D = _rescaled(self.matrices, scale)
        n, m = self.states, self.inputs
        if method == "zoh":
            size = B.detach().abs().sum(-2, keepdim=True)
            size = torch.where(size > 0, size, 1.0)  # a large B would cost the exponential its accuracy
            held = torch.linalg.matrix_exp(block_matrix([[A * step, B / size], [A.new_zeros(m, n + m)]]))
            A, B = held[..., :n, :n], held[..., :n, n:] * size * step
        else:
            implicit = 0.5 if method == "tustin" else 1.0
            left = identity(n, A) - implicit * step * A
            A, B = identity(n, A) + solve(left, A * step), solve(left, B * step)
            C, D = solve(left.mT, C.mT).mT, D + implicit * C @ B
        # The scale differs from one position to the next, and a moving position needs the same states at all.
        return StateSpace(*_rescaled((A, B, C, D), 1 / scale), step)

    def series(self, following: "StateSpace") -> "StateSpace":
        """This system, with its outputs driving `following`."""
        require_same_rate(self.sample_time, following.sample_time)
        if following.inputs != self.outputs:
            raise InputError(f"expected a following system with {self.outputs} inputs, got {following.inputs}.")
        A1, B1, C1, D1, A2, B2, C2, D2 = together(*self.matrices, *following.matrices)
        A = block_matrix([[A1, A1.new_zeros(self.states, following.states)], [B2 @ C1, A2]])
        B, C = block_matrix([[B1], [B2 @ D1]]), block_matrix([[D2 @ C1, C2]])
        return StateSpace(A, B, C, D2 @ D1, self.sample_time)

    def delay(self, samples: int) -> "StateSpace":
        """This sampled system with every input delayed by a whole number of samples."""
        self._require_sampled()
        if not isinstance(samples, int) or samples < 0:
            raise InputError(f"delay: expected a whole number of samples, 0 or more, got {samples!r}.")
        m, n = self.inputs, samples * self.inputs
        shift = identity(n + m, self.A)  # a shift register: [x⁺; y] = [u; x]
        return StateSpace(shift[:n, m:], shift[:n, :m], shift[n:, m:], shift[n:, :m], self.sample_time).series(self)

    def _require_sampled(self) -> None:
        if self.sample_time is None:
            raise InputError("expected a sampled system, got a continuous one; call discretize(sample_time) first.")

    def _with_input(self, u: ArrayLike) -> list[Tensor]:
        self._require_sampled()
        signal = u if isinstance(u, Tensor) and u.is_floating_point() else as_tensor(u, "input", self.A)
        if signal.ndim < 2 or signal.shape[-1] != self.inputs:
            raise InputError(f"input: expected shape (..., samples, {self.inputs}), got {tuple(signal.shape)}.")
        return together(*self.matrices, signal)

    def _balance(self) -> Tensor:
        """Units for the states, `(..., states)`, in which A's rows and columns have like sizes: powers of two."""
        size = self.A.detach().abs() * (1 - identity(self.states, self.A))
        scale = size.new_ones(size.shape[:-1])
        for _ in range(2 * self.states):
            scaled = size * scale[..., None, :] / scale[..., None]
            rows, columns = scaled.sum(-1), scaled.sum(-2)
            scale = scale * torch.where((rows > 0) & (columns > 0), rows / columns, 1.0) ** 0.3
        return scale.log2().round().exp2()


def _rescaled(matrices: Matrices, scale: Tensor) -> Matrices:
    A, B, C, D = matrices
    right, left = scale[..., None, :], scale[..., None]
    return A * right / left, B / left, C * right, D


def gain(matrix: Tensor, sample_time: float | None = None) -> StateSpace:
    """The system y = matrix · u, which has no states."""
    outputs, inputs = matrix.shape[-2:]
    zeros = matrix.new_zeros
    return StateSpace(zeros(0, 0), zeros(0, inputs), zeros(outputs, 0), matrix, sample_time)


def side_by_side(systems: list[StateSpace]) -> StateSpace:
    """Unbatched systems as one, each keeping its own inputs and outputs."""
    for system in systems:
        require_same_rate(systems[0].sample_time, system.sample_time)
    A, B, C, D = (torch.block_diag(*blocks) for blocks in zip(*(system.matrices for system in systems), strict=True))
    return StateSpace(A, B, C, D, systems[0].sample_time)


def checked_sample_time(sample_time: float) -> float:
    if isinstance(sample_time, bool | str) or not 0 < sample_time < math.inf:
        raise InputError(f"sample_time: expected a positive number of seconds, got {sample_time!r}.")
    return float(sample_time)


def require_same_rate(first: float | None, second: float | None) -> None:
    if not math.isclose(first or 0.0, second or 0.0, rel_tol=1e-9):
        words = ["continuous time" if step is None else f"{step:g} s" for step in (first, second)]
        raise InputError(f"expected equal sample times, got {words[0]} and {words[1]}.")
