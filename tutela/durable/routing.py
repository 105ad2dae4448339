"""Routing a stored entity's message: handle it here if this process owns the entity, and forward it if not.

This is the I/O around `ownership.py`. It claims, transfers and releases the entity, and runs in the entity's turn.
"""

from __future__ import annotations

from typing import Protocol, cast

from tutela.core.errors import StorageError, TutelaError, UnreadableRecordError
from tutela.core.signal import Signal
from tutela.durable import client_dedupe, serialization
from tutela.durable.behavior import Behavior
from tutela.durable.entity import Entity
from tutela.durable.forwarding import Forwarder
from tutela.durable.messages import Command, InternalSignal, Query, StoredSignal, WakeOwner, from_inbox
from tutela.durable.ownership import Event
from tutela.durable.parts import INBOX
from tutela.durable.registry import Registry
from tutela.durable.turn import Turn
from tutela.exec.call import Effects, Wait
from tutela.storage.batch import Claim, StoredEntity, WriteBatch
from tutela.storage.leases import lost_lease
from tutela.storage.store import Store
from tutela.supervision.supervisor import child_set_of

_NEED_NO_CLAIM = (Command.HIBERNATE, Command.HIBERNATE_IF_IDLE, Command.CHECK_LEASE)


class _ChildActor(Protocol):
    turn: Turn | None
    behavior: Behavior


def is_transient(error: TutelaError) -> bool:
    """Return True for a failure of the store itself, which a later try may not meet."""
    return isinstance(error, StorageError) and not isinstance(error, UnreadableRecordError)


