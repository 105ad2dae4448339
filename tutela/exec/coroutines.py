"""Running an `async def` action on a private event loop: inline, or in a worker that it has to itself.

One thread runs it. Any other thread, or a signal handler, may cancel it.
"""

from __future__ import annotations

import contextlib
import contextvars
from collections.abc import Callable, Coroutine
from typing import Any

from tutela.actors.asyncio_compat import on_event_loop
from tutela.actors.thread_context import thread
from tutela.exec import failures
from tutela.exec.call import Effect


class CoroutineRunner(Effect):
    """Runs one coroutine to its end. It is an `Effect` only so that a call's cancel reaches it."""

    def __init__(self, name: str, coroutine: Coroutine[Any, Any, Any]) -> None:
        self._name = name
        self._coroutine = coroutine
        self._cancelled = False
        self._cancel_task: Callable[[], object] | None = None

    def run(self) -> Any:
        """Return the coroutine's value, or None if `cancel` ended it."""
        if not on_event_loop():
            return self._run_here()
        from concurrent.futures import ThreadPoolExecutor

        scope = thread.context.scope

        def run_aside() -> Any:  # A thread can run only one event loop.
            thread.context.scope = scope
            return self._run_here()

        with ThreadPoolExecutor(1, "tutela-inline") as aside:
            try:
                return aside.submit(contextvars.copy_context().run, run_aside).result()
            finally:
                self.cancel(0)  # After Ctrl-C, the coroutine is still running.

    def cancel(self, grace: float) -> None:
        self._cancelled = True
        cancel_task, self._cancel_task = self._cancel_task, None
        if cancel_task is not None:
            with contextlib.suppress(RuntimeError):  # The loop has already closed.
                cancel_task()

    def where(self) -> tuple[str, int | None]:
        return "running", None

    def _run_here(self) -> Any:
        import asyncio

        async def main() -> Any:
            task, loop = asyncio.current_task(), asyncio.get_running_loop()
            assert task is not None
            self._cancel_task = lambda: loop.call_soon_threadsafe(task.cancel)
            if self._cancelled:
                return self._coroutine.close()
            return await self._coroutine

        # With a factory, the runner leaves the thread's own default loop as it was.
        with asyncio.Runner(loop_factory=asyncio.new_event_loop) as runner:
            try:
                return runner.run(main())
            except asyncio.CancelledError as raised:
                if self._cancelled:
                    return None
                raise failures.as_error(f"action {self._name!r}", raised) from raised
