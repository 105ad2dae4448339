"""The SQLite driver. It uses a write-ahead log, and syncs each durable commit in full."""

from __future__ import annotations

import contextlib
import sqlite3
import time
from collections.abc import Sequence
from typing import Any, ClassVar

from tutela.core.errors import StorageError
from tutela.storage.backends import sqlite_locks
from tutela.storage.backends.base import Connection, Rejected

BUSY_TIMEOUT = 10.0
KEPT_LOG = 16 * 2**20
"""The size in bytes to which the write-ahead log is cut back. By default it would stay as large as it ever grew."""


class SqliteConnection(Connection):
    """A connection to one SQLite file."""

    dialect: ClassVar = {
        "blob": "BLOB",
        "clustered": " WITHOUT ROWID",
        "begin": "BEGIN IMMEDIATE",
        "for_update": "",
        "bytewise": "",
        "skip_locked": "",
        "no_sorting": "",
        "try_lock": "",
        "no_timeout": "",
        "indexed_by": " INDEXED BY {}",
        "use_work_index": " INDEXED BY tutela_parts_with_work",
    }
    may_lose_replies = False

    def __init__(self, path: str, *, shared: bool = False) -> None:
        """Open the file. If it is `shared`, it may hold an application's tables too."""
        self.path = path
        self._shared = shared
        self._locks: sqlite_locks.StoreLocks | None = None
        self.label = f"the store {path!r}"
        self._durable = True
        try:
            self._sqlite = sqlite3.connect(
                path, timeout=BUSY_TIMEOUT, isolation_level=None, check_same_thread=False, cached_statements=512
            )
        except (sqlite3.Error, ValueError) as error:
            raise StorageError(f"{self.label} cannot be opened: {error}") from None

    def execute(self, statement: str, values: Sequence[Any] = ()) -> list[Any]:
        try:
            return self._sqlite.execute(statement, values).fetchall()
        except sqlite3.Error as error:
            kind = Rejected if isinstance(error, sqlite3.DataError | sqlite3.IntegrityError) else StorageError
            raise kind(f"{self.label} failed: {error}", {"code": getattr(error, "sqlite_errorname", None)}) from None
        except (OverflowError, UnicodeEncodeError) as error:  # sqlite3 raises these for a value that it cannot bind.
            raise Rejected(f"{self.label} failed: {error}", {"code": None}) from None

    def tables(self) -> set[str]:
        names = {name for (name,) in self.execute("SELECT name FROM sqlite_master WHERE type = 'table'")}
        return {name for name in names if name.startswith("tutela_")} if self._shared else names

    def prepare_for_writing(self) -> None:
        deadline = time.monotonic() + BUSY_TIMEOUT
        while True:
            try:
                [(mode,)] = self.execute("PRAGMA journal_mode = WAL")
                break
            except StorageError as error:  # SQLite does not apply the busy timeout to this change of mode.
                if not str(error.details["code"]).startswith("SQLITE_BUSY") or time.monotonic() > deadline:
                    raise
                time.sleep(0.005)
        self.execute("PRAGMA synchronous = FULL")
        self.execute(f"PRAGMA journal_size_limit = {KEPT_LOG}")
        self.execute("PRAGMA fullfsync = ON")  # This has an effect only on macOS.
        if self._locks is None and mode == "wal":
            self.tables()  # The first read opens the log and its index.
            try:
                self._locks = sqlite_locks.acquire(self.path, BUSY_TIMEOUT)
            except OSError as error:
                raise StorageError(f"{self.label} cannot be opened: {error}") from None

    def exclude_others(self, topic: str) -> None:
        """No extra lock is needed: the transaction already holds SQLite's write lock."""

    def now(self) -> float:
        return time.time()

    def roll_back(self) -> None:
        with contextlib.suppress(sqlite3.Error):
            self._sqlite.rollback()

    def interrupt(self) -> None:
        with contextlib.suppress(sqlite3.Error):
            self._sqlite.interrupt()

    def give_up_after(self, seconds: float) -> None:
        """Do nothing: there is no server, and the wait for the write lock has its own limit."""

    def close(self) -> None:
        locks, self._locks = self._locks, None
        if locks is not None:
            locks.unlock()
        self._sqlite.close()
        if locks is not None:
            sqlite_locks.release(locks)

    def _begin(self, durable: bool) -> None:
        if durable != self._durable:
            self.execute(f"PRAGMA synchronous = {'FULL' if durable else 'NORMAL'}")
            self._durable = durable
        if self._locks is not None:
            try:
                self._locks.begin_writing(BUSY_TIMEOUT)
            except OSError as error:
                raise StorageError(f"{self.label} failed: {error}", {"code": "SQLITE_BUSY"}) from None
        self.execute(self.dialect["begin"])

    def _end(self) -> None:
        if self._locks is not None:
            self._locks.end_writing()
