"""Files that spare a later process the work of this one. This module does not use torch."""

import hashlib
import json
from collections.abc import Mapping
from contextlib import suppress
from functools import cache
from pathlib import Path
from typing import Any

import numpy as np

from gpsnap_torch.campaign.store import packed, unpacked

_SEAL = hashlib.sha256().digest_size


class Cache:
    """Named entries in `folder`, or none at all if that is None.

    An entry is sealed with a digest of its content, of this package's code, of `scope` and of its own key. One that is
    missing, stale or damaged, even by a writer at work, fails that one check and counts as absent. Writing never fails.
    """

    def __init__(self, folder: Path | None = None, scope: str = "") -> None:
        self._folder, self._scope, self.keeps = folder, scope, folder is not None

    def get(self, name: str, key: str) -> dict[str, Any] | None:
        try:
            blob = b"" if self._folder is None else (self._folder / name).read_bytes()
        except OSError:
            return None
        if not blob or blob[:_SEAL] != self._seal(key, blob[_SEAL:]):
            return None
        arrays = dict(unpacked(blob[_SEAL:]))
        return json.loads(arrays.pop("json").tobytes()) | arrays

    def put(self, name: str, key: str, entry: Mapping[str, Any]) -> None:
        """Keep `entry`, whose values are arrays or what JSON can hold, in place of any other under `name`."""
        if self._folder is None:
            return
        arrays = {field: value for field, value in entry.items() if isinstance(value, np.ndarray)}
        plain = json.dumps({field: value for field, value in entry.items() if field not in arrays})
        content = packed(arrays | {"json": np.frombuffer(plain.encode(), np.uint8)})
        with suppress(OSError):
            self._folder.mkdir(exist_ok=True)
            (self._folder / name).unlink(missing_ok=True)  # a copy of the campaign may share it by a link
            (self._folder / name).write_bytes(self._seal(key, content) + content)

    def _seal(self, key: str, content: bytes) -> bytes:
        return hashlib.sha256(json.dumps([_code(), self._scope, key]).encode() + content).digest()


@cache
def _code() -> str:
    """A digest of this package's source, since any change to it may change what follows from the trials."""
    return hashlib.sha256(b"".join(map(Path.read_bytes, sorted(Path(__file__).parents[1].rglob("*.py"))))).hexdigest()
