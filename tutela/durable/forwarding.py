"""Forwarding messages to the process that owns an entity, and bringing back the answers. The store carries both.

A signal is stored in its entity's inbox, so it is applied once whichever process dies. A question is only mailed, and
is asked again until it is answered. Entities' turns call `forward`, `wake_owner` and `ask`. The rest runs in the
store's writer, unless a method says otherwise.
"""

from __future__ import annotations

import dataclasses
import functools
import time
from collections import Counter
from collections.abc import Callable
from typing import Any

from tutela.actors.cell import Cell
from tutela.actors.future import Future
from tutela.actors.messages import Request
from tutela.core.codec import PLAIN
from tutela.core.errors import ActorDeadError, InvalidInputError, StorageError, TutelaError, error_from_dict
from tutela.core.ids import new_id
from tutela.core.log import log
from tutela.core.signal import Signal
from tutela.core.storable import encode_for_store
from tutela.durable import serialization
from tutela.durable.entity import Entity, describe
from tutela.durable.messages import Command, Query, Sender, SequencedSignal, WakeOwner
from tutela.durable.offers import Offers
from tutela.durable.parts import INBOX, ordered_name
from tutela.durable.registry import Registry
from tutela.exec.failures import as_error
from tutela.storage.batch import Key, Mail, WriteBatch
from tutela.storage.database import Database
from tutela.storage.leases import lost_lease
from tutela.storage.store import Store

MAX_UNANSWERED = 256
"""The signals that may be forwarded to one entity at a time. Further ones wait in this process's bounded mailbox."""
_REVIEW_EVERY = 1.0
_ASK_AGAIN_AFTER = 5.0
_ABANDONED_AFTER = 3 * _ASK_AGAIN_AFTER
_ABANDONED = object()
"""The answer to a question that its asker has stopped repeating. It is never mailed."""


@dataclasses.dataclass(slots=True)
class _Unanswered:
    """A signal or a question that this process has sent to an owner."""

    entity: Entity
    reply: Future[Any] | None
    read_answer: Callable[[Any], object] = lambda value: value
    question: Query | Command | None = None
    sent_at: float = dataclasses.field(default_factory=time.monotonic)


