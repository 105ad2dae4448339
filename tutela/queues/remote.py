"""Queues as an action in a worker sees them. Each request goes to the host as a nested call."""

from __future__ import annotations

from collections.abc import Sequence
from typing import Any

from tutela.actors.future import Future
from tutela.core.errors import ConfigurationError
from tutela.exec.call import Call, CancellableWait, Effects, Wait
from tutela.exec.context import CallInputs
from tutela.exec.engine import Engine
from tutela.exec.messages import HostRequest
from tutela.exec.streams import Page
from tutela.queues.access import QueueAccess
from tutela.queues.records import NewTask, StoreAddress, TaskRow


class _Request(HostRequest):
    """A call of one method of the host's `TaskService`."""

    def __init__(self, instance: str | None, method: str, arguments: tuple[Any, ...]) -> None:
        self.name = f"queues.{method}"
        self._instance = instance
        self._method = method
        self._arguments = arguments

    def serve(self, call: Call) -> Effects[Any]:
        runtime = call.engine.runtime
        if self._instance not in (None, runtime.name):
            raise ConfigurationError(
                f"an action in a worker of instance {runtime.name!r} cannot use the queues of {self._instance!r}"
            )
        reply = getattr(runtime.service(QueueAccess).service(), self._method)(*self._arguments)
        if reply is None:
            return None
        yield CancellableWait(reply) if self._method == "wait" else Wait(reply)
        if self._method == "wait" and call.cancelled is not None:
            raise call.cancellation()
        return reply.get()


class RemoteService:
    """The `TaskService` of a worker or of an actor's process."""

    def __init__(self, engine: Engine, instance: str | None = None) -> None:
        """`instance` is the name that the host's instance must have, if the caller meant a certain one."""
        self._engine = engine
        self._instance = instance

    def insert(self, tasks: Sequence[NewTask], will_block: bool) -> Future[list[str]]:
        return self._ask("insert", list(tasks))

    def address(self) -> Future[StoreAddress]:
        return self._ask("address")

    def expect_commit(self) -> Future[None]:
        return self._ask("expect_commit")

    def read(self, task_id: str, whole: bool) -> Future[TaskRow | None]:
        return self._ask("read", task_id, whole)

    def wait(self, task_id: str) -> Future[TaskRow | None]:
        return self._ask("wait", task_id)

    def read_stream(self, task_id: str, after: int) -> Future[Page]:
        return self._ask("read_stream", task_id, after)

    def cancel(self, task_id: str) -> Future[bool]:
        return self._ask("cancel", task_id)

    def retry(self, task_id: str) -> Future[bool]:
        return self._ask("retry", task_id)

    def _ask(self, method: str, *arguments: object) -> Future[Any]:
        engine = self._engine
        assert engine.forwarder is not None
        request: Any = _Request(self._instance, method, arguments)
        call = engine.new_call(request.name)
        reply = call.start(
            engine.forwarder.forward(call, request, {}, CallInputs(), {}, call.scope.deadline, direct=True)
        )
        if method == "wait":  # The caller gives a wait up by settling its future.
            reply.add_done_callback(lambda _: call.cancel("", 0))
        return reply
