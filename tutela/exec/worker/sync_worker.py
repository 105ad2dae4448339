"""A worker process. Actions run on its main thread, one at a time, unless it is told to share itself."""

from __future__ import annotations

import mmap
import os
import signal
import time
from types import CoroutineType
from typing import Any

from tutela.core.codec import CodecError
from tutela.core.errors import TutelaError
from tutela.exec import protocol, spans
from tutela.exec.call import CallScope
from tutela.exec.coroutines import CoroutineRunner
from tutela.exec.protocol import RUN_HEAD
from tutela.exec.worker import output
from tutela.exec.worker.action_cache import ActionCache, bad_result, failure, refusal
from tutela.exec.worker.channel import Channel
from tutela.exec.worker.nested_client import NestedCallClient
from tutela.process.pickling import TO_HOST
from tutela.process.spawner_main import interrupt_signal, leave

_UNTRACED = spans.Trace()


class TaskInterrupted(BaseException):
    """Raised inside an action so that its `finally` blocks run before the worker is killed."""


class _Process:
    def __init__(self, channel: int, tickets: int, page: int) -> None:
        self._channel = Channel(channel)
        self._link = NestedCallClient(self._channel)
        self._tickets = tickets
        self._page = memoryview(mmap.mmap(page, protocol.PAGE_SIZE)).cast("d")
        os.close(page)
        self._streams = output.Streams(self._channel)
        output.forward_logs(self._channel)
        self._repertoire = ActionCache()
        self._own_loop: CoroutineRunner | None = None
        self._has_ticket = False
        self._interrupted = False
        self._link.route_calls_to_host(
            lambda: TO_HOST.decode(self._repertoire.settings),
            lambda: self._channel.read_in_background(self._link.answer),
        )
        os.register_at_fork(after_in_child=self._channel.disown)
        signal.signal(interrupt_signal(), self._interrupt)

    def serve(self) -> None:
        while not self._interrupted:
            kind, number, body = self._channel.next_frame()
            if kind == protocol.RUN:
                self._take_job(number, body)
            elif kind == protocol.SHARE:
                from tutela.exec.worker.async_worker import (
                    Loop,  # asyncio is slow to import, and most workers do without
                )

                Loop(self._channel, self._link, self._streams, self._repertoire, self._page).serve()
            else:
                self._repertoire.hear(kind, number, body)
            del body

    def _take_job(self, number: int, body: bytes) -> None:
        action, timeout, deadline, needs_ticket, followed, is_stored = RUN_HEAD.unpack_from(body)
        if needs_ticket and not self._has_ticket:
            return
        self._page[protocol.TAKEN] = number
        kind, answer = self._attempt(number, action, memoryview(body)[RUN_HEAD.size :], timeout, deadline)
        if not self._channel.open:  # the action forked, and its child has returned from it
            os._exit(0)
        self._streams.end_task()
        if self._interrupted:
            return
        # Before the answer, so that a host which has every answer knows that no ticket will be read later.
        self._has_ticket = followed and self._claim_ticket()
        self._channel.send(kind, number, answer)
        if not self._has_ticket:
            self._channel.incoming.expected_within = protocol.THROUGH_A_COMMIT if is_stored else protocol.QUICK
            _reap_orphans()

    def _claim_ticket(self) -> bool:
        try:
            return bool(os.read(self._tickets, 1))
        except BlockingIOError:
            return False

    def _attempt(
        self, number: int, action: int, request: memoryview, timeout: float, deadline: float
    ) -> tuple[int, bytes]:
        try:
            name, function, arguments, trace, context = self._repertoire.prepare(action, request)
        except TutelaError as error:
            return refusal(error)
        joined = None if trace is None else spans.joining(trace, self._channel)
        began = time.monotonic()
        limit = min(began + timeout, deadline)
        if context is not None:
            context.ends_at = limit
        self._page[protocol.BEGAN_AT] = began
        self._page[protocol.BEGAN] = number
        traceparent, tracestate, _, _ = trace or _UNTRACED
        self._link.running = tuple.__new__(CallScope, (None, limit, 1, 0, traceparent, tracestate, 0))
        try:
            if joined is None:
                if type(value := function(**arguments)) is CoroutineType:
                    value = self._awaited(name, value)
            else:
                with joined:
                    value = self._awaited(name, function(**arguments))
        except BaseException as raised:
            return failure(name, raised)
        finally:
            self._page[protocol.ENDED] = number
            self._link.end_task()
        try:
            answer = TO_HOST.encode(value, "result")
        except CodecError as error:
            return bad_result(name, error)
        return protocol.QUICK_VALUE if time.monotonic() - began < protocol.QUICK else protocol.VALUE, answer

    def _awaited(self, name: str, value: Any) -> Any:
        if type(value) is not CoroutineType:
            return value
        self._own_loop = CoroutineRunner(name, value)
        try:
            return self._own_loop.run()
        finally:
            self._own_loop = None

    def _interrupt(self, number: int, _: object) -> None:
        # Half a frame would garble what the `finally` blocks print.
        if not self._interrupted and not self._channel.put_off(number):
            self._interrupted = True
            if self._link.running is None:
                leave()
            if self._own_loop is None:
                raise TaskInterrupted
            self._own_loop.cancel(0)


def _reap_orphans() -> None:
    """This process adopts what its descendants leave behind, so it must collect them too."""
    try:
        while os.waitpid(-1, os.WNOHANG)[0]:
            pass
    except ChildProcessError:
        pass


def serve(descriptors: list[int]) -> None:
    try:
        _Process(*descriptors).serve()
    except TaskInterrupted:
        pass
    leave()
