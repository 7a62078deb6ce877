"""A campaign's state in SQLite. Every change is one transaction. docs/formats.md describes the format."""

import hashlib
import io
import json
import sqlite3
import threading
from collections.abc import Iterator, Mapping
from contextlib import closing, contextmanager, nullcontext, suppress
from dataclasses import dataclass
from os import PathLike
from pathlib import Path
from typing import Any, TypeAlias

import numpy as np

from gpsnap_torch.errors import StoreError
from gpsnap_torch.files import sync_folder

Arrays: TypeAlias = Mapping[str, np.ndarray]
_FILE_NAME = "campaign.sqlite"
_APPLICATION = int.from_bytes(b"GPSN")
_VERSION = 3  # the tables of version 1, with keys in the configuration and the trials that its readers do not know
_TABLES = {
    "setup": "(name TEXT PRIMARY KEY, content BLOB NOT NULL, sha256 TEXT NOT NULL)",
    "trials": "(number INTEGER PRIMARY KEY, asked BLOB NOT NULL, told BLOB, sha256 TEXT NOT NULL)",
    "undone": "(number INTEGER NOT NULL, asked BLOB NOT NULL, told BLOB, sha256 TEXT NOT NULL)",
}
# SQLite gives these its general error code, but with our statements only a changed file causes them.
_ALTERED = ("no such table", "no such column", "unsupported file format", "Could not decode")


@dataclass(frozen=True, eq=False)
class Row:
    """A trial: what was asked and, unless it is pending, what was told. `digest` is a SHA-256 of all three."""

    number: int
    asked: Arrays
    told: Arrays | None
    digest: str


