"""A turn: the handling of one message by an entity's actor.

A turn is a call, so it can wait for a worker or for the store. While it waits, the mailbox is paused and no thread is
held. It goes on through the cell's system queue, so all of it runs as the actor's own code.
"""

from __future__ import annotations

from collections.abc import Callable
from typing import Any, Protocol

from tutela.actors.future import Future
from tutela.actors.messages import Request
from tutela.core.errors import ActorDeadError, TutelaError
from tutela.durable import client_dedupe, serialization
from tutela.durable.entity import Entity
from tutela.durable.messages import Message, StoredSignal, WrappedSignal
from tutela.durable.ownership import Event, State
from tutela.durable.parts import DELIVERIES, deliveries_name
from tutela.durable.registry import Registry
from tutela.durable.transaction import Transaction
from tutela.exec.call import Call, CancellableWait, Effect, Effects
from tutela.storage.batch import StoredEntity

_PAUSE_BEFORE_RETRY = 0.02


class TurnActor(Protocol):
    """The actor, as its turn sees it."""

    entity: Entity
    registry: Registry

    @property
    def is_current(self) -> bool:
        """False once the actor has ended or been restarted."""

    def pause(self) -> None:
        """Take no more messages until the turn ends."""

    def load(self, turn: Turn) -> Effects[None]:
        """Bring the entity's state into memory, if it is not there. Raises StorageError if that fails."""

    def retry_later(self, message: Message) -> None:
        """Give a message another turn in a while. Later rows of the inbox wait behind one that is from there."""

    def end_turn(self, turn: Turn, value: object, error: BaseException | None) -> None:
        """Answer the message, and go on to the next."""


class Turn(Call):
    """The actor sets the fields below directly, which saves a second constructor call for each message."""

    __slots__ = ("actor", "message", "reply", "stopping", "claimed")

    actor: TurnActor
    message: Message
    reply: Future[Any] | None
    """The future that `end_turn` settles. Code that takes over the answering sets this to None."""
    stopping: bool
    """Whether the actor stops after this turn."""
    claimed: StoredEntity | None
    """What the store held when this turn claimed the entity, which saves reading it again."""

    def is_stale(self) -> bool:
        """Return True if the message must not be applied.

        That is so when a cluster's client has sent it before, when its job has been cancelled, and when another process
        has handled its timer or task in the meantime.
        """
        entity, message = self.actor.entity, self.message
        if entity.store is not None:
            if (sequence := client_dedupe.sequence_of(message)) is not None:
                return client_dedupe.is_repeat(entity, sequence)
            if type(message) is StoredSignal and not message.is_from_inbox:
                return message.part not in entity.parts
        return isinstance(message, WrappedSignal) and message.is_stale()

    def transaction(self, answer: Callable[[], object] | None, error: TutelaError | None = None) -> Transaction:
        """Begin a transaction that acknowledges the message, so that it never gets a second turn.

        If another process forwarded the message, the commit also mails it `error`, or else the plain data that
        `answer` returns.
        """
        entity, message = self.actor.entity, self.message
        transaction = Transaction(self.actor.registry, entity)
        if (batch := transaction.batch) is None:
            return transaction
        if error is None and (sequence := client_dedupe.sequence_of(message)) is not None:
            client_dedupe.stage_receipt(transaction, sequence)
        if error is not None and entity.on_failure is not None and self.reply is None:
            entity.on_failure(error, transaction)
        if not isinstance(message, WrappedSignal):
            return transaction
        if (part := message.stands_for()) is not None and (
            count := (DELIVERIES, deliveries_name(part))
        ) in entity.parts:
            transaction.remove(*count)
        if type(message) is StoredSignal:
            name, sender = message.name, message.sender
            transaction.remove(*message.part)
            batch.on_commit.append(lambda: entity.inbox.discard(name))
            if sender is not None:
                value = answer() if sender.asked and answer is not None and error is None else None
                batch.mail = (serialization.write_answer(sender.fence, name, value, error),)
        elif (checkpoint := message.checkpoint(error)) is not None:
            transaction.put(*checkpoint[0], lambda: checkpoint[1])
        return transaction

    def put_back(self) -> None:
        """Return the message to the front of the mailbox, unanswered."""
        self.actor.entity.cell.push_front([self.message if self.reply is None else Request(self.message, self.reply)])
        self.reply = None

    def try_again_soon(self) -> Effects[None]:
        """Wait a moment, and keep the message first in the mailbox.

        No news of a new owner can get past the message there, so its next turn asks the store who the owner is.
        """
        ownership = self.actor.entity.ownership
        if ownership.state is State.REMOTE:
            ownership.apply(Event.OWNER_IN_DOUBT)
        paused: Future[None] = Future()
        runtime = self.engine.runtime
        runtime.real_clock.call_later(_PAUSE_BEFORE_RETRY, lambda: paused.try_set(None))
        if not runtime.closed:
            yield CancellableWait(paused)
        # A close does not stop an entity that is outside the tree, and its clock rings no more.
        if runtime.closed:
            raise ActorDeadError(f"instance {runtime.name!r} is closed")
        self.put_back()

    def wake(self) -> None:
        self.actor.entity.cell.notify(self.advance)

    def _begin(self, effect: Effect) -> bool:
        self.register()
        self.actor.pause()
        return super()._begin(effect) if self.actor.entity.cell.system_queue else self._begin_here_if_quick(effect)

    def _conclude(self, value: object, error: BaseException | None) -> None:
        self.actor.end_turn(self, value, error)
        if self._registered:
            super()._conclude(None, None)
