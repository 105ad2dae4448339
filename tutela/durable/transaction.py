"""One turn's transaction: the writes to commit together, and the effects to apply once they are committed.

A turn first decides, and stages everything here, so whatever can be refused is refused before anything happens. It then
commits, and only then acts. An entity that is kept in memory stages no writes, and its commit does nothing.
"""

from __future__ import annotations

import functools
from collections.abc import Callable

from tutela.actors import backpressure
from tutela.actors.future import Future
from tutela.core.errors import TutelaError
from tutela.core.log import log
from tutela.core.signal import Signal
from tutela.core.storable import encode_for_store
from tutela.durable import serialization
from tutela.durable.entity import Entity
from tutela.durable.messages import Delegation, StoredSignal
from tutela.durable.parts import BACKGROUND_WORK, CHILD, DELIVERIES, INBOX, SEEN, ordered_name
from tutela.durable.registry import Registry
from tutela.exec.call import Effects, Wait
from tutela.storage.batch import Key, WriteBatch
from tutela.storage.database import Database

RETRY_STORE_AFTER = 1.0
"""The seconds after which work that the store failed is tried again."""
_MAX_RECEIVERS = 1000


class Transaction:
    __slots__ = ("entity", "batch", "stopping", "registry", "_after_commit", "_deleted")

    def __init__(self, registry: Registry, entity: Entity) -> None:
        self.entity = entity
        self.batch = None if entity.store is None else WriteBatch(entity.ownership.fence)
        """The staged writes, or None for an entity that is kept in memory."""
        self.stopping = False
        """Whether the entity ends after this turn, and its background work with it."""
        self.registry = registry
        self._after_commit: list[Callable[[], object]] = []
        self._deleted: tuple[Key, ...] = ()

    def put(self, kind: str, name: str, value: Callable[[], object], what: str = "", key: Key | None = None) -> None:
        """Stage a part of this entity, or of the entity `key`.

        `value` is called only if there is a store. `what` names the value in the error if it cannot be stored.
        """
        if self.batch is not None:
            self.batch.parts[*(key or self.entity.key), kind, name] = encode_for_store(what, value())

    def remove(self, kind: str, name: str) -> None:
        """Stage the removal of one of this entity's parts."""
        if self.batch is not None:
            self.batch.parts[*self.entity.key, kind, name] = None

    def after_commit(self, effect: Callable[..., object], *args: object) -> None:
        """Call `effect(*args)` once the turn is committed. If it returns a future, the next effect waits for that."""
        self._after_commit.append(functools.partial(effect, *args))

    def send(
        self, key: Key, signal: Signal, *, receiver_is_new: bool = False, delegation: Delegation | None = None
    ) -> None:
        """Stage a signal as a row of the receiver's inbox, so that it is sent if and only if this turn commits.

        `receiver_is_new` says that the receiver is a child which an earlier effect of this turn starts.
        """
        registry, name = self.registry, ordered_name()
        assert self.batch is not None
        if (receiver := registry.running(key)) is not None and receiver is not self.entity:
            backpressure.make_room(receiver.cell, signal)  # A stored signal is never dropped, so its sender must wait.
        self.put(
            INBOX, name, lambda: serialization.write_inbox_row(signal, None, delegation), f"signal {signal.type!r}", key
        )
        if receiver_is_new:
            self.after_commit(registry.deliver_stored, key)
            return
        message, receivers = StoredSignal(signal, (INBOX, name), None, delegation), self.entity.receivers
        # The last owner may have died after it stored a signal and before it woke the receiver. So the first signal to
        # each receiver makes that one read its whole inbox.
        if receivers is not None and key not in receivers:
            message.may_overtake = True
            self.after_commit(_note_receiver, receivers, key)
        self.batch.on_commit.append(lambda: registry.deliver(key, message))

    def remember(self, seen_key: str) -> None:
        """Stage the `dedupe` key of this turn's signal, in place of the oldest keys."""
        evicted = self.entity.seen.oldest_to_evict()
        self.put(SEEN, seen_key, ordered_name)
        for oldest in evicted:
            self.remove(SEEN, oldest)
        self.after_commit(self.entity.seen.add, seen_key, evicted)

    def delete(self, keys: list[Key]) -> None:
        """Stage the removal of these entities and their descendants, and drop what was staged for them."""
        if (batch := self.batch) is not None:
            batch.deletes += keys
            self._deleted += tuple(keys)
            batch.state_rows = {key: row for key, row in batch.state_rows.items() if key not in keys}
            batch.parts = {key: data for key, data in batch.parts.items() if key[:2] not in keys}
            batch.on_commit.append(functools.partial(self.registry.mark_erased, keys))

    def erase(self) -> None:
        """Stage the removal of this entity and its descendants, and stop it."""
        entity, self.stopping = self.entity, True
        self.delete(entity.family_keys())
        if self.batch is not None and entity.parent is not None:
            self.batch.parts[*entity.parent.key, CHILD, entity.tag] = None

    def commit(self) -> Effects[None]:
        """Write the batch, and wait until it is on disk. Raises StorageError if it was not written."""
        entity, batch, store = self.entity, self.batch, self.entity.store
        if batch is None or store is None:
            return
        if self.stopping:
            self._end_background_work(batch)
        if self._deleted:  # Just after a start, a descendant may be in the store and not yet in the tree.
            yield Wait(reading := store.read(functools.partial(_stored_descendants, list(self._deleted))))
            self.delete([key for key in reading.get() if key not in batch.deletes])
        batch.reject_if = entity.why_unwritable
        entity.stopping, entity.is_behind = self.stopping, bool(batch.mail)
        yield Wait(committed := store.commit(batch))
        if committed.error is not None:
            entity.stopping = False
        committed.get()
        entity.cache_writes(batch)

    def commit_in_background(self, what: str) -> None:
        """Write the batch without waiting. A failure is logged, with `what` as its subject."""
        assert self.batch is not None and self.entity.store is not None
        self.entity.store.commit_in_background(self.batch, what)
        self.entity.cache_writes(self.batch)

    def apply_effects(self) -> Effects[None]:
        """Call the functions given to `after_commit`, in order."""
        for effect in self._after_commit:
            try:
                if isinstance(pending := effect(), Future) and not pending.done():
                    yield Wait(pending)
            except TutelaError as error:  # The turn stands, and a signal that was undeliverable is a dead letter.
                log.warning("%s could not carry out a directive: %s", self.entity, error.message)

    def _end_background_work(self, batch: WriteBatch) -> None:
        """Stage the removal of a stopping entity's jobs, timers, tasks and children. Only a top-level state stays."""
        entity = self.entity
        if entity.key in batch.deletes:
            return
        if entity.parent is not None:
            self.erase()
            return
        self.delete(entity.family_keys()[1:])
        staged = [key[2:] for key in batch.parts if key[:2] == entity.key]
        for kind, name in (*entity.parts, *staged):
            if kind in BACKGROUND_WORK or kind == DELIVERIES:
                self.remove(kind, name)


def _note_receiver(receivers: set[Key], key: Key) -> None:
    if len(receivers) >= _MAX_RECEIVERS:  # Forgetting them costs only one more read of each inbox.
        receivers.clear()
    receivers.add(key)


def _stored_descendants(keys: list[Key], database: Database) -> list[Key]:
    """Return the keys of these entities' descendants. A damaged child part is skipped, so that its parent can go."""
    children = [
        child
        for key in keys
        for tag, encoded in database.parts(key, CHILD).items()
        if (child := serialization.read_child_key(key, tag, encoded)) is not None
    ]
    return children and children + _stored_descendants(children, database)
