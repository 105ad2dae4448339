"""Claiming, transferring and releasing one stored entity: the I/O that causes the events of `ownership.py`.

Everything here runs in the entity's turn.
"""

from __future__ import annotations

import contextlib
from typing import Protocol, cast

from tutela.core.errors import StorageError, UnreadableRecordError
from tutela.core.signal import Signal
from tutela.durable import serialization
from tutela.durable.behavior import Behavior
from tutela.durable.entity import Entity
from tutela.durable.messages import Command, StoredSignal, WakeOwner
from tutela.durable.ownership import Event
from tutela.durable.parts import INBOX, TASK
from tutela.durable.registry import Registry
from tutela.durable.turn import Turn
from tutela.exec.call import Effects, Wait
from tutela.storage.batch import Claim, StoredEntity, WriteBatch
from tutela.storage.leases import lost_lease
from tutela.storage.store import Store
from tutela.supervision.supervisor import child_set_of


class _ChildActor(Protocol):
    turn: Turn | None
    behavior: Behavior


class Claims:
    __slots__ = ("_registry", "_store", "_entity", "_behavior")

    def __init__(self, registry: Registry, store: Store, entity: Entity, behavior: Behavior) -> None:
        self._registry = registry
        self._store = store
        self._entity = entity
        self._behavior = behavior

    def check_lease(self, turn: Turn) -> Effects[None]:
        """Release the entity if the lease under which it was claimed has ended."""
        ownership, membership = self._entity.ownership, self._store.membership
        if ownership.is_owned and ownership.fence == membership.fence:
            # The lease is overdue for renewal. If it has run out, no action may start.
            yield Wait(polled := self._store.read(membership.poll))
            polled.get()
        if ownership.is_owned and ownership.fence != membership.fence:
            yield from self._release(turn, Event.LEASE_LOST)

    def claim(self, turn: Turn) -> Effects[bool]:
        """Take the entity, or learn who owns it.

        Return False if the turn must end here: its message waits behind older stored signals, or stays in the store.
        """
        entity, message, membership = self._entity, turn.message, self._store.membership
        ownership = entity.ownership
        if entity.parent is not None and entity.parent.ownership.fence != membership.fence:
            raise StorageError(lost_lease(self._store.label))
        if ownership.owner in membership.snapshot.leases and type(message) is not WakeOwner:
            return True
        waiting: list[StoredSignal] = []
        just_sent = message.name if type(message) is StoredSignal else getattr(message, "only", None)

        def on_claimed(stored: StoredEntity) -> None:
            rows = {name: data for (kind, name), data in stored.parts.items() if kind == INBOX}
            waiting[:] = serialization.read_inbox(rows)
            # Signals are handled in order, so the last owner can have been in the turn of only the first.
            first = [each.part for each in waiting[:1] if each.name != just_sent]
            entity.inbox.reset(rows, [*first, *(part for part in stored.parts if part[0] == TASK)])
            ownership.apply(Event.CLAIMED, membership.fence)
            turn.claimed = stored

        # A cluster's client picks the right node for its own messages. What comes through the store may land on any.
        came_through_store = type(message) in (StoredSignal, WakeOwner) and entity.parent is None
        home = self._registry.placement.home(entity.key) if came_through_store else 0
        is_futile = entity.was_unreadable and type(message) is StoredSignal
        claim = Claim(entity.key, on_claimed, entity.why_unwritable, home in (0, membership.fence) and not is_futile)
        yield Wait(claimed := self._store.claim(claim))
        if not ownership.is_owned:
            self.leave_tree()  # This comes first, so that it also happens if the claim raises.
            if not (owner := claimed.get() or home) or owner == membership.fence:
                entity.inbox.reset()
                return False
            ownership.apply(Event.CLAIM_REFUSED, owner)
        elif waiting and entity.was_unreadable:
            # If it is still unreadable, the first waiting signal would give it up again, and this turn never come.
            with contextlib.suppress(UnreadableRecordError) if message is Command.DELETE else contextlib.nullcontext():
                yield from self._load_before(turn, waiting)
            if entity.was_unreadable:
                return True
        keeps_order = isinstance(message, Signal | StoredSignal) or message is Command.DELETE
        if must_wait := bool(waiting) and keeps_order:
            turn.put_back()
        entity.cell.push_front(waiting)
        return not must_wait

    def serve_or_transfer(self, turn: Turn, wake: WakeOwner) -> Effects[None]:
        """Give the entity to the process that wants it, if it is idle and does not suit this one, or serve it."""
        entity, ownership = self._entity, self._entity.ownership
        is_wanted = wake.wanted_by not in (0, ownership.fence) and entity.parent is None
        may_move = is_wanted and not self._behavior.is_busy(turn) and not _has_busy_descendant(entity)
        if may_move and (wake.needed or (yield from self._behavior.placement()) is False) and ownership.is_owned:
            entity.cell.enqueue(WakeOwner())  # This claims it back if the other process has gone or the commit fails.
            yield from self.transfer(turn, wake.wanted_by, WriteBatch(ownership.fence))
        else:
            self._registry.deliver_stored(entity.key)
            if not entity.recovered:
                entity.cell.enqueue(Command.LOAD)

    def transfer(self, turn: Turn, heir: int, batch: WriteBatch) -> Effects[None]:
        """Give the entity and its descendants to the process with the lease `heir`, or to nobody if that is 0."""
        entity = self._entity
        batch.transfers = tuple((key, heir) for key in entity.family_keys())
        if heir:
            batch.mail += (serialization.write_wake(heir, entity.key, WakeOwner()),)
        yield from self._release(turn, Event.TRANSFERRED)
        yield Wait(self._store.commit(batch))

    def leave_tree(self) -> None:
        """Detach a top-level entity that this process does not serve. A child stays under its parent."""
        if self._entity.parent is None:
            self._registry.detach(self._entity.cell)

    def _load_before(self, turn: Turn, waiting: list[StoredSignal]) -> Effects[None]:
        try:
            yield from turn.actor.load(turn)
        except StorageError as error:
            if not isinstance(error, UnreadableRecordError):
                self._entity.cell.push_front(waiting)
            raise

    def _release(self, turn: Turn, why: Event) -> Effects[None]:
        """End what runs under the entity and forget its state, leaving the store as it is for the next owner."""
        entity, cell = self._entity, self._entity.cell
        entity.ownership.apply(why)
        entity.recovered = False
        endings = [task.end_with_owner() for task in list(cell.tasks or ()) if task is not turn]
        if cell.children is not None:
            children = child_set_of(cell)
            endings += [children.remove(child) for child in children.members()]
        for ending in endings:
            yield Wait(ending)
        entity.forget()
        self._behavior.background.forget()
        self._behavior.on_release()
        self.leave_tree()


def _has_busy_descendant(entity: Entity) -> bool:
    """Return True if any descendant is restarting, is in a turn, or has work that a move would cut off."""
    for child in list(entity.children.values()):
        actor = cast("_ChildActor | None", child.cell.actor)
        if actor is None or actor.turn is not None or actor.behavior.is_busy(None) or _has_busy_descendant(child):
            return True
    return False
