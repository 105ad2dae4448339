"""Building the statements that take many rows, and those that must follow an index."""

from __future__ import annotations

import contextlib
import functools
from collections.abc import Generator, Iterator, Sequence
from typing import Any

from tutela.storage.backends.base import Connection

BATCH = 1000
"""The most tasks that one statement changes, so that other requests to the store get their turn."""
_ROWS_PER_STATEMENT = 512
_BYTES_PER_STATEMENT = 2**24


@functools.lru_cache(maxsize=256)
def marks(count: int) -> str:
    """Return that many placeholders."""
    return ", ".join("?" * count)


def for_rows(statement: str, rows: Sequence[tuple[Any, ...]]) -> Generator[tuple[str, list[Any]], Any, None]:
    """Yield a statement, with placeholders for its `{}`, and its values, as often as it takes to cover the rows.

    The last column is taken as the size of a row, if it is bytes.
    """
    values: list[Any] = []
    count = size = 0
    for position, row in enumerate(rows, 1):
        values += row
        count += 1
        if type(row[-1]) is bytes:
            size += len(row[-1])
        if count == _ROWS_PER_STATEMENT or size > _BYTES_PER_STATEMENT or position == len(rows):
            yield statement.replace("{}", ", ".join([f"({marks(len(row))})"] * count)), values
            values, count, size = [], 0, 0


def tasks_by(connection: Connection, index: str) -> str:
    """Return the table of tasks for a FROM clause. SQLite is told the index, because it has no statistics."""
    return f"tutela_tasks{connection.dialect['indexed_by'].format(f'tutela_tasks_{index}')}"


@contextlib.contextmanager
def reading_in_index_order(connection: Connection) -> Iterator[None]:
    """Keep PostgreSQL from sorting a whole backlog, as it would if its statistics are from before that arrived."""
    if setting := connection.dialect["no_sorting"]:
        with connection.transaction():
            connection.execute(setting)
            yield
    else:
        yield


def try_lock_queue(connection: Connection, instance: str, queue: str) -> bool:
    """Take, until the transaction ends, the lock that guards a queue's claims and keys. Return False if it is taken.

    Nobody waits for this lock, so a frozen process cannot hold up the others' writers.
    """
    if not (statement := connection.dialect["try_lock"]):
        return True
    return bool(connection.execute(f"{connection.dialect['no_sorting']}; {statement}", [f"{instance}/{queue}"])[0][0])
