"""Settings that are given once for all axes or once for each, and the names of axes. This module does not use torch."""

import math
from collections.abc import Sequence
from typing import Any

from gpsnap_torch.errors import InputError


def default_axes(count: int) -> list[str]:
    """`x` alone, or `x1`, `x2`, ..."""
    return ["x"] if count == 1 else [f"x{k + 1}" for k in range(count)]


def as_list(value: Any) -> list[Any]:
    """The entries of a sequence, array or tensor. Text, or anything else, is one entry, and None is none."""
    value = value.tolist() if hasattr(value, "tolist") else value
    if isinstance(value, Sequence) and not isinstance(value, str):
        return list(value)
    return [] if value is None else [value]


def per_axis(value: Any, count: int, key: str, of: str = "axes") -> list[Any]:
    """An entry for each of `count` axes. A single one, or None, serves all. `key` is the user's name for `value`."""
    entries = [None] if value is None else as_list(value)
    if len(entries) not in (1, count) or not entries:
        raise InputError(f"{key}: expected one value, or one for each of {count} {of}, got {len(entries)}.")
    return entries * (count // len(entries))


def positive_numbers(value: Any, key: str, signed: bool = False) -> list[Any]:
    """`as_list`, as floats that are finite and positive, or if `signed` not zero. An entry of None stays."""
    try:
        numbers = [None if entry is None else float(entry) for entry in as_list(value)]
    except (TypeError, ValueError):
        raise InputError(f"{key}: expected numbers, got {value!r}.") from None
    for number in numbers:
        if number is not None and not 1e-30 < (abs(number) if signed else number) < math.inf:
            raise InputError(f"{key} must be finite and {'not zero' if signed else 'positive'}, got {number:g}.")
    return numbers
