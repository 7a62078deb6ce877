"""How large a file may be. Each limit is checked before the work that it guards."""

import math
import stat
import zlib
from collections import Counter
from collections.abc import Iterator, Sequence
from pathlib import Path
from typing import IO

import numpy as np

from gpsnap_torch.errors import InputError

MAX_FILE_BYTES = 512 * 2**20
MAX_SAMPLES = 10_000_000
MAX_CHANNELS = 4096
MAX_VALUES = 100_000_000
HEAD_LINES = 1000  # of a text file, within which the data must begin
CHUNK_BYTES = 2**21  # also the longest line
_RESERVED_CHUNKS = 32  # of zeros, with which some loggers reserve their file


def read_bytes(path: Path, count: int = -1) -> bytes:
    """The first `count` bytes (default: all) of a regular file within the size limit."""
    try:
        status = path.stat()
        if stat.S_ISDIR(status.st_mode):
            raise InputError(f"{path}: this is a directory; name a file.")
        if not stat.S_ISREG(status.st_mode):
            raise InputError(f"{path}: this is a pipe or device; save its content to a file first.")
        if status.st_size > MAX_FILE_BYTES:
            raise InputError(
                f"{path}: the file is {status.st_size / 2**20:,.0f} MiB, over the limit of "
                f"{MAX_FILE_BYTES // 2**20} MiB; export a shorter part or fewer channels."
            )
        with path.open("rb") as file:
            return file.read(count)
    except InputError:
        raise
    except FileNotFoundError:
        raise InputError(f"{path}: no such file; check the path.") from None
    except (OSError, ValueError) as error:
        reason = getattr(error, "strerror", None) or error
        raise InputError(f"{path}: cannot be read ({reason}); check the path and its permissions.") from None


class Budget:
    """Counts what one file holds, and refuses it as soon as a limit is passed."""

    def __init__(self, path: Path) -> None:
        self.path = path
        self.channels = 0
        self.values = 0
        self.bytes = 0

    def spend(self, samples: int, channels: int = 1) -> None:
        self.channels += channels
        self.values += samples * channels
        self.check(samples, self.channels, self.values)

    def spend_array(self, shape: Sequence[int], channels: bool = True) -> None:
        """Count an array whose longest dimension is time. Without `channels`, it adds only to the values."""
        if (size := math.prod(shape)) > 1:
            self.values += size
            self.channels += channels * size // max(shape)
            self.check(max(shape), max(self.channels, size // max(shape)), self.values)

    def spend_values(self, count: int) -> None:
        self.values += count
        self.check(values=self.values)

    def spend_bytes(self, count: int, limit: int | None = None) -> None:
        """Count what unpacking gives, against the limit of a file's size unless there is another."""
        self.bytes += count
        limit = limit or MAX_FILE_BYTES
        if self.bytes > limit:
            raise self._refusal(f"{limit // 2**20} MiB when unpacked")

    def spend_binary(self, count: int) -> None:
        """Count unpacked bytes of binary numbers, of which there may be as many as the values need."""
        self.spend_bytes(count, max(MAX_FILE_BYTES, 8 * MAX_VALUES))

    def check(self, samples: int = 0, channels: int = 0, values: int = 0) -> None:
        for count, limit, what in (
            (samples, MAX_SAMPLES, "samples per channel"),
            (channels, MAX_CHANNELS, "channels"),
            (values, MAX_VALUES, "values in all"),
        ):
            if count > limit:
                raise self._refusal(f"{limit:,} {what}")

    def _refusal(self, limit: str) -> InputError:
        return InputError(
            f"{self.path}: the file holds more than the limit of {limit}; export a shorter part or fewer channels."
        )


def check_table(stream: IO[bytes], budget: Budget, row_marks: Sequence[bytes], cell_marks: Sequence[bytes]) -> None:
    """Count rows and cells by their commonest marks, so that far too large a table is never held in memory."""
    counts, zeros = Counter[bytes](), 0
    while chunk := stream.read(CHUNK_BYTES):
        counts.update({mark: _count(chunk, mark) for mark in (*row_marks, *cell_marks)})
        rows, cells = (max(counts[mark] for mark in marks) for marks in (row_marks, cell_marks))
        budget.check(samples=rows - 2 * HEAD_LINES, values=cells - HEAD_LINES)
        unbroken = len(chunk) == CHUNK_BYTES and not any(mark in chunk for mark in row_marks)
        zeros += unbroken
        if unbroken and (chunk.strip(b"\0") or zeros > _RESERVED_CHUNKS):
            raise InputError(
                f"{budget.path}: a row is longer than the limit of {CHUNK_BYTES // 2**20} MiB; "
                f"export a table with one row a sample, and at most {MAX_CHANNELS:,} channels."
            )


def _count(chunk: bytes, mark: bytes) -> int:
    """How often `mark` occurs. A run of spaces counts once."""
    if len(mark) > 1:
        return chunk.count(mark)
    found = np.frombuffer(chunk, np.uint8) == mark[0]
    return int(np.count_nonzero(found[1:] > found[:-1] if mark == b" " else found))


def pieces(stream: IO[bytes], size: int) -> Iterator[bytes]:
    """The next `size` bytes, a chunk at a time."""
    while size > 0:
        if not (piece := stream.read(min(size, CHUNK_BYTES))):
            raise EOFError("it ends too soon")
        size -= len(piece)
        yield piece


def inflated(stream: IO[bytes], size: int, budget: Budget) -> Iterator[bytes]:
    """What the next `size` bytes of zlib data unpack to, a chunk at a time and counted."""
    inflater = zlib.decompressobj()
    for piece in pieces(stream, size):
        while chunk := inflater.decompress(piece, CHUNK_BYTES):
            budget.spend_binary(len(chunk))
            piece = inflater.unconsumed_tail
            yield chunk