class Forwarder:
    """Sends messages to other processes, and serves theirs. It listens to the store's membership for mail."""

    def __init__(self, registry: Registry, store: Store) -> None:
        self._registry = registry
        self._store = store
        self.offers = Offers(registry, store)
        registry.find_heir = self.offers.find_heir
        self._signals: dict[str, _Unanswered] = {}
        self._signal_counts: Counter[Key] = Counter()
        self._questions: dict[str, _Unanswered] = {}
        self._question_names: dict[Future[Any], str] = {}
        self._answering: dict[str, tuple[Future[Any], float]] = {}
        """Other processes' questions that this one is answering, and when each was last asked."""
        self._reviewed_at = 0.0
        self._is_closed = False

    def activity(self) -> int | None:
        """Report work while the sender of a forwarded signal waits, so that an orderly close waits too."""
        return None if any(each.reply is not None for each in list(self._signals.values())) else 0

    def is_full(self, entity: Entity) -> bool:
        """Return True if no more signals may be forwarded to the entity until some are answered."""
        return self._signal_counts[entity.key] >= MAX_UNANSWERED

    def forward(
        self,
        entity: Entity,
        signal: Signal,
        reply: Future[Any] | None,
        read_answer: Callable[[Any], object],
        *,
        wanted_here: bool,
    ) -> Future[None]:
        """Store a signal in the entity's inbox and wake its owner. `reply` is settled when the answer comes."""
        name, batch = ordered_name(), WriteBatch(self._store.membership.fence)
        asked = signal.sequence.asked if type(signal) is SequencedSignal else reply is not None
        row = serialization.write_inbox_row(signal, Sender(batch.fence, asked))
        encoded = encode_for_store(f"signal {signal.type!r}", row, "signal", InvalidInputError)
        batch.parts[*entity.key, INBOX, name] = encoded
        wake = WakeOwner(only=name, wanted_by=batch.fence if wanted_here else 0)
        batch.mail = (serialization.write_wake(entity.ownership.owner, entity.key, wake),)

        def expect_answer() -> None:
            self._signals[name] = _Unanswered(entity, reply, read_answer if asked else lambda _: None)
            self._signal_counts[entity.key] += 1
            if self._is_closed:
                self.close()

        batch.on_commit.append(expect_answer)
        return self._store.commit(batch)

    def wake_owner(self, entity: Entity, wake: WakeOwner) -> Future[None]:
        """Mail a request to the entity's owner."""
        return self._send(serialization.write_wake(entity.ownership.owner, entity.key, wake))

    def ask(
        self, entity: Entity, question: Query | Command, reply: Future[Any] | None, *, wanted_here: bool
    ) -> Future[None]:
        """Mail a query, or `Command.DELETE`, to the entity's owner. `reply` is settled when the answer comes."""
        fence, reply = self._store.membership.fence, reply or Future()
        name = self._question_names.get(reply) or new_id()
        self._questions[name] = _Unanswered(entity, reply, question=question)
        if reply not in self._question_names:
            self._question_names[reply] = name
            reply.add_done_callback(lambda _: self._questions.pop(self._question_names.pop(reply), None))
        if self._is_closed:
            self.close()
        asked = {"question": question.name if isinstance(question, Query) else None, "name": name, "from": fence}
        wake = WakeOwner(read_inbox=False, wanted_by=fence if wanted_here else 0)
        return self._send(serialization.write_wake(entity.ownership.owner, entity.key, wake, asked))

    def close(self) -> None:
        """Fail every signal and question that is still unanswered. The instance calls this as it stops.

        An entity that another process serves is outside the tree, so its turn can still send one afterwards.
        """
        self._is_closed = True
        for name in [*self._signals, *self._questions]:
            closed = ActorDeadError(f"instance {self._registry.runtime.name!r} closed before the answer came")
            self._settle(name, None, closed)

    def rejoined(self) -> None:
        """Fail the forwarded signals, because their answers are addressed to the lease that this process lost."""
        lost = f"{lost_lease(self._store.label)}; a signal that it had passed on is stored, but the answer is lost"
        for name in list(self._signals):
            self._settle(name, None, StorageError(lost))

    def others_left(self, database: Database) -> None:
        """Repeat every question, because the owner that was asked may be one of the processes that left."""
        self.offers.others_left()
        for unanswered in list(self._questions.values()):
            self._ask_again(unanswered)

    def read_mail(self, database: Database) -> None:
        """Handle the answers and the requests that other processes have mailed to this one."""
        now = time.monotonic()
        vanished = self._review(database, now) if now - self._reviewed_at >= _REVIEW_EVERY else []
        for encoded in database.take_mail():
            try:
                mail = PLAIN.decode(encoded)
                if "answer" in mail:
                    self._settle(mail["answer"], mail["value"], mail["error"] and error_from_dict(mail["error"]))
                elif "offer" in mail:
                    self.offers.read_mail(database, mail)
                else:
                    self._handle_wake(database, mail)
            except StorageError:
                raise
            except ActorDeadError:  # This instance is closing, and the sender will find another owner.
                pass
            except Exception:
                log.exception("mail from another process could not be handled")
        # These rows were gone before the mail was read, so any answer would have been in it.
        for name, key in vanished:
            self._settle(name, None, ActorDeadError(f"{describe(key)} was removed before handling the signal"))

    def _review(self, database: Database, now: float) -> list[tuple[str, Key]]:
        """Remind the owners of what has waited long. Return the forwarded signals that are no longer in the store."""
        self._reviewed_at = now
        for unanswered in list(self._questions.values()):
            if now - unanswered.sent_at >= _ASK_AGAIN_AFTER:
                self._ask_again(unanswered)
        for reply, asked_at in list(self._answering.values()):
            if now - asked_at >= _ABANDONED_AFTER:
                reply.try_set(_ABANDONED)
        late = {name: each.entity for name, each in self._signals.items() if now - each.sent_at >= _REVIEW_EVERY}
        stored: set[str] = set()
        for key, entity in {entity.key: entity for entity in late.values()}.items():
            if names := database.parts(key, INBOX, [name for name in late if late[name].key == key]):
                stored.update(names)
                self._enqueue(entity, WakeOwner())
        return [(name, entity.key) for name, entity in late.items() if name not in stored]

    def _ask_again(self, unanswered: _Unanswered) -> None:
        assert unanswered.reply is not None
        unanswered.sent_at = time.monotonic()
        self._enqueue(unanswered.entity, Request(unanswered.question, unanswered.reply))

    def _enqueue(self, entity: Entity, message: object) -> None:
        """Give a message to the entity's actor in this process, or to a new one if that has been stopped since."""
        if not self._registry.runtime.closed:
            self._registry.find_or_start(entity.definition, entity.id).cell.enqueue(message)

    def _handle_wake(self, database: Database, mail: dict[str, Any]) -> None:
        # A closing instance leaves other processes' signals for the next owner, so that they cannot hold up the close.
        # It still serves them while it waits for answers itself, because the two sides may be waiting for each other.
        if self._registry.runtime.closing and self.activity() is not None:
            return
        key, wake = serialization.read_wake(mail)
        entity = self._registry.find_or_start_stored(key)
        is_owner = entity.ownership.fence == self._store.membership.fence
        if not is_owner or wake.wanted_by or not entity.recovered:
            entity.cell.enqueue(wake)
        if is_owner and wake.read_inbox:
            self._registry.deliver_from(database, key, [] if wake.only is None else [wake.only])
        if "question" in mail:
            self._answer(entity.cell, mail)

    def _answer(self, cell: Cell, mail: dict[str, Any]) -> None:
        """Put another process's question to the entity, unless it is a repeat of one that is being answered."""
        name = mail["name"]
        question = Command.DELETE if mail["question"] is None else Query(mail["question"], remote=True)
        known = self._answering.get(name)
        reply: Future[Any] = Future(cell) if known is None else known[0]
        self._answering[name] = reply, time.monotonic()
        if known is None:
            reply.add_done_callback(functools.partial(self._send_answer, mail["from"], name))
            cell.enqueue(Request(question, reply))

    def _send_answer(self, to: int, name: str, done: Future[Any]) -> None:
        """Mail the answer to a question. This runs on whichever thread settled it."""
        self._answering.pop(name, None)
        value, error = done.outcome
        if value is not _ABANDONED and not (error is not None and self._registry.runtime.closing):
            failure = None if error is None else as_error("a question", error)
            self._send(serialization.write_answer(to, name, value, failure))

    def _send(self, mail: Mail) -> Future[None]:
        batch = WriteBatch(self._store.membership.fence)
        batch.mail = (mail,)
        return self._store.commit(batch)

    def _settle(self, name: str, value: object, error: TutelaError | None) -> None:
        if (unanswered := self._signals.pop(name, None)) is not None:
            key = unanswered.entity.key
            self._signal_counts[key] -= 1
            if not self._signal_counts[key]:
                del self._signal_counts[key]
        if (unanswered := unanswered or self._questions.get(name)) is None or unanswered.reply is None:
            return
        try:
            unanswered.reply.try_set(None if error else unanswered.read_answer(value), error)
        except TutelaError as unreadable:
            applied = f"the signal was applied to {unanswered.entity}, but this process cannot read the new state"
            reason = unreadable.message.partition("left as it is: ")[2] or unreadable.message
            unanswered.reply.try_set(None, StorageError(f"{applied}: {reason}", {"applied": True}))
