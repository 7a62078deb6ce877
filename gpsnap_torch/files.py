"""Writing files so that a failure never leaves half of one, and reading back those that we wrote."""

import errno
import hashlib
import json
import os
import sys
import threading
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from pathlib import Path
from typing import Any

from gpsnap_torch.errors import InputError, StoreError
from gpsnap_torch.logs import read_text


@contextmanager
def replacing(path: str | os.PathLike[str]) -> Iterator[Path]:
    """Yield a temporary path beside `path`, and move it into place once it is written and on the disk."""
    target = Path(path)
    temporary = target.parent / f".{os.getpid()}.{threading.get_native_id()}.{target.name}"
    try:
        target.parent.mkdir(parents=True, exist_ok=True)
        yield temporary
        with temporary.open("rb+") as written:  # Windows syncs only what is open for writing
            _sync(written.fileno())
        temporary.replace(target)
        sync_folder(target.parent)
    except OSError as error:
        raise InputError(f"cannot write {target}: {error.strerror or error}.") from None
    finally:
        with suppress(OSError):
            temporary.unlink()


def sync_folder(folder: Path) -> None:
    """Put the names in `folder` on the disk, where the system can: Windows opens no folder as a file."""
    with suppress(OSError):
        descriptor = os.open(folder, os.O_RDONLY)
        try:
            _sync(descriptor)
        finally:
            os.close(descriptor)


def write_text(path: str | os.PathLike[str], text: str) -> None:
    with replacing(path) as temporary:
        temporary.write_text(text, encoding="utf-8")


def write_document(path: str | os.PathLike[str], kind: str, version: int, content: Any) -> None:
    """Write `content` as JSON, under a format's name and version and with a checksum."""
    document = {"format": kind, "version": version, "sha256": _digest(content), "content": content}
    write_text(path, json.dumps(document))


def read_document(path: str | os.PathLike[str], kind: str, version: int) -> Any:
    """The content of a file from `write_document`, provided that it is whole and no newer than `version`."""
    try:
        document = json.loads(read_text(path))
    except json.JSONDecodeError as error:
        raise StoreError(f"{path} is not a saved {kind}, or is damaged: {error}.") from None
    if (
        not isinstance(document, dict)
        or document.get("format") != kind
        or not isinstance(document.get("version"), int | float)
    ):
        raise StoreError(f"{path} is not a saved {kind}.")
    if document.get("version") not in range(1, version + 1):
        raise StoreError(
            f"{path} has format version {document.get('version')}, and this release reads up to version {version}; "
            "upgrade gpsnap_torch."
        )
    if document.get("sha256") != _digest(document.get("content")):
        raise StoreError(f"{path} is damaged or was edited: its checksum does not match.")
    return document["content"]


def _sync(descriptor: int) -> None:
    if sys.platform == "darwin":  # where fsync leaves the data in the drive's cache
        import fcntl

        with suppress(OSError):
            fcntl.fcntl(descriptor, fcntl.F_FULLFSYNC)
            return
    try:
        os.fsync(descriptor)
    except OSError as error:
        if error.errno not in (errno.EINVAL, errno.ENOTSUP):  # some network folders cannot sync
            raise


def _digest(content: Any) -> str:
    """Of the values alone: a tool that indents the file, sorts its keys or writes 1.0 as 1 does not change it."""
    plain = json.loads(json.dumps(content), parse_int=float)
    return hashlib.sha256(json.dumps(plain, sort_keys=True).encode()).hexdigest()
