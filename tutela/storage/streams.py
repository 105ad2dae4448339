"""The stored streams of runs and queued tasks.

A row holds the entries that one commit wrote, under the number of the last. The row with number 0 holds a task's
progress. Any thread may give items to a `StoredStream`. Only the store's writer calls the functions.
"""

from __future__ import annotations

import threading
from collections.abc import Callable, Iterator, Sequence

from tutela.core.clock import Clock
from tutela.core.codec import PLAIN
from tutela.core.errors import StorageError
from tutela.core.log import log
from tutela.exec import streams
from tutela.exec.streams import Item, MemoryStream, Page
from tutela.storage.batch import Key, WriteBatch
from tutela.storage.database import Database
from tutela.storage.schema import TASKS
from tutela.storage.store import Store

FLUSH_AFTER = 0.05
"""The most seconds for which an item waits for another commit to join."""
_ROW_BYTES = 2**18
_ROWS_PER_READ = 500
_BYTES_PER_READ = 2**20
_OF_STREAM = "FROM tutela_streams WHERE instance = ? AND agent = ? AND id = ?"


class StoredStream:
    """Stores the items of one launch of a task or step.

    Its batch takes a place in the writer's queue at the first item, and collects items until the writer reaches it.
    So every item is stored no later than the result that follows it, and usually by the same commit.
    """

    def __init__(
        self, store: Store, clock: Clock, key: Key, fence: int, is_deleted: Callable[[], str | bool] = lambda: False
    ) -> None:
        self._store, self._clock, self._key, self._fence, self._is_deleted = store, clock, key, fence, is_deleted
        self._name = f"{'task' if key[0] == TASKS else 'run'} {key[1]!r}"
        self._pending = MemoryStream(self._name)
        self._stored = 0
        """How many of this launch's entries are in the store. Only the writer uses this."""
        self._is_queued = False
        self._lock = threading.Lock()

    def take(self, item: Item) -> Item:
        self._pending.take(item)
        self._queue_batch()
        return item

    def _queue_batch(self) -> None:
        with self._lock:
            if self._is_queued:
                return
            self._is_queued = True
            batch, page = WriteBatch(self._fence), Page(1, [])

            def fill() -> str | bool:
                nonlocal page
                self._is_queued = False  # This comes first, so that a later item gets a batch of its own.
                page, progress = self._pending.read(self._stored, None), self._pending.progress
                skipped = page.first - 1 - self._stored
                batch.operations = (lambda database: _write(database, self._key, skipped, page.items, progress),)
                return self._is_deleted()

            batch.reject_if = fill
            batch.on_commit.append(lambda: self._on_stored(page))
            committed = self._store.commit_with_next(batch)
        committed.add_done_callback(lambda done: self._on_failure(done.error, page) if done.error else None)
        self._clock.call_later(FLUSH_AFTER, self._store.flush)

    def _on_stored(self, page: Page) -> None:
        self._stored = page.first + len(page.items) - 1
        self._pending.forget(self._stored)

    def _on_failure(self, error: BaseException, page: Page) -> None:
        """Try again with the next commit, unless this process may no longer write the stream."""
        store = self._store
        if self._is_deleted():
            return
        if store.lost is None and store.membership.fence == self._fence:
            self._queue_batch()
        elif page.items:
            log.warning("%d entries of the stream of %s were not stored: %s", len(page.items), self._name, error)


def read(database: Database, key: Key, after: int) -> Page:
    """Read some of the entries that follow the one with that number, or the oldest that are left."""
    execute, values = database.connection.execute, [database.instance, *key, min(after, 2**62)]
    sizes = execute(f"SELECT number, size {_OF_STREAM} AND number > ? ORDER BY number LIMIT {_ROWS_PER_READ}", values)
    if not sizes:
        return Page(after + 1, [])
    until = max(number for number, size in sizes if size - sizes[0][1] <= _BYTES_PER_READ)
    rows = execute(f"SELECT number, data {_OF_STREAM} AND number > ? AND number <= ? ORDER BY number", [*values, until])
    first, items = after + 1, list[Item]()
    for last, data in rows:
        try:
            row = [Item(False, *fields) for fields in PLAIN.decode(data)][after - last :]
        except Exception as error:
            raise StorageError(f"the stream of {key[1]!r} cannot be read at entry {last}") from error
        if not items:
            first = last - len(row) + 1
        elif last - len(row) + 1 != first + len(items):  # A page has no gap.
            break
        items += row
    return Page(first, items)


def read_progress(database: Database, key: Key) -> bytes | None:
    """Read a task's latest progress, or None if it has reported none."""
    rows = database.connection.execute(f"SELECT data {_OF_STREAM} AND number = 0", [database.instance, *key])
    return rows[0][0] if rows else None


def delete(database: Database, agent: str, ids: Sequence[str]) -> None:
    """Delete some streams, in the transaction that deletes what they belong to."""
    database.connection.execute(
        f"DELETE FROM tutela_streams WHERE instance = ? AND agent = ? AND id IN ({', '.join('?' * len(ids))})",
        [database.instance, agent, *ids],
    )


def _write(database: Database, key: Key, skipped: int, items: Sequence[Item], progress: bytes | None) -> None:
    """Append entries, leaving a gap for the `skipped` ones that were dropped on their way, and trim the stream."""
    execute, stream = database.connection.execute, [database.instance, *key]
    insert = "INSERT INTO tutela_streams (instance, agent, id, number, size, data) VALUES (?, ?, ?, ?, ?, ?)"
    if progress is not None:
        replace = "ON CONFLICT (instance, agent, id, number) DO UPDATE SET data = excluded.data"
        execute(f"{insert} {replace}", [*stream, 0, 0, progress])
    if not items:
        return
    [(number, size_before)] = execute(f"SELECT number, size {_OF_STREAM} ORDER BY number DESC LIMIT 1", stream) or [
        (0, 0)
    ]
    number, size = number + skipped, size_before
    for row in _rows(items):
        number, size = number + len(row), size + sum(item.size for item in row)
        execute(insert, [*stream, number, size, PLAIN.encode([[*item[1:]] for item in row])])
    if (excess := size - streams.MAX_STREAM_BYTES) > 0:
        if size_before <= streams.MAX_STREAM_BYTES:
            streams.warn_of_overflow(repr(key[1]))
        [(oldest,)] = execute(f"SELECT number {_OF_STREAM} AND size > ? ORDER BY number LIMIT 1", [*stream, excess])
        execute(f"DELETE {_OF_STREAM} AND number > 0 AND number < ?", [*stream, oldest])


def _rows(items: Sequence[Item]) -> Iterator[Sequence[Item]]:
    start = size = 0
    for end, item in enumerate(items, 1):
        size += item.size
        if size >= _ROW_BYTES or end == len(items):
            yield items[start:end]
            start, size = end, 0
