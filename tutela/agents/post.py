"""Letters for agents that another process owns, and the answers, carried by the store.

A signal is stored in its agent's inbox, so it is applied once whoever dies. A question is only mailed, and is asked
again until it is answered. Agents' turns call the senders; all the rest runs in the writer's turn.
"""

from __future__ import annotations

import dataclasses
import functools
import time
from collections import Counter
from collections.abc import Callable
from typing import TYPE_CHECKING, Any

from tutela.actors.cell import Cell
from tutela.actors.future import Future
from tutela.actors.messages import Request
from tutela.agents import formats
from tutela.agents.letters import Command, Query, Sender, Summons, Ticketed
from tutela.agents.record import Record
from tutela.core.codec import PLAIN
from tutela.core.errors import ActorDeadError, InvalidInputError, StorageError, TutelaError, error_from_dict
from tutela.core.ids import new_id
from tutela.core.log import log
from tutela.core.signal import Signal
from tutela.core.storable import encode_for_store
from tutela.exec.failures import as_error
from tutela.storage.batch import Key, Mail, WriteBatch
from tutela.storage.database import Database
from tutela.storage.leases import lost_lease
from tutela.storage.store import Store

if TYPE_CHECKING:
    from tutela.agents.directory import Directory
    from tutela.agents.host import AgentHost

MAX_UNANSWERED = 256
"""Signals for one agent. Further ones wait in this process's mailbox, under its bound."""
_REVIEW_EVERY = 1.0
_ASK_AGAIN_AFTER = 5.0
_ABANDONED_AFTER = 3 * _ASK_AGAIN_AFTER


@dataclasses.dataclass(slots=True)
class _Awaited:
    cell: Cell
    key: Key
    reply: Future[Any] | None
    read: Callable[[Any], Any] = lambda value: value
    question: object = None
    since: float = dataclasses.field(default_factory=time.monotonic)


