"""The parts of one instance, built and wired together. `Instance` is the public object that holds them.

Any thread may use them.
"""

from __future__ import annotations

import dataclasses
import math
import threading
import time
from collections.abc import Callable, Sequence
from typing import TYPE_CHECKING

from tutela.actors.runtime import Runtime
from tutela.core.clock import Clock
from tutela.core.tree import TreeNode
from tutela.exec.call import CANCEL_GRACE
from tutela.exec.engine import Engine
from tutela.exec.inline_loop import InlineLoop
from tutela.exec.options import Settings
from tutela.exec.pool.pool import Pool
from tutela.exec.worker_init import WorkerInit
from tutela.isolated.proxy_actor import allow_process_actors
from tutela.queues.access import QueueAccess
from tutela.supervision.specs import Child
from tutela.supervision.supervisor import Root
from tutela.wiring.role import Role

if TYPE_CHECKING:  # These are imported at first use, so that a program of only actors and actions starts sooner.
    from tutela.queues.definition import Queue
    from tutela.storage.store import Store
    from tutela.wiring.entities import EntityServices
    from tutela.wiring.queues import QueueServices


@dataclasses.dataclass(frozen=True)
class Config:
    """An instance's options, checked."""

    name: str
    defaults: Settings
    max_workers: int
    preload: list[str]
    idle_timeout: float
    run_deadline: float
    keep_runs: float
    clock: Clock | None
    role: Role
    worker_init: Callable[[], object] | None = None
    is_copy: bool = False


class Services:
    def __init__(self, config: Config) -> None:
        """Build the parts that need no I/O. `open` does the rest."""
        self.config = config
        self.runtime = Runtime(config.name, config.clock)
        self.engine = Engine(self.runtime, config.defaults)
        self.runtime.provide(Engine, self.engine)
        self.runtime.provide(WorkerInit, WorkerInit(config.worker_init))
        self.pool = self.engine.pool = Pool(self.engine, config.max_workers, config.preload)
        self.runtime.activities.append(self.pool.activity)
        self.engine.workflows = lambda: self.entities.runs
        allow_process_actors(self.runtime, config.preload)
        self.root = Root(self.runtime)
        self.store: Store | None = None
        self._entities: EntityServices | None = None
        self._queues: QueueServices | None = None
        self._building_queues = threading.Lock()
        self.runtime.provide(QueueAccess, QueueAccess(lambda: self.queues.service))

    def open(self, storage: object) -> None:
        """Open the store, if there is one, and add the heading under which agents and runs start."""
        if storage is not None:
            from tutela.storage.store import open_store

            self.store = open_store(storage, self.runtime, self.root, self.config.role.node_id)
        self._agents_group = self.root.group("agents")

    @property
    def entities(self) -> EntityServices:
        """The parts for agents and runs, which are built at their first use."""
        if self._entities is None:
            from tutela.wiring.entities import EntityServices

            config = self.config
            with self.runtime.lock:
                self._entities = self._entities or EntityServices(
                    self.engine, self._agents_group, self.store, config.role, config.idle_timeout, config.run_deadline
                )
        return self._entities

    @property
    def queues(self) -> QueueServices:
        """The parts for queues, which are built at their first use."""
        if self._queues is None:
            from tutela.wiring.queues import QueueServices

            with self._building_queues:
                self.runtime.check_open()
                is_copy = self.config.is_copy
                self._queues = self._queues or QueueServices(self.engine, self.root, self.store, is_copy=is_copy)
        return self._queues

    @property
    def queues_if_built(self) -> QueueServices | None:
        """The same, or None if nothing has used a queue."""
        return self._queues

    def work_queues(self, queues: Sequence[Queue]) -> None:
        """Start a consumer for each queue, unless other processes do this instance's work."""
        if queues:
            from tutela.wiring.queues import checked_queues

            queues = checked_queues(queues)
            if self.config.role.serves_entities and not self.config.is_copy:
                self.queues.work(queues, self.config.max_workers)

    def start_pruning(self) -> None:
        """Start the actor that deletes ended runs, if `keep_runs` asks for that."""
        if self.config.keep_runs != math.inf and self.config.role.serves_entities:
            from tutela.workflows.retention import Pruner

            args = self.entities.registry, self.config.keep_runs
            self.root.spawn(Child(Pruner, args=args, name="tutela.pruner", restart="permanent"))

    def status(self) -> str:
        """Return "running", "stopping" or "stopped"."""
        return "stopped" if self.runtime.closed else "stopping" if self.runtime.closing else "running"

    def tree(self) -> TreeNode:
        """Return a snapshot of this process's supervision tree."""
        below = (self.pool.node(), *self.root.child_set.nodes())
        return TreeNode(self.config.name, "instance", self.status(), children=below)

    def wait_for_work(self, timeout: float) -> bool:
        """Block until no turn or task is left in this process, including those that they start. False on timeout."""
        return self.runtime.wait_until_quiet(timeout, self.engine.activity)

    def wait_before_close(self, timeout: float) -> bool:
        """Like `wait_for_work`, but not for stored work whose backoff will not end in time."""
        moment = self.runtime.clock.monotonic() + (timeout if self.config.clock is None else 0)  # A test moves its own.
        return self.runtime.wait_until_quiet(timeout, lambda: self.engine.activity_until(moment))

    def stop(self, stop_by: float) -> None:
        """Stop the tree, and kill whatever is still running at `stop_by` on the monotonic clock."""
        runtime = self.runtime
        runtime.stop_by = stop_by
        if self.store is not None:
            self.store.limit_waiting(stop_by)
        try:
            self.root.child_set.halt().wait(None)
            runtime.closed = True
            grace = runtime.cap_timeout(CANCEL_GRACE, busy=True)
            self.engine.cancel_all(f" because instance {runtime.name!r} closed", grace)
            self.engine.wait_for_calls(stop_by)
        finally:
            runtime.closed = True
            self.pool.close()
            self.engine.wait_for_calls(time.monotonic() + 0.1)
            runtime.service(InlineLoop).close()
            if self._queues is not None:
                self._queues.close()
            if self.store is not None:
                self.store.close()
            if self._queues is not None:
                self._queues.service.after_store_closed()
            self.root.child_set.terminate()
            runtime.close()

    def disown(self) -> None:
        """Give everything up in a forked child, without touching what the parent process still uses."""
        self.runtime.disown()
        self.pool.disown()
        if self._queues is not None:
            self._queues.disown()
        if self.store is not None:
            self.store.disown()
