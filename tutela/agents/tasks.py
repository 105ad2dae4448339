"""The tasks that an agent starts with `RunTask`: their stored record, their launch and their reply."""

from __future__ import annotations

import threading
from typing import Any, NamedTuple

from tutela.actors import lifecycle
from tutela.actors.cell import Cell
from tutela.actors.future import Future
from tutela.agents import task_targets
from tutela.agents.agent import AgentSpec
from tutela.core.codec import PLAIN
from tutela.core.errors import ConfigurationError
from tutela.core.signal import Signal
from tutela.durable import attempts
from tutela.durable.attempts import FIRST_ATTEMPT, NO_ATTEMPTS, Attempts
from tutela.durable.entity import Entity
from tutela.durable.handover import ask_to_move
from tutela.durable.messages import StoredSignal
from tutela.durable.parts import TASK
from tutela.durable.registry import Registry
from tutela.durable.transaction import RETRY_STORE_AFTER, Transaction
from tutela.exec.action import Action
from tutela.exec.call import TOP, Call, CallScope, CancellableWait, Effects
from tutela.exec.context import CallInputs
from tutela.exec.engine import Engine
from tutela.exec.failures import as_error
from tutela.exec.pipeline import perform
from tutela.exec.result import Result
from tutela.exec.targets import Instruction, Runnable
from tutela.storage.batch import WriteBatch


class StoredTarget(NamedTuple):
    """What a task that was read from the store runs. It becomes code at the launch, so that only the task can fail."""

    name: str
    spec: AgentSpec
    data: dict[str, Any]


class BackgroundTask(NamedTuple):
    """One task. `name` is the name of its part, and also its idempotency key."""

    name: str
    target: Runnable | StoredTarget
    reply: str
    scope: CallScope
    id: str | None = None
    """The subject of its reply. With None, that is its name."""
    earlier: Attempts = NO_ATTEMPTS


def read_task(spec: AgentSpec, name: str, data: dict[str, Any]) -> BackgroundTask:
    """Return the task that a part holds."""
    scope = TOP.within(data["traceparent"], data.get("tracestate"))
    target = StoredTarget(task_targets.stored_name(data["target"]), spec, data["target"])
    return BackgroundTask(name, target, data["reply"], scope, data.get("id"), Attempts.read(data, "attempts"))


def stage_launch(transaction: Transaction, spec: AgentSpec, task: BackgroundTask) -> None:
    """Store a new task, and launch it after the commit. That commit counts its first attempt, if it begins at once."""
    target = task.target
    assert not isinstance(target, StoredTarget)
    counted = transaction.batch is None or _begins_at_once(transaction.registry.engine, target)

    def record() -> object:
        trace = {"traceparent": task.scope.traceparent, "tracestate": task.scope.tracestate}
        count = (FIRST_ATTEMPT if counted else NO_ATTEMPTS).write("attempts")
        return {"target": task_targets.write_target(spec, target), "reply": task.reply, "id": task.id, **count, **trace}

    transaction.put(TASK, task.name, record, f"task {task.target.name!r}")
    transaction.after_commit(_launch, transaction.registry, transaction.entity, task, counted)


def stage_resumption(transaction: Transaction, task: BackgroundTask) -> None:
    """Launch a task that was read from the store, once its agent has been loaded."""
    transaction.after_commit(_launch, transaction.registry, transaction.entity, task, False)


def will_restart(cell: Cell) -> bool:
    """Return True while an actor is ending because it crashed, so that its supervisor may start it again."""
    return isinstance(cell.reason, BaseException) and cell.status is lifecycle.STOPPING


def _begins_at_once(engine: Engine, target: Runnable) -> bool:
    action, options = (target.action, target.options) if isinstance(target, Instruction) else (target, {})
    return isinstance(action, Action) and attempts.may_count_at_launch(engine, NO_ATTEMPTS, action, options)


def _launch(registry: Registry, entity: Entity, task: BackgroundTask, counted: bool) -> None:
    attempts.launch(registry.engine, entity, _LaunchedTask(registry, entity, task, counted), task.scope)