class Store:
    """The file in `directory`, or a database in memory if that is None.

    All access is within `transaction`, which one thread holds at a time.
    """

    def __init__(self, directory: str | PathLike[str] | None) -> None:
        self.path = None if directory is None else Path(directory).absolute() / _FILE_NAME
        self._memory = sqlite3.connect(":memory:", isolation_level=None, check_same_thread=False)
        self._db: sqlite3.Connection | None = None  # during a transaction
        self._lock = threading.RLock()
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
            sync_folder(store.path.parent.parent)
        with store._connected(write=True):
            if store._value("SELECT count(*) FROM sqlite_master"):
                raise occupied(directory)
            store._run(f"PRAGMA application_id = {_APPLICATION}")
            for name, columns in _TABLES.items():
                store._run(f"CREATE TABLE {name} {columns}")
            store._run(f"PRAGMA user_version = {_VERSION}")
            store._write("settings", json.dumps({"asked": 0, "finished": None} | settings).encode())
            store._write("arrays", packed(arrays))
        return store

    @classmethod
    def open(cls, directory: str | PathLike[str]) -> "Store":
        store = cls(directory)
        if store.path is None or not store.path.is_file():
            raise StoreError(f"there is no campaign in {directory}; `gpsnap init` and `gpsnap ask` start one.")
        with store.transaction():
            if (verdict := store._value("PRAGMA quick_check(1)")) != "ok":
                raise store._damaged(verdict.splitlines()[-1])
            store.rows()
        return store

    @contextmanager
    def transaction(self, write: bool = False) -> Iterator[None]:
        """All of it happens or none. One that is opened within another is part of that one."""
        with self._connected(write):
            application, version = (self._value(f"PRAGMA {key}") for key in ("application_id", "user_version"))
            if application != _APPLICATION or version < 1:
                raise StoreError(
                    f"{self.path} is empty, or is not a campaign. If it once held trials, restore it from a backup; "
                    "otherwise move it away and start again. Nothing was changed."
                )
            if version > _VERSION:
                raise StoreError(
                    f"{self.path} has format version {version}, newer than the version {_VERSION} that this release "
                    "reads; upgrade gpsnap_torch."
                )
            yield

    def settings(self) -> Any:
        return json.loads(self._read("settings"))

    def arrays(self) -> Arrays:
        return unpacked(self._read("arrays"))

    def update_settings(self, **changes: Any) -> None:
        if "config" in changes:  # it is written with all of this release's keys
            self._run(f"PRAGMA user_version = {_VERSION}")
        self._write("settings", json.dumps(self.settings() | changes).encode())

    def rows(self) -> list[Row]:
        """Every trial in order; only the last can be pending."""
        rows = []
        for number, digest in self._run("SELECT number, sha256 FROM trials ORDER BY number"):
            if digest not in self._rows:
                asked, told = (self._run("SELECT asked, told FROM trials WHERE number = ?", number) or [(b"", None)])[0]
                if digest != _digest(number, asked, told):
                    raise self._damaged(f"trial {number} does not match its checksum")
                self._rows[digest] = Row(number, unpacked(asked), told and unpacked(told), digest)
            rows.append(self._rows[digest])
        if [row.number for row in rows] != list(range(1, self.settings()["asked"] + 1)):
            raise self._damaged("a trial is missing")
        return rows

    def put(self, number: int, asked: Arrays, told: Arrays | None = None) -> None:
        """Make this the last trial."""
        self.truncate(number - 1)
        blobs = packed(asked), None if told is None else packed(told)
        self._run("INSERT INTO trials VALUES (?, ?, ?, ?)", number, *blobs, _digest(number, *blobs))
        self.update_settings(asked=number)

    def truncate(self, count: int) -> None:
        """Keep the first `count` trials. Measurements among the others move to the table `undone`."""
        self._run("INSERT INTO undone SELECT * FROM trials WHERE number > ? AND told IS NOT NULL", count)
        self._run("DELETE FROM trials WHERE number > ?", count)
        self.update_settings(asked=count, finished=None)

    def _read(self, name: str) -> bytes:
        for content, digest in self._run("SELECT content, sha256 FROM setup WHERE name = ?", name):
            if digest == _digest(content):
                return content
        raise self._damaged(f"its {name} do not match their checksum")

    def _write(self, name: str, content: bytes) -> None:
        self._run("INSERT OR REPLACE INTO setup VALUES (?, ?, ?)", name, content, _digest(content))

    def _value(self, statement: str) -> Any:
        return self._run(statement)[0][0]

    def _run(self, statement: str, *values: Any) -> list[Any]:
        assert self._db is not None, "the store is used outside a transaction"
        try:
            return self._db.execute(statement, values).fetchall()
        except UnicodeDecodeError:  # SQLite's message quotes the broken schema
            raise self._damaged("its schema is not text") from None
        except sqlite3.Error as error:
            name = getattr(error, "sqlite_errorname", "")
            if name.startswith(("SQLITE_CORRUPT", "SQLITE_NOTADB")) or str(error).startswith(_ALTERED):
                raise self._damaged(str(error)) from None
            raise self._unusable(error) from None

    @contextmanager
    def _connected(self, write: bool) -> Iterator[None]:
        with self._lock:
            if self._db is not None:
                yield
                return
            with self._connect() as self._db:
                try:
                    # EXTRA also syncs the removal of the journal, without which a power loss undoes the last commit.
                    self._run("PRAGMA synchronous = EXTRA")
                    self._run("PRAGMA fullfsync = ON")
                    self._run("BEGIN IMMEDIATE" if write else "BEGIN")
                    yield
                    self._run("COMMIT")
                finally:
                    db, self._db = self._db, None
                    with suppress(sqlite3.Error):  # the journal lets the next connection finish it
                        db.rollback()

    def _connect(self) -> closing[sqlite3.Connection] | nullcontext[sqlite3.Connection]:
        if self.path is None:
            return nullcontext(self._memory)
        try:
            self.path.stat()  # or SQLite would create it
            # By its path, since SQLite rejects the URI of a Windows network share.
            return closing(sqlite3.connect(self.path, timeout=60, isolation_level=None))
        except (OSError, sqlite3.Error) as error:
            raise self._unusable(error) from None

    def _unusable(self, error: Exception) -> StoreError:
        cause = getattr(error, "strerror", None) or error
        return StoreError(
            f"cannot use {self.path or 'the campaign'}: {cause}. Nothing was changed; check that it can be reached "
            "and written, and that no other program holds it."
        )

    def _damaged(self, cause: str) -> StoreError:
        return StoreError(f"{self.path} is damaged ({cause}); restore it from a backup. Nothing was changed.")


def holds_campaign(directory: str | PathLike[str]) -> bool:
    """Or a campaign's report. One that `gpsnap learn` wrote does not count, as a campaign may start beside it."""
    store = Path(directory, _FILE_NAME)
    reported = Path(directory, "report.html").exists() and not Path(directory, "learned.json").exists()
    return (store.is_file() and store.stat().st_size > 0) or reported


def occupied(directory: str | PathLike[str] | None) -> StoreError:
    return StoreError(
        f"{directory} already holds a campaign, which is left as it is; open it or choose another folder."
    )


def packed(arrays: Arrays) -> bytes:
    buffer = io.BytesIO()
    np.savez(buffer, allow_pickle=False, **arrays)
    return buffer.getvalue()


def unpacked(blob: bytes) -> Arrays:
    with np.load(io.BytesIO(blob), allow_pickle=False) as archive:
        return dict(archive)


def _digest(*parts: Any) -> str:
    total = hashlib.sha256()
    for part in parts:
        total.update(part if isinstance(part, bytes) else b"" if part is None else str(part).encode())
    return total.hexdigest()
