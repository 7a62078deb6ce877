"""Turning what users pass into checked tensors on the right device."""

from collections.abc import Callable, Iterable, Sequence
from concurrent.futures import ThreadPoolExecutor
from functools import reduce
from typing import Any, TypeAlias

import numpy as np
import torch
from torch import Tensor

from gpsnap_torch.errors import InputError

ArrayLike: TypeAlias = Tensor | np.ndarray | Sequence[Any] | float
Device: TypeAlias = str | torch.device


def as_tensor(value: ArrayLike, name: str, like: Tensor | None = None) -> Tensor:
    """`value` as a finite floating-point tensor, with the dtype and device of `like` if that is given.

    Otherwise a floating-point tensor stays as it is, and anything else becomes float64.
    """
    if isinstance(value, Tensor):
        tensor = value
    elif _holds_tensors(value):  # NumPy would refuse those on an accelerator, and those with a gradient
        parts = together(*(as_tensor(part, name) for part in value))  # type: ignore[union-attr]
        if len({part.shape for part in parts}) > 1:
            raise InputError(f"{name}: expected a rectangular array, got shapes {[tuple(p.shape) for p in parts]}.")
        tensor = torch.stack(parts).double()
    else:
        try:
            array = np.asarray(value)
            tensor = torch.from_numpy(array.astype(complex if array.dtype.kind == "c" else float, order="C"))
        except (TypeError, ValueError):
            raise InputError(f"{name}: expected a rectangular array of numbers, got {value!r:.80}.") from None
    if tensor.is_complex():
        raise InputError(f"{name}: expected real numbers, got complex ones.")
    if not tensor.is_floating_point():
        tensor = tensor.double()
    if is_readable(tensor) and not tensor.detach().sum().isfinite():
        bad = (~tensor.isfinite()).nonzero()
        if len(bad):
            raise InputError(f"{name}: found NaN or infinity, first at index {tuple(bad[0].tolist())}.")
    return tensor if like is None else tensor.to(like)


def is_readable(tensor: Tensor) -> bool:
    """Whether a check may look at its values. Reading them would stall an accelerator, and `vmap` forbids it."""
    return tensor.device.type == "cpu" and not torch._C._are_functorch_transforms_active()


def together(*tensors: Tensor) -> list[Tensor]:
    """The tensors in their widest dtype, on the accelerator if one of them is there."""
    dtype = reduce(torch.promote_types, (tensor.dtype for tensor in tensors))
    device = next((tensor.device for tensor in tensors if tensor.device.type != "cpu"), tensors[0].device)
    return [tensor.to(device, dtype) for tensor in tensors]


def as_positions(value: ArrayLike, variables: int, like: Tensor | None = None) -> Tensor:
    """Positions as `(..., variables)`. With one variable, a number or a flat list of several will do."""
    positions = as_tensor(value, "positions", like)
    if variables == 1 and positions.ndim <= 1 and positions.shape != (1,):
        positions = positions[..., None]
    if positions.shape[-1:] != (variables,):
        raise InputError(f"positions: expected shape (..., {variables}), got {tuple(positions.shape)}.")
    return positions


def batch_shape(name: str, *shapes: Sequence[int]) -> torch.Size:
    """The shape to which batch dimensions broadcast."""
    try:
        return torch.Size(np.broadcast_shapes(*shapes))
    except ValueError:
        raise InputError(f"{name}: batch shapes {[tuple(shape) for shape in shapes]} do not broadcast.") from None


def identity(size: int, like: Tensor) -> Tensor:
    return torch.eye(size, dtype=like.dtype, device=like.device)


def block_matrix(rows: Sequence[Sequence[Tensor]]) -> Tensor:
    """Join matrices whose batch dimensions broadcast."""
    batch = batch_shape("systems", *(block.shape[:-2] for row in rows for block in row))
    return torch.cat([torch.cat([block.expand(*batch, -1, -1) for block in row], -1) for row in rows], -2)


def available_device(device: Device) -> torch.device:
    """`device`, provided this installation can compute on it in float64."""
    try:
        resolved = torch.device(device)
        torch.zeros(1, dtype=torch.float64, device=resolved).item()
    except (RuntimeError, AssertionError, TypeError, ImportError) as error:
        raise InputError(
            f"device {str(device)!r} is not available to torch {torch.__version__} "
            f"({str(error).splitlines()[0]:.120}); use 'cpu', or install a torch build for that device."
        ) from None
    return resolved


def solve(matrix: Tensor, right: Tensor) -> Tensor:
    """matrix⁻¹ right, broadcast first because torch would take some batches of matrices for batches of vectors."""
    batch = batch_shape("systems", matrix.shape[:-2], right.shape[:-2])
    return torch.linalg.solve_ex(matrix.expand(*batch, -1, -1), right.expand(*batch, -1, -1)).result


def side_by_side(function: Callable[..., np.ndarray], *arguments: Iterable[Any]) -> list[np.ndarray]:
    """As `map`, on as many threads as torch uses. That helps where compiled loops do the work."""
    with ThreadPoolExecutor(torch.get_num_threads()) as pool:
        return list(pool.map(function, *arguments))


def _holds_tensors(value: Any) -> bool:
    kinds = set(map(type, value)) if isinstance(value, list | tuple) else set()
    nested = not kinds.isdisjoint((list, tuple))
    return any(issubclass(kind, Tensor) for kind in kinds) or (nested and any(map(_holds_tensors, value)))
