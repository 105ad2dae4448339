"""Decides which node gets each request, and which gets it next if that node is lost.

There is no I/O here, and only the transport's loop thread uses it. An agent's requests are with one node at a time:
when the agent moves, requests for its new node are held until the old node has answered the earlier ones.
"""

from __future__ import annotations

import dataclasses
import math
import time
from collections import OrderedDict, deque
from collections.abc import Callable
from typing import Any

from tutela.actors.future import Future
from tutela.cluster.placement import RendezvousHash
from tutela.cluster.protocol import CALL, CANCEL, ORDERED_KINDS, QUERY, SIGNAL_KINDS, WireRequest
from tutela.core.errors import ActorDeadError, TutelaError
from tutela.durable.client_dedupe import KEPT_FOR
from tutela.storage.batch import Key

WAIT_LIMIT = 60.0
"""Seconds for which requests wait while no node can be reached."""


class NodeLost(ActorDeadError):
    """The node that was running a call was lost. The call's retries decide whether it runs again."""


@dataclasses.dataclass(slots=True, eq=False)
class Request:
    """A request that awaits its answer. `read` decodes the answer's body into the value of `reply`.

    The router fills in the fields from `number` on.
    """

    kind: int
    key: Key
    body: bytes
    reply: Future[Any]
    read: Callable[[bytes], Any]
    deadline: float = math.inf
    first_state: bytes | None = None
    take_item: Callable[[bytes], object] | None = None
    """Takes the body of each ITEM response."""
    number: int = 0
    sequence: int = 0
    """The position of a signal among those sent to its agent."""
    sent_at: float = math.inf
    """When it was first sent to any node."""
    connection: NodeConnection | None = None


class NodeConnection:
    """One session with one node: the requests to send, and those that await an answer."""

    def __init__(self, node_id: str, wake: Callable[[], object]) -> None:
        self.node_id = node_id
        self.outbox: list[WireRequest] = []
        self.awaited: dict[int, Request] = {}
        self.calls = 0
        self.other_calls = 0
        """The calls that the node last reported, less this client's own."""
        self._wake = wake

    def send(self, request: Request, oldest_open: int = 0) -> None:
        """Queue a request for the node, and await its answer."""
        now = time.monotonic()
        request.connection, request.sent_at = self, min(request.sent_at, now)
        self.awaited[request.number] = request
        if request.kind == CALL:
            self.calls += 1
        self.post(
            WireRequest(
                request.number,
                request.kind,
                request.key,
                request.sequence,
                oldest_open,
                request.deadline - now,
                request.first_state,
                request.body,
            )
        )

    def post(self, message: WireRequest) -> None:
        """Queue a message for the node, and wake the task that sends the outbox."""
        self.outbox.append(message)
        self._wake()


@dataclasses.dataclass(slots=True)
class _AgentQueue:
    """An agent's unanswered requests: `open` ones are with `connection`, and `held` ones have yet to be sent."""

    next_sequence: int
    connection: NodeConnection | None = None
    open: OrderedDict[int, Request] = dataclasses.field(default_factory=OrderedDict)
    held: deque[Request] = dataclasses.field(default_factory=deque)


