"""Runs a process actor's hooks and handlers, and awaits the coroutines that they return.

The main thread calls `call`, and waits. The loop has a thread of its own, which starts with the first coroutine, so the
tasks that the actor starts go on between messages.
"""

from __future__ import annotations

import contextvars
import functools
import os
from collections.abc import Callable
from types import CoroutineType
from typing import Any

from tutela.actors import deadlock
from tutela.actors.asyncio_compat import is_awaited_by
from tutela.actors.event_loops import OwnLoop
from tutela.actors.future import Future
from tutela.actors.handler_task import run_in, uncancelled
from tutela.isolated.rpc_client import RemoteHost


class ActorLoop:
    """The context variables and the event loop of one process actor."""

    def __init__(self, host: RemoteHost, *, on_loop: bool, loop: OwnLoop | None = None) -> None:
        """With `on_loop`, the actor's plain code runs on the loop too. Without a `loop`, one starts when needed."""
        self._host = host
        self._on_loop = on_loop
        self._context = contextvars.copy_context()
        self._context.run(deadlock.awaiter.set, self)
        self._loop = loop
        self._task: object = None
        self._pid = os.getpid()

    def call(self, function: Callable[..., Any], *args: Any) -> Any:
        """Call the actor's code, and return its result or, if that is a coroutine, the coroutine's."""
        if self._on_loop:
            return self._await(functools.partial(function, *args))
        result = self._context.run(function, *args)
        return self._await(lambda: result) if type(result) is CoroutineType else result

    def begin_await(self, futures: list[deadlock.Awaited]) -> Callable[[], object] | None:
        """Tell the host of an `await` that holds up the handler, so that it can detect a deadlock."""
        return self._host.begin_await(futures) if self._task is not None and is_awaited_by(self._task) else None

    def _await(self, begin: Callable[[], Any]) -> Any:
        import asyncio

        done: Future[Any] = Future()

        async def handle() -> Any:
            return await result if type(result := begin()) is CoroutineType else result

        async def main() -> None:
            value, error, self._task = None, None, asyncio.current_task()
            try:
                value = await run_in(self._context, self._host.handler_state, handle())
            except BaseException as raised:
                error = uncancelled(raised, f"actor {self._host.ref.path!r}")
            if os.getpid() != self._pid:  # The handler forked, and this is its child returning from it.
                os._exit(0)
            self._task = None
            done.try_set(value, error)

        self._loop = self._loop or OwnLoop("tutela-actor-loop")
        asyncio.run_coroutine_threadsafe(main(), self._loop.loop)
        return done.get()
