"""Routing a stored entity's message: handle it here if this process owns the entity, and forward it if not.

Everything here runs in the entity's turn.
"""

from __future__ import annotations

from tutela.core.errors import StorageError, TutelaError, UnreadableRecordError
from tutela.core.signal import Signal
from tutela.durable import client_dedupe, deliveries, handover
from tutela.durable.behavior import Behavior
from tutela.durable.claims import Claims
from tutela.durable.entity import UNLOADED, Entity
from tutela.durable.forwarding import Forwarder
from tutela.durable.messages import Command, InternalSignal, Query, StoredSignal, WakeOwner, WrappedSignal, from_inbox
from tutela.durable.registry import Registry
from tutela.durable.turn import Turn
from tutela.exec.call import Effects, Wait
from tutela.storage.leases import lost_lease
from tutela.storage.store import Store

_NEED_NO_CLAIM = (Command.HIBERNATE, Command.HIBERNATE_IF_IDLE, Command.CHECK_LEASE)


def is_transient(error: TutelaError) -> bool:
    """Return True for a failure of the store itself, which a later try may not meet."""
    return isinstance(error, StorageError) and not isinstance(error, UnreadableRecordError)


class OwnershipRouter:
    __slots__ = ("_claims", "_forwarder", "_store", "_entity", "_behavior")

    def __init__(
        self, registry: Registry, forwarder: Forwarder, store: Store, entity: Entity, behavior: Behavior
    ) -> None:
        self._claims = Claims(registry, store, entity, behavior)
        self._forwarder = forwarder
        self._store = store
        self._entity = entity
        self._behavior = behavior

    def route(self, turn: Turn, handle: Effects[object]) -> Effects[object]:
        """Run `handle` if this process owns the entity or can claim it, and otherwise forward the turn's message."""
        entity, message, store = self._entity, turn.message, self._store
        ownership, inbox_row = entity.ownership, from_inbox(message)
        if inbox_row is not None and entity.inbox.hold_behind_postponed(inbox_row):
            return None
        try:
            if not store.membership.holds(ownership.fence):
                yield from self._claims.check_lease(turn)
                if not ownership.is_owned:
                    if type(message) is Command and message in _NEED_NO_CLAIM:
                        return True
                    if not (yield from self._claims.claim(turn)):
                        return None
            if client_dedupe.is_superseded(entity, message):
                raise StorageError(lost_lease(store.label))
            if not ownership.is_owned:
                yield from self._forward(turn)
            elif type(message) is WakeOwner:
                yield from self._claims.serve_or_transfer(turn, message)
            elif not isinstance(message, WrappedSignal):
                return (yield from handle)
            elif inbox_row is None or inbox_row.name in entity.inbox:  # Otherwise another copy of it had the turn.
                if (part := message.stands_for()) is not None and deliveries.must_count(entity, part):
                    handle = deliveries.counted(turn, message, part, handle)
                if type(message) is StoredSignal:
                    handle = self._handle_stored(turn, message, handle)
                return (yield from handle)
        except UnreadableRecordError as error:
            is_own_record = ownership.is_owned and entity.state is UNLOADED  # An action may have met another's.
            if not is_own_record:
                raise
            if not (yield from handover.give_up_record(turn, self._forwarder.offers, self._claims, error)):
                raise
        return None

    def _forward(self, turn: Turn) -> Effects[None]:
        entity, message, forwarder, behavior = self._entity, turn.message, self._forwarder, self._behavior
        self._claims.leave_tree()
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
            sent = forwarder.wake_owner(entity, WakeOwner(only=None if message.may_overtake else message.name))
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

    def _handle_stored(self, turn: Turn, message: StoredSignal, handle: Effects[object]) -> Effects[object]:
        """Handle a stored signal, and deal with one that the behavior leaves unacknowledged.

        If this process's code does not understand it, another's may. If another process forwarded it, that process must
        be answered, which a turn that commits has already done.
        """
        value: object = None
        failure: TutelaError | None = None
        try:
            value = yield from handle
        except TutelaError as error:
            if turn.cancelled is not None or is_transient(error) or self._entity.state is UNLOADED:
                raise
            failure = error
        entity = self._entity
        is_pending = message.name in entity.inbox if message.is_from_inbox else message.part in entity.parts
        if is_pending and not entity.erased:
            if failure is not None and handover.is_not_understood(failure):
                if (yield from handover.pass_on_signal(turn, self._forwarder.offers, message, failure)):
                    return None
            elif message.sender is not None:
                yield from turn.transaction(lambda: self._behavior.write_answer(value), failure).commit()
        if failure is not None:
            raise failure
        return value
