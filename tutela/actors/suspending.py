"""What a cell does with the coroutines that its actor returns. The caller holds `run_lock`, unless a function says."""

from __future__ import annotations

import logging
from collections.abc import Callable, Coroutine, Sequence
from typing import Any, Protocol

from pykka.messages import ProxyCall

from tutela.actors import backpressure, deadlock
from tutela.actors.current import enclosing
from tutela.actors.future import Future
from tutela.actors.handler_task import LoopCell
from tutela.actors.messages import Request
from tutela.actors.runtime import Runtime
from tutela.actors.thread_context import Continuation, Suspension, ThreadContext, thread
from tutela.core.errors import DeadlockError

_pykka_log = logging.getLogger("pykka")


class SuspendingCell(backpressure.Receiver, LoopCell, deadlock.Awaiter, Protocol):
    """The cell, as this module sees it."""

    runtime: Runtime
    on_loop: bool
    answering: Future[Any] | None
    system_queue: list[Callable[[], object]]
    active_threads: list[ThreadContext]

    @property
    def receiver(self) -> object: ...
    @property
    def async_methods(self) -> frozenset[str]: ...
    def crash(self, generation: int, error: BaseException) -> None: ...
    def push_front(self, messages: Sequence[object]) -> None: ...
    def handle_envelope(self, actor: Any, envelope: Any) -> None: ...


def suspend(cell: SuspendingCell, actor: object, coroutine: Coroutine[Any, Any, Any], then: Continuation) -> None:
    """Have the cell await a coroutine, and then call `then`. Call it in the actor's context, and return."""
    generation, context = cell.generation, cell.context
    if cell.actor is not actor:  # the incarnation was abandoned while it made the coroutine
        coroutine.close()
        return
    if deadlock.awaiter.get() is not cell:  # Tasks that the actor starts inherit these two.
        deadlock.awaiter.set(cell)
        enclosing.set((cell.runtime,))
    thread.context.suspended = Suspension(coroutine, generation, context, then)


def await_handler(
    cell: SuspendingCell, actor: object, coroutine: Coroutine[Any, Any, Any], reply: Future[Any] | None
) -> None:
    """Await a handler. An `Exception` goes to the asker if there is one, and any other error crashes the actor."""
    generation = cell.generation

    def then(value: Any, error: BaseException | None) -> Callable[[], object] | None:
        if error is not None and (reply is None or not isinstance(error, Exception)):
            return lambda: cell.crash(generation, error)
        if reply is not None:
            if error is not None:
                _pykka_log.info("Exception returned from %s to caller:", actor, exc_info=error)
            if cell.answering is reply:
                cell.answering = None
            reply.try_set(value, error)
        return None

    suspend(cell, actor, coroutine, then)


def hand_over(cell: SuspendingCell, this_thread: ThreadContext) -> None:
    """Pass `run_lock` and the thread's suspended coroutine to a task on the cell's loop."""
    suspension, this_thread.suspended = this_thread.suspended, None
    assert suspension is not None
    try:
        cell.active_threads.remove(this_thread)
    except ValueError:  # a supervisor has taken the lock over
        suspension.coroutine.close()
        return
    cell.runtime.loops.submit(cell, suspension)


def async_call_is_next(cell: SuspendingCell) -> bool:
    """Return whether the cell's next piece of work is a proxy's call of an `async def` method."""
    try:
        return not cell.system_queue and cell.receiver is not None and _is_async_call(cell, cell.mailbox[0])
    except IndexError:
        return False


def begin_async_call(cell: SuspendingCell, task: ThreadContext) -> None:
    """On the loop, take the next message if it is still such a call. Anything else is left for a thread."""
    cell.active_threads.append(task)
    actor, generation = cell.receiver, cell.generation
    try:
        message = cell.mailbox.popleft()
    except IndexError:  # a sender dropped the oldest
        cell.leave(task)
        return
    if actor is None or cell.system_queue or not _is_async_call(cell, message):
        cell.push_front([message])
        cell.leave(task)
        return
    backpressure.admit_sender(cell)
    try:
        cell.context.run(cell.handle_envelope, actor, message)
    except BaseException as raised:
        error = raised
        cell.continue_with(task, lambda: cell.crash(generation, error))
        return
    if task.suspended is None:
        cell.leave(task)


def refuse_to_block(cell: SuspendingCell, message: object, call: str, instead: str) -> None:
    """Raise if the caller would block the loop that the actor needs for `message`. Any thread may call this."""
    if thread.context.loop is None or cell.is_dead or not (cell.on_loop or _is_async_call(cell, message)):
        return
    if cell.runtime.loops.loop_of(cell).is_current():
        raise DeadlockError(
            f"a blocking `{call}` would stop the event loop that {cell} runs on; write `{instead}`",
            {"cycle": [deadlock.LoopWaiter.label, cell.label, deadlock.LoopWaiter.label]},
        )


def _is_async_call(cell: SuspendingCell, message: object) -> bool:
    call = message.message if type(message) is Request else message
    return type(call) is ProxyCall and len(call.attr_path) == 1 and call.attr_path[0] in cell.async_methods