class OwnershipRouter:
    __slots__ = ("_registry", "_forwarder", "_store", "_entity", "_behavior")

    def __init__(
        self, registry: Registry, forwarder: Forwarder, store: Store, entity: Entity, behavior: Behavior
    ) -> None:
        self._registry = registry
        self._forwarder = forwarder
        self._store = store
        self._entity = entity
        self._behavior = behavior

    def route(self, turn: Turn, handle: Effects[object]) -> Effects[object]:
        """Run `handle` if this process owns the entity or can claim it, and otherwise forward the turn's message."""
        entity, message, store = self._entity, turn.message, self._store
        ownership, stored_signal = entity.ownership, from_inbox(message)
        if stored_signal is not None and entity.inbox.hold_behind_postponed(stored_signal):
            return None
        if not store.membership.holds(ownership.fence):
            yield from self._check_lease(turn)
            if not ownership.is_owned:
                if type(message) is Command and message in _NEED_NO_CLAIM:
                    return True
                if not (yield from self._claim(turn)):
                    return None
        if client_dedupe.is_superseded(entity, message):
            raise StorageError(lost_lease(store.label))
        if not ownership.is_owned:
            yield from self._forward(turn)
            return None
        if type(message) is WakeOwner:
            yield from self._wake_or_transfer(turn, message)
            return None
        if stored_signal is not None:
            if stored_signal.name not in entity.inbox:  # An earlier owner, or another copy of it, had the turn.
                return None
            if stored_signal.sender is not None:
                return (yield from self._handle_forwarded(turn, stored_signal, handle))
        return (yield from handle)

    def _check_lease(self, turn: Turn) -> Effects[None]:
        """Release the entity if the lease under which it was claimed has ended."""
        ownership, membership = self._entity.ownership, self._store.membership
        if ownership.is_owned and ownership.fence == membership.fence:
            # The lease is overdue for renewal. If it has run out, no action may start.
            yield Wait(polled := self._store.read(membership.poll))
            polled.get()
        if ownership.is_owned and ownership.fence != membership.fence:
            yield from self._release(turn, Event.LEASE_LOST)

    def _claim(self, turn: Turn) -> Effects[bool]:
        """Take the entity, or learn who owns it. Return False if the message must wait behind older stored signals."""
        entity, message, membership = self._entity, turn.message, self._store.membership
        ownership = entity.ownership
        if entity.parent is not None and entity.parent.ownership.fence != membership.fence:
            raise StorageError(lost_lease(self._store.label))
        if ownership.owner in membership.snapshot.leases and type(message) is not WakeOwner:
            return True
        waiting: list[StoredSignal] = []

        def on_claimed(stored: StoredEntity) -> None:
            rows = {name: data for (kind, name), data in stored.parts.items() if kind == INBOX}
            waiting[:] = serialization.read_inbox(rows)
            entity.inbox.reset(rows)  # Any postponed signals are among these rows.
            ownership.apply(Event.CLAIMED, membership.fence)
            turn.claimed = stored

        # A cluster's client picks the right node for its own messages. What comes through the store may land on any.
        came_through_store = type(message) in (StoredSignal, WakeOwner) and entity.parent is None
        home = self._registry.placement.home(entity.key) if came_through_store else 0
        claim = Claim(entity.key, on_claimed, entity.why_unwritable, home in (0, membership.fence))
        yield Wait(claimed := self._store.claim(claim))
        if not ownership.is_owned:
            self._leave_tree()  # This comes first, so that it also happens if the claim raises.
            ownership.apply(Event.CLAIM_REFUSED, claimed.get() or home)
        keeps_order = isinstance(message, Signal | StoredSignal) or message is Command.DELETE
        if must_wait := bool(waiting) and keeps_order:
            turn.put_back()
        entity.cell.push_front(waiting)
        return not must_wait

    def _forward(self, turn: Turn) -> Effects[None]:
        entity, message, forwarder, behavior = self._entity, turn.message, self._forwarder, self._behavior
        self._leave_tree()
        if type(message) is InternalSignal:
            message = message.signal
        if isinstance(message, Signal):
            if forwarder.is_full(entity):
                return (yield from turn.try_again_soon())
            wanted = bool((yield from behavior.placement()))
            sent = forwarder.forward(entity, message, turn.reply, behavior.read_answer, wanted_here=wanted)
        elif type(message) is StoredSignal:
            if not message.is_from_inbox:  # The owner has its own copy of the timer or the task.
                return None
            entity.inbox.discard(message.name)
            sent = forwarder.wake_owner(entity, WakeOwner(only=message.name))
        elif type(message) is WakeOwner:
            sent = forwarder.wake_owner(entity, message)
        elif type(message) is Query or message is Command.DELETE:
            wanted = bool((yield from behavior.placement()))
            sent = forwarder.ask(entity, message, turn.reply, wanted_here=wanted)
        elif message is Command.LOAD:
            return None
        else:
            return (yield from behavior.handle_as_non_owner(turn))
        yield Wait(sent)
        sent.get()
        turn.reply = None  # The forwarder settles it now.
        return None

    def _handle_forwarded(self, turn: Turn, message: StoredSignal, handle: Effects[object]) -> Effects[object]:
        """Handle another process's signal, and make sure that the process is answered.

        A turn that commits mails the answer in that commit. This covers the turns that commit nothing.
        """
        value: object = None
        failure: TutelaError | None = None
        try:
            value = yield from handle
        except TutelaError as error:
            if turn.cancelled is not None or is_transient(error):
                raise
            failure = error
        if message.name in self._entity.inbox and not self._entity.erased:
            yield from turn.transaction(lambda: self._behavior.write_answer(value), failure).commit()
        if failure is not None:
            raise failure
        return value

    def _wake_or_transfer(self, turn: Turn, wake: WakeOwner) -> Effects[None]:
        """Give the entity to the process that wants it, if it is idle and does not suit this one, or serve it."""
        entity, ownership = self._entity, self._entity.ownership
        is_wanted = wake.wanted_by not in (0, ownership.fence) and entity.parent is None
        may_move = is_wanted and not self._behavior.is_busy(turn) and not _has_busy_descendant(entity)
        if may_move and (yield from self._behavior.placement()) is False and ownership.is_owned:
            batch = WriteBatch(ownership.fence)
            batch.transfers = tuple((key, wake.wanted_by) for key in entity.family_keys())
            batch.mail = (serialization.write_wake(wake.wanted_by, entity.key, WakeOwner()),)
            yield from self._release(turn, Event.TRANSFERRED)
            entity.cell.enqueue(WakeOwner())  # This claims it back if the other process has gone or the commit fails.
            yield Wait(self._store.commit(batch))
        else:
            self._registry.deliver_stored(entity.key)
            if not entity.recovered:
                entity.cell.enqueue(Command.LOAD)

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
        self._leave_tree()

    def _leave_tree(self) -> None:
        """Detach a top-level entity that this process does not serve. A child stays under its parent."""
        if self._entity.parent is None:
            self._registry.detach(self._entity.cell)


def _has_busy_descendant(entity: Entity) -> bool:
    """Return True if any descendant is restarting, is in a turn, or has work that a move would cut off."""
    for child in list(entity.children.values()):
        actor = cast("_ChildActor | None", child.cell.actor)
        if actor is None or actor.turn is not None or actor.behavior.is_busy(None) or _has_busy_descendant(child):
            return True
    return False
