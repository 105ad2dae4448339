"""The main loop of a worker that runs many `async def` actions on one event loop.

The main thread runs the loop. A reader thread appends to `_inbox`, and delivers the answers to nested calls itself,
because an action may block the loop to wait for one. An attempt is cancelled here at its limit, because the host may be
busy. The host still sends a STOP, which sets the grace, and kills this worker if the attempt does not stop.
"""

from __future__ import annotations

import asyncio
import contextlib
import math
import os
import time
import weakref
from collections import deque
from collections.abc import Collection
from contextvars import Context

from tutela.core.codec import PLAIN, CodecError
from tutela.core.errors import TutelaError
from tutela.exec import protocol, spans
from tutela.exec.call import make_scope
from tutela.exec.link import WorkerLink, current_link
from tutela.exec.protocol import RUN_HEADER
from tutela.exec.worker import attempt_resources
from tutela.exec.worker.action_cache import ActionCache, Prepared, bad_result, failure, refusal
from tutela.exec.worker.attempt_resources import AttemptResources
from tutela.exec.worker.channel import Channel
from tutela.exec.worker.nested_client import NestedCallClient
from tutela.exec.worker.output import Streams
from tutela.process import coverage_data
from tutela.process.buffers import Message
from tutela.process.framing import Frame
from tutela.process.pickling import TO_HOST

_POLL_EVERY = 0.1
"""Seconds between checks of a grace period, which a second cancel may shorten."""