class Router:
    """Sends an agent's requests, in order, to its node, and a call to the node that has the fewest."""

    def __init__(self) -> None:
        self.connections: dict[str, NodeConnection] = {}
        self._placement = RendezvousHash(())
        self._queues: dict[Key, _AgentQueue] = {}
        self._waiting_calls: list[Request] = []
        self._count = 0
        self._last_drop_at = time.monotonic()

    def is_busy(self) -> bool:
        """Return True while an agent has unanswered requests. Any thread may ask.

        A query that has been sent does not count, because it may wait for ever.
        """
        return bool(self._queues)

    def take(self, request: Request) -> None:
        """Number a new request, and send it or hold it."""
        request.number = self._count = self._count + 1
        if request.kind == CALL:
            self._send_call(request)
            return
        if (queue := self._queues.get(request.key)) is None:
            # The request's number is above every sequence number that an earlier queue for this agent gave out.
            queue = self._queues[request.key] = _AgentQueue(request.number)
        request.sequence = queue.next_sequence
        if request.kind in SIGNAL_KINDS:
            queue.next_sequence += 1
        queue.held.append(request)
        self._advance(request.key, queue)

    def answered(self, connection: NodeConnection, number: int) -> Request | None:
        """Forget an answered request, and send any that were held behind it."""
        if (request := connection.awaited.pop(number, None)) is not None:
            request.connection = None
            if request.kind == CALL:
                connection.calls -= 1
            elif request.kind in ORDERED_KINDS:
                queue = self._queues[request.key]
                del queue.open[number]
                if not queue.open:
                    self._advance(request.key, queue)
        return request

    def cancel(self, request: Request, body: bytes) -> None:
        """Cancel a call or a query. If no node has it, its reply is settled with None."""
        if request.connection is None:
            request.reply.try_set(None)
        else:
            request.connection.post(
                WireRequest(
                    request.number,
                    CANCEL,
                    request.key,
                    sequence=0,
                    oldest_open=0,
                    seconds_left=math.inf,
                    first_state=None,
                    body=body,
                )
            )

    def add(self, connection: NodeConnection) -> None:
        """Start routing to a node."""
        self.connections[connection.node_id] = connection
        self._rebalance()

    def drop(self, connection: NodeConnection) -> None:
        """Stop routing to a lost node. Its calls fail with NodeLost, and its other requests go to other nodes."""
        del self.connections[connection.node_id]
        now, unanswered = time.monotonic(), sorted(connection.awaited.values(), key=lambda request: -request.number)
        self._last_drop_at, connection.awaited = now, {}
        for request in unanswered:
            request.connection = None
            if request.kind == CALL:
                request.reply.try_set(None, NodeLost())
                continue
            queue = self._queues.setdefault(request.key, _AgentQueue(self._count + 1))
            queue.open.pop(request.number, None)
            queue.held.appendleft(request)
        self._rebalance()

    def expire_waiting(self) -> None:
        """Fail every waiting request if no node has been reachable for WAIT_LIMIT seconds."""
        if not self.connections and time.monotonic() - self._last_drop_at > WAIT_LIMIT:
            self.fail_all(lambda: ActorDeadError(f"no node of the cluster has answered for {WAIT_LIMIT:g} seconds"))

    def fail_all(self, make_error: Callable[[], TutelaError]) -> None:
        """Fail every waiting request. Call it only when no connection is left."""
        requests = [*self._waiting_calls, *(request for queue in self._queues.values() for request in queue.held)]
        self._queues, self._waiting_calls = {}, []
        for request in requests:
            request.reply.try_set(None, make_error())

    def _rebalance(self) -> None:
        """Recompute the placement after a node came or went, and send what can now be sent."""
        self._placement = RendezvousHash(self.connections)
        for key, queue in list(self._queues.items()):
            self._advance(key, queue)
        unplaced, self._waiting_calls = self._waiting_calls, []
        for request in unplaced:
            self._send_call(request)

    def _send_call(self, request: Request) -> None:
        if not self.connections:
            self._waiting_calls.append(request)
        elif not request.reply.done():
            min(self.connections.values(), key=lambda connection: connection.calls + connection.other_calls).send(
                request
            )

    def _advance(self, key: Key, queue: _AgentQueue) -> None:
        """Send an agent's held requests to its node, unless another node has yet to answer earlier ones."""
        if queue.held:
            home = self.connections.get(self._placement.node_of(key) or "")
            if home is None or (queue.open and queue.connection is not home):
                return
            queue.connection = home
            while queue.held:
                self._send(queue, home, queue.held.popleft())
        if not queue.open:
            del self._queues[key]

    def _send(self, queue: _AgentQueue, connection: NodeConnection, request: Request) -> None:
        if request.kind == QUERY:
            if not request.reply.done():
                connection.send(request)
        elif time.monotonic() - request.sent_at > KEPT_FOR / 2:  # Its receipt might expire before it arrives.
            lost = f"the node of agent {'/'.join(request.key)!r} was lost, and the signal is too old to send again"
            request.reply.try_set(None, ActorDeadError(lost))
        else:
            queue.open[request.number] = request
            connection.send(request, next(iter(queue.open.values())).sequence)
