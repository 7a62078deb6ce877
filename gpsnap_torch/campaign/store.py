"""A campaign's state in SQLite. Every change is one transaction. docs/formats.md describes format version 1."""

import hashlib
import io
import json
import sqlite3
from collections.abc import Iterator, Mapping
from contextlib import closing, contextmanager, nullcontext
from dataclasses import dataclass
from os import PathLike
from pathlib import Path
from typing import Any, TypeAlias

import numpy as np

from gpsnap_torch.errors import StoreError

Arrays: TypeAlias = Mapping[str, np.ndarray]
_FILE_NAME = "campaign.sqlite"
_APPLICATION = int.from_bytes(b"GPSN")
_VERSION = 1
_TABLES = {
    "setup": "(name TEXT PRIMARY KEY, content BLOB NOT NULL, sha256 TEXT NOT NULL)",
    "trials": "(number INTEGER PRIMARY KEY, asked BLOB NOT NULL, told BLOB, sha256 TEXT NOT NULL)",
    "undone": "(number INTEGER NOT NULL, asked BLOB NOT NULL, told BLOB, sha256 TEXT NOT NULL)",
}


@dataclass(frozen=True, eq=False)
class Row:
    """A trial: what was asked and, unless it is pending, what was told."""

    number: int
    asked: Arrays
    told: Arrays | None


