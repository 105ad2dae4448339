"""Writing tasks through the caller's own connection, in the transaction that it has open. Nothing here commits.

A driver is recognised through `sys.modules`, so none is imported for a caller who does not use it.
"""

from __future__ import annotations

import functools
import os
import sqlite3
import sys
import weakref
from collections.abc import Sequence
from typing import Any

from tutela.core.errors import ConfigurationError
from tutela.queues.records import NewTask, StoreAddress
from tutela.queues.sql.inserting import Steps, insert_steps, run_steps

_checked: weakref.WeakKeyDictionary[object, StoreAddress] = weakref.WeakKeyDictionary()
"""The store that each psycopg connection is known to reach, which saves it two queries each time."""


def is_async(connection: object) -> bool:
    """Return whether a connection must be awaited. Raise ConfigurationError if it is of no known kind."""
    if _is(connection, "psycopg", "AsyncConnection") or _is(
        connection, "sqlalchemy.ext.asyncio", "AsyncConnection", "AsyncSession", "async_scoped_session"
    ):
        return True
    if (
        isinstance(connection, sqlite3.Connection)
        or _is(connection, "psycopg", "Connection")
        or _is(connection, "sqlalchemy.engine", "Connection")
        or _is(connection, "sqlalchemy.orm", "Session", "scoped_session")
    ):
        return False
    raise ConfigurationError(
        "connection must be a connection of sqlite3 or psycopg, or a connection or session of SQLAlchemy; got "
        f"{type(connection).__module__}.{type(connection).__name__}",  # Its repr may hold a URL.
        {"option": "connection"},
    )


def insert(connection: Any, address: StoreAddress, tasks: Sequence[NewTask]) -> list[str]:
    """Insert tasks through a connection that is not async. The driver's own errors pass through."""
    if isinstance(connection, sqlite3.Connection):
        return run_steps(_steps("sqlite", None, address, tasks), functools.partial(_execute_sqlite, connection))
    if _is(connection, "psycopg", "Connection"):
        with _cursor(connection, "Cursor") as cursor:

            def execute(statement: str, values: Sequence[Any]) -> Sequence[Any]:
                cursor.execute(_with_percent_marks(statement), values, prepare=False)
                return cursor.fetchall() if cursor.description else []

            return run_steps(_steps("postgresql", connection, address, tasks), execute)
    if _is(connection, "sqlalchemy.orm", "Session", "scoped_session"):
        connection = connection.connection()
    steps = _steps(connection.dialect.name, None, address, tasks)
    return run_steps(steps, functools.partial(_execute_sqlalchemy, connection))


async def insert_async(connection: Any, address: StoreAddress, tasks: Sequence[NewTask]) -> list[str]:
    """Insert tasks through an async connection."""
    if not _is(connection, "psycopg", "AsyncConnection"):
        if not hasattr(connection, "run_sync"):  # A scoped session gives the real one when it is called.
            connection = connection()
        return await connection.run_sync(insert, address, tasks)  # type: ignore[no-any-return]
    steps, rows = _steps("postgresql", connection, address, tasks), None
    async with _cursor(connection, "AsyncCursor") as cursor:
        while True:
            try:
                statement, values = steps.send(rows)  # type: ignore[arg-type]
            except StopIteration as stop:
                return stop.value  # type: ignore[no-any-return]
            await cursor.execute(_with_percent_marks(statement), values, prepare=False)
            rows = await cursor.fetchall() if cursor.description else []


def _steps(dialect: str, cache_key: object, address: StoreAddress, tasks: Sequence[NewTask]) -> Steps[list[str]]:
    """Check that the connection reaches the store, with statements that cannot fail its transaction. Then insert."""
    if dialect != ("postgresql" if address.path is None else "sqlite"):
        raise _other_database(f"a {dialect} database", address)
    if address.path is not None:
        [path] = [os.fsdecode(row[2]) for row in (yield "PRAGMA database_list", ()) if row[0] == 0]
        if not path or not os.path.exists(path) or not os.path.samefile(path, address.path):
            raise _other_database(repr(path) if path else "a database in memory", address)
        return (yield from insert_steps(address.instance, tasks, address.now, "main.tutela_tasks"))
    identity, known = f"{address.schema}.tutela_identity", address._replace(now=0)
    if cache_key is None or _checked.get(cache_key) != known:
        query = "SELECT CAST(current_database() AS text), to_regclass(CAST(? AS text)) IS NOT NULL"
        [(database, has_store)] = yield query, [identity]
        if database != address.database:
            raise _other_database(f"the database {database!r}", address)
        if not has_store or [row[0] for row in (yield f"SELECT token FROM {identity}", ())] != [address.token]:
            raise _other_database("a database of the same name on another server", address)
        if cache_key is not None:
            _checked[cache_key] = known
    return (yield from insert_steps(address.instance, tasks, address.now, f"{address.schema}.tutela_tasks"))


def _other_database(reached: str, address: StoreAddress) -> ConfigurationError:
    hint = (
        ""
        if address.path is None
        else "; to keep Tutela's tables in the application's file, add ?shared=true to its URL"
    )
    return ConfigurationError(
        f"connection is to another database, {reached}, but the tasks must be written to {address.label}{hint}",
        {"option": "connection"},
    )


def _execute_sqlite(connection: sqlite3.Connection, statement: str, values: Sequence[Any]) -> Sequence[Any]:
    cursor = sqlite3.Cursor(connection)  # This cursor does not take on the connection's row factory.
    try:
        return cursor.execute(statement, values).fetchall()
    finally:
        cursor.close()


def _execute_sqlalchemy(connection: Any, statement: str, values: Sequence[Any]) -> Sequence[Any]:
    first, *rest = statement.split("?")
    named = first + "".join(f":p{position}{text}" for position, text in enumerate(rest))
    text = sys.modules["sqlalchemy"].text(named)
    result = connection.execute(text, {f"p{position}": value for position, value in enumerate(values)})
    return result.all() if result.returns_rows else []


def _cursor(connection: Any, kind: str) -> Any:
    """Return a psycopg cursor that ignores the connection's factories of cursors and rows."""
    psycopg = sys.modules["psycopg"]
    return getattr(psycopg, kind)(connection, row_factory=psycopg.rows.tuple_row)


def _with_percent_marks(statement: str) -> str:
    return statement.replace("%", "%%").replace("?", "%s")


def _is(value: object, module: str, *classes: str) -> bool:
    return isinstance(value, tuple(getattr(sys.modules.get(module), name, ()) for name in classes))
