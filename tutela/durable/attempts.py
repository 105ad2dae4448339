"""Counting and launching the attempts of stored work. Steps and `RunTask`s both come through here.

An attempt is counted in the store before it begins, so that a crash cannot give it back and the budget of `retries`
holds across restarts. The first attempt of a launch is counted in the commit of the turn that launches it. Each retry
is counted by a commit of its own, which the pipeline waits for.
"""

from __future__ import annotations

from collections.abc import Callable
from typing import Any, Generic, TypeAlias, TypeVar

from tutela.actors.future import Future
from tutela.durable.entity import Entity
from tutela.exec.call import Call, CallScope, Effect, Effects
from tutela.exec.engine import Engine

T = TypeVar("T")

SaveCount: TypeAlias = Callable[[int], Future[None]]
"""Stores a task's new count in the task's own record. The future is settled once that is on disk."""


def count_attempt(counted: int) -> int:
    """Return the count to store before one more attempt begins. It is also that attempt's number."""
    return counted + 1


class StoredAttempts:
    """One launched task's stored count, which the pipeline uses through the `AttemptLog` protocol of `exec/call.py`."""

    __slots__ = ("recovering", "_entity", "_counted", "_save")

    def __init__(self, entity: Entity, counted: int, save: SaveCount) -> None:
        self.recovering = counted > 1
        self._entity = entity
        self._counted = counted
        self._save = save

    def may_start(self) -> bool:
        """Return False while the lease is in doubt, because another process may be running the task."""
        return self._entity.is_surely_owned()

    def record_retry(self, attempt: int) -> Future[None]:
        """Count the attempt with that number. It may begin once the future is settled."""
        self._counted = max(self._counted, attempt)  # Each action of a chain numbers its own attempts.
        return self._save(self._counted)


class _TaskCall(Call, Generic[T]):
    """A call that reports its end directly, which is cheaper than a callback on its future."""

    __slots__ = ("on_end",)

    on_end: Callable[[Call, T, BaseException | None], None]

    def _begin(self, effect: Effect) -> bool:
        return self._begin_here_if_quick(effect)

    def _conclude(self, value: Any, error: BaseException | None) -> None:
        # The owner must no longer list the call when it hears of the end, and must hear before it goes on to stop.
        if self.owner is not None and self.owner.tasks:
            self.owner.tasks.pop(self, None)
        self.on_end(self, value, error)
        super()._conclude(None, None)


def launch(
    entity: Entity,
    name: str,
    scope: CallScope,
    work: Callable[[Call, int], Effects[T]],
    on_end: Callable[[Call, T, BaseException | None], None],
    *,
    counted: int,
    save: SaveCount,
    only_clean_up: bool = False,
    in_turn: bool = False,
) -> Call:
    """Start a task under an entity, in its turn, once the commit that counted the task's next attempt is on disk.

    Args:
        entity: The owner. The task is cancelled when its actor ends.
        name: What the tree and error messages call the task.
        scope: The deadline and the trace that the task inherits.
        work: Builds the task's effects from its call and the number of attempts that earlier launches used.
        on_end: Gets the call, and its value or error, on whichever thread finished it.
        counted: The stored count, which includes the attempt that is about to begin.
        save: Stores the count before each retry. It is not called for an entity that is kept in memory.
        only_clean_up: Whether only to clean up after a lost attempt, and begin no new one.
        in_turn: Whether the first effects must run in the turn, as those that start a child must.
    """
    call: _TaskCall[T] = _TaskCall(entity.cell.runtime.service(Engine), scope, entity.cell, name)
    call.on_end, call.draining = on_end, only_clean_up
    if entity.store is not None:
        call.log = StoredAttempts(entity, counted, save)
    (call.start if in_turn else call.start_elsewhere)(work(call, counted - 1))
    return call
