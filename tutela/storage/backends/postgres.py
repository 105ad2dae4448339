"""The PostgreSQL driver, which uses psycopg 3."""

from __future__ import annotations

import contextlib
import os
import socket
import zlib
from collections.abc import Sequence
from typing import Any, ClassVar

import psycopg
from psycopg.conninfo import conninfo_to_dict

from tutela.core.errors import ConfigurationError, StorageError
from tutela.core.text import shorten
from tutela.storage.backends.base import Connection, Rejected, Unreachable

STATEMENT_TIMEOUT = 15
_DEADLOCK = "40P01"
_BAD_VALUE_CLASSES = ("22", "23", "54")
"""The SQLSTATE classes for bad data, a violated constraint and an exceeded limit."""
_SESSION = (
    f"SET statement_timeout = '{STATEMENT_TIMEOUT}s';"
    # A process that is paused inside a transaction must not keep its locks from the one that takes over.
    "SET idle_in_transaction_session_timeout = '6s';"
    # These override the server's defaults, so that a statement sees what was committed while it waited for a lock,
    # a commit is on disk when it returns, and psycopg returns text as str.
    "SET default_transaction_isolation = 'read committed';"
    "SELECT set_config('synchronous_commit', 'on', false) WHERE current_setting('synchronous_commit') = 'off';"
    "SET client_encoding = 'UTF8'"
)


class PostgresConnection(Connection):
    """A connection that opens at the first statement, and opens again at the next one after it breaks."""

    dialect: ClassVar = {
        "blob": "BYTEA",
        "clustered": "",
        "begin": "BEGIN",
        "for_update": " FOR UPDATE",
        "bytewise": ' COLLATE "C"',
        "skip_locked": " FOR UPDATE SKIP LOCKED",
        "no_timeout": "SET LOCAL statement_timeout = 0; SET LOCAL idle_in_transaction_session_timeout = '60s'",
        "indexed_by": "",
        "use_work_index": "",
    }
    may_lose_replies = True

    def __init__(self, url: str) -> None:
        try:
            self._settings: dict[str, Any] = {"connect_timeout": 5, **conninfo_to_dict(url)}
        except (psycopg.Error, ValueError):  # The driver's message would repeat the password.
            raise _malformed_url() from None
        host, port, database = (str(self._settings.get(name, "")) for name in ("host", "port", "dbname"))
        if "@" in host + database or not all(each.isdigit() for each in port.split(",") if each):
            raise _malformed_url()  # Part of the password was parsed as a host, port or database.
        address = (host or "localhost") + (f":{port}" if port else "")
        self.label = f"the PostgreSQL database {database!r} at {address}"
        self._postgres: psycopg.Connection[Any] | None = None

    def execute(self, statement: str, values: Sequence[Any] = ()) -> list[Any]:
        try:
            if self._postgres is None:
                self._postgres = psycopg.connect(**self._settings, autocommit=True)
                self._postgres.execute(_SESSION)
            cursor = psycopg.RawCursor(self._postgres).execute(_numbered(statement), values or None)
            return cursor.fetchall() if cursor.description else []
        except UnicodeEncodeError as error:
            raise Rejected(f"{self.label} failed: {error}") from None
        except psycopg.Error as error:
            reason = shorten(" ".join(str(error).split()), 300)
            if password := self._settings.get("password"):
                reason = reason.replace(password, "***")
            if self._postgres is None or self._postgres.closed:
                self.close()
                raise Unreachable(f"{self.label} cannot be reached: {reason}") from None
            if error.sqlstate == _DEADLOCK:
                raise Unreachable(f"{self.label} failed: {reason}") from None
            bad_value = (error.sqlstate or "")[:2] in _BAD_VALUE_CLASSES
            raise (Rejected if bad_value else StorageError)(f"{self.label} failed: {reason}") from None

    def tables(self) -> set[str]:
        """Return only the tables with Tutela's prefix, since other programs may share the database."""
        query = "SELECT tablename FROM pg_tables WHERE schemaname = current_schema() AND tablename ~ '^tutela_'"
        return {name for (name,) in self.execute(query)}

    def prepare_for_writing(self) -> None:
        pass

    def exclude_others(self, topic: str) -> None:
        self.execute("SELECT pg_advisory_xact_lock(?::bigint)", [zlib.crc32(f"tutela {topic}".encode())])

    def now(self) -> float:
        return float(self.execute("SELECT extract(epoch FROM clock_timestamp())")[0][0])

    def roll_back(self) -> None:
        if self._postgres is not None:
            with contextlib.suppress(StorageError):
                self.execute("ROLLBACK")

    def interrupt(self) -> None:
        """Shut the socket down. A server that has stopped answering would not answer a cancel request either."""
        with contextlib.suppress(OSError, psycopg.Error):
            if (postgres := self._postgres) is not None:
                with socket.socket(fileno=os.dup(postgres.fileno())) as duplicate:
                    duplicate.shutdown(socket.SHUT_RDWR)

    def close(self) -> None:
        postgres, self._postgres = self._postgres, None
        if postgres is not None:
            postgres.close()

    def _set_durable(self, durable: bool) -> None:
        """Do nothing: every PostgreSQL commit is synced.

        Clients survive a crash of the server, so a lost claim could leave two of them owning one agent.
        """


def _numbered(statement: str) -> str:
    """Replace each `?` with PostgreSQL's `$1`, `$2` and so on."""
    first, *rest = statement.split("?")
    return first + "".join(f"${position}{text}" for position, text in enumerate(rest, 1))


def _malformed_url() -> ConfigurationError:
    return ConfigurationError(
        "the storage URL is not of the form postgresql://user:password@host:port/database; "
        "percent-encode special characters in the password",
        {"option": "storage"},
    )
