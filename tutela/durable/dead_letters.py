"""Stored signals that have been set aside, because they cannot have a turn: listing, retrying and deleting them.

A turn sets a signal aside. Any thread may do the rest, in any process on the store.
"""

from __future__ import annotations

import contextlib
from collections.abc import Callable
from datetime import UTC, datetime
from typing import Literal, overload

from tutela.actors.future import Future, finished
from tutela.core.codec import PLAIN
from tutela.core.errors import ActorDeadError, ConfigurationError
from tutela.core.log import log
from tutela.core.signal import Signal
from tutela.durable import serialization
from tutela.durable.messages import Sender, WakeOwner
from tutela.durable.parts import DEAD, ordered_name
from tutela.durable.registry import Registry
from tutela.durable.transaction import Transaction
from tutela.storage import dead_letters as stored
from tutela.storage.batch import Key
from tutela.storage.database import Database


def set_aside(transaction: Transaction, signal: Signal | bytes, reason: str, sender: Sender | None = None) -> None:
    """Stage a dead letter, and its announcement. `signal` is the bytes of an inbox row if those cannot be read.

    A forwarded signal keeps its `sender`, who may have sent it again, so that a retry is still subject to `dedupe`.
    """
    sender = sender and sender._replace(asked=False)
    entity, runtime = transaction.entity, transaction.registry.runtime
    row = signal if isinstance(signal, bytes) else PLAIN.encode(serialization.write_inbox_row(signal, sender))
    transaction.put(DEAD, ordered_name(), lambda: {"row": row, "reason": reason, "at": runtime.clock.time()})
    signal_type = signal.type if isinstance(signal, Signal) else None

    def announce() -> None:
        what = "a stored signal" if signal_type is None else f"signal {signal_type!r}"
        log.error("%s for %s was set aside, and is listed by dead_letters(): %s", what, entity, reason)
        runtime.bus.report(
            "tutela.agent.set_aside", agent=entity.key[0], id=entity.id, signal=signal_type, reason=reason
        )

    transaction.after_commit(announce)


class DeadLetter:
    """A stored signal that was set aside. `Instance.dead_letters` lists them.

    Attributes:
        agent: The name of the agent that it was for.
        agent_id: That agent's id.
        signal: The signal, or None if its stored bytes cannot be read.
        reason: Why it was set aside.
        time: When that was, or None if the record is damaged.
    """

    def __init__(self, registry: Registry, key: Key, name: str, encoded: bytes) -> None:
        self.agent, self.agent_id = self._key = key
        self.signal: Signal | None = None
        self.reason = "its record is damaged"
        self.time: datetime | None = None
        self._registry, self._name, self._row = registry, name, encoded
        with contextlib.suppress(*serialization.DAMAGED):
            data = PLAIN.decode(encoded)
            self._row, self.reason, self.time = data["row"], data["reason"], datetime.fromtimestamp(data["at"], UTC)
            self.signal = serialization.read_inbox_row(name, self._row).signal

    @overload
    def retry(self, *, block: Literal[True] = True) -> bool: ...
    @overload
    def retry(self, *, block: Literal[False]) -> Future[bool]: ...
    def retry(self, *, block: bool = True) -> bool | Future[bool]:
        """Put the signal back at the end of its agent's inbox, and return once that is stored.

        Args:
            block: False to get a future, which can also be awaited.

        Returns:
            False if it had already been retried or deleted. Of two retries at once, one takes effect.

        Raises:
            ConfigurationError: This instance does not know the agent.
            StorageError: The store could not be written.
        """
        registry, key = self._registry, self._key
        registry.catalog.stored(self.agent)

        def move(database: Database) -> bool:
            moved = stored.move_to_inbox(database, registry.runtime.name, key, self._name, name, self._row)
            if moved:
                with contextlib.suppress(ActorDeadError, ConfigurationError):  # The next start delivers it.
                    registry.find_or_start_stored(key).cell.enqueue(WakeOwner(only=name))
            return moved

        name = ordered_name()
        return self._change(move, block)

    @overload
    def delete(self, *, block: Literal[True] = True) -> bool: ...
    @overload
    def delete(self, *, block: Literal[False]) -> Future[bool]: ...
    def delete(self, *, block: bool = True) -> bool | Future[bool]:
        """Remove the signal from the store for good.

        Args:
            block: False to get a future, which can also be awaited.

        Returns:
            False if it had already been retried or deleted.

        Raises:
            StorageError: The store could not be written.
        """
        instance = self._registry.runtime.name
        return self._change(lambda database: stored.delete(database, instance, self._key, self._name), block)

    def __eq__(self, other: object) -> bool:
        return isinstance(other, DeadLetter) and (self._key, self._name) == (other._key, other._name)

    def __hash__(self) -> int:
        return hash(self._name)

    def __repr__(self) -> str:
        what = "unreadable" if self.signal is None else repr(self.signal.type)
        return f"<DeadLetter {what} for {'/'.join(self._key)!r}>"

    def _change(self, change: Callable[[Database], bool], block: bool) -> bool | Future[bool]:
        self._registry.runtime.check_open()
        assert self._registry.store is not None
        changed = self._registry.store.read(change)
        return changed.get() if block else changed


def list_dead_letters(registry: Registry) -> Future[list[DeadLetter]]:
    """Return an instance's dead letters, oldest first. With no store there are none."""
    if registry.store is None:
        return finished([])
    reading = registry.store.read(lambda database: stored.list_all(database, registry.runtime.name))
    return reading.map(lambda rows: [DeadLetter(registry, (row[0], row[1]), row[2], row[3]) for row in rows])
