"""Describing Django's default database as a Tutela store, and creating Tutela's tables in it."""

from __future__ import annotations

import contextlib
import functools
import os
import sqlite3
from collections.abc import Iterator
from typing import Any
from urllib.parse import quote, urlencode

from django.db import DEFAULT_DB_ALIAS, connections, transaction

from tutela.core.errors import ConfigurationError
from tutela.storage import schema
from tutela.storage.backends.sqlite import SqliteConnection
from tutela.storage.backends.urls import connect
from tutela.storage.database import Database


def default_connection() -> Any:
    """Return this thread's connection to the default database, or raise if that cannot hold a store."""
    connection = connections[DEFAULT_DB_ALIAS]
    if connection.vendor not in ("sqlite", "postgresql"):
        raise ConfigurationError(
            f"Tutela keeps tasks in SQLite or PostgreSQL, but the default database is {connection.display_name}; "
            'name a store in OPTIONS["storage"] of the TASKS setting'
        )
    return connection


def default_storage() -> str:
    """Return the `storage=` value that names the default database."""
    connection = default_connection()
    if connection.vendor == "postgresql":
        return _postgres_url(connection)
    if connection.is_in_memory_db():
        raise ConfigurationError("the default database is in memory, where no worker can reach it; give it a file")
    with connection.cursor() as cursor:  # Its name in the settings may be a URI.
        [path] = [row[2] for row in cursor.execute("PRAGMA database_list").fetchall() if row[0] == 0]
    return f"sqlite:///{path}?shared=true"


def is_default_database(storage: object) -> bool:
    """Return True if a `storage=` value names the default database's own SQLite file."""
    connection = connections[DEFAULT_DB_ALIAS]
    path = str(storage).removeprefix("sqlite:///").partition("?")[0]
    name = str(connection.settings_dict["NAME"])
    return connection.vendor == "sqlite" and os.path.realpath(path) == os.path.realpath(name)


def postgres_prefix(connection: Any) -> str:
    """Return the schema of the store and a dot. The first call for a database creates or upgrades the tables."""
    return _prepare_postgres(_postgres_url(connection))


def prepare_sqlite(connection: Any) -> None:
    """Create or upgrade the tables. Django's own connection does it, since it may be holding the only write lock."""
    schema.upgrade(_BorrowedSqlite(connection))


def check_sqlite(connection: Any) -> None:
    """Raise `StorageError` if a newer Tutela has upgraded the store."""
    schema.version_of(_BorrowedSqlite(connection))


@functools.lru_cache(maxsize=16)
def _prepare_postgres(url: str) -> str:
    """A separate connection does this, so that the tables do not depend on the caller's transaction."""
    with contextlib.closing(connect(url)) as connection:
        Database(connection, "").open()
        [(name,)] = connection.execute("SELECT quote_ident(current_schema())")
    return f"{name}."


def _postgres_url(connection: Any) -> str:
    known = _libpq_keywords()
    values = {name: value for name, value in connection.get_connection_params().items() if name in known}
    if role := connection.settings_dict["OPTIONS"].get("assume_role"):
        escaped = role.replace("\\", "\\\\").replace(" ", "\\ ")
        values["options"] = f"{values.get('options', '')} -c role={escaped}".strip()
    given = {name: value for name, value in values.items() if value not in (None, "")}
    return f"postgresql://?{urlencode(given, quote_via=quote)}"


@functools.cache
def _libpq_keywords() -> frozenset[str]:
    """Return the names of connection settings. Django's options also have some for the driver and for itself."""
    try:
        from psycopg import pq
    except ImportError as error:
        raise ConfigurationError("PostgreSQL storage needs psycopg: install Tutela's `postgres` extra") from error
    return frozenset(option.keyword.decode() for option in pq.Conninfo.get_defaults())


class _BorrowedSqlite(SqliteConnection):
    """Django's open connection, as a driver for the migrations. Its transactions are Django's `atomic` blocks."""

    def __init__(self, connection: Any) -> None:
        self._sqlite: sqlite3.Connection = connection.connection
        self._shared = True
        self.label = "Django's default database"

    @contextlib.contextmanager
    def transaction(self, *, durable: bool = True) -> Iterator[None]:
        with transaction.atomic():
            # A write comes first. SQLite waits for the write lock only in a transaction that has not yet read.
            self.execute("CREATE TABLE tutela_upgrading (unused INTEGER)")
            self.execute("DROP TABLE tutela_upgrading")
            yield
