"""A node's work for one client, under one lease.

The node's event loop takes errands in and news out. Any thread may append to `_news`.
"""

from __future__ import annotations

import asyncio
import contextlib
import functools
import time
from collections import deque
from collections.abc import Callable
from typing import Any

from tutela.actors.dead_letters import without_payload
from tutela.actors.future import Future, finished
from tutela.actors.messages import Request
from tutela.agents import formats
from tutela.agents.letters import Command, Query, Ticket, Ticketed
from tutela.cluster import protocol
from tutela.cluster.node_instance import NodeInstance, load
from tutela.cluster.protocol import Listening, Report, Response, WireRequest
from tutela.core.bus import Sink
from tutela.core.codec import PLAIN, CodecError
from tutela.core.errors import InvalidInputError, InvalidOutputError
from tutela.core.ids import new_id
from tutela.core.jsonable import jsonable
from tutela.core.patterns import Pattern, PatternTable
from tutela.core.signal import Signal, attributes_of
from tutela.core.storable import encode_for_store, plain
from tutela.exec import failures
from tutela.exec.call import CANCEL_GRACE, TOP, Call, Effects, SwitchToDispatcher
from tutela.exec.context import CallInputs
from tutela.exec.pipeline import perform
from tutela.exec.pool.attempt import Attempt
from tutela.exec.targets import as_target
from tutela.process.pickling import TO_HOST, TO_WORKER, unsendable
from tutela.workflows.runtime.ref import Start

_MAX_BACKLOG = 100_000
"""News beyond which events are dropped. Answers are bounded by what the client sends."""
_NOTHING = PLAIN.encode(None)


