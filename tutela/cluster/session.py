"""A node's work for one client, under one lease.

The node's event loop calls the public methods. Any thread may append to `_responses`, through `_post`.
"""

from __future__ import annotations

import asyncio
import contextlib
import dataclasses
import functools
import time
from collections import deque
from collections.abc import Callable
from typing import Any

from tutela.actors.dead_letters import without_payload
from tutela.actors.future import Future, finished
from tutela.actors.messages import Request
from tutela.cluster import protocol
from tutela.cluster.node_role import NodeServices, load
from tutela.cluster.protocol import RemoteCall, Report, Response, Subscriptions, WireRequest
from tutela.core.bus import Sink
from tutela.core.codec import PLAIN, CodecError
from tutela.core.errors import InvalidInputError, InvalidOutputError
from tutela.core.ids import new_id
from tutela.core.jsonable import jsonable
from tutela.core.patterns import Pattern, PatternTable
from tutela.core.signal import Signal, attributes_of
from tutela.core.storable import encode_for_store, plain
from tutela.durable.messages import ClientSequence, Command, Query, SequencedSignal
from tutela.durable.serialization import write_signal
from tutela.exec import failures
from tutela.exec.call import CANCEL_GRACE, TOP, Call, Effects, SwitchToDispatcher
from tutela.exec.context import CallInputs
from tutela.exec.pipeline import perform
from tutela.exec.pool.attempt import Attempt
from tutela.exec.streams import Relay
from tutela.exec.targets import as_target
from tutela.process.pickling import TO_HOST, TO_WORKER, unsendable
from tutela.workflows.runtime.messages import Start

_MAX_BACKLOG = 100_000
"""The number of uncollected responses at which events are dropped. Answers are bounded by what the client sends."""
_MAX_ITEM_BACKLOG = 1_000_000
"""The same for what the client's calls stream."""
_NOTHING = PLAIN.encode(None)


