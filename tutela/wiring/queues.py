"""The parts that an instance's queues need, wired onto its store, or onto one in memory if it has none."""

from __future__ import annotations

from collections.abc import Iterable

from tutela.core import checks
from tutela.core.errors import ConfigurationError
from tutela.exec.engine import Engine
from tutela.queues.definition import Queue
from tutela.queues.service import QueueService
from tutela.storage.backends.sqlite import SqliteConnection
from tutela.storage.database import Database
from tutela.storage.membership import Membership
from tutela.storage.store import Store
from tutela.supervision.supervisor import Root


class QueueServices:
    def __init__(self, engine: Engine, root: Root, store: Store | None, *, is_copy: bool) -> None:
        self._root = root
        self._own_store = None
        if store is None:  # The same statements then serve in memory, so a queue behaves there as it does on disk.
            database = Database(SqliteConnection(":memory:"), engine.runtime.name)
            membership = Membership(database)
            database.open()
            membership.join()
            store = self._own_store = Store(engine.runtime, root, database, membership)
        self.service = QueueService(engine, store, in_memory=self._own_store is not None, is_copy=is_copy)

    def work(self, queues: Iterable[Queue], max_workers: int) -> None:
        """Start a consumer for each queue."""
        group = self._root.group("queues")
        for queue in queues:
            self.service.consume(queue._spec, group, max_workers)

    def close(self) -> None:
        """Queue the last writes, once the actors have stopped. The instance then closes its store."""
        self.service.before_store_closes()
        if self._own_store is not None:
            self._own_store.close()

    def disown(self) -> None:
        if self._own_store is not None:
            self._own_store.disown()


def checked_queues(given: Iterable[Queue]) -> list[Queue]:
    """Check the `queues` of an instance, and drop any repeats."""
    by_name: dict[str, Queue] = {}
    for queue in given:
        if not isinstance(queue, Queue):
            raise checks.bad_option("each of queues", "a Queue", queue)
        if by_name.setdefault(queue.name, queue) is not queue:
            raise ConfigurationError(f"two different queues are named {queue.name!r}", {"option": "queues"})
    return list(by_name.values())