class Session:
    def __init__(self, host: NodeInstance, client: str) -> None:
        assert host._store is not None
        self.id = new_id()
        self.fence = host._store.membership.fence
        self.heard_at = time.monotonic()
        self._host, self._presence = host, host._store.membership
        self._client = client
        self._news: deque[Response] = deque()
        self._loop, self._has_news, self._woken = asyncio.get_running_loop(), asyncio.Event(), False
        self._cancels: dict[int, Callable[[float], object]] = {}
        self._listening = 0
        self._sinks: dict[str, Sink] = {}
        self._patterns: PatternTable[str] = PatternTable()
        self._counted = host._agents.turns, host._engine.attempts_metric
        self._ended = False

    def is_current(self) -> bool:
        return not self._ended and self.fence == self._presence.fence != 0

    def take(self, sent: WireRequest) -> None:
        number, kind = sent[:2]
        if kind == protocol.CANCEL:
            if (cancel := self._cancels.get(number)) is not None:
                cancel(PLAIN.decode(sent[-1]))
            return
        try:
            reply = self._call(sent) if kind == protocol.CALL else self._deliver(sent)
        except Exception as error:
            self._post((number, protocol.ERROR, failures.pack(TO_HOST, failures.as_error("a node", error))))
        else:
            reply.add_done_callback(functools.partial(self._answer, number, kind))

    async def report(self) -> Report:
        if not self._news:
            self._has_news.clear()
            self._woken = False
            if not self._news:
                with contextlib.suppress(TimeoutError):
                    async with asyncio.timeout(protocol.COLLECT_WAIT):
                        await self._has_news.wait()
        news = [self._news.popleft() for _ in range(protocol.batch_size(self._news))]
        (turns, attempts), engine = self._counted, self._host._engine
        self._counted = self._host._agents.turns, engine.attempts_metric
        in_workers = sum(isinstance(call.effect, Attempt) for call in list(engine.calls))
        return Report(news, in_workers, self._counted[0] - turns, self._counted[1] - attempts)

    def listen(self, listening: Listening) -> None:
        version, patterns = listening
        if version > self._listening:
            self._listening = version
            self._follow(patterns)

    def end(self) -> None:
        """Its signals still have their turns. Its calls and queries have nobody to answer to."""
        self._ended = True
        self._follow([])
        for cancel in list(self._cancels.values()):
            cancel(CANCEL_GRACE)
        self._has_news.set()

    def _deliver(self, sent: WireRequest) -> Future[Any]:
        number, kind, key, place, oldest_open, seconds_left, first_state, body = sent
        directory, reply = self._host._agents, Future[Any]()
        if kind == protocol.STOP:
            return finished(False) if (running := directory.running(key)) is None else running.stop(block=False)
        letter: object
        if kind <= protocol.TELL:
            ticket = Ticket(self._client, place, oldest_open, kind == protocol.ASK, self.fence)
            letter = Ticketed.of(Signal.from_dict(PLAIN.decode(body)), ticket)
        elif kind == protocol.START:
            name, own, *trace = TO_WORKER.decode(body)
            scope = TOP._replace(deadline=time.monotonic() + seconds_left).within(*trace)
            letter = Start(self._host._runs.known[name], *own)._replace(scope=scope)
        elif kind == protocol.QUERY:
            letter, self._cancels[number] = Query(body.decode(), from_afar=True), lambda _: reply.try_set(None)
        else:
            letter = Command[body.decode()]
        agent = directory.definition(key[0])
        ref = directory.ref(agent, key[1])
        if first_state is not None and not ref._record.resumed:
            ref._record.first_state = agent._shape.restored(PLAIN.decode(first_state), InvalidInputError)
        ref._cell.enqueue(Request(letter, reply))  # past the bound: the client keeps to a window
        return reply

    def _call(self, sent: WireRequest) -> Future[Any]:
        call = Call(self._host._engine, TOP, None, "remote call")
        self._cancels[sent[0]] = functools.partial(call.cancel, "")
        return call.start(_perform(call, sent[-1], time.monotonic() + sent[5]))

    def _answer(self, number: int, kind: int, done: Future[Any]) -> None:
        self._cancels.pop(number, None)
        value, error = done.outcome
        if not self.is_current():  # the client sends it to another node, whose answer is the true one
            return
        try:
            if kind == protocol.TELL:  # its failure has been logged and published here
                body = _NOTHING
            elif error is not None:
                raise error
            else:
                body = value if kind == protocol.CALL else encode_for_store("an answer", plain(value))
        except BaseException as raised:
            self._post((number, protocol.ERROR, failures.pack(TO_HOST, failures.as_error("a node", raised))))
        else:
            self._post((number, protocol.VALUE, body))

    def _follow(self, patterns: list[str]) -> None:
        bus = self._host._runtime.bus
        for text in set(patterns) - self._sinks.keys():
            self._sinks[text] = functools.partial(self._pass_on, text)
            bus.attach(Pattern(text), self._sinks[text])
        self._patterns = PatternTable((Pattern(text), text) for text in patterns)
        for text in self._sinks.keys() - set(patterns):
            bus.detach(self._sinks.pop(text))

    def _pass_on(self, pattern: str, signal: Signal) -> None:
        if next(iter(self._patterns.find(signal.type)), None) != pattern:  # once, however many patterns match
            return
        if len(self._news) >= _MAX_BACKLOG:
            self._host._agents.complain("a client of the cluster has fallen behind, and misses events")
            return
        try:
            body = PLAIN.encode(formats.write_signal(signal))
        except CodecError:
            body = PLAIN.encode({**attributes_of(signal), "data": jsonable(without_payload(signal).data)})
        self._post((0, protocol.EVENT, body))

    def _post(self, news: Response) -> None:
        self._news.append(news)
        if not self._woken:
            self._woken = True
            self._loop.call_soon_threadsafe(self._has_news.set)


def _perform(call: Call, body: bytes, limit: float) -> Effects[Any]:
    yield SwitchToDispatcher()  # off the event loop, before anything is imported
    target, params, inputs, options, direct, *trace = load(body)
    action, call.scope = as_target(target), TOP._replace(deadline=limit).within(*trace)
    output = yield from perform(call, action, params, CallInputs(*inputs), options, limit, direct=direct)
    try:
        return TO_HOST.encode(output, "result")
    except CodecError as error:
        raise unsendable(InvalidOutputError, f"the result of action {action.name!r}", error) from None