class Session:
    """Carries out one client's requests, and buffers the answers and bus events until the client collects them."""

    def __init__(self, node: NodeServices, client: str) -> None:
        self.id = new_id()
        self.fence = node.membership.fence
        self.heard_at = time.monotonic()
        self._node, self._membership = node, node.membership
        self._client = client
        self._responses: deque[Response] = deque()
        self._loop, self._has_responses, self._woken = asyncio.get_running_loop(), asyncio.Event(), False
        self._cancels: dict[int, Callable[[float], object]] = {}
        self._subscriptions_version = 0
        self._sinks: dict[str, Sink] = {}
        self._patterns: PatternTable[str] = PatternTable()
        self._counted = node.entities.registry.turns, node.engine.attempts_metric
        self._ended = False

    def is_current(self) -> bool:
        """Return True until the session ends, or the node loses the lease under which it began."""
        return not self._ended and self.fence == self._membership.fence != 0

    def take(self, request: WireRequest) -> None:
        """Start one request, without blocking. Its answer goes into a later report."""
        number, kind = request.number, request.kind
        if kind == protocol.CANCEL:
            if (cancel := self._cancels.get(number)) is not None:
                cancel(PLAIN.decode(request.body))
            return
        try:
            reply = self._call(request) if kind == protocol.CALL else self._deliver(request)
        except Exception as error:
            self._post(Response(number, protocol.ERROR, failures.pack(TO_HOST, failures.as_error("a node", error))))
        else:
            reply.add_done_callback(functools.partial(self._answer, number, kind))

    async def report(self) -> Report:
        """Return the next batch of responses, waiting up to COLLECT_WAIT seconds for one."""
        if not self._responses:
            self._has_responses.clear()
            self._woken = False
            if not self._responses:
                with contextlib.suppress(TimeoutError):
                    async with asyncio.timeout(protocol.COLLECT_WAIT):
                        await self._has_responses.wait()
        responses = [self._responses.popleft() for _ in range(protocol.batch_size(self._responses))]
        (turns, attempts), engine = self._counted, self._node.engine
        self._counted = self._node.entities.registry.turns, engine.attempts_metric
        in_workers = sum(isinstance(call.effect, Attempt) for call in list(engine.calls))
        return Report(responses, in_workers, self._counted[0] - turns, self._counted[1] - attempts)

    def listen(self, subscriptions: Subscriptions) -> None:
        """Forward the events that match these patterns, unless a newer list has already arrived."""
        version, patterns = subscriptions
        if version > self._subscriptions_version:
            self._subscriptions_version = version
            self._attach_patterns(patterns)

    def end(self) -> None:
        """Cancel the client's calls and queries, whose answers nobody would read. Its signals still get their turns."""
        self._ended = True
        self._attach_patterns([])
        for cancel in list(self._cancels.values()):
            cancel(CANCEL_GRACE)
        self._has_responses.set()

    def _deliver(self, request: WireRequest) -> Future[Any]:
        """Put a request into the mailbox of its agent or run, and return the future of the reply."""
        kind, key, body = request.kind, request.key, request.body
        entities, reply = self._node.entities, Future[Any]()
        if kind == protocol.STOP:
            return (
                finished(False)
                if (running := entities.registry.running(key)) is None
                else running.cell.ref.stop(block=False)
            )
        message: object
        if kind in protocol.SIGNAL_KINDS:
            sequence = ClientSequence(
                self._client, request.sequence, request.oldest_open, kind == protocol.ASK, self.fence
            )
            message = SequencedSignal.of(Signal.from_dict(PLAIN.decode(body)), sequence)
        elif kind == protocol.START:
            name, version, own, *trace = TO_WORKER.decode(body)
            scope = TOP._replace(deadline=time.monotonic() + request.seconds_left).within(*trace)
            message = dataclasses.replace(Start(entities.workflows.by_version[name, version], *own), scope=scope)
        elif kind == protocol.QUERY:
            message, self._cancels[request.number] = Query(body.decode(), remote=True), lambda _: reply.try_set(None)
        else:
            message = Command[body.decode()]
        spec = entities.agents.resolve(key[0])
        entity = entities.registry.find_or_start(spec, key[1])
        if request.first_state is not None and not entity.recovered:
            entity.initial_state = spec.schema.restored(PLAIN.decode(request.first_state), InvalidInputError)
        entity.cell.enqueue(Request(message, reply))  # This ignores the mailbox's bound: the client limits its sends.
        return reply

    def _call(self, request: WireRequest) -> Future[Any]:
        """Start a plain action call on this node."""
        call = Call(self._node.engine, TOP, None, "remote call")
        self._cancels[request.number] = functools.partial(call.cancel, "")
        call.sink = Relay(functools.partial(self._forward_item, request.number))
        return call.start(_perform(call, request.body, time.monotonic() + request.seconds_left))

    def _forward_item(self, number: int, packed: bytes) -> None:
        if len(self._responses) >= _MAX_ITEM_BACKLOG:
            self._node.entities.registry.log_failure("a client of the cluster has fallen behind, and misses entries")
        elif self.is_current():
            self._post(Response(number, protocol.ITEM, packed))

    def _answer(self, number: int, kind: int, done: Future[Any]) -> None:
        """Encode a finished request's outcome for the client. This runs on whichever thread finished it."""
        self._cancels.pop(number, None)
        value, error = done.outcome
        if not self.is_current():  # The client will resend the request, and use that node's answer.
            return
        try:
            if kind == protocol.TELL:  # A failure has already been logged and published on this node.
                body = _NOTHING
            elif error is not None:
                raise error
            else:
                body = value if kind == protocol.CALL else encode_for_store("an answer", plain(value))
        except BaseException as raised:
            self._post(Response(number, protocol.ERROR, failures.pack(TO_HOST, failures.as_error("a node", raised))))
        else:
            self._post(Response(number, protocol.VALUE, body))

    def _attach_patterns(self, patterns: list[str]) -> None:
        bus = self._node.runtime.bus
        for text in set(patterns) - self._sinks.keys():
            self._sinks[text] = functools.partial(self._forward_event, text)
            bus.attach(Pattern(text), self._sinks[text])
        self._patterns = PatternTable((Pattern(text), text) for text in patterns)
        for text in self._sinks.keys() - set(patterns):
            bus.detach(self._sinks.pop(text))

    def _forward_event(self, pattern: str, signal: Signal) -> None:
        if next(iter(self._patterns.find(signal.type)), None) != pattern:  # Forward it once, however many match.
            return
        if len(self._responses) >= _MAX_BACKLOG:
            self._node.entities.registry.log_failure("a client of the cluster has fallen behind, and misses events")
            return
        try:
            body = PLAIN.encode(write_signal(signal))
        except CodecError:
            body = PLAIN.encode({**attributes_of(signal), "data": jsonable(without_payload(signal).data)})
        self._post(Response(0, protocol.EVENT, body))

    def _post(self, response: Response) -> None:
        self._responses.append(response)
        if not self._woken:
            self._woken = True
            self._loop.call_soon_threadsafe(self._has_responses.set)


def _perform(call: Call, body: bytes, limit: float) -> Effects[Any]:
    """Decode a call, run it, and return its encoded result."""
    yield SwitchToDispatcher()  # Leave the event loop before unpickling, which may import modules.
    message = RemoteCall._make(load(body))
    action = as_target(message.target)
    call.scope = TOP._replace(deadline=limit).within(message.traceparent, message.tracestate)
    inputs = CallInputs._make(message.inputs)
    output = yield from perform(call, action, message.params, inputs, message.options, limit, direct=message.direct)
    try:
        return TO_HOST.encode(output, "result")
    except CodecError as error:
        raise unsendable(InvalidOutputError, f"the result of action {action.name!r}", error) from None
