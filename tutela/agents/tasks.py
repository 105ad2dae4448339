"""The tasks that an agent starts with `RunTask`: their stored record, their launch and their reply."""

from __future__ import annotations

from typing import Any, NamedTuple

from tutela.actors import lifecycle
from tutela.actors.cell import Cell
from tutela.actors.future import Future
from tutela.agents import task_targets
from tutela.agents.agent import AgentSpec
from tutela.core.codec import PLAIN
from tutela.core.signal import Signal
from tutela.durable import attempts
from tutela.durable.entity import Entity
from tutela.durable.messages import StoredSignal
from tutela.durable.parts import TASK
from tutela.durable.transaction import RETRY_STORE_AFTER, Transaction
from tutela.exec.call import TOP, Call, CallScope, Effects
from tutela.exec.context import CallInputs
from tutela.exec.engine import Engine
from tutela.exec.failures import as_error
from tutela.exec.pipeline import perform
from tutela.exec.result import Result
from tutela.exec.targets import Runnable
from tutela.storage.batch import WriteBatch


class BackgroundTask(NamedTuple):
    """One task. `name` is the name of its part, and also its idempotency key."""

    name: str
    target: Runnable
    reply: str
    scope: CallScope
    counted: int = 0
    """How many of its attempts the store has counted."""


def read_task(spec: AgentSpec, name: str, data: dict[str, Any]) -> BackgroundTask:
    """Return the task that a part holds."""
    scope = TOP.within(data["traceparent"], data.get("tracestate"))
    target = task_targets.read_target(spec, data["target"])
    return BackgroundTask(name, target, data["reply"], scope, int(data["attempts"]))


def stage_launch(transaction: Transaction, spec: AgentSpec, task: BackgroundTask) -> None:
    """Store a new or a recovered task with its next attempt counted, and launch it after the commit."""
    task = task._replace(counted=attempts.count_attempt(task.counted))

    def record() -> object:
        trace = {"traceparent": task.scope.traceparent, "tracestate": task.scope.tracestate}
        target = task_targets.write_target(spec, task.target)
        return {"target": target, "reply": task.reply, "attempts": task.counted, **trace}

    transaction.put(TASK, task.name, record, f"task {task.target.name!r}")
    transaction.after_commit(_launch, transaction.registry.engine, transaction.entity, task)


def will_restart(cell: Cell) -> bool:
    """Return True while an actor is ending because it crashed, so that its supervisor may start it again."""
    return isinstance(cell.reason, BaseException) and cell.status is lifecycle.STOPPING


def _launch(engine: Engine, entity: Entity, task: BackgroundTask) -> None:
    attempts.launch(engine, entity, _LaunchedTask(entity, task), task.scope)


class _LaunchedTask:
    """A `RunTask`, as the launcher in `durable/attempts.py` takes it."""

    def __init__(self, entity: Entity, task: BackgroundTask) -> None:
        self.name = task.target.name
        self.counted = task.counted
        self._entity = entity
        self._task = task
        self._state = entity.state

    def effects(self, call: Call, attempts_used: int) -> Effects[Any]:
        task = self._task
        inputs = CallInputs(state=self._state, agent_id=self._entity.id, key=task.name, attempts_used=attempts_used)
        return (yield from perform(call, task.target, {}, inputs, {}, task.scope.deadline, direct=True))

    def save_count(self, counted: int) -> Future[None]:
        return _save_count(self._entity, self._task.name, counted)

    def on_end(self, call: Call, value: Any, error: BaseException | None) -> None:
        """Send the agent the reply, which ignores the bound of its mailbox."""
        cell, task = self._entity.cell, self._task
        if error is None:
            data = {"result": value.value if type(value) is Result else value}
        elif call.cancelled is not None and not will_restart(cell):
            return  # The agent is ending. A stored task goes on at its next start.
        else:
            data = {"error": as_error(f"action {call.name!r}", error).to_dict()}
        signal = Signal(task.reply, data, traceparent=task.scope.traceparent, tracestate=task.scope.tracestate)
        cell.enqueue(StoredSignal(signal, (TASK, task.name)))


def _save_count(entity: Entity, name: str, counted: int) -> Future[None]:
    """Rewrite a task's part with a new count, and keep trying while the store fails. Any thread may call this.

    The write goes straight to the store, so that a retry does not wait behind the agent's mailbox. It must not bring
    back a part that the agent has removed, so it is rejected once the agent is stopping or has been released.
    """
    store, fence, saved = entity.store, entity.ownership.fence, Future[None]()
    assert store is not None

    def write() -> None:
        if saved.done() or (encoded := entity.parts.get((TASK, name))) is None:
            return  # The task is being cancelled, which ends its wait.
        batch = WriteBatch(fence)
        batch.parts[*entity.key, TASK, name] = PLAIN.encode({**PLAIN.decode(encoded), "attempts": counted})
        batch.reject_if = lambda: entity.stopping or entity.ownership.fence != fence or entity.why_unwritable()
        store.commit(batch).add_done_callback(on_written)

    def on_written(written: Future[None]) -> None:
        if written.error is None:
            saved.try_set(None)
        else:
            entity.cell.runtime.real_clock.call_later(RETRY_STORE_AFTER, write)

    write()
    return saved
