"""Numba, for recursions over samples. Importing this module loads it, which takes half a second."""

from collections.abc import Callable
from functools import partial
from typing import Any

from numba import njit


def compiled(function: Callable[..., Any] | None = None, **options: Any) -> Any:
    """`numba.njit` without the interpreter's lock, cached on disk wherever some folder can take the cache."""
    if function is None:
        return partial(compiled, **options)
    try:
        return njit(function, cache=True, nogil=True, **options)
    except RuntimeError:  # a read-only installation, and no home folder
        return njit(function, nogil=True, **options)
