"""The handle that `submit` returns."""

from __future__ import annotations

from collections.abc import Callable, Generator
from typing import Any, Generic, TypeVar

from tutela.actors.asyncio_compat import on_event_loop
from tutela.actors.future import Future, finished
from tutela.actors.thread_context import thread
from tutela.core.checks import Duration, seconds
from tutela.core.errors import ActionTimeoutError, NotOwnerError, TaskCancelledError
from tutela.exec.call import Call
from tutela.exec.stream_reader import IN_MEMORY, IN_STORE, Source, Stream
from tutela.exec.streams import Item, MemoryStream, Page, Progress, opening, read_progress

R = TypeVar("R")


class TaskOutput:
    """The sink of a submitted call. Its stream is made at the first item, so that other tasks do without one."""

    stream: MemoryStream | None = None
    elsewhere: Callable[[int], Future[Page]] | None = None
    """Reads the entries in its place, if the task is a run that another process works."""

    def take(self, item: Item) -> Item:
        if self.stream is None:
            with opening:
                self.stream = self.stream or MemoryStream("a submitted task")
        return self.stream.take(item)

    def read(self, after: int) -> Future[Page]:
        if self.elsewhere is not None:
            return self.elsewhere(after)
        return finished(Page(after + 1, []) if self.stream is None else self.stream.read(after))


class Task(Generic[R]):
    """A call that `submit` started in the background.

    Get its result with `result()`, or `await` it. Cancelling the coroutine that awaits a task cancels the task too.
    A task is not stored, so it does not survive a crash. One that an actor submitted belongs to that actor: it is
    cancelled when the actor ends, and other actors may not wait on it or cancel it.
    """

    __slots__ = ("_call", "_future", "_output", "_timed_out")

    def __init__(self, call: Call, future: Future[R], output: TaskOutput) -> None:
        self._call = call
        self._future = future
        self._output = output
        self._timed_out: ActionTimeoutError | None = None

    def done(self) -> bool:
        """Return whether the task has ended, with a result or an error."""
        return self._future.done()

    def result(self, timeout: Duration | None = None) -> R:
        """Wait for the task, and return its result or raise its error.

        Args:
            timeout: How long to wait, in seconds or as a `timedelta`. Running out of time kills the task. With None,
                only the task's own limits apply.

        Returns:
            The result of the call.

        Raises:
            ActionTimeoutError: `timeout` passed, or the task ran out of its own time.
            TaskCancelledError: The task was cancelled.
            NotOwnerError: The caller is an actor, and the task belongs to another.
            TutelaError: The call failed with this error.
        """
        self._check_caller("wait on")
        limit = None if timeout is None else seconds("timeout", timeout)
        if not self._future.done() and not self._future.wait(limit):
            name = self._call.name
            self._timed_out = ActionTimeoutError(
                f"task {name!r} did not finish within {limit:g} seconds, and was killed", {"action": name}
            )
            self._call.cancel("", grace=0)
            if not self._wait_for_end():
                raise self._timed_out
        try:
            return self._future.get()
        except TaskCancelledError as cancelled:
            if self._timed_out is None:
                raise
            self._timed_out.details.update(cancelled.details)
            raise self._timed_out from None

    @property
    def progress(self) -> Progress | None:
        """What the action last gave to `Context.progress`, or None."""
        stream = self._output.stream
        return None if stream is None or stream.progress is None else read_progress(stream.progress)

    def stream(self, *, after: int = 0) -> Stream:
        """Read what the action gives to `Context.stream`, from the first item until the task ends.

        Args:
            after: The `number` of the last entry that the reader already has.

        Returns:
            The entries, for `for` or `async for`.

        Raises:
            NotOwnerError: The caller is an actor, and the task belongs to another.
        """
        self._check_caller("read")
        pauses = IN_MEMORY if self._output.elsewhere is None else IN_STORE
        return Stream(Source(self._output.read, self._watch, pauses), after)

    def cancel(self) -> bool:
        """End the task, giving its `finally` blocks one second.

        This returns once the task is over. It does not wait on an event loop, which it never blocks, nor for an inline
        action, which cannot be stopped.

        Returns:
            True if the task was cancelled, or False if it finished first.

        Raises:
            NotOwnerError: The caller is an actor, and the task belongs to another.
        """
        self._check_caller("cancel")
        if self._future.done():
            return False
        self._call.cancel("")
        if on_event_loop() or not self._wait_for_end():
            return True
        return isinstance(self._future.error, TaskCancelledError)

    def __await__(self) -> Generator[Any, None, R]:
        import asyncio

        self._check_caller("wait on")
        try:
            return (yield from self._future.__await__())
        except asyncio.CancelledError:
            self._call.cancel(" with the coroutine that awaited it")
            raise

    def __repr__(self) -> str:
        return f"<Task {self._call.name!r} {'done' if self.done() else 'pending'}>"

    def _watch(self) -> Future[None]:
        """Return a future of the task's end, which a reader may settle without affecting the task."""
        ended: Future[None] = Future()
        self._future.add_done_callback(lambda _: ended.try_set(None))
        return ended

    def _wait_for_end(self) -> bool:
        """Wait for a cancelled task to end. Return False if it is running inline, where nothing can stop it."""
        while not self._future.wait(0.1):
            if self._call.inline:
                return False
        return True

    def _check_caller(self, verb: str) -> None:
        call, caller = self._call, thread.context.cell
        if call.owner is not None and caller is not None and caller is not call.owner:
            raise NotOwnerError(f"{caller} cannot {verb} task {call.name!r}, which belongs to {call.owner}")
        if call.engine.runtime.forked:
            call.engine.runtime.check_open()
