"""A client's agents and runs. Behind each ref is a stand-in, which turns its letters into errands for a node."""

from __future__ import annotations

import math
from collections.abc import Callable
from typing import TYPE_CHECKING, Any

from tutela.actors.actor import Actor
from tutela.actors.cell import ActorTraits
from tutela.actors.future import Future
from tutela.actors.messages import DEFERRED_REPLY
from tutela.agents import formats
from tutela.agents.agent import Agent
from tutela.agents.directory import Directory
from tutela.agents.letters import Command, Query
from tutela.agents.record import Record
from tutela.agents.ref import AgentRef
from tutela.cluster.protocol import ASK, COMMAND, QUERY, START, STOP, TELL
from tutela.cluster.router import Request
from tutela.core.codec import PLAIN, CodecError
from tutela.core.errors import ConfigurationError, InvalidInputError, StorageError, TutelaError
from tutela.core.signal import Signal
from tutela.core.storable import encode_for_store
from tutela.exec.targets import WorkflowTarget
from tutela.process.pickling import TO_WORKER, unsendable
from tutela.workflows.runtime.ref import RunRef, Start

if TYPE_CHECKING:
    from tutela.cluster.transport import Transport

_HALF_WINDOW = 500
"""Twice as many letters for one agent may be unanswered. The rest wait in its stand-in's mailbox, under its bound."""


class ClientRegistry(Directory):
    wire: Transport
    given: dict[int, object] | None = None
    """What the nodes know, by identity."""

    def check_given(self, definition: Agent[Any] | WorkflowTarget) -> None:
        if self.given is not None and id(definition) not in self.given:
            raise ConfigurationError(
                f"the nodes of cluster {self.runtime.name!r} were not given this {definition!r}; "
                "pass it in Cluster(agents=[...]), so that any of them can take it over"
            )

    def register(self, agent: Agent[Any] | str) -> Agent[Any]:
        if isinstance(agent, Agent):
            self.check_given(agent)
        return super().register(agent)

    def host_class(self, agent: Agent[Any]) -> type[Actor]:
        return _StandIn if agent._host_class is None else _RunStandIn

    def loaded_ref(self, agent: Agent[Any], agent_id: str, state: Any) -> AgentRef[Any]:
        """Only a first state or a declared job is worth a trip to the node before the first signal."""
        if state is None and not agent._declared_jobs():
            return self.ref(agent, agent_id)
        if state is not None and (known := self.running((agent.name, agent_id))) is not None:
            known._record.first_state = agent._shape.first(state)
        return super().loaded_ref(agent, agent_id, state)

    def refs(self) -> list[AgentRef[Any]]:
        keys = sorted({key for keys in self.wire.ask_all("agents").values() for key in keys or ()})
        return [self.ref(self._definitions[name], agent_id) for name, agent_id in keys if name in self._definitions]

    def resume(self) -> None:
        """The nodes do."""


class _StandIn(Actor):
    __tutela_traits__ = ActorTraits(kind="agent", ref_class=AgentRef)

    def __init__(self, record: Record) -> None:
        assert isinstance(record.directory, ClientRegistry)
        self._record = record
        self._front = record.directory
        self._count = 0
        self._marker: Future[Any] | None = None

    def on_start(self) -> None:
        self._front.detach(self.actor_ref._cell)  # it lives for as long as its ref is held

    def on_receive(self, message: Any) -> object:
        cell = self.actor_ref._cell
        asked, cell.answering = cell.answering, None
        reply: Future[Any] = Future() if asked is None else asked
        if asked is None:
            reply.add_done_callback(lambda done: self._note_loss(message, done))
        try:
            errand = self._errand(message, reply, asked=asked is not None)
        except TutelaError as error:
            reply.try_set(None, error)
            return DEFERRED_REPLY
        self._front.wire.send(errand)
        if errand.kind == QUERY:  # the run forgets a query that its asker gives up
            reply.add_done_callback(lambda _: self._front.wire.cancel(errand))
        else:
            self._keep_to_the_window(reply)
        return DEFERRED_REPLY

    def on_stop(self) -> None:
        if not self._front.runtime.closing:
            self._front.wire.send(Request(STOP, self._record.key, b"", Future(), len))

    def _errand(self, letter: object, reply: Future[Any], *, asked: bool) -> Request:
        record, deadline = self._record, math.inf
        read: Callable[[bytes], Any] = PLAIN.decode
        if isinstance(letter, Signal):
            kind = ASK if asked else TELL
            body = encode_for_store(
                f"signal {letter.type!r}", formats.write_signal(letter), "signal", InvalidInputError
            )
            if asked and record.agent._host_class is None:
                read = self._read_state
        elif isinstance(letter, Start):
            self._front.check_given(letter.flow)
            kind, body, deadline = START, _write_start(letter), letter.scope.deadline
        else:
            assert isinstance(letter, Query | Command)
            kind, body = QUERY if isinstance(letter, Query) else COMMAND, letter.name.encode()
        first_state = None if record.first_state is None else formats.write_state(record, record.first_state).state
        return Request(kind, record.key, body, reply, read, deadline, first_state)

    def _read_state(self, body: bytes) -> Any:
        self._record.first_state = None
        return self._record.agent._shape.restored(PLAIN.decode(body), StorageError)

    def _keep_to_the_window(self, reply: Future[Any]) -> None:
        self._count += 1
        if self._count % _HALF_WINDOW == 0:
            cell, earlier, self._marker = self.actor_ref._cell, self._marker, reply
            if earlier is not None and not earlier.done():
                cell.receiver = None
                earlier.add_done_callback(lambda _: cell.notify(self._go_on))

    def _go_on(self) -> None:
        if (cell := self.actor_ref._cell).actor is self:
            cell.receiver = self

    def _note_loss(self, message: object, done: Future[Any]) -> None:
        """A node reports the failure of a turn. This is for a `tell` that never had one."""
        if isinstance(error := done.error, TutelaError):
            runtime, cell = self._front.runtime, self.actor_ref._cell
            runtime.warn_of_loss(cell, error.message)
            runtime.bus.report("tutela.dead_letter", actor=cell.path, message=message, reason=error.message)


class _RunStandIn(_StandIn):
    __tutela_traits__ = ActorTraits(kind="agent", ref_class=RunRef)


def _write_start(start: Start) -> bytes:
    own = [start.given, start.mode, start.deadline, start.options, start.values]
    try:
        return TO_WORKER.encode([start.flow.name, own, start.scope.traceparent, start.scope.tracestate], "start")
    except CodecError as error:
        raise unsendable(InvalidInputError, f"the start of workflow {start.flow.name!r}", error) from None