class AsyncWorkerLoop:
    """Starts a task for each RUN frame, and ends the task and all that it started for each STOP."""

    def __init__(
        self,
        channel: Channel,
        client: NestedCallClient,
        streams: Streams,
        actions: ActionCache,
        page: memoryview[float],
    ) -> None:
        self._channel = channel
        self._client = client
        self._streams = streams
        self._actions = actions
        self._page = page
        self._loop = actions.loop()
        self._inbox: deque[Frame] = deque()
        self._wake_pending = False
        self._preparing = False
        """Whether an action is being loaded. An `async def` worker_init runs the loop meanwhile."""
        self._running: dict[int, asyncio.Task[None]] = {}
        self._resources: weakref.WeakValueDictionary[int, AttemptResources] = weakref.WeakValueDictionary()
        self._grace_ends: dict[int, float] = {}
        """When the grace ends, for each attempt that is being stopped."""
        self._links: dict[int, WorkerLink] = {}
        self._stoppers: set[asyncio.Task[None]] = set()

    def serve(self) -> None:
        attempt_resources.install_tracking(self._loop)
        self._channel.read_in_background(self._client.answer, self._enqueue)
        while True:
            asyncio.set_event_loop(self._loop)
            self._take_frames()
            with contextlib.suppress(
                SystemExit, KeyboardInterrupt
            ):  # The task that raised it keeps it for its awaiter.
                self._loop.run_forever()

    def _enqueue(self, frame: Frame) -> None:
        """On the reader thread: pass a frame to the event loop."""
        self._inbox.append(frame)
        if not self._wake_pending:
            self._wake_pending = True
            self._loop.call_soon_threadsafe(self._take_frames)

    def _take_frames(self) -> None:
        self._wake_pending = False
        while self._inbox and not self._preparing:
            kind, number, body = self._inbox[0]
            if kind == protocol.RUN:
                action, timeout, deadline, *_ = RUN_HEADER.unpack_from(body)
                if action not in self._actions.loaded and self._loop.is_running():
                    self._loop.stop()  # A module expects to be imported outside any event loop. `serve` resumes.
                    return
                self._start(number, action, memoryview(body)[RUN_HEADER.size :], timeout, deadline)
            elif kind == protocol.TO_ATTEMPT:
                self._inbox.popleft()
                if (link := self._links.get(number)) is not None and link.on_message is not None:
                    link.on_message(bytes(body))
                continue
            elif kind == protocol.STOP:
                self._begin_stop(number, PLAIN.decode(body))
            else:
                self._actions.store(kind, number, bytes(body))
            self._inbox.popleft()

    def _start(self, number: int, action: int, request: memoryview, timeout: float, deadline: float) -> None:
        self._page[protocol.TAKEN], self._preparing = number, True
        try:
            prepared = self._actions.prepare(action, request)
        except TutelaError as error:
            self._answer(number, *refusal(error))
        else:
            if timeout:
                resources = self._resources[number] = AttemptResources(number)
                attempt = self._attempt(number, prepared, timeout, deadline)
                variables = self._actions.state.new_context()
                variables.run(resources.take_ownership)
                self._running[number] = variables.run(self._loop.create_task, attempt, name=prepared[0])
            else:
                self._answer(number, protocol.LOADED, b"")
        self._page[protocol.TAKEN], self._preparing = protocol.NOT_LOADING, False

    async def _attempt(self, number: int, prepared: Prepared, timeout: float, deadline: float) -> None:
        name, function, arguments, trace, context = prepared
        joined = contextlib.nullcontext() if trace is None else spans.join_trace(trace, self._channel)
        began = time.monotonic()
        limit = min(began + timeout, deadline)
        traceparent, tracestate, _, _ = trace or spans.Trace()
        scope = make_scope((None, limit, 1, 0, traceparent, tracestate, number, self._client, number))
        self._client.running_async.set(scope)
        if context is not None:
            context.ends_at, context.scope = limit, scope
        link = self._links[number] = WorkerLink(number, self._channel.send, self._page)
        current_link.set(link)
        self._channel.send(protocol.BEGUN, number, PLAIN.encode(began))
        alarm = self._loop.call_later(limit - began, self._begin_stop, number, math.inf, context=Context())
        answer: Message
        try:
            with joined:
                value = await function(**arguments)
        except BaseException as raised:
            ended = time.monotonic()
            kind, answer = (protocol.ERROR, b"") if number in self._grace_ends else failure(name, raised)
        else:
            ended = time.monotonic()
            try:
                kind, answer = protocol.VALUE, TO_HOST.encode_parts(value, "result", snapshot=False)
            except CodecError as error:
                kind, answer = bad_result(name, error)
        if not self._channel.open:  # This is a fork that the action made, and it has returned from the action.
            os._exit(0)
        alarm.cancel()
        if ended >= limit and number not in self._grace_ends:  # It blocked the loop past its limit.
            del self._running[number]
            Context().run(self._begin_stop, number, math.inf)
        elif number not in self._grace_ends:
            self._answer(number, kind, answer)

    def _answer(self, number: int, kind: int, body: Message) -> None:
        self._running.pop(number, None)
        self._links.pop(number, None)
        self._client.end_waits(number)
        if self._running:
            self._streams.flush()
            self._actions.logs.reattach()
        else:  # What is put back belongs to the whole process, so that waits until no action is using it.
            self._actions.state.restore()
            self._streams.end_task()
            self._actions.logs.restore()
        coverage_data.save()
        self._channel.send(kind, number, body)

    def _begin_stop(self, number: int, grace: float) -> None:
        """Cancel an attempt. If it is already being stopped, only shorten its grace."""
        first = number not in self._grace_ends
        self._grace_ends[number] = min(time.monotonic() + grace, self._grace_ends.get(number, math.inf))
        if first:
            if (task := self._running.get(number)) is not None:
                task.cancel()  # Cancelling here, not in `_stop`, keeps a task that has not begun from beginning.
            stopper = self._loop.create_task(self._stop(number, task))
            self._stoppers.add(stopper)
            stopper.add_done_callback(self._stoppers.discard)

    async def _stop(self, number: int, task: asyncio.Task[None] | None) -> None:
        """End an attempt's task, then the tasks, threads and processes that it started, and report STOPPED.

        The attempt may have just answered. The host ignores that answer, so what the attempt started must still end.
        """
        resources = self._resources.get(number) or AttemptResources(number)
        await self._wait_out_grace(number, [task] if task else [])
        strays = [each for each in resources.tasks if each is not task and each.cancel()]
        await self._wait_out_grace(number, strays)
        resources.tasks -= {each for each in resources.tasks if each.done()}
        killed = await resources.end(every_process=self._running.keys() == {number})
        del self._grace_ends[number]
        # Later actions may rely on what was ended, such as a connection pool's tasks, so True asks for a new worker.
        self._answer(number, protocol.STOPPED, PLAIN.encode(bool(killed or strays)))

    async def _wait_out_grace(self, number: int, tasks: Collection[asyncio.Future[None]]) -> None:
        while tasks and (left := self._grace_ends[number] - time.monotonic()) > 0:
            _, tasks = await asyncio.wait(tasks, timeout=min(left, _POLL_EVERY))
