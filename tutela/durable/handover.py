"""What an entity's owner does with a signal or a record that its code cannot understand.

The entity goes to a live process whose code can. If there is none, a signal is set aside, and a record is given up, so
that a later process can claim it. Everything here runs in the entity's turn.
"""

from __future__ import annotations

from tutela.core.errors import InvalidInputError, NoRouteError, TutelaError, UnreadableRecordError
from tutela.core.signal import Signal
from tutela.durable import serialization
from tutela.durable.claims import Claims
from tutela.durable.dead_letters import set_aside
from tutela.durable.entity import Entity
from tutela.durable.messages import Query, StoredSignal, WakeOwner
from tutela.durable.offers import Offers
from tutela.durable.parts import INBOX
from tutela.durable.transaction import Transaction
from tutela.durable.turn import Turn
from tutela.exec.call import CancellableWait, Effects, Wait


def is_not_understood(error: TutelaError) -> bool:
    """Return True if a signal had no route, or its data did not fit the action. An action's own error has attempts."""
    return isinstance(error, NoRouteError | InvalidInputError) and "attempts" not in error.details


def pass_on_signal(turn: Turn, offers: Offers, message: StoredSignal, error: TutelaError) -> Effects[bool]:
    """Find a process that understands a stored signal. Return False if there is none, and the turn has failed."""
    entity = turn.actor.entity
    if not message.is_from_inbox and offers.peers():
        # A timer's signal or a task's reply is only in this process's memory, so it must first become an inbox row.
        transaction = turn.transaction(None)
        transaction.send(entity.key, message.signal)
        yield from transaction.commit()
        return True
    if message.is_from_inbox and (heir := (yield from _find_heir(turn, offers, message.name))):
        ask_to_move(entity, heir)
        turn.actor.retry_later(message)  # The entity stays here for as long as it is busy.
        return True
    transaction = turn.transaction(None, error)
    if message.sender is None or not message.sender.asked:  # A sender that asked is told, and can send it again.
        set_aside(transaction, message.signal, error.message, message.sender)
    yield from transaction.commit()
    yield from transaction.apply_effects()
    return False


def give_up_record(turn: Turn, offers: Offers, claims: Claims, error: UnreadableRecordError) -> Effects[bool]:
    """Stop owning an entity whose record cannot be read. Return True if the turn's message goes on with it."""
    entity, message, store = turn.actor.entity, turn.message, turn.actor.entity.store
    assert store is not None
    entity.was_unreadable = True
    heir = yield from _find_heir(turn, offers, None)
    if not entity.ownership.is_owned:
        return False
    transaction = Transaction(turn.actor.registry, entity)
    assert transaction.batch is not None
    if not heir:
        yield Wait(reading := store.read(lambda database: database.parts(entity.key, INBOX)))
        _refuse_forwarded(transaction, reading.get(), error)
    if entity.parent is None:
        yield from claims.transfer(turn, heir, transaction.batch)
    elif heir:
        ask_to_move(entity, heir)
    elif transaction.batch.parts:
        yield from transaction.commit()
    yield from transaction.apply_effects()
    # The asker of a signal is told at once, because this process could not read the state that it is answered with.
    can_follow = type(message) is Query or (isinstance(message, Signal) and turn.reply is None)
    if heir and entity.parent is None and can_follow:
        turn.put_back()
        return True
    return bool(heir) and type(message) in (StoredSignal, WakeOwner)


def _find_heir(turn: Turn, offers: Offers, signal_name: str | None) -> Effects[int]:
    yield CancellableWait(heir := offers.find_heir(turn.actor.entity.key, signal_name))
    if turn.cancelled is not None:
        raise turn.cancellation()
    return heir.get()


def ask_to_move(entity: Entity, heir: int) -> None:
    """Ask the top of the entity's family to move, because a child is served where its parent is."""
    while entity.parent is not None:
        entity = entity.parent
    entity.cell.enqueue(WakeOwner(read_inbox=False, wanted_by=heir, needed=True))


def _refuse_forwarded(transaction: Transaction, inbox: dict[str, bytes], error: TutelaError) -> None:
    """Answer the processes that forwarded signals. What other entities emitted stays, in order, for the next owner."""
    assert transaction.batch is not None
    for message in serialization.read_inbox(inbox):
        if (sender := message.sender) is not None:
            transaction.remove(*message.part)
            transaction.batch.mail += (serialization.write_answer(sender.fence, message.name, None, error),)
            transaction.after_commit(transaction.entity.inbox.discard, message.name)
            if not sender.asked:
                set_aside(transaction, message.signal, error.message, sender)
