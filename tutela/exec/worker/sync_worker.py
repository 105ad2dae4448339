"""The main loop of a worker process.

Actions run on the main thread, one at a time, until a GO_ASYNC frame hands the process to `async_worker.py`.
"""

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
from tutela.exec.call import make_scope
from tutela.exec.coroutines import CoroutineRunner, close_loop
from tutela.exec.protocol import RUN_HEADER
from tutela.exec.worker import output, process_state
from tutela.exec.worker.action_cache import ActionCache, bad_result, failure, refusal
from tutela.exec.worker.channel import Channel
from tutela.exec.worker.log_forwarding import LogForwarding
from tutela.exec.worker.nested_client import NestedCallClient
from tutela.process import coverage_data, started_children
from tutela.process.buffers import Data, Message
from tutela.process.pickling import TO_HOST
from tutela.process.spawner_main import exit_with_descendants, interrupt_signal

_UNTRACED = spans.Trace()


class TaskInterrupted(BaseException):
    """Raised inside an action so that its `finally` blocks run before the worker is killed."""


class _SyncWorkerLoop:
    """Reads frames from the host, and runs the attempts that they ask for."""

    def __init__(self, channel: int, tokens: int, page: int) -> None:
        self._channel = Channel(channel)
        self._client = NestedCallClient(self._channel)
        self._tokens = tokens
        self._page = memoryview(mmap.mmap(page, protocol.PAGE_SIZE)).cast("d")
        os.close(page)
        self._streams = output.Streams(self._channel)
        self._coroutine: CoroutineRunner | None = None
        self._has_token = False
        self._interrupted = False
        self._client.route_calls_to_host(
            lambda: TO_HOST.decode(self._actions.settings),
            lambda: self._channel.read_in_background(self._client.answer),
        )
        os.register_at_fork(after_in_child=self._channel.disown)
        signal.signal(interrupt_signal(), self._interrupt)
        self._actions = ActionCache(LogForwarding(self._channel), self._page)
        self._state = self._actions.state

    def serve(self) -> None:
        while not self._interrupted:
            kind, number, body = self._channel.next_frame()
            if kind == protocol.RUN:
                self._handle_run(number, body)
            elif kind == protocol.GO_ASYNC:
                # asyncio is slow to import, and most workers do not need it.
                from tutela.exec.worker.async_worker import AsyncWorkerLoop

                AsyncWorkerLoop(self._channel, self._client, self._streams, self._actions, self._page).serve()
            else:
                self._actions.store(kind, number, bytes(body))
            del body  # A large body must not stay in memory during the next wait.

    def _handle_run(self, number: int, body: Data) -> None:
        """Run one attempt and send its result, unless the host has taken the attempt back."""
        action, timeout, deadline, needs_token, followed, is_stored = RUN_HEADER.unpack_from(body)
        if needs_token and not self._has_token:
            return
        self._page[protocol.TAKEN] = number
        kind, answer = self._attempt(number, action, memoryview(body)[RUN_HEADER.size :], timeout, deadline)
        if not self._channel.open:  # This is a fork that the action made, and it has returned from the action.
            os._exit(0)
        self._streams.end_task()
        if self._interrupted:
            return
        coverage_data.save()
        # The token is claimed before the answer is sent, so a host with every answer knows that no more will be read.
        self._has_token = followed and self._claim_token()
        self._channel.send(kind, number, answer)
        # The host is not waiting for these, so they add nothing to the time of a single call.
        self._actions.logs.restore()
        if not self._has_token:
            self._state.restore()
            self._channel.incoming.expected_within = protocol.SPIN_THROUGH_COMMIT if is_stored else protocol.SPIN
            started_children.reap_orphans()

    def _claim_token(self) -> bool:
        try:
            return bool(os.read(self._tokens, 1))
        except BlockingIOError:
            return False

    def _attempt(
        self, number: int, action: int, request: memoryview, timeout: float, deadline: float
    ) -> tuple[int, Message]:
        """Run the action, recording its progress in the status page. Return the kind and body of the result's frame."""
        try:
            name, function, arguments, trace, context = self._actions.prepare(action, request)
        except TutelaError as error:
            return refusal(error)
        if not timeout:
            return protocol.LOADED, b""
        joined = None if trace is None else spans.join_trace(trace, self._channel)
        began = time.monotonic()
        limit = min(began + timeout, deadline)
        self._page[protocol.BEGAN_AT] = began
        self._page[protocol.BEGAN] = number
        traceparent, tracestate, _, _ = trace or _UNTRACED
        client = self._client
        scope = client.running = make_scope((None, limit, 1, 0, traceparent, tracestate, 0, client, number))
        if context is not None:
            context.ends_at, context.scope = limit, scope
        try:
            variables = self._state.new_context()
            if joined is not None:
                variables.run(joined.__enter__)
            try:
                if type(value := variables.run(function, **arguments)) is CoroutineType:
                    value = variables.run(self._awaited, name, value)
            finally:
                if joined is not None:
                    variables.run(joined.__exit__, None, None, None)
        except BaseException as raised:
            return failure(name, raised)
        finally:
            if self._state.changed:
                self._state.restore()
            self._page[protocol.ENDED] = number
            self._client.end_task()
        try:
            answer = TO_HOST.encode_parts(value, "result", snapshot=False)
        except CodecError as error:
            return bad_result(name, error)
        return protocol.QUICK_VALUE if time.monotonic() - began < protocol.QUICK else protocol.VALUE, answer

    def _awaited(self, name: str, value: Any) -> Any:
        """Run the coroutine that an action returned on the worker's loop."""
        self._coroutine, loop = CoroutineRunner(name, value), self._actions.loop()
        try:
            return self._coroutine.run_on(loop)
        finally:
            self._coroutine = None
            if self._interrupted:  # The tasks that it created get to clean up too.
                close_loop(loop)

    def _interrupt(self, number: int, _: object) -> None:
        """Handle the signal that asks the action to unwind before the worker is killed."""
        # Raising in the middle of a send would leave half a frame, and garble what the `finally` blocks print.
        if not self._interrupted and not self._channel.defer_signal(number):
            self._interrupted = True
            if self._client.running is None:
                exit_with_descendants()
            if self._coroutine is None:
                raise TaskInterrupted
            self._coroutine.cancel(0)


def before_preloads() -> None:
    """The spawner calls this first, so that a preloaded module's `from signal import alarm` is watched too."""
    process_state.watch_changes()


def serve(descriptors: list[int]) -> None:
    """Run a worker. The spawner calls this in each process that it forks for the pool."""
    started_children.install()
    try:
        _SyncWorkerLoop(*descriptors).serve()
    except TaskInterrupted:
        pass
    exit_with_descendants()
