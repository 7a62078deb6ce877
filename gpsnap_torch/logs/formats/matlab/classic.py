"""MAT files up to version 7, through SciPy.

SciPy cannot tell the size of what lies within a struct, a cell or an object without loading it. So the file's
elements are walked first, as MathWorks' "MAT-File Format" describes them, without keeping any.
"""

import math
import struct
from collections.abc import Iterator
from contextlib import suppress
from typing import Any

import numpy as np

from gpsnap_torch.logs.formats.limits import Budget, inflated, pieces
from gpsnap_torch.logs.formats.matlab.objects import Sealed
from gpsnap_torch.logs.formats.source import Source

MARKS = {b"\0\1IM": "<", b"\1\0MI": ">"}  # the version and byte order that close the header
_MATRIX, _COMPRESSED = 14, 15  # types of element
_DATA = {1, 2, 3, 4, 5, 6, 7, 9, 12, 13, 16, 17, 18}
_CONTAINERS, _TEXT, _SPARSE, _NUMBERS, _OBJECT = (1, 2, 3), 4, 5, range(6, 16), 17  # classes of matrix
_COMPLEX = 0x800  # a flag
_ENTRY_VALUES = 100  # what an entry of a cell or struct costs in memory and time, counted in numbers


def load(source: Source) -> dict[str, Any]:
    from scipy.io import loadmat, matlab, whosmat

    def plain(node: Any) -> Any:
        if isinstance(node, matlab.MatlabOpaque):
            return Sealed("an object")
        if isinstance(node, matlab.mat_struct):
            return {key: plain(getattr(node, key)) for key in node._fieldnames}
        if isinstance(node, np.ndarray) and node.dtype == object:
            return [plain(item) for item in node.flat]
        return node

    def variables(names: list[str] | None) -> dict[str, Any]:
        file.seek(0)
        loaded = loadmat(file, squeeze_me=True, struct_as_record=False, variable_names=names)
        return {name: plain(node) for name, node in loaded.items() if not name.startswith("__")}

    budget = Budget(source.path)
    with source.file.open("rb") as file:
        if (order := MARKS.get(source.head[124:128])) is None:
            for _, shape, _ in whosmat(file):
                budget.spend_array(shape)
            return variables(None)
        file.seek(128)
        classes = dict(_listing(file, order, budget))
        tree: dict[str, Any] = {name: Sealed(f"a {kind or 'variable'}") for name, kind in classes.items()}
        names = [name for name, kind in classes.items() if not kind]
        try:
            return tree | variables(names)
        except Exception:  # SciPy fails on some text and function handles, which need not cost the signals beside them
            for name in names:
                with suppress(Exception):
                    tree |= variables([name])
            return tree


def _listing(file: Any, order: str, budget: Budget) -> Iterator[tuple[str, str]]:
    """Check every variable against the limits, and give its name and, of an object, its class."""
    while tag := file.read(8):
        kind, size = struct.unpack(order + "II", tag)
        end = file.tell() + size
        if kind != _COMPRESSED:
            file.seek(-8, 1)
        walk = _Walk(inflated(file, size, budget) if kind == _COMPRESSED else pieces(file, size + 8), order, budget)
        name, kind = walk.element(variable=True)
        if name:
            yield name, kind
        file.seek(end)


class _Walk:
    """Passes over the elements of one variable."""

    def __init__(self, chunks: Iterator[bytes], order: str, budget: Budget) -> None:
        self.chunks, self.order, self.budget = chunks, order, budget
        self.chunk, self.at, self.passed = b"", 0, 0

    def take(self, count: int) -> bytes:
        """Pass `count` bytes, and return the first few hundred."""
        kept = b""
        self.passed += count
        while count > len(self.chunk) - self.at:
            kept = (kept + self.chunk[self.at : self.at + 512])[:512]
            count -= len(self.chunk) - self.at
            self.chunk, self.at = next(self.chunks, b""), 0
            if not self.chunk:
                raise EOFError("it ends too soon")
        self.at += count
        return kept + self.chunk[self.at - count : self.at - count + min(count, 512 - len(kept))]

    def tag(self) -> tuple[int, int]:
        """The type and size of the next element. One of up to four bytes shares a word between the two."""
        (word,) = struct.unpack(self.order + "I", self.take(4))
        return (word & 0xFFFF, word >> 16) if word >> 16 else (word, *struct.unpack(self.order + "I", self.take(4)))

    def content(self, kind: int, size: int, most: float = math.inf) -> bytes:
        """Pass the data after a tag. SciPy can crash on a type or size that makes no sense."""
        if kind not in _DATA or size > most:
            raise ValueError("an array has an impossible type or size")
        return self.take(size + -(self.passed + size) % 8)[:size]

    def text(self) -> str:
        return self.content(*self.tag()).decode("latin-1")

    def element(self, variable: bool = False) -> tuple[str, str]:
        """Pass one element, and return its name and class as far as it has them."""
        kind, size = self.tag()
        if kind != _MATRIX:
            self.content(kind, size)
        if kind != _MATRIX or not size:
            return "", ""
        end = self.passed + size
        (flags,) = struct.unpack_from(self.order + "I", self.content(*self.tag()))
        if flags & 0xFF == _OBJECT:
            name, _, of_class = self.text(), self.text(), self.text()
        else:
            shape = np.frombuffer(self.content(*self.tag()), self.order + "u4").tolist()
            name, of_class = self.text(), ""
            if variable and not name and flags & 0xFF in _NUMBERS:  # the objects' properties: a file within the file
                self.tag()
                self.take(8)
                self.element()
                return "", ""
            if self.passed < end or math.prod(shape):
                self.values(flags, shape)
        while self.passed < end:
            self.element()
        return name, of_class

    def values(self, flags: int, shape: list[int]) -> None:
        """Count a matrix, and pass its numbers if it has any."""
        group, count, parts = flags & 0xFF, math.prod(shape), 1 + bool(flags & _COMPLEX)
        if group in _CONTAINERS:
            self.budget.spend_values(count * _ENTRY_VALUES)
        elif group == _TEXT or group in _NUMBERS:
            self.budget.spend_array(shape, channels=False)
            for _ in range(parts):
                self.content(*self.tag(), most=8 * count)
        elif group == _SPARSE:
            for _ in range(2 + parts):
                self.content(*self.tag())
