"""Simulation in compiled code, for large signals on the CPU. Importing this module loads Numba.

A block of samples is one product: [inputs of the block, state] · matrix = [outputs of the block, next state].
Gradients run through the same blocks backwards, with the matrix transposed.
"""

from typing import Any, TypeAlias

import numpy as np
from llvmlite import ir
from numba import types
from numba.core import cgutils
from numba.extending import intrinsic

from gpsnap_torch.compiled import compiled

Matrices: TypeAlias = tuple[np.ndarray, ...]  # A, B, C and D

_LANES = 8  # LLVM splits a vector that the processor's registers are too narrow for
_WIDTH = 3 * _LANES  # columns that stay in registers while the rows go by
_inlined: Any = intrinsic  # which hides its function's first argument from callers
_CHUNK = 64  # blocks whose share of the matrix's gradient is one BLAS product


def simulate_compiled(matrices: Matrices, u: np.ndarray, keep: bool = False) -> tuple[np.ndarray, np.ndarray]:
    """As `simulate_invariant`, in float64; and the state at the start of each block, or none unless you `keep` them."""
    (outputs, states), length = matrices[2].shape[1:], _length(matrices[2])
    y, starts = np.empty((*u.shape[:3], outputs)), np.empty((*u.shape[:2], -(-u.shape[2] // length) * states * keep))
    _simulate(_laid_out(*matrices), _laid_out(_flat(u))[0], _flat(y), starts, length)
    return y, starts


def gradients_compiled(matrices: Matrices, u: np.ndarray, starts: np.ndarray, of_y: np.ndarray) -> Matrices:
    """The gradients of A, B, C, D and u from that `of_y`. Those of the matrices are zero unless `starts` were kept."""
    A, B, C, _ = matrices
    n = A.shape[1]
    of_u, whole = np.empty(u.shape), np.zeros((len(A), n + C.shape[1], n + B.shape[2]))
    _adjoint(_laid_out(*matrices), _laid_out(_flat(u), starts, _flat(of_y)), _flat(of_u), whole, _length(C))
    return whole[:, :n, :n], whole[:, :n, n:], whole[:, n:, :n], whole[:, n:, n:], of_u


def _length(C: np.ndarray) -> int:
    """The samples of a block that fills its columns."""
    outputs, states = C.shape[1:]
    return (_padded(states + max(12, 4 * outputs)) - states) // outputs


def _flat(signals: np.ndarray) -> np.ndarray:
    return signals.reshape(*signals.shape[:2], -1)


def _laid_out(*arrays: np.ndarray) -> tuple[Any, ...]:
    return tuple(np.require(part, requirements=["C", "W"]) for part in arrays)


@compiled
def _padded(columns: int) -> int:
    return -(-columns // _WIDTH) * _WIDTH


@compiled
def _aligned(rows: int, columns: int) -> np.ndarray:
    """Zeros that start on a cache line, since a vector that straddles two takes twice as long to load."""
    room = np.zeros(rows * columns + 8)
    start = 8 - np.intp(room.ctypes.data % 64) // 8
    return room[start : start + rows * columns].reshape(rows, columns)


@compiled
def _simulate(matrices: Matrices, u: np.ndarray, y: np.ndarray, starts: np.ndarray, length: int) -> None:
    """u is `(systems, signals, samples · inputs)`, and y likewise."""
    A, B, C, D = matrices
    outputs, inputs = D.shape[1:]
    states, taken, given = A.shape[1], length * inputs, length * outputs
    width = _padded(given + states)
    matrix, results = _aligned(taken + states, width), _aligned(2, width)  # of this block and the last, in turns
    for system in range(len(A)):
        _fill(matrix, A[system], B[system], C[system], D[system], length)
        for signal in range(u.shape[1]):
            source, target, kept = u[system, signal], y[system, signal], starts[system, signal]
            results[:] = 0
            for block in range(-(-len(target) // given)):
                own, first = block % 2 * width, block * taken
                state = (results, width - own + given, states)
                if len(kept):
                    _copy(state, kept, block * states)
                _multiply((source, first, min(taken, len(source) - first)), state, matrix, (results, own, width))
                _copy((results, own, min(given, len(target) - block * given)), target, block * given)


@compiled
def _adjoint(matrices: Matrices, signals: tuple, of_u: np.ndarray, whole: np.ndarray, length: int) -> None:
    """Fills `of_u` and, given `starts`, the gradient of [[A, B], [C, D]] in `whole`."""
    (A, B, C, D), (u, starts, of_y) = matrices, signals
    outputs, inputs = D.shape[1:]
    states, taken, given = A.shape[1], length * inputs, length * outputs
    width = _padded(taken + states)
    matrix, back = _aligned(taken + states, _padded(given + states)), _aligned(given + states, width)
    results, left, right = _aligned(2, width), _aligned(_CHUNK, width), _aligned(_CHUNK, given + states)
    for system in range(len(A)):
        _fill(matrix, A[system], B[system], C[system], D[system], length)
        for j in range(given + states):
            for i in range(taken + states):
                back[j, i] = matrix[i, j]
        of_block = _aligned(given + states, width)
        for signal in range(u.shape[1]):
            source, target = of_y[system, signal], of_u[system, signal]
            played, kept = u[system, signal], starts[system, signal]
            results[:], row = 0, 0
            for block in range((len(source) - 1) // given, -1, -1):
                own, count = block % 2 * width, min(taken, len(target) - block * taken)
                head = (source, block * given, min(given, len(source) - block * given))
                costate = (results, width - own + taken, states)
                _multiply(head, costate, back, (results, own, width))
                _copy((results, own, count), target, block * taken)
                if starts.size:
                    if count < taken:
                        left[row], right[row] = 0.0, 0.0
                    _copy((played, block * taken, count), left, row * width)
                    _copy((kept, block * states, states), left, row * width + taken)
                    _copy(head, right, row * (given + states))
                    _copy(costate, right, row * (given + states) + given)
                    row += 1
                    if row == _CHUNK or block == 0:
                        share = np.dot(right[:row].T, left[:row])
                        for j in range(given + states):
                            for i in range(width):
                                of_block[j, i] += share[j, i]
                        row = 0
        if starts.size:
            _unfill(whole[system], of_block, A[system], B[system], C[system], D[system], length)


@compiled
def _unfill(
    whole: np.ndarray, of_block: np.ndarray, A: np.ndarray, B: np.ndarray, C: np.ndarray, D: np.ndarray, length: int
) -> None:
    """From the gradient of the block's matrix to that of [[A, B], [C, D]].

    Each row of that matrix is a short simulation from a unit input or state. They run here side by side, as columns.
    """
    (outputs, inputs), states, width = D.shape, len(A), of_block.shape[1]
    step, back = _aligned(states, states + inputs), _aligned(states, states + outputs)
    for i in range(states):
        for j in range(states + inputs):
            step[i, j] = A[i, j] if j < states else B[i, j - states]
        for j in range(states + outputs):
            back[i, j] = A[j, i] if j < states else C[j - states, i]
    causes, effects = _aligned(states + inputs, length * width), _aligned(states + outputs, length * width)
    now, then = _aligned(states + inputs, width), _aligned(states + inputs, width)
    for i in range(states):
        now[i, length * inputs + i] = 1.0
    for k in range(length):
        for i in range(states, states + inputs):
            for j in range(width):
                now[i, j] = j == k * inputs + i - states
        _advance(step, now, then, causes, k)
        now, then = then, now
    now, then = _aligned(states + outputs, width), _aligned(states + outputs, width)
    _copy((of_block, length * outputs * width, states * width), now, 0)
    for k in range(length - 1, -1, -1):
        _copy((of_block, k * outputs * width, outputs * width), now, states * width)
        _advance(back, now, then, effects, k)
        now, then = then, now
    np.dot(effects, causes.T, whole)


@compiled(inline="always")
def _advance(step: np.ndarray, now: np.ndarray, then: np.ndarray, record: np.ndarray, k: int) -> None:
    """The first rows of `then` become `step` · `now`, and `now` becomes the `k`th group of columns in `record`."""
    rows, width = now.shape
    for i in range(rows):
        _copy((now, i * width, width), record, i * record.shape[1] + k * width)
    for i in range(len(step)):
        _multiply((step, i * rows, rows), (step, 0, 0), now, (then, i * width, width))


@compiled
def _fill(matrix: np.ndarray, A: np.ndarray, B: np.ndarray, C: np.ndarray, D: np.ndarray, length: int) -> None:
    """The block's matrix, from stepping each unit state, and the state that each unit input leaves, through it."""
    outputs, inputs = D.shape
    states, taken, given, columns = len(A), length * inputs, length * outputs, matrix.shape[1]
    width = _padded(states + outputs)
    step, now, then = _aligned(states, width), _aligned(states + inputs, width), _aligned(states + inputs, width)
    for j in range(states + outputs):
        for i in range(states):
            step[i, j] = A[j, i] if j < states else C[j - states, i]
            now[i, j] = i == j
        for i in range(inputs):
            now[states + i, j] = B[j, i] if j < states else D[j - states, i]
    for k in range(length):
        for i in range(inputs):  # k samples after an input: its state, and a further term of its impulse response
            origin = (states + i) * width
            _copy((now, origin, states), matrix, (taken - (k + 1) * inputs + i) * columns + given)
            _copy((now, origin + states, outputs), matrix, i * columns + k * outputs)
        for i in range(states + inputs):
            _multiply((now, 0, 0), (now, i * width, states), step, (then, i * width, width))
        now, then = then, now
        for i in range(states):
            for j in range(outputs):
                matrix[taken + i, k * outputs + j] = now[i, states + j]
    for i in range(inputs, taken):  # later inputs have the same impulse response, later
        late = i // inputs * outputs
        _copy((matrix, i % inputs * columns, given - late), matrix, i * columns + late)
    for i in range(states):
        _copy((now, i * width, states), matrix, (taken + i) * columns + given)


# Numba's own loops keep sums in memory and count references to slices, which makes them four times as slow as these
# two. A span is (array, start, count), and stands for array.flat[start : start + count].


def _opened(context: Any, builder: Any, kind: Any, span: Any) -> tuple[Any, Any]:
    """A span's address and count."""
    array, *numbers = cgutils.unpack_tuple(builder, span)
    start, count = (context.cast(builder, number, kind[k + 1], types.intp) for k, number in enumerate(numbers))
    return builder.gep(context.make_array(kind[0])(context, builder, array).data, [start]), count


@_inlined
def _copy(typing: Any, span: Any, target: Any, at: Any) -> Any:
    """Copies a span to target.flat[at:]."""

    def generate(context: Any, builder: Any, signature: Any, values: Any) -> None:
        there = builder.gep(context.make_array(target)(context, builder, values[1]).data, [values[2]])
        cgutils.raw_memcpy(builder, there, *_opened(context, builder, span, values[0]), 8)

    return types.void(span, target, types.intp), generate


@_inlined
def _multiply(typing: Any, head: Any, tail: Any, matrix: Any, result: Any) -> Any:
    """result = head · the matrix's first rows + tail · its last rows, for three spans."""

    def generate(context: Any, builder: Any, signature: Any, values: Any) -> None:
        first, last, (sums, columns) = (_opened(context, builder, signature.args[k], values[k]) for k in (0, 1, 3))
        table = context.make_array(matrix)(context, builder, values[2])
        rows, zero = cgutils.unpack_tuple(builder, table.shape)[0], columns.type(0)
        vector, lanes = ir.VectorType(ir.DoubleType(), _LANES), ir.VectorType(ir.IntType(32), _LANES)(None)
        totals = [cgutils.alloca_once(builder, vector) for _ in range(_WIDTH // _LANES)]

        def vectors(address: Any, offset: Any) -> Any:
            """Each running sum, with the address of its columns."""
            start = builder.bitcast(builder.gep(address, [offset]), vector.as_pointer())
            return [(total, builder.gep(start, [columns.type(k)])) for k, total in enumerate(totals)]

        with cgutils.for_range_slice(builder, zero, columns, columns.type(_WIDTH)) as (column, _):
            for total in totals:
                builder.store(vector(None), total)
            for (factors, count), top in [(first, zero), (last, builder.sub(rows, last[1]))]:
                with cgutils.for_range(builder, count) as loop:
                    factor = builder.load(builder.gep(factors, [loop.index]))
                    factor = builder.insert_element(vector(None), factor, ir.IntType(32)(0))
                    factor = builder.shuffle_vector(factor, factor, lanes)
                    row = builder.mul(builder.add(top, loop.index), columns)
                    for total, entries in vectors(table.data, builder.add(row, column)):
                        product = builder.fmul(factor, builder.load(entries, align=8), flags=["contract"])
                        builder.store(builder.fadd(builder.load(total), product, flags=["contract"]), total)
            for total, place in vectors(sums, column):
                builder.store(builder.load(total), place, align=8)

    return types.void(head, tail, matrix, result), generate
