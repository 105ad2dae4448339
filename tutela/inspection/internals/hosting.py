"""What `tutela work` needs to know about an instance that the app has opened itself."""

from __future__ import annotations

from collections.abc import Sequence

from tutela.instance import Instance
from tutela.queues.definition import Queue


def store_label(instance: Instance) -> str | None:
    """Return the name that messages give to the instance's store, or None if it has no storage."""
    store = instance._services.store
    return None if store is None else store.label


def work_unless_working(instance: Instance, queues: Sequence[Queue]) -> list[str]:
    """Have an instance that works no queue work these. Return the names of the queues that it then works."""
    services = instance._services
    if not services.queues.service.consumers:
        services.work_queues(queues)
    return list(services.queues.service.consumers)
