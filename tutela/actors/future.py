"""A reply that has not come yet.

Any thread may complete a future or wait on it. There is no lock: the first outcome appended wins, and each callback is
run by the thread that pops it.
"""

from __future__ import annotations

import contextlib
import itertools
import queue
import sys
import threading
from collections.abc import Callable, Generator, Iterable
from typing import Any, TypeVar, cast

import pykka

from tutela.actors import deadlock
from tutela.actors.thread_context import thread
from tutela.core.checks import Duration, seconds
from tutela.core.errors import Timeout
from tutela.core.log import log

T = TypeVar("T")
U = TypeVar("U")


class Future(pykka.Future[T]):
    """A reply to come. It is a `pykka.Future` with callbacks, and an `await` that leaves the event loop free."""

    # These are class attributes so that a plain future, made for every ask, does not pay for them.
    _hook: Callable[[float | None], T] | None = None
    _hook_result: tuple[T] | None = None
    _sources: list[Future[Any]] | None = None
    """The futures that this one was derived from, if all are Tutela's. Once they are done, its hook does not wait."""

    def __init__(self, _cell: deadlock.Waiter | None = None) -> None:
        self._outcomes: list[tuple[Any, BaseException | None]] = []
        self._callbacks: list[Callable[[Any], object]] = []
        self._cell = _cell
        """The cell that owes the reply. Deadlock detection follows it."""

    def __repr__(self) -> str:
        return f"<tutela.Future {'done' if self._outcomes else 'pending'}>"

    def done(self) -> bool:
        """Return whether the future has a value or an error."""
        return bool(self._outcomes)

    @property
    def outcome(self) -> tuple[Any, BaseException | None]:
        """The value and the error of a future that is done. At least one of the two is None."""
        return self._outcomes[0]

    @property
    def error(self) -> BaseException | None:
        """The error that it failed with, or None if it succeeded or is not done yet."""
        return self._outcomes[0][1] if self._outcomes else None

    def add_done_callback(self, callback: Callable[[Future[T]], object]) -> None:
        """Call `callback(future)` once the future is done, or now if it already is.

        Args:
            callback: Runs on the thread that completes the future, so it must not block. Its errors are logged.
        """
        if self._outcomes:  # from the list, another thread could take the callback and run it after this returns
            self._call(callback)
            return
        self._callbacks.append(callback)
        if self._outcomes:
            self._run_callbacks()

    def get(self, *, timeout: Duration | None = None) -> T:
        """Wait for the future, and return its value or raise its error.

        Args:
            timeout: The longest wait, in seconds or as a `timedelta`. None means no limit.

        Returns:
            The value.

        Raises:
            Timeout: The reply did not come in time. The work goes on, and `get` may be called again.
            DeadlockError: The wait could never end: the caller is an actor in a cycle, or blocks an actor's loop.
        """
        limit = None if timeout is None else seconds("timeout", timeout)
        if not self._outcomes and self._hook is None and not self.wait(limit):
            whom = "" if self._cell is None else f" from {self._cell}"
            raise Timeout(f"no reply{whom} within {timeout if isinstance(timeout, int) else limit} seconds")
        if self._hook is not None:
            if self._hook_result is None:
                self._hook_result = (self._hook(limit),)
            return self._hook_result[0]
        value, error = self._outcomes[0]
        if error is not None:  # each raise adds frames to the error, so start again from those it came with
            raise error.with_traceback(self.__dict__.setdefault("_traceback", error.__traceback__))
        return value  # type: ignore[no-any-return]

    def set(self, value: T | None = None) -> None:
        """Complete the future with a value.

        Args:
            value: What `get` will return.

        Raises:
            queue.Full: The future is already done, or has a hook.
        """
        if self._hook is not None or not self.try_set(value):
            raise queue.Full

    def set_exception(self, exc_info: Any = None) -> None:
        """Complete the future with an error.

        Args:
            exc_info: A tuple like that of `sys.exc_info()`. The default is the exception that is being handled.

        Raises:
            queue.Full: The future is already done, or has a hook.
        """
        kind, error, traceback = exc_info or sys.exc_info()
        error = (kind or RuntimeError)() if error is None else error
        if self._hook is not None or not self.try_set(None, error.with_traceback(traceback)):
            raise queue.Full

    def set_get_hook(self, func: Callable[[float | None], T]) -> None:
        """Have `get` compute the value by calling a function. The first result is kept.

        Args:
            func: Takes the timeout in seconds, or None, and returns the value.

        Raises:
            queue.Full: The future is already done.
        """
        if self._outcomes:
            raise queue.Full
        self._hook, self._hook_result = func, None
        if self._callbacks:  # wake the current waiters, so that they call the hook
            self.try_set(None)

    def map(self, func: Callable[[T], U]) -> Future[U]:
        """Derive a future by applying a function to the value.

        Args:
            func: Takes this future's value. It runs in the new future's `get`.

        Returns:
            A future of the function's result.
        """
        return self._track_sources(super().map(func), [self])

    def filter(self: Future[Iterable[U]], func: Callable[[U], bool]) -> Future[Iterable[U]]:
        """Derive a future that keeps some items of an iterable value.

        Args:
            func: Returns True for an item to keep.

        Returns:
            A future of the kept items.
        """
        return self._track_sources(pykka.Future.filter(self, func), [self])

    def reduce(self: Future[Iterable[Any]], func: Callable[[U, Any], U], *args: U) -> Future[U]:
        """Derive a future that folds an iterable value, as `functools.reduce` does.

        Args:
            func: Takes the result so far and the next item.
            *args: The initial result, if there is one.

        Returns:
            A future of the last result.
        """
        return self._track_sources(pykka.Future.reduce(self, func, *args), [self])

    def join(self, *futures: pykka.Future[Any]) -> Future[Iterable[Any]]:
        """Combine this future with others.

        Args:
            *futures: The others, which may be pykka's own.

        Returns:
            A future of all the values, in order.
        """
        return self._track_sources(super().join(*futures), [self, *futures])

    def __await__(self) -> Generator[Any, None, T]:
        import asyncio

        if not self._outcomes and not self._may_block():
            self._refuse_if_forked()
            loop = asyncio.get_running_loop()
            woken, loop_thread = loop.create_future(), threading.get_ident()

            def wake(_: object) -> None:
                try:
                    # Outside a task this may be a signal handler, and then the loop is asleep and must be woken.
                    if threading.get_ident() != loop_thread or asyncio.current_task(loop) is None:
                        loop.call_soon_threadsafe(lambda: None if woken.done() else woken.set_result(None))
                    elif not woken.done():
                        woken.set_result(None)
                except RuntimeError:  # the loop has closed
                    pass

            awaiter = deadlock.awaiter.get()
            end_await = None if awaiter is None else awaiter.begin_await(self._origins())
            self.add_done_callback(wake)
            try:
                yield from woken.__await__()
            finally:
                if end_await is not None:
                    end_await()
                if not self._outcomes:
                    self._forget(wake)
        if self._may_block():  # a hook may also have been set during the wait
            return (yield from asyncio.to_thread(self.get).__await__())
        return self.get()

    __iter__ = __await__

    @staticmethod
    def _track_sources(derived: pykka.Future[U], sources: list[pykka.Future[Any]]) -> Future[U]:
        """Make a derived future done once its sources are. pykka itself computes the value only in `get`."""
        future = cast("Future[U]", derived)
        Future._complete_after(future, sources)
        return future

    def _complete_after(self, sources: list[pykka.Future[Any]]) -> None:
        ours = [source for source in sources if isinstance(source, Future)]
        self._sources = ours if len(ours) == len(sources) else None
        arrivals = itertools.count(1)
        for source in ours:
            source.add_done_callback(lambda _: next(arrivals) == len(ours) and self.try_set(None))

    def _origins(self) -> list[deadlock.Awaited]:
        """Return the futures that actors must complete before this one is done."""
        return [self] if self._sources is None else [each for one in self._sources for each in Future._origins(one)]

    def _may_block(self) -> bool:
        """Return whether `get` could block even once this future is done, because it runs an unknown hook."""
        return self._hook is not None and (self._sources is None or any(map(Future._may_block, self._sources)))

    def _refuse_if_forked(self) -> None:
        if self._cell is not None and self._cell.runtime.forked:
            self._cell.runtime.check_open()

    def try_set(self, value: object, error: BaseException | None = None) -> bool:
        """Complete the future, unless it is done. It then has `outcome` and `error`.

        Args:
            value: What `get` will return.
            error: What `get` will raise instead.

        Returns:
            False if the future was already done.
        """
        outcome = (value, error)
        self._outcomes.append(outcome)
        if self._outcomes[0] is not outcome:
            return False
        if self._callbacks:
            self._run_callbacks()
        return True

    def _run_callbacks(self) -> None:
        while self._callbacks:
            try:
                callback = self._callbacks.pop(0)
            except IndexError:
                return
            self._call(callback)

    def _call(self, callback: Callable[[Any], object]) -> None:
        try:
            callback(self)
        except Exception:
            log.exception("a future's done callback failed")

    def _forget(self, callback: Callable[[Any], object]) -> None:
        with contextlib.suppress(ValueError):
            self._callbacks.remove(callback)

    def wait(self, limit: float | None) -> bool:
        """Block until the future is done, without raising its error. Other actors keep running meanwhile.

        Args:
            limit: The longest wait in seconds, or None for no limit.

        Returns:
            False if time ran out.

        Raises:
            DeadlockError: The caller is an actor, and the wait could never end.
        """
        self._refuse_if_forked()
        this_thread = thread.context
        waiter = this_thread.waiter()
        blocker = threading.Lock()
        blocker.acquire()

        def wake(_: object) -> None:
            thread.context.has_woken = True
            blocker.release()

        if waiter is not None:
            deadlock.begin(waiter, self)
        try:
            if this_thread.loop is not None:
                deadlock.block_loop(this_thread.loop, self)
            self.add_done_callback(wake)
            if this_thread.dispatcher is not None:
                this_thread.dispatcher.step_aside(this_thread)
            blocker.acquire(True, -1 if limit is None or limit > threading.TIMEOUT_MAX else limit)
        finally:
            if this_thread.loop is not None:
                this_thread.loop.waiting_on = None
            if waiter is not None and waiter.waiting_on is self:
                waiter.waiting_on = None
            if not self._outcomes:
                self._forget(wake)
        return bool(self._outcomes)


def finished(value: T) -> Future[T]:
    """Return a future that already has this value."""
    future: Future[T] = Future()
    future.try_set(value)
    return future
