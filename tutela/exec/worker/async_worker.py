"""A worker that runs many `async def` actions on one event loop.

The main thread runs the loop. A reader thread appends to `_inbox`, and answers nested calls itself, since an action may
block the loop to wait for one. An attempt is cancelled here at its limit, since the host may be busy. The
host still tells it to stop, which sets the grace, and kills this worker if that fails.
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
from tutela.exec.call import CallScope
from tutela.exec.protocol import RUN_HEAD
from tutela.exec.worker import attempt_resources
from tutela.exec.worker.action_cache import ActionCache, Prepared, bad_result, failure, refusal
from tutela.exec.worker.attempt_resources import AttemptResources
from tutela.exec.worker.channel import Channel
from tutela.exec.worker.nested_client import NestedCallClient
from tutela.exec.worker.output import Streams
from tutela.process.pickling import TO_HOST

_LOOK_EVERY = 0.1
"""Seconds between looks at a grace, which a second cancel may shorten."""


class Loop:
    def __init__(
        self,
        channel: Channel,
        link: NestedCallClient,
        streams: Streams,
        repertoire: ActionCache,
        page: memoryview[float],
    ) -> None:
        self._channel = channel
        self._link = link
        self._streams = streams
        self._repertoire = repertoire
        self._page = page
        self._loop = asyncio.new_event_loop()
        self._inbox: deque[tuple[int, int, bytes]] = deque()
        self._summoned = False
        self._running: dict[int, asyncio.Task[None]] = {}
        self._belongings: weakref.WeakValueDictionary[int, AttemptResources] = weakref.WeakValueDictionary()
        self._grace_ends: dict[int, float] = {}
        """Of the attempts that are being stopped."""
        self._stoppers: set[asyncio.Task[None]] = set()

    def serve(self) -> None:
        attempt_resources.keep_track(self._loop)
        self._channel.read_in_background(self._link.answer, self._arrive)
        while True:
            asyncio.set_event_loop(self._loop)
            self._take_frames()
            with contextlib.suppress(SystemExit, KeyboardInterrupt):  # from a task, which keeps it for its awaiter
                self._loop.run_forever()

    def _arrive(self, frame: tuple[int, int, bytes]) -> None:
        self._inbox.append(frame)
        if not self._summoned:
            self._summoned = True
            self._loop.call_soon_threadsafe(self._take_frames)

    def _take_frames(self) -> None:
        self._summoned = False
        while self._inbox:
            kind, number, body = self._inbox[0]
            if kind == protocol.RUN:
                action, timeout, deadline, *_ = RUN_HEAD.unpack_from(body)
                if action not in self._repertoire.loaded and self._loop.is_running():
                    self._loop.stop()  # a module expects to be imported outside any loop
                    return
                self._start(number, action, memoryview(body)[RUN_HEAD.size :], timeout, deadline)
            elif kind == protocol.STOP:
                self._begin_to_stop(number, PLAIN.decode(body))
            else:
                self._repertoire.hear(kind, number, body)
            self._inbox.popleft()

    def _start(self, number: int, action: int, request: memoryview, timeout: float, deadline: float) -> None:
        self._page[protocol.TAKEN] = number
        try:
            prepared = self._repertoire.prepare(action, request)
        except TutelaError as error:
            self._answer(number, *refusal(error))
        else:
            owned = self._belongings[number] = AttemptResources(number)
            attempt = self._attempt(number, prepared, timeout, deadline)
            self._running[number] = owned.context().run(self._loop.create_task, attempt, name=prepared[0])
        self._page[protocol.TAKEN] = protocol.NOT_LOADING

    async def _attempt(self, number: int, prepared: Prepared, timeout: float, deadline: float) -> None:
        name, function, arguments, trace, context = prepared
        joined = contextlib.nullcontext() if trace is None else spans.joining(trace, self._channel)
        began = time.monotonic()
        limit = min(began + timeout, deadline)
        if context is not None:
            context.ends_at = limit
        self._link.on_loop.set(CallScope(None, limit, 1, 0, *(trace or spans.Trace())[:2], number))
        self._channel.send(protocol.BEGUN, number, PLAIN.encode(began))
        alarm = self._loop.call_later(limit - began, self._begin_to_stop, number, math.inf, context=Context())
        try:
            with joined:
                value = await function(**arguments)
        except BaseException as raised:
            ended = time.monotonic()
            kind, answer = (protocol.ERROR, b"") if number in self._grace_ends else failure(name, raised)
        else:
            ended = time.monotonic()
            try:
                kind, answer = protocol.VALUE, TO_HOST.encode(value, "result")
            except CodecError as error:
                kind, answer = bad_result(name, error)
        if not self._channel.open:  # the action forked, and its child has returned from it
            os._exit(0)
        alarm.cancel()
        if ended >= limit and number not in self._grace_ends:  # it kept the loop until now
            del self._running[number]
            Context().run(self._begin_to_stop, number, math.inf)
        elif number not in self._grace_ends:
            self._answer(number, kind, answer)

    def _answer(self, number: int, kind: int, body: bytes) -> None:
        self._running.pop(number, None)
        self._link.end_waits(number)
        if self._running:
            self._streams.flush()
        else:
            self._streams.end_task()
        self._channel.send(kind, number, body)

    def _begin_to_stop(self, number: int, grace: float) -> None:
        first = number not in self._grace_ends
        self._grace_ends[number] = min(time.monotonic() + grace, self._grace_ends.get(number, math.inf))
        if first:
            if (task := self._running.get(number)) is not None:
                task.cancel()  # now, so that one which has not begun never does
            stopper = self._loop.create_task(self._stop(number, task))
            self._stoppers.add(stopper)
            stopper.add_done_callback(self._stoppers.discard)

    async def _stop(self, number: int, task: asyncio.Task[None] | None) -> None:
        """The attempt may have just answered. The host will not take that answer, so what it started must end too."""
        owned = self._belongings.get(number) or AttemptResources(number)
        await self._wait_out_grace(number, [task] if task else [])
        strays = [each for each in owned.tasks if each is not task and each.cancel()]
        await self._wait_out_grace(number, strays)
        owned.tasks -= {each for each in owned.tasks if each.done()}
        killed = await owned.end(every_process=self._running.keys() == {number})
        del self._grace_ends[number]
        # What was ended may have been meant for later actions too, as a pool's processes and tasks are.
        self._answer(number, protocol.STOPPED, PLAIN.encode(bool(killed or strays)))

    async def _wait_out_grace(self, number: int, tasks: Collection[asyncio.Future[None]]) -> None:
        while tasks and (left := self._grace_ends[number] - time.monotonic()) > 0:
            _, tasks = await asyncio.wait(tasks, timeout=min(left, _LOOK_EVERY))
