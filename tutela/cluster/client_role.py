"""The role of a cluster's client. It serves no entity: behind each ref is a proxy that sends its messages to a node."""

from __future__ import annotations

import math
import time
from collections.abc import Callable, Iterable
from typing import Any, cast

from tutela.actors.actor import Actor
from tutela.actors.cell import ActorTraits
from tutela.actors.future import Future
from tutela.actors.messages import DEFERRED_REPLY
from tutela.agents.agent import ROUTED, AgentSpec
from tutela.agents.serialization import write_state
from tutela.cluster.placement import CLIENT
from tutela.cluster.protocol import ASK, COMMAND, QUERY, START, STOP, TELL
from tutela.cluster.router import Request
from tutela.cluster.transport import Transport
from tutela.core.codec import PLAIN, CodecError
from tutela.core.errors import ConfigurationError, InvalidInputError, StorageError, TutelaError
from tutela.core.signal import Signal
from tutela.core.storable import encode_for_store
from tutela.core.tree import TreeNode
from tutela.durable.behavior import Behavior
from tutela.durable.entity import Entity
from tutela.durable.messages import Command, Query
from tutela.durable.parts import INBOX
from tutela.durable.registry import Registry
from tutela.durable.serialization import write_signal
from tutela.process.pickling import TO_WORKER, unsendable
from tutela.storage.store import Store
from tutela.supervision.specs import Child
from tutela.wiring.role import Role
from tutela.workflows.runtime.messages import Start

_HALF_WINDOW = 500
"""Twice this many messages for one entity may be unanswered. The rest wait in its proxy's bounded mailbox."""
_STUCK_AFTER = 3.0
"""Seconds after which stored signals that no node takes, such as those of a blocked run, stop counting as work."""


class ClientRole(Role):
    node_id = CLIENT
    serves_entities = False

    def __init__(self, name: str, definitions: Iterable[object]) -> None:
        self._name = name
        self._given = {id(each): each for each in definitions}
        """The definitions that the nodes have, by identity."""
        self._connected: tuple[Transport, Store] | None = None
        self._stored_signals: set[str] | None = None
        self._stored_signals_since = 0.0

    @property
    def transport(self) -> Transport:
        """The connection to the nodes."""
        assert self._connected is not None
        return self._connected[0]

    def connect(self, transport: Transport, store: Store) -> None:
        """Send this instance's work through `transport` from now on."""
        self._connected = transport, store

    def check_given(self, definition: object) -> None:
        """Raise ConfigurationError unless the nodes have this very agent or workflow."""
        if id(definition) not in self._given:
            raise ConfigurationError(
                f"the nodes of cluster {self._name!r} were not given this {definition!r}; "
                "pass it in Cluster(agents=[...]), so that any of them can take it over"
            )

    def proxy_for(self, registry: Registry, entity: Entity, behavior: Behavior) -> Child:
        return Child(_EntityProxy, args=(self, registry, entity, behavior))

    def remote_trees(self) -> list[TreeNode]:
        trees = {} if self._connected is None or self._connected[1].lost else self.transport.ask_all("tree")
        return [tree or TreeNode(f"node {node_id}", "node", "unreachable") for node_id, tree in trees.items()]

    def others_are_quiet(self) -> bool:
        """Ask the nodes twice, because a signal may be moving between two of them."""
        return self._nodes_are_quiet() and self._nodes_are_quiet()

    def _nodes_are_quiet(self) -> bool:
        """Return True if no node is working, and no stored signal is about to be taken."""
        assert self._connected is not None
        transport, store = self._connected
        if False in transport.ask_all("is_quiet").values():
            return False
        try:
            waiting = {part[2] for part in store.read(lambda database: database.parts_of_kind(INBOX)).get()}
        except StorageError:
            return True
        if waiting != self._stored_signals:
            self._stored_signals, self._stored_signals_since = waiting, time.monotonic()
        return not waiting or time.monotonic() - self._stored_signals_since > _STUCK_AFTER