class _LaunchedTask:
    """A `RunTask`, as the launcher in `durable/attempts.py` takes it."""

    def __init__(self, registry: Registry, entity: Entity, task: BackgroundTask, counted: bool) -> None:
        self.name = task.target.name
        self.earlier = self._latest = task.earlier
        self.counted = counted
        self._registry = registry
        self._heir = 0
        """The lease of a process that has the task's action, if this one lacks it."""
        self._entity = entity
        self._task = task
        self._state = entity.state
        self._fence = entity.ownership.fence
        self._has_ended = False
        self._writing = threading.Lock()
        """Keeps a write that is being tried again from overtaking a later one, or the reply."""

    def effects(self, call: Call) -> Effects[Any]:
        task, target = self._task, self._task.target
        if isinstance(target, StoredTarget):
            try:
                target = task_targets.read_target(self._registry.engine, target.spec, target.data)
            except ConfigurationError:
                yield CancellableWait(heir := self._registry.find_heir(self._entity.key, task.name))
                self._heir = 0 if heir.error is not None else heir.get()
                raise
        inputs = CallInputs(state=self._state, agent_id=self._entity.id, key=task.name)
        return (yield from perform(call, target, {}, inputs, {}, task.scope.deadline, direct=True))

    def save(self, attempts: Attempts) -> Future[None]:
        saved: Future[None] = Future()
        self._latest = attempts
        self._write(saved)
        return saved

    def _write(self, saved: Future[None]) -> None:
        """Rewrite the task's part with the latest record, and keep trying while the store fails.

        The write goes straight to the store, so that an attempt does not wait behind the agent's mailbox. It must not
        bring back a part that the agent has removed, so it is rejected once the agent is stopping or has been released.
        """
        entity, name, fence = self._entity, self._task.name, self._fence

        def on_written(written: Future[None]) -> None:
            if written.error is None:
                saved.try_set(None)
            else:
                entity.cell.runtime.real_clock.call_later(RETRY_STORE_AFTER, lambda: self._write(saved))

        with self._writing:
            if entity.store is None or self._has_ended or (encoded := entity.parts.get((TASK, name))) is None:
                return  # Nothing waits for the write, or a cancel is about to end the wait.
            record = {key: value for key, value in PLAIN.decode(encoded).items() if not key.startswith("attempts")}
            batch = WriteBatch(fence)
            batch.parts[*entity.key, TASK, name] = PLAIN.encode({**record, **self._latest.write("attempts")})
            batch.reject_if = lambda: entity.stopping or entity.ownership.fence != fence or entity.why_unwritable()
            entity.store.commit(batch).add_done_callback(on_written)

    def on_end(self, call: Call, value: Any, error: BaseException | None) -> None:
        """Send the agent the reply, which ignores the bound of its mailbox."""
        cell, task = self._entity.cell, self._task
        with self._writing:
            self._has_ended = True
        if self._heir:
            self._leave_to_heir()
            return
        if error is None:
            data = {"result": value.value if type(value) is Result else value}
        elif call.cancelled is not None and not will_restart(cell):
            return  # The agent is ending. A stored task goes on at its next start.
        else:
            data = {"error": as_error(f"action {call.name!r}", error).to_dict()}
        trace = {"traceparent": task.scope.traceparent, "tracestate": task.scope.tracestate}
        signal = Signal(task.reply, data, subject=task.id or task.name, extensions=trace)
        cell.enqueue(StoredSignal(signal, (TASK, task.name)))

    def _leave_to_heir(self) -> None:
        """Ask the agent to move. It stays for as long as it is busy, so the task tries again in a while."""
        entity, part = self._entity, (TASK, self._task.name)
        cell, encoded = entity.cell, entity.parts.get(part)

        def launch_again() -> None:
            if encoded is not None and entity.parts.get(part) is encoded and not cell.is_dead:
                _launch(self._registry, entity, self._task, False)

        ask_to_move(entity, self._heir)
        cell.runtime.real_clock.call_later(RETRY_STORE_AFTER, lambda: cell.notify(launch_again))
