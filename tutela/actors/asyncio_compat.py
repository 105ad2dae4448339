"""The private names of asyncio that the actors use, each with a fallback."""

import functools
import sys
from typing import Any


def on_event_loop() -> bool:
    """Return whether an event loop is running on this thread, which must then not block."""
    asyncio = sys.modules.get("asyncio")  # importing it would add 20 ms to every start
    if asyncio is None:
        return False
    try:
        # The public function raises when there is no loop, which is the usual case and costs far more.
        return asyncio._get_running_loop() is not None  # noqa: SLF001
    except AttributeError:
        pass
    try:
        asyncio.get_running_loop()
    except (RuntimeError, AttributeError):  # no loop runs, or another thread is still importing asyncio
        return False
    return True


def is_awaited_by(handler: object) -> bool:
    """Return whether the running task is `handler`, or one that it waits for through `gather`, `wait_for` and the like.

    asyncio has no public record of who waits for whom, so this follows the callbacks that asyncio itself has put on the
    task. If a release changes them, the answer is False, and a deadlock through such a task goes unreported.
    """
    asyncio = sys.modules["asyncio"]
    task = asyncio.current_task()
    if task is handler:
        return True
    pending, seen = [task], {task}
    while pending:
        for callback, _ in getattr(pending.pop(), "_callbacks", None) or ():
            for woken in _woken_by(callback):
                if woken is handler:
                    return True
                if isinstance(woken, asyncio.Future) and woken not in seen:
                    seen.add(woken)
                    pending.append(woken)
    return False


def _woken_by(callback: Any) -> list[Any]:
    """Return the objects that one of asyncio's own callbacks refers to, among which is the future that it completes."""
    if (owner := getattr(callback, "__self__", None)) is not None:  # a task's wake-up, or a task group's callback
        return [getattr(owner, "_parent_task", owner)]
    function, arguments = (callback.func, callback.args) if type(callback) is functools.partial else (callback, ())
    if getattr(function, "__module__", None) != "asyncio.tasks":
        return []
    variables = zip(function.__code__.co_freevars, function.__closure__ or (), strict=True)
    return [*arguments, *(variable.cell_contents for name, variable in variables if name in ("outer", "waiter"))]