class _EntityProxy(Actor):
    """Stands for an agent or a run in the client, and turns each message into a request for the entity's node."""

    __tutela_traits__ = ActorTraits(kind="agent")

    def __init__(self, role: ClientRole, registry: Registry, entity: Entity, behavior: Behavior) -> None:
        self._role = role
        self._registry = registry
        self._entity = entity
        self._spec = cast("AgentSpec", entity.definition)
        self._cell = entity.cell = self.actor_ref._cell
        self._sent = 0
        self._window_start: Future[Any] | None = None
        if not self._cell.generation:
            self._cell.ref = behavior.make_ref(self._cell)

    def on_start(self) -> None:
        self._registry.detach(self._cell)  # The proxy lives only for as long as its ref is held.

    def on_receive(self, message: Any) -> object:
        cell, transport = self._cell, self._role.transport
        asked, cell.answering = cell.answering, None
        reply: Future[Any] = Future() if asked is None else asked
        if asked is None:
            reply.add_done_callback(lambda done: self._report_loss(message, done))
        try:
            request = self._request(message, reply, asked=asked is not None)
        except TutelaError as error:
            reply.try_set(None, error)
            return DEFERRED_REPLY
        transport.send(request)
        if request.kind == QUERY:  # The run must forget a query that its asker gives up.
            reply.add_done_callback(lambda _: transport.cancel(request))
        else:
            self._limit_unanswered(reply)
        return DEFERRED_REPLY

    def on_stop(self) -> None:
        if not self._registry.runtime.closing:
            self._role.transport.send(Request(STOP, self._entity.key, b"", Future(), len))

    def _request(self, message: object, reply: Future[Any], *, asked: bool) -> Request:
        entity, deadline = self._entity, math.inf
        read: Callable[[bytes], Any] = PLAIN.decode
        if isinstance(message, Signal):
            kind = ASK if asked else TELL
            body = encode_for_store(f"signal {message.type!r}", write_signal(message), "signal", InvalidInputError)
            if asked and self._spec.kind == ROUTED:
                read = self._read_state
        elif isinstance(message, Start):
            self._role.check_given(message.workflow)
            kind, body, deadline = START, _write_start(message), message.scope.deadline
        else:
            assert isinstance(message, Query | Command)
            kind, body = QUERY if isinstance(message, Query) else COMMAND, message.name.encode()
        given = entity.initial_state
        initial_state = None if given is None else write_state(self._spec, entity.id, given).state
        return Request(kind, entity.key, body, reply, read, deadline, initial_state)

    def _read_state(self, body: bytes) -> Any:
        self._entity.initial_state = None  # The node has taken a turn, so it has a state of its own.
        try:
            return self._spec.schema.restored(PLAIN.decode(body), StorageError)
        except TutelaError as error:
            applied = f"the signal was applied to {self._entity}, but this process cannot read the new state"
            raise StorageError(f"{applied}: {error.message}", {"applied": True}) from None

    def _limit_unanswered(self, reply: Future[Any]) -> None:
        """After each half window, pause the mailbox until the previous half has been answered."""
        self._sent += 1
        if self._sent % _HALF_WINDOW == 0:
            cell, earlier, self._window_start = self._cell, self._window_start, reply
            if earlier is not None and not earlier.done():
                cell.pause(self)
                earlier.add_done_callback(lambda _: cell.notify(lambda: cell.resume(self)))

    def _report_loss(self, message: object, done: Future[Any]) -> None:
        """Report a `tell` that never had a turn. The node itself reports one whose turn failed."""
        if isinstance(error := done.error, TutelaError):
            runtime = self._registry.runtime
            runtime.warn_of_loss(self._cell, error.message)
            runtime.bus.report("tutela.dead_letter", actor=self._cell.path, message=message, reason=error.message)


def _write_start(start: Start) -> bytes:
    name, own = start.workflow.name, [start.input, start.mode, start.deadline, start.options, start.values]
    try:
        trace = start.scope.traceparent, start.scope.tracestate
        return TO_WORKER.encode([name, start.workflow.version, own, *trace], "start")
    except CodecError as error:
        raise unsendable(InvalidInputError, f"the start of workflow {name!r}", error) from None