class Store:
    """The file in `directory`, or a database in memory if that is None. All access is within `transaction`."""

    def __init__(self, directory: str | PathLike[str] | None) -> None:
        self.path = None if directory is None else Path(directory).absolute() / _FILE_NAME
        self._memory = sqlite3.connect(":memory:", isolation_level=None, check_same_thread=False)
        self._db = self._memory
        self._rows: dict[str, Row] = {}

    def __del__(self) -> None:
        self._memory.close()

    @classmethod
    def create(cls, directory: str | PathLike[str] | None, settings: Any, arrays: Arrays) -> "Store":
        store = cls(directory)
        if store.path is not None:
            try:
                store.path.parent.mkdir(parents=True, exist_ok=True)
                store.path.open("ab").close()
            except OSError as error:
                raise StoreError(f"cannot create a campaign in {directory}: {error.strerror}.") from None
        with store._connected(write=True) as db:
            if db.execute("SELECT count(*) FROM sqlite_master").fetchone()[0]:
                raise occupied(directory)
            db.execute(f"PRAGMA application_id = {_APPLICATION}")
            db.execute(f"PRAGMA user_version = {_VERSION}")
            for name, columns in _TABLES.items():
                db.execute(f"CREATE TABLE {name} {columns}")
            store._write("settings", json.dumps({"asked": 0, "finished": None} | settings).encode())
            store._write("arrays", _pack(arrays))
        return store

    @classmethod
    def open(cls, directory: str | PathLike[str]) -> "Store":
        store = cls(directory)
        if store.path is None or not store.path.is_file():
            raise StoreError(f"there is no campaign in {directory}; `gpsnap init` and `gpsnap ask` start one.")
        with store.transaction():
            if (verdict := store._db.execute("PRAGMA quick_check(1)").fetchone()[0]) != "ok":
                raise store._damaged(verdict.splitlines()[-1])
            store.rows()
        return store

    @contextmanager
    def transaction(self, write: bool = False) -> Iterator[None]:
        with self._connected(write) as db:
            application, version = (
                db.execute(f"PRAGMA {key}").fetchone()[0] for key in ("application_id", "user_version")
            )
            if application != _APPLICATION or version < 1:
                raise self._damaged("it is empty, or is not a campaign")
            if version > _VERSION:
                raise StoreError(
                    f"{self.path} has format version {version}, newer than the version {_VERSION} that this release "
                    "reads; upgrade gpsnap_torch."
                )
            yield

    def settings(self) -> Any:
        return json.loads(self._read("settings"))

    def arrays(self) -> Arrays:
        return _unpack(self._read("arrays"))

    def update_settings(self, **changes: Any) -> None:
        self._write("settings", json.dumps(self.settings() | changes).encode())

    def rows(self) -> list[Row]:
        """Every trial in order; only the last can be pending."""
        rows = []
        for number, digest in self._db.execute("SELECT number, sha256 FROM trials ORDER BY number").fetchall():
            if digest not in self._rows:
                asked, told = self._db.execute("SELECT asked, told FROM trials WHERE number = ?", (number,)).fetchone()
                if digest != _digest(number, asked, told):
                    raise self._damaged(f"trial {number} does not match its checksum")
                self._rows[digest] = Row(number, _unpack(asked), told and _unpack(told))
            rows.append(self._rows[digest])
        if [row.number for row in rows] != list(range(1, self.settings()["asked"] + 1)):
            raise self._damaged("a trial is missing")
        return rows

    def put(self, number: int, asked: Arrays, told: Arrays | None = None) -> None:
        """Make this the last trial."""
        self.truncate(number - 1)
        blobs = _pack(asked), None if told is None else _pack(told)
        self._db.execute("INSERT INTO trials VALUES (?, ?, ?, ?)", (number, *blobs, _digest(number, *blobs)))
        self.update_settings(asked=number)

    def truncate(self, count: int) -> None:
        """Keep the first `count` trials. Measurements among the others move to the table `undone`."""
        self._db.execute("INSERT INTO undone SELECT * FROM trials WHERE number > ? AND told IS NOT NULL", (count,))
        self._db.execute("DELETE FROM trials WHERE number > ?", (count,))
        self.update_settings(asked=count, finished=None)

    def _read(self, name: str) -> bytes:
        found = self._db.execute("SELECT content, sha256 FROM setup WHERE name = ?", (name,)).fetchone()
        if found is None or found[1] != _digest(found[0]):
            raise self._damaged(f"its {name} do not match their checksum")
        return found[0]

    def _write(self, name: str, content: bytes) -> None:
        self._db.execute("INSERT OR REPLACE INTO setup VALUES (?, ?, ?)", (name, content, _digest(content)))

    @contextmanager
    def _connected(self, write: bool) -> Iterator[sqlite3.Connection]:
        try:
            with self._connect() as self._db:
                self._db.execute("BEGIN IMMEDIATE" if write else "BEGIN")
                with self._db:
                    yield self._db
        except (sqlite3.Error, UnicodeDecodeError) as error:
            name = getattr(error, "sqlite_errorname", "")
            if name.startswith(("SQLITE_BUSY", "SQLITE_READONLY", "SQLITE_FULL", "SQLITE_CANTOPEN", "SQLITE_IOERR")):
                raise StoreError(f"cannot use {self.path}: {error}. Nothing was changed.") from None
            raise self._damaged(str(error)) from None

    def _connect(self) -> closing[sqlite3.Connection] | nullcontext[sqlite3.Connection]:
        if self.path is None:
            return nullcontext(self._memory)
        return closing(sqlite3.connect(f"{self.path.as_uri()}?mode=rw", timeout=60, isolation_level=None, uri=True))

    def _damaged(self, cause: str) -> StoreError:
        return StoreError(f"{self.path} is damaged ({cause}); restore it from a backup. Nothing was changed.")


def holds_campaign(directory: str | PathLike[str]) -> bool:
    store = Path(directory, _FILE_NAME)
    return (store.is_file() and store.stat().st_size > 0) or Path(directory, "report.html").exists()


def occupied(directory: str | PathLike[str] | None) -> StoreError:
    return StoreError(
        f"{directory} already holds a campaign, which is left as it is; open it or choose another folder."
    )


def _pack(arrays: Arrays) -> bytes:
    buffer = io.BytesIO()
    np.savez(buffer, allow_pickle=False, **arrays)
    return buffer.getvalue()


def _unpack(blob: bytes) -> Arrays:
    with np.load(io.BytesIO(blob), allow_pickle=False) as archive:
        return dict(archive)


def _digest(*parts: Any) -> str:
    total = hashlib.sha256()
    for part in parts:
        total.update(part if isinstance(part, bytes) else b"" if part is None else str(part).encode())
    return total.hexdigest()
