"""Gives a call that has to block a form for an event loop."""

from __future__ import annotations

import contextvars
import threading
from collections.abc import Callable
from typing import TypeVar

from tutela.actors.future import Future

T = TypeVar("T")


def in_thread(name: str, function: Callable[[], T]) -> Future[T]:
    """Call a function on a new thread, with the caller's context variables, and return a future of its result.

    The thread is not a dispatcher's, so the function may wait for an instance to go quiet, or outlive it.
    """
    result: Future[T] = Future()

    def call() -> None:
        try:
            result.try_set(function())
        except BaseException as error:
            result.try_set(None, error)

    threading.Thread(target=contextvars.copy_context().run, args=(call,), name=f"tutela-{name}").start()
    return result
