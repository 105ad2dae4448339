"""Counting and launching the attempts of stored work. Steps and `RunTask`s both come through here.

An attempt is counted in the store before it begins, so that a crash cannot give it back and the budget of `retries`
holds across restarts. The first attempt of a launch is counted in the commit of the turn that launches it. Each retry
is counted by a commit of its own, which the pipeline waits for.
"""

from __future__ import annotations

from typing import Any, Protocol

from tutela.actors.future import Future
from tutela.durable.entity import Entity
from tutela.exec.call import Call, CallScope, Effect, Effects
from tutela.exec.engine import Engine


class StoredTask(Protocol):
    """A task that an entity keeps a record of: a step, or a `RunTask`."""

    name: str
    """What the tree and error messages call the task."""
    counted: int
    """The stored count of its attempts at its launch, which includes the attempt that is about to begin."""

    def effects(self, call: Call, attempts_used: int) -> Effects[Any]:
        """Return the task's work. `attempts_used` is the number of attempts that earlier launches began."""

    def save_count(self, counted: int) -> Future[None]:
        """Store a new count in the task's record. The future is settled once that is on disk."""

    def on_end(self, call: Call, value: Any, error: BaseException | None) -> None:
        """Take the task's value or error, on whichever thread finished it."""


def count_attempt(counted: int) -> int:
    """Return the count to store before one more attempt begins. It is also that attempt's number."""
    return counted + 1


class StoredAttempts:
    """One launched task's stored count, which the pipeline uses through the `AttemptLog` protocol of `exec/call.py`."""

    __slots__ = ("recovering", "_entity", "_task", "_counted")

    def __init__(self, entity: Entity, task: StoredTask) -> None:
        self.recovering = task.counted > 1
        self._entity = entity
        self._task = task
        self._counted = task.counted

    def may_start(self) -> bool:
        """Return False while the lease is in doubt, because another process may be running the task."""
        return self._entity.is_surely_owned()

    def record_retry(self, attempt: int) -> Future[None]:
        """Count the attempt with that number. It may begin once the future is settled."""
        self._counted = max(self._counted, attempt)  # Each action of a chain numbers its own attempts.
        return self._task.save_count(self._counted)


class _TaskCall(Call):
    """A call that reports its end directly, which is cheaper than a callback on its future."""

    __slots__ = ("task",)

    task: StoredTask

    def _begin(self, effect: Effect) -> bool:
        return self._begin_here_if_quick(effect)

    def _conclude(self, value: Any, error: BaseException | None) -> None:
        # The owner must no longer list the call when it hears of the end, and must hear before it goes on to stop.
        if self.owner is not None and self.owner.tasks:
            self.owner.tasks.pop(self, None)
        self.task.on_end(self, value, error)
        super()._conclude(None, None)


def launch(
    engine: Engine,
    entity: Entity,
    task: StoredTask,
    scope: CallScope,
    only_clean_up: bool = False,
    in_turn: bool = False,
) -> Call:
    """Start a task under an entity, in its turn, once the commit that counted the task's next attempt is on disk.

    Args:
        engine: The instance's engine.
        entity: The entity whose record holds the task. The task is cancelled when its actor ends.
        task: The task.
        scope: The deadline and the trace that the task inherits.
        only_clean_up: Whether only to run `on_error` for a lost attempt, and begin no new one.
        in_turn: Whether the first effects must run in the turn, as those that start a child must.
    """
    call = _TaskCall(engine, scope, entity.cell, task.name)
    call.task, call.draining = task, only_clean_up
    if entity.store is not None:
        call.log = StoredAttempts(entity, task)
    (call.start if in_turn else call.start_elsewhere)(task.effects(call, task.counted - 1))
    return call
