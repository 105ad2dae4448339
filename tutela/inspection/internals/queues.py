"""Access to the store in which an instance keeps its queues."""

from __future__ import annotations

from tutela.inspection.internals.entities import read_in_time
from tutela.inspection.schemas import QueueSummary
from tutela.instance import Instance
from tutela.queues.records import STATUSES
from tutela.queues.sql.statements import marks, tasks_by
from tutela.storage.database import Database
from tutela.storage.store import Store


class QueueProbe:
    """Reads the queues without building them in an instance that has never used one."""

    def __init__(self, instance: Instance) -> None:
        self._services = instance._services

    def store(self) -> Store | None:
        """Return the store that has the tasks, or None if there cannot be any."""
        built = self._services.queues_if_built
        return self._services.store if built is None else built.service.store

    def count(self) -> list[QueueSummary]:
        """Block to count the tasks of every queue."""
        self._services.runtime.check_open()
        built, store = self._services.queues_if_built, self.store()
        worked = [] if built is None else list(built.service.consumers)
        return [] if store is None else read_in_time(store, lambda database: _count(database, worked))


def _count(database: Database, worked: list[str]) -> list[QueueSummary]:
    connection, instance = database.connection, database.instance
    rows = connection.execute(
        f"SELECT queue, status, count(*) FROM {tasks_by(connection, 'by_status')} "
        f"WHERE status IN ({marks(len(STATUSES))}) AND instance = ? GROUP BY status, queue",
        [*STATUSES, instance],
    )
    query = "SELECT queue FROM tutela_queues WHERE instance = ? AND paused = 1"
    paused = {name for (name,) in connection.execute(query, [instance])}
    counts = {name: dict.fromkeys(STATUSES, 0) for name in sorted({*worked, *paused, *(row[0] for row in rows)})}
    for name, status, count in rows:
        counts[name][status] = count
    return [QueueSummary(name=name, paused=name in paused, counts=each) for name, each in counts.items()]
