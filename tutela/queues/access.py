"""How handles and directives reach an instance's queues. Every instance imports this, so it imports little."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from typing import TYPE_CHECKING, NamedTuple, Protocol

if TYPE_CHECKING:
    from tutela.actors.future import Future
    from tutela.durable.transaction import Transaction
    from tutela.exec.streams import Page
    from tutela.queues.records import NewTask, StoreAddress, TaskRow


class TaskService(Protocol):
    """The requests that a handle makes. In a worker they are sent to the host."""

    def insert(self, tasks: Sequence[NewTask], will_block: bool) -> Future[list[str]]:
        """Store tasks in one commit. For each, the future has its id, or that of the task which it repeats.

        If the caller `will_block` on the future, the write may be done on its thread.
        """

    def address(self) -> Future[StoreAddress]:
        """Describe the store, for a caller who will write tasks through a connection of their own."""

    def expect_commit(self) -> object:
        """Look for new tasks often for a moment, because a caller's transaction is about to commit some."""

    def read(self, task_id: str, whole: bool) -> Future[TaskRow | None]:
        """Read a task, or None if there is none. Only a `whole` row has its payload, result and errors."""

    def wait(self, task_id: str) -> Future[TaskRow | None]:
        """Wait until a task has ended or is gone. Settle the future to give the wait up."""

    def read_stream(self, task_id: str, after: int) -> Future[Page]:
        """Read some of the entries of a task's stream that follow the one with that number."""

    def cancel(self, task_id: str) -> Future[bool]:
        """Cancel a task. The future has False if the task had ended, or ended in another way."""

    def retry(self, task_id: str) -> Future[bool]:
        """Queue a task again. The future has False unless the task had ended badly."""


class HostService(TaskService, Protocol):
    """What the instance's own process can do as well."""

    def stage(self, transaction: Transaction, task: NewTask) -> None:
        """Have a task stored if and only if a turn commits."""

    def newest(self, queue: str | None, status: str | None, limit: int) -> Future[list[str]]:
        """List the ids of tasks, the newest first."""

    def counts(self, queue: str) -> Future[dict[str, int]]: ...
    def is_paused(self, queue: str) -> Future[bool]: ...
    def set_paused(self, queue: str, paused: bool) -> Future[None]: ...
    def retry_failed(self, queue: str) -> Future[int]: ...
    def purge(self, queue: str, status: str) -> Future[int]: ...


class QueueAccess(NamedTuple):
    """What an instance provides to its runtime. A worker's runtime has none."""

    service: Callable[[], HostService]
    """Returns the instance's service, which is built at its first use."""
