"""Least squares on columns that differ by many orders of magnitude."""

from collections.abc import Sequence

import torch
from torch import Tensor

from gpsnap_torch.errors import InputError


def scaled_qr(columns: Tensor) -> tuple[Tensor, Tensor, Tensor]:
    """Q and R of `columns` `(..., rows, parameters)` at unit length, and their lengths `(..., 1, parameters)`."""
    scale = torch.linalg.vector_norm(columns.detach(), dim=-2, keepdim=True)
    q, r = torch.linalg.qr(columns / torch.where(scale > 0, scale, 1.0))
    return q, r, scale


def orthogonalize(columns: Tensor, names: Sequence[str] | None = None) -> tuple[Tensor, Tensor]:
    """The thin QR factors of `columns`, `(..., rows, parameters)`, which must be independent.

    Raises:
        InputError: naming the columns that are zero or linearly dependent.
    """
    count = columns.shape[-1]
    labels = [f"column {k}" for k in range(count)] if names is None else [repr(name) for name in names]
    if len(labels) != count:
        raise InputError(f"names: expected {count}, one per parameter, got {len(labels)}.")
    if columns.shape[-2] < count:
        raise InputError(f"{count} parameters cannot be learned from {columns.shape[-2]} samples.")
    q, r, scale = scaled_qr(columns)
    if r.device.type == "cpu":
        _require_independent(r.detach().reshape(-1, count, count), scale.reshape(-1, count), labels)
    return q, r * scale


def outside(columns: Tensor, targets: Tensor) -> Tensor:
    """`targets` `(rows, count)`, less their least-squares fit by `columns`, which may be zero or dependent."""
    u, spectrum, _ = torch.linalg.svd(columns / columns.norm(dim=0).clamp_min(1e-300), full_matrices=False)
    span = u * (spectrum > 1e-8)
    return targets - span @ (span.T @ targets)


def _require_independent(r: Tensor, scale: Tensor, labels: list[str]) -> None:
    def named(flags: Tensor) -> str:
        return ", ".join(label for label, flag in zip(labels, flags.tolist(), strict=True) if flag)

    if not scale.isfinite().all():
        raise InputError("the response to the basis overflows: the nominal loop is unstable.")
    if not scale.all():
        raise InputError(
            f"{named((scale == 0).any(0))} cannot be learned: the reference does not excite "
            "these columns. Move that axis too, or leave them out of the basis."
        )
    _, spectrum, directions = torch.linalg.svd(r)
    null = directions[spectrum < torch.finfo(r.dtype).eps ** 0.6]
    if len(null):
        raise InputError(
            f"{named(null.abs().amax(0) > 1e-4)} cannot be learned: these columns are linearly dependent on this "
            "reference. Leave some out, or give the axes different timing."
        )