class Post:
    def __init__(self, directory: Directory, store: Store) -> None:
        self._directory = directory
        self._store = store
        self._signals: dict[str, _Awaited] = {}
        self._unanswered: Counter[Key] = Counter()
        self._questions: dict[str, _Awaited] = {}
        self._question_names: dict[Future[Any], str] = {}
        self._answering: dict[str, tuple[Future[Any], float]] = {}
        self._reviewed_at = 0.0

    def activity(self) -> int | None:
        """An orderly close waits for the signals whose senders wait."""
        return None if any(each.reply is not None for each in list(self._signals.values())) else 0

    def is_crowded(self, record: Record) -> bool:
        return self._unanswered[record.key] >= MAX_UNANSWERED

    def forward(self, host: AgentHost, signal: Signal, reply: Future[Any] | None, *, wanted: bool) -> Future[None]:
        record, name, change = host.record, formats.ordered_name(), WriteBatch(self._store.membership.fence)
        asked = signal.ticket.asked if type(signal) is Ticketed else reply is not None
        written = formats.write_delivery(signal, Sender(change.fence, asked))
        encoded = encode_for_store(f"signal {signal.type!r}", written, "signal", InvalidInputError)
        change.parts[*record.key, formats.INBOX, name] = encoded
        change.mail = (formats.notice(record.owner, record.key, Summons(name, change.fence if wanted else 0)),)

        def expect_answer() -> None:
            self._signals[name] = _Awaited(host.cell, record.key, reply, host.read_answer if asked else lambda _: None)
            self._unanswered[record.key] += 1

        change.on_commit.append(expect_answer)
        return self._store.commit(change)

    def summon(self, record: Record, summons: Summons) -> Future[None]:
        return self._send(formats.notice(record.owner, record.key, summons))

    def inquire(self, cell: Cell, question: object, reply: Future[Any] | None, *, wanted: bool) -> Future[None]:
        record, fence, reply = cell.spec.args[0], self._store.membership.fence, reply or Future()
        name = self._question_names.get(reply) or new_id()
        self._questions[name] = _Awaited(cell, record.key, reply, question=question)
        if reply not in self._question_names:
            self._question_names[reply] = name
            reply.add_done_callback(lambda _: self._questions.pop(self._question_names.pop(reply), None))
        asked = {"question": question.name if isinstance(question, Query) else None, "name": name, "from": fence}
        return self._send(formats.notice(record.owner, record.key, Summons(None, fence if wanted else 0), asked))

    def fail_all(self, make_error: Callable[[], TutelaError]) -> None:
        for name in [*self._signals, *self._questions]:
            self._settle(name, None, make_error())

    # What the store's writer calls.

    def rejoined(self) -> None:
        self._directory.let_go_of_all()
        lost = f"{lost_lease(self._store.label)}; a signal that it had passed on is stored, but the answer is lost"
        for name in list(self._signals):
            self._settle(name, None, StorageError(lost))

    def others_left(self, database: Database) -> None:
        self._directory.take_up_work(database)
        for awaited in list(self._questions.values()):
            self._ask_again(awaited)

    def read_mail(self, database: Database) -> None:
        now = time.monotonic()
        overdue = self._overdue(database, now) if now - self._reviewed_at >= _REVIEW_EVERY else []
        for encoded in database.take_mail():
            try:
                mail = PLAIN.decode(encoded)
                if "answer" in mail:
                    self._settle(mail["answer"], mail["value"], mail["error"] and error_from_dict(mail["error"]))
                else:
                    self._take_notice(database, mail)
            except StorageError:
                raise
            except ActorDeadError:  # this instance is closing, and the sender will find another owner
                pass
            except Exception:
                log.exception("mail from another process could not be handled")
        for name, key in overdue:  # their parts were gone before the mail was read, and no answer came with it
            self._settle(name, None, ActorDeadError(f"agent {'/'.join(key)!r} was removed before handling the signal"))

    def _overdue(self, database: Database, now: float) -> list[tuple[str, Key]]:
        """Prod the owners of what has waited long. Returns the signals that are no longer in the store."""
        self._reviewed_at = now
        for awaited in list(self._questions.values()):
            if now - awaited.since >= _ASK_AGAIN_AFTER:
                self._ask_again(awaited)
        for reply, asked_at in list(self._answering.values()):
            if now - asked_at >= _ABANDONED_AFTER:
                reply.try_set(_ABANDONED)
        late = {name: each for name, each in self._signals.items() if now - each.since >= _REVIEW_EVERY}
        stored: set[str] = set()
        for key, cell in {each.key: each.cell for each in late.values()}.items():
            if names := database.parts(key, formats.INBOX, [name for name in late if late[name].key == key]):
                stored.update(names)
                self._enqueue(cell, Summons())
        return [(name, each.key) for name, each in late.items() if name not in stored]

    def _ask_again(self, awaited: _Awaited) -> None:
        assert awaited.reply is not None
        awaited.since = time.monotonic()
        self._enqueue(awaited.cell, Request(awaited.question, awaited.reply))

    def _enqueue(self, cell: Cell, letter: object) -> None:
        if not self._directory.runtime.closed:
            record = cell.spec.args[0]  # its stand-in may have been stopped since
            self._directory.ref(record.agent, record.id)._cell.enqueue(letter)

    def _take_notice(self, database: Database, mail: dict[str, Any]) -> None:
        # Others' signals wait for the next owner, so as not to hold up a close; unless both sides wait on each other.
        if self._directory.runtime.closing and self.activity() is not None:
            return
        key, summons = formats.read_notice(mail)
        ref = self._directory.ref(self._directory.stored_definition(key[0]), key[1])
        is_owner = ref._record.fence == self._store.membership.fence
        if not is_owner or summons.wanted_by or not ref._record.resumed:
            ref._cell.enqueue(summons)
        if is_owner and summons.part is not None:
            self._directory.deliver_from(database, key, [summons.part] if summons.part else [])
        if "question" in mail:
            self._answer(ref._cell, mail)

    def _answer(self, cell: Cell, mail: dict[str, Any]) -> None:
        name, question = (
            mail["name"],
            Command.DELETE if mail["question"] is None else Query(mail["question"], from_afar=True),
        )
        known = self._answering.get(name)
        reply: Future[Any] = Future(cell) if known is None else known[0]
        self._answering[name] = reply, time.monotonic()
        if known is None:
            reply.add_done_callback(functools.partial(self._send_answer, mail["from"], name))
            cell.enqueue(Request(question, reply))

    def _send_answer(self, to: int, name: str, done: Future[Any]) -> None:
        """On whichever thread settled it."""
        self._answering.pop(name, None)
        value, error = done.outcome
        if value is not _ABANDONED and not (error is not None and self._directory.runtime.closing):
            self._send(formats.answer(to, name, value, None if error is None else as_error("a question", error)))

    def _send(self, mail: Mail) -> Future[None]:
        change = WriteBatch(self._store.membership.fence)
        change.mail = (mail,)
        return self._store.commit(change)

    def _settle(self, name: str, value: object, error: TutelaError | None) -> None:
        if (awaited := self._signals.pop(name, None)) is not None:
            self._unanswered[awaited.key] -= 1
            if not self._unanswered[awaited.key]:
                del self._unanswered[awaited.key]
        if (awaited := awaited or self._questions.get(name)) is None or awaited.reply is None:
            return
        try:
            awaited.reply.try_set(None if error else awaited.read(value), error)
        except TutelaError as unreadable:
            awaited.reply.try_set(None, unreadable)


_ABANDONED = object()
