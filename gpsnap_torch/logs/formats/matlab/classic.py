"""MAT files up to version 7, through SciPy.

SciPy cannot tell the size of what lies within a struct, a cell or an object without loading it. So the file's
elements are walked first, as MathWorks' "MAT-File Format" describes them, without keeping any.
"""

import math
import struct
from collections.abc import Iterator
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

    budget, sealed = Budget(source.path), {}
    with source.file.open("rb") as file:
        if order := MARKS.get(source.head[124:128]):
            file.seek(128)
            sealed = dict(_objects(file, order, budget))
        else:
            for _, shape, _ in whosmat(file):
                budget.spend_array(shape)
        file.seek(0)
        variables = loadmat(file, squeeze_me=True, struct_as_record=False)
    nameless = {"None"} if sealed else set()  # what SciPy calls every object
    return {name: plain(node) for name, node in variables.items() if name[:2] != "__" and name not in nameless} | sealed


def _objects(file: Any, order: str, budget: Budget) -> Iterator[tuple[str, Sealed]]:
    """Check every variable against the limits, and name those that are objects."""
    while tag := file.read(8):
        kind, size = struct.unpack(order + "II", tag)
        end = file.tell() + size
        if kind != _COMPRESSED:
            file.seek(-8, 1)
        walk = _Walk(inflated(file, size, budget) if kind == _COMPRESSED else pieces(file, size + 8), order, budget)
        if names := walk.element(variable=True):
            yield names[0], Sealed(f"a {names[2]}")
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

    def element(self, variable: bool = False) -> list[str]:
        """Pass one element. Of an object, return its name, type system and class."""
        kind, size = self.tag()
        if kind != _MATRIX:
            self.content(kind, size)
        if kind != _MATRIX or not size:
            return []
        end, names = self.passed + size, []
        (flags,) = struct.unpack_from(self.order + "I", self.content(*self.tag()))
        if (group := flags & 0xFF) == _OBJECT:
            names = [self.content(*self.tag()).decode("ascii", "replace") for _ in range(3)]
        else:
            shape = np.frombuffer(self.content(*self.tag()), self.order + "u4").tolist()
            name, count = self.content(*self.tag()), math.prod(shape)
            if variable and not name and group in _NUMBERS:  # the objects' properties, as a file within the file
                self.tag()
                self.take(8)
                self.element()
                return []
            if group in _CONTAINERS:
                self.budget.spend_values(count * _ENTRY_VALUES)
            elif group == _TEXT or group in _NUMBERS:
                self.budget.spend_array(shape, channels=False)
                for _ in range(1 + bool(flags & _COMPLEX) if count or self.passed < end else 0):
                    self.content(*self.tag(), most=8 * count)
            elif group == _SPARSE:
                for _ in range(3 + bool(flags & _COMPLEX)):
                    self.content(*self.tag())
        while self.passed < end:
            self.element()
        return names
