"""SQLite, in write-ahead mode with a full sync at each commit."""

from __future__ import annotations

import contextlib
import sqlite3
import time
from collections.abc import Sequence
from typing import Any, ClassVar

from tutela.core.errors import StorageError
from tutela.storage.backends.base import Connection, Rejected

BUSY_TIMEOUT = 10.0
KEPT_LOG = 16 * 2**20
"""Bytes. Left to itself, the write-ahead log stays as large as the largest commit made it."""


class SqliteConnection(Connection):
    dialect: ClassVar = {
        "blob": "BLOB",
        "clustered": " WITHOUT ROWID",
        "begin": "BEGIN IMMEDIATE",
        "held": "",
        "bytewise": "",
    }
    may_lose_answers = False

    def __init__(self, path: str) -> None:
        self.label = f"the store {path!r}"
        self._lasting = True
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
        except (OverflowError, UnicodeEncodeError) as error:  # the driver's own, for a value that it cannot pass on
            raise Rejected(f"{self.label} failed: {error}", {"code": None}) from None

    def tables(self) -> set[str]:
        return {name for (name,) in self.execute("SELECT name FROM sqlite_master WHERE type = 'table'")}

    def prepare_for_writing(self) -> None:
        give_up = time.monotonic() + BUSY_TIMEOUT
        while True:
            try:
                self.execute("PRAGMA journal_mode = WAL")
                break
            except StorageError as error:  # this switch does not wait for other processes by itself
                if not str(error.details["code"]).startswith("SQLITE_BUSY") or time.monotonic() > give_up:
                    raise
                time.sleep(0.005)
        self.execute("PRAGMA synchronous = FULL")
        self.execute(f"PRAGMA journal_size_limit = {KEPT_LOG}")
        self.execute("PRAGMA fullfsync = ON")  # macOS only

    def exclude_others(self, topic: str) -> None:
        """BEGIN IMMEDIATE already has."""

    def now(self) -> float:
        return time.time()

    def roll_back(self) -> None:
        with contextlib.suppress(sqlite3.Error):
            self._sqlite.rollback()

    def interrupt(self) -> None:
        with contextlib.suppress(sqlite3.Error):
            self._sqlite.interrupt()

    def close(self) -> None:
        self._sqlite.close()

    def _set_lasting(self, durable: bool) -> None:
        if durable != self._lasting:
            self.execute(f"PRAGMA synchronous = {'FULL' if durable else 'NORMAL'}")
            self._lasting = durable
