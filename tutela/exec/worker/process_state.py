"""What an action can change in its worker that would reach the next call, and putting it back. Only the main thread
uses this.

What an import or `worker_init` sets up is meant to last, so it becomes the state that is put back.
"""

from __future__ import annotations

import contextlib
import contextvars
import functools
import os
import signal
import sys
from collections.abc import Callable, Iterator
from typing import Any

from tutela.process import compat

_signals = compat.raw_signal_module()
_NUMBERS = sorted(map(int, signal.valid_signals()))
_TIMERS = (signal.ITIMER_REAL, signal.ITIMER_VIRTUAL, signal.ITIMER_PROF)
_SET_MASK, _BLOCK = int(signal.SIG_SETMASK), int(signal.SIG_BLOCK)

_set_handler, _set_mask, _set_timer, _set_umask = _signals.signal, _signals.pthread_sigmask, signal.setitimer, os.umask


def watch_changes() -> None:
    """Have the functions that change this state set `ProcessState.changed`.

    Putting the state back takes five system calls, which is much for a batch of quick calls. So between
    those it is done only after such a change. What native code changes is put back when the batch ends.
    """
    posix = sys.modules["posix"]
    homes = {"signal": [_signals], "pthread_sigmask": [_signals], "umask": [posix, os]}
    for name, modules in {**homes, "alarm": [_signals, signal], "setitimer": [_signals, signal]}.items():
        watched = _watched(getattr(modules[0], name))
        for module in modules:
            setattr(module, name, watched)


def _watched(function: Callable[..., Any]) -> Callable[..., Any]:
    @functools.wraps(function)
    def change(*args: Any, **options: Any) -> Any:
        ProcessState.changed = True
        return function(*args, **options)

    return change


class ProcessState:
    """The context variables, timers, signal handlers, signal mask and umask with which each call starts."""

    changed = False
    """Whether Python code has changed any but the variables since the last `restore`."""

    def __init__(self) -> None:
        self._handlers = _handlers()
        self._timers = set(_TIMERS)
        """The timers that are cleared after a call, which are all but those that an import started."""
        self._blocked = _blocked()
        self._umask = _umask()
        self._context = contextvars.Context()
        self._decimal: list[tuple[contextvars.ContextVar[Any], Any]] = []
        """The decimal module's context, if one is set. Calls change it in place, so each needs a copy."""

    def new_context(self) -> contextvars.Context:
        """Return the context variables for one call."""
        context = self._context.copy()
        for variable, value in self._decimal:
            context.run(variable.set, value.copy())
        return context

    def restore(self) -> None:
        """Clear the timers, and put back the signal handlers, the signal mask and the umask."""
        ProcessState.changed = False
        for timer in self._timers:
            _set_timer(timer, 0)
        if (handlers := _handlers()) != self._handlers:
            for number, found, kept in zip(_NUMBERS, handlers, self._handlers, strict=True):
                if found != kept and kept is not None:  # None stands for a handler that native code installed.
                    _set_handler(number, kept)
        _set_mask(_SET_MASK, self._blocked)
        _set_umask(self._umask)

    @contextlib.contextmanager
    def keeping_changes(self) -> Iterator[None]:
        """Make what the block changes last. In an async worker, what running actions had changed before does not."""
        handlers, timers, blocked, umask = _handlers(), _running_timers(), _blocked(), _umask()
        variables = contextvars.copy_context()
        try:
            yield
        finally:
            changes = zip(self._handlers, handlers, _handlers(), strict=True)
            self._handlers = [kept if after == before else after for kept, before, after in changes]
            self._timers -= _running_timers() - timers
            self._blocked = self._blocked if _blocked() == blocked else _blocked()
            self._umask = self._umask if _umask() == umask else _umask()
            for variable, value in contextvars.copy_context().items():
                if variable not in variables or variables[variable] is not value:
                    self._context.run(variable.set, value)
            kind = getattr(sys.modules.get("decimal"), "Context", None)
            self._decimal = [(variable, value) for variable, value in self._context.items() if type(value) is kind]


def _handlers() -> list[Any]:
    return list(map(_signals.getsignal, _NUMBERS))


def _running_timers() -> set[int]:
    return {timer for timer in _TIMERS if signal.getitimer(timer)[0]}


def _blocked() -> Any:
    return _set_mask(_BLOCK, ())


def _umask() -> int:
    umask = _set_umask(0o077)
    _set_umask(umask)
    return umask
