"""A reply that has not come yet.

Any thread may settle or wait. There is no lock: the first outcome appended wins, and each callback belongs to
whoever pops it.
"""

from __future__ import annotations

import contextlib
import itertools
import queue
import sys
import threading
from collections.abc import Callable, Generator, Iterable
from typing import TYPE_CHECKING, Any, TypeVar, cast

import pykka

from tutela.actors import deadlock
from tutela.actors.thread_context import thread
from tutela.core.checks import Duration, seconds
from tutela.core.errors import Timeout
from tutela.core.log import log

if TYPE_CHECKING:
    from tutela.actors.cell import Cell

T = TypeVar("T")
U = TypeVar("U")


class Future(pykka.Future[T]):
    """A `pykka.Future` with `done()`, `add_done_callback()` and an `await` that leaves the event loop free."""

    _get_hook = None
    _sources: list[Future[Any]] | None = None
    """Of a derived future, if they are all ours: it is then done once they are, and its hook does not wait."""

    def __init__(self, _cell: Cell | None = None) -> None:
        self._outcomes: list[tuple[Any, BaseException | None]] = []
        self._callbacks: list[Callable[[Any], object]] = []
        self._cell = _cell

    def __repr__(self) -> str:
        return f"<tutela.Future {'done' if self._outcomes else 'pending'}>"

    def done(self) -> bool:
        return bool(self._outcomes)

    @property
    def outcome(self) -> tuple[Any, BaseException | None]:
        """The value and the error of a future that is done. One of the two is None."""
        return self._outcomes[0]

    @property
    def error(self) -> BaseException | None:
        """The error that it failed with, or None if it succeeded or is not done yet."""
        return self._outcomes[0][1] if self._outcomes else None

    def add_done_callback(self, callback: Callable[[Future[T]], object]) -> None:
        """Call `callback(future)` once it is done, on the thread that finishes it. It must not block."""
        if self._outcomes:  # not through the list, where another thread could take it and run it after we return
            self._call(callback)
            return
        self._callbacks.append(callback)
        if self._outcomes:
            self._run_callbacks()

    def get(self, *, timeout: Duration | None = None) -> T:
        limit = None if timeout is None else seconds("timeout", timeout)
        if not self._outcomes and self._get_hook is None and not self.wait(limit):
            whom = "" if self._cell is None else f" from {self._cell}"
            raise Timeout(f"no reply{whom} within {timeout if isinstance(timeout, int) else limit} seconds")
        if self._get_hook is not None:
            return super().get(timeout=limit)
        value, error = self._outcomes[0]
        if error is not None:  # each raise adds frames to the error, so start again from those it came with
            raise error.with_traceback(self.__dict__.setdefault("_traceback", error.__traceback__))
        return value  # type: ignore[no-any-return]

    def set(self, value: T | None = None) -> None:
        if self._get_hook is not None or not self.try_set(value):
            raise queue.Full

    def set_exception(self, exc_info: Any = None) -> None:
        kind, error, traceback = exc_info or sys.exc_info()
        error = (kind or RuntimeError)() if error is None else error
        if self._get_hook is not None or not self.try_set(None, error.with_traceback(traceback)):
            raise queue.Full

    def set_get_hook(self, func: Callable[[float | None], T]) -> None:
        if self._outcomes:
            raise queue.Full
        pykka.Future.__init__(self)
        super().set_get_hook(func)
        if self._callbacks:  # those already waiting must turn to the hook
            self.try_set(None)

    def map(self, func: Callable[[T], U]) -> Future[U]:
        return _done_after(super().map(func), [self])

    def filter(self: Future[Iterable[U]], func: Callable[[U], bool]) -> Future[Iterable[U]]:
        return _done_after(pykka.Future.filter(self, func), [self])

    def reduce(self: Future[Iterable[Any]], func: Callable[[U, Any], U], *args: U) -> Future[U]:
        return _done_after(pykka.Future.reduce(self, func, *args), [self])

    def join(self, *futures: pykka.Future[Any]) -> Future[Iterable[Any]]:
        return _done_after(super().join(*futures), [self, *futures])

    def __await__(self) -> Generator[Any, None, T]:
        import asyncio

        if not self._outcomes and not self._may_block():
            self._refuse_if_forked()
            loop = asyncio.get_running_loop()
            woken = loop.create_future()

            def wake(_: object) -> None:
                with contextlib.suppress(RuntimeError):  # the loop has closed
                    loop.call_soon_threadsafe(lambda: None if woken.done() else woken.set_result(None))

            self.add_done_callback(wake)
            try:
                yield from woken.__await__()
            finally:
                self._forget(wake)
        if self._may_block():  # a hook may also have been set during the wait
            return (yield from asyncio.to_thread(self.get).__await__())
        return self.get()

    __iter__ = __await__

    def _may_block(self) -> bool:
        return self._get_hook is not None and (self._sources is None or any(s._may_block() for s in self._sources))

    def _refuse_if_forked(self) -> None:
        if self._cell is not None and self._cell.runtime.forked:
            self._cell.runtime.check_open()

    def try_set(self, value: object, error: BaseException | None = None) -> bool:
        """False if it had an outcome already."""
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
        """Block until done, and let other actors have the dispatcher meanwhile. False if time ran out."""
        self._refuse_if_forked()
        this_thread = thread.context
        waiter = this_thread.waiter()
        gate = threading.Lock()
        gate.acquire()

        def wake(_: object) -> None:
            thread.context.has_woken = True
            gate.release()

        if waiter is not None:
            deadlock.begin(waiter, self)
        try:
            self.add_done_callback(wake)
            if this_thread.dispatcher is not None:
                this_thread.dispatcher.step_aside(this_thread)
            gate.acquire(True, -1 if limit is None or limit > threading.TIMEOUT_MAX else limit)
        finally:
            if waiter is not None and waiter.waiting_on is self:
                waiter.waiting_on = None
            if not self._outcomes:
                self._forget(wake)
        return bool(self._outcomes)


def _done_after(derived: pykka.Future[U], sources: list[pykka.Future[Any]]) -> Future[U]:
    """pykka computes a derived future's value in `get`. This makes `done` and callbacks follow its sources."""
    future = cast("Future[U]", derived)
    ours = [source for source in sources if isinstance(source, Future)]
    future._sources = ours if len(ours) == len(sources) else None
    arrivals = itertools.count(1)
    for source in ours:
        source.add_done_callback(lambda _: next(arrivals) == len(ours) and future.try_set(None))
    return future


def finished(value: T) -> Future[T]:
    future: Future[T] = Future()
    future.try_set(value)
    return future
