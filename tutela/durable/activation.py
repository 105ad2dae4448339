"""Moving a stored entity's state between the store and memory: loading it, and hibernating it when it is idle.

Everything here runs in the entity's turn, except the idle alarm.
"""

from __future__ import annotations

import math

from tutela.core.clock import Alarm
from tutela.core.errors import StorageError
from tutela.core.text import summary
from tutela.durable import serialization
from tutela.durable.behavior import Behavior
from tutela.durable.dead_letters import set_aside
from tutela.durable.entity import UNLOADED
from tutela.durable.messages import Command
from tutela.durable.parts import INBOX, MARK
from tutela.durable.transaction import Transaction
from tutela.durable.turn import Turn, TurnActor
from tutela.exec.call import Call, Effects, Wait
from tutela.storage.batch import StoredEntity
from tutela.storage.store import Store

_SHORTEST_WAIT = 0.01
_ROUNDING = 1e-5


class Activation:
    __slots__ = ("_actor", "_behavior", "_store", "_idle_timeout", "_active_at", "_idle_alarm")

    def __init__(self, actor: TurnActor, behavior: Behavior, store: Store, idle_timeout: float) -> None:
        self._actor = actor
        self._behavior = behavior
        self._store = store
        self._idle_timeout = idle_timeout
        self._active_at = 0.0
        self._idle_alarm: Alarm | None = None

    def load(self, turn: Turn) -> Effects[None]:
        """Bring the state into memory, and the first time also resume the stored work. A failure leaves it unloaded."""
        entity, store, behavior = self._actor.entity, self._store, self._behavior
        if reason := store.lost or entity.why_unwritable():  # No action may run for a turn that cannot be committed.
            raise StorageError(str(reason))
        if entity.state is not UNLOADED:
            return
        self._actor.registry.attach(entity.cell)
        stored, turn.claimed = turn.claimed, None
        if stored is None:
            yield Wait(loading := store.read(lambda database: database.load(entity.key)))
            stored = loading.get()
        state = behavior.initial_state() if stored.row is None else behavior.read_state(stored.row, stored)
        transaction = Transaction(self._actor.registry, entity)
        if not entity.recovered:
            yield from self._recover(stored, transaction)
        entity.seen.load(stored.parts)
        entity.state, entity.initial_state = state, None
        try:
            yield from transaction.apply_effects()
        finally:
            entity.recovered = True  # This comes last, because other threads then list its jobs without waiting.
        entity.was_unreadable = False
        try:
            yield from behavior.on_load(turn)
        except BaseException:
            entity.unload()  # The next turn loads it again, and so has another try.
            raise

    def hibernate(self, *, only_if_idle: bool) -> bool:
        """Unload the state of the entity and its children. Return False if it is at work, or has not been idle long."""
        entity, behavior = self._actor.entity, self._behavior
        cell = entity.cell
        if not behavior.can_hibernate() or any(isinstance(task, Call) for task in list(cell.tasks or ())):
            self._active_at = cell.runtime.clock.monotonic()
            return False
        if only_if_idle and self._seconds_until_idle() > 0:
            return False
        if self._idle_alarm is not None:
            self._idle_alarm.cancel()
            self._idle_alarm = None
        entity.unload()
        for child in list(entity.children.values()):
            child.cell.enqueue(Command.HIBERNATE_IF_IDLE if only_if_idle else Command.HIBERNATE)
        if not cell.tasks and entity.parent is None and behavior.background.is_empty():
            cell.tasks = cell.children = None
            self._actor.registry.detach(cell)
        return True

    def turn_ended(self, turn: Turn) -> None:
        """Restart the idle time. One alarm serves a whole stretch of activity, so that a signal sets none."""
        entity = self._actor.entity
        if self._idle_timeout == math.inf or entity.state is UNLOADED:
            return
        clock = entity.cell.runtime.clock
        if turn.message is not Command.HIBERNATE_IF_IDLE:
            self._active_at = clock.monotonic()
        if self._idle_alarm is None or self._idle_alarm.callback is None:
            self._idle_alarm = clock.call_later(max(self._seconds_until_idle(), _SHORTEST_WAIT), self._on_idle_alarm)

    def _recover(self, stored: StoredEntity, transaction: Transaction) -> Effects[None]:
        """Commit what must be on record before the stored work starts again."""
        entity, batch = transaction.entity, transaction.batch
        assert batch is not None
        self._behavior.background.recover(stored.parts, transaction)
        entity.cache_parts(stored.parts)
        entity.receivers = None if stored.row is None else set()
        if stored.row is None:
            self._behavior.stage_initial_state(transaction)
        for (kind, name), encoded in stored.parts.items():
            if kind == INBOX:
                _set_aside_if_damaged(transaction, name, encoded)
        if batch.state_rows or any(key[2] != MARK for key in batch.parts):
            yield from transaction.commit()
        elif batch.parts:  # These are only jobs' marks. A great many entities can start without waiting for the disk.
            transaction.commit_in_background(f"the start of {entity}")

    def _on_idle_alarm(self) -> None:
        """Ask for hibernation. This runs on the clock's thread."""
        self._idle_alarm, cell = None, self._actor.entity.cell
        if self._actor.is_current and not cell.runtime.closing:
            cell.enqueue(Command.HIBERNATE_IF_IDLE)

    def _seconds_until_idle(self) -> float:
        left = self._active_at + self._idle_timeout - self._actor.entity.cell.runtime.clock.monotonic()
        return left if left > _ROUNDING else 0


def _set_aside_if_damaged(transaction: Transaction, name: str, encoded: bytes) -> None:
    try:
        serialization.read_inbox_row(name, encoded)
    except serialization.DAMAGED as error:
        transaction.remove(INBOX, name)
        transaction.after_commit(transaction.entity.inbox.discard, name)
        set_aside(transaction, encoded, f"its stored bytes cannot be read: {summary(error)}")
