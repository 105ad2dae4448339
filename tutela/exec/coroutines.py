"""Running an action's coroutine on an event loop that outlasts it, so that a module can keep a connection in the loop.

One thread waits for the coroutine. Any other thread, or a signal handler, may cancel it.
"""

from __future__ import annotations

import contextlib
from collections.abc import Callable, Coroutine
from typing import TYPE_CHECKING, Any

from tutela.exec import failures
from tutela.exec.call import Effect

if TYPE_CHECKING:  # asyncio is slow to import, and most programs and workers do not need it.
    import asyncio


class CoroutineRunner(Effect):
    """Runs one coroutine to its end. It is an `Effect` only so that a call's cancel reaches it."""

    def __init__(self, name: str, coroutine: Coroutine[Any, Any, Any]) -> None:
        self._name = name
        self._coroutine = coroutine
        self._cancelled = False
        self._cancel_task: Callable[[], object] | None = None
        self._value: Any = None
        self._raised: BaseException | None = None

    async def main(self) -> None:
        """Await the coroutine and keep its outcome. Run this as a task of its own."""
        import asyncio

        task, loop = asyncio.current_task(), asyncio.get_running_loop()
        assert task is not None
        self._cancel_task = lambda: loop.call_soon_threadsafe(task.cancel)
        if self._cancelled:
            self._coroutine.close()
            return
        try:
            self._value = await self._coroutine
        except asyncio.CancelledError as raised:
            self._raised = None if self._cancelled else failures.as_error(f"action {self._name!r}", raised)
        except BaseException as raised:  # SystemExit would otherwise stop a loop that others share.
            self._raised = raised

    def outcome(self) -> Any:
        """After `main`: return the coroutine's value, or raise its error. Return None if `cancel` ended it."""
        raised, self._raised = self._raised, None
        if raised is not None:
            raise raised
        return self._value

    def run_on(self, loop: asyncio.AbstractEventLoop) -> Any:
        """Run an idle loop on this thread until the coroutine ends, and return its outcome."""
        task = loop.create_task(self.main(), name=self._name)
        task.add_done_callback(lambda _: loop.stop())
        while not task.done():
            with contextlib.suppress(SystemExit, KeyboardInterrupt):  # Another task raised it, and keeps it.
                loop.run_forever()
        return self.outcome()

    def cancel(self, grace: float) -> None:
        self._cancelled = True
        cancel_task, self._cancel_task = self._cancel_task, None
        if cancel_task is not None:
            with contextlib.suppress(RuntimeError):  # The loop has already closed.
                cancel_task()

    def discard(self) -> None:
        """Give up a coroutine that will never be run."""
        self._coroutine.close()

    def where(self) -> tuple[str, int | None]:
        return "running", None


def close_loop(loop: asyncio.AbstractEventLoop) -> None:
    """Cancel an idle loop's tasks, let them and its generators clean up, and close it."""
    import asyncio

    with asyncio.Runner(loop_factory=lambda: loop):
        pass
