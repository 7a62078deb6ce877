"""Compressed files: gzip, bzip2, xz, and a zip archive of one file."""

import bz2
import gzip
import lzma
import tempfile
import zipfile
from contextlib import ExitStack
from pathlib import Path
from typing import Any

from gpsnap_torch.logs.formats.limits import CHUNK_BYTES, Budget, read_bytes


def unpack(path: Path, stack: ExitStack) -> Path:
    """A file with the unpacked content, which lasts as long as `stack`; `path` itself if it is not packed."""
    stream = _open(path, stack)
    if stream is None:
        return path
    budget, copy = Budget(path), Path(stack.enter_context(tempfile.TemporaryDirectory())) / "unpacked"
    with stream, copy.open("wb") as file:
        while chunk := stream.read(CHUNK_BYTES):
            budget.spend_bytes(len(chunk))
            file.write(chunk)
    return copy


def _open(path: Path, stack: ExitStack) -> Any:
    head = read_bytes(path, 10)
    if head.startswith(b"\x1f\x8b"):
        return gzip.open(path)
    if head.startswith(b"BZh") and head[4:] == b"1AY&SY":
        return bz2.open(path)
    if head.startswith(b"\xfd7zXZ"):
        return lzma.open(path)
    if head.startswith(b"PK\3\4"):
        archive = stack.enter_context(zipfile.ZipFile(path))
        names = [name for name in archive.namelist() if not name.endswith("/") and not name.startswith("__MACOSX/")]
        if len(names) == 1 and not names[0].endswith(".npy"):
            return archive.open(names[0])
    return None
