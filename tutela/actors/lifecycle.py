"""Starts and ends a cell's incarnations.

    DOWN -> STARTING -> RUNNING -> STOPPING -> DOWN -> ... -> DEAD

Hooks run on the thread that holds the cell's `run_lock`. `runtime.lock` guards changes of status, and no hook or
callback runs under it. An incarnation ends once: the thread that increments `cell.generation` does the clean-up,
whether that is the actor's thread or a supervisor that stopped waiting for it.
"""

from __future__ import annotations

import logging
import time
import traceback
from collections.abc import Callable
from contextvars import Context
from functools import partial
from types import CoroutineType
from typing import TYPE_CHECKING, Any

from pykka import ActorRegistry

from tutela.actors import backpressure, deadlock, suspending
from tutela.actors.asyncio_compat import on_event_loop
from tutela.actors.future import Future, finished
from tutela.actors.future_runner import FutureGenerator, all_of, run_generator
from tutela.actors.thread_context import thread
from tutela.core import fast_paths
from tutela.core.clock import Alarm
from tutela.core.log import log
from tutela.core.text import shorten, summary

if TYPE_CHECKING:
    from tutela.actors.cell import Cell, CellActor

DOWN, STARTING, RUNNING, STOPPING, DEAD = "restarting", "starting", "running", "stopping", "stopped"

_pykka_log = logging.getLogger("pykka")
_ALREADY_DOWN: Future[None] = finished(None)
_RECHECK_TIMEOUT_EVERY = 0.5
_CANCEL_GRACE = 1.0
"""Seconds that a cancelled handler gets for its `finally` blocks."""
_GENERAL_ROUTE = not fast_paths.enabled
_ON_STOP_MISSED = "%s was stopped before its on_stop could run"


def construct(cell: Cell) -> CellActor:
    """Make the cell's actor, and run its `__init__`."""
    spec = cell.spec
    actor_class = cell.local_class() if spec.process else spec.actor_class
    actor = actor_class.__new__(actor_class)
    actor.__tutela_cell__, cell.actor = cell, actor  # before __init__, which may use self.actor_ref
    actor.__init__(*spec.args, **spec.kwargs)  # type: ignore[misc]
    return actor


def boot(cell: Cell) -> Future[BaseException | None]:
    """Start an incarnation of a cell that the caller has marked STARTING. The future gives the error, if any."""
    started: Future[BaseException | None] = Future(cell)
    generation = cell.generation
    cell.answering = started  # so that it resolves if the start is abandoned
    cell.system_queue.insert(0, lambda: _start(cell, generation, started))  # other callbacks need a running actor
    cell.schedule()
    return started


def boot_unsupervised(cell: Cell) -> None:
    """Start as pykka does: `__init__` on the calling thread, which gets its error, and `on_start` in the background."""
    generation = cell.generation
    cell.run_lock.acquire()  # callbacks that `__init__` queues must wait for `on_start`
    try:
        actor = construct(cell)
        cell.registered = True
        ActorRegistry.register(cell.ref)
        _pykka_log.debug("Starting %s", actor)
        boot(cell)
    except BaseException as error:
        _end(cell, generation, error)
        raise
    finally:
        cell.run_lock.release()
        cell.schedule()
    if cell.status is DEAD:  # its instance may have closed before it was listed
        _unregister(cell)


def boot_and_wait(cell: Cell) -> None:
    """Start an incarnation, wait for its `on_start`, and raise its error.

    It runs on the calling thread where that is safe, which saves two hand-overs between threads.
    """
    this_thread = thread.context
    if cell.on_loop:
        may_start_here = cell.runtime.loops.loop_of(cell).is_current()
    elif on_event_loop():  # An actor's plain code may need a loop of its own, but a supervisor only starts others.
        may_start_here = cell.kind == "supervisor"
    else:
        may_start_here = not _GENERAL_ROUTE and not cell.dispatcher.pinned
    if not may_start_here or not cell.run_lock.acquire(False):
        started = boot(cell)
    else:
        started = Future(cell)
        outer, scope, waiter = this_thread.cell, this_thread.scope, this_thread.waiter()
        if waiter is not None:
            deadlock.begin(waiter, started)
        this_thread.cell, this_thread.scope = cell, None
        cell.active_threads.append(this_thread)
        try:
            cell.context.run(_start, cell, cell.generation, started)
        finally:
            this_thread.cell, this_thread.scope = outer, scope
            if waiter is not None and waiter.waiting_on is started:
                waiter.waiting_on = None
            if this_thread.suspended is None:
                cell.leave(this_thread)
            else:
                suspending.hand_over(cell, this_thread)
    if (error := started.get()) is not None:
        raise error


def _start(cell: Cell, generation: int, started: Future[BaseException | None]) -> None:
    """Run `__init__` and `on_start`, then let the actor take messages. The caller holds `run_lock`."""
    try:
        if cell.generation == generation and cell.status is STARTING:
            actor = cell.actor or construct(cell)
            if type(result := actor.on_start()) is CoroutineType and cell.actor is actor:
                cell.answering = started
                suspending.suspend(cell, actor, result, partial(_finish_start, cell, generation, started))
                return
    except BaseException as error:
        _finish_start(cell, generation, started, None, error)
    else:
        _finish_start(cell, generation, started, None, None)


def _finish_start(
    cell: Cell, generation: int, started: Future[BaseException | None], _: object, error: BaseException | None
) -> None:
    """Let the actor take messages, or end it if `__init__` or `on_start` raised `error`."""
    if error is not None:
        if cell.registered:
            _log_crash(cell, error)
        _end(cell, generation, error, started, error, tell_parent=cell.registered)
        return
    with cell.runtime.lock:
        if current := cell.generation == generation and cell.status is STARTING:
            cell.status, cell.receiver, cell.answering = RUNNING, cell.actor, None
            cell.reason = "normal"  # a crash's traceback would keep the old actor alive
            if cell.halting is not None:  # the halt's callback may have run before there was an actor to stop
                cell.system_queue.append(lambda: _stop_for_halt(cell, generation))
    if current and cell.runtime.bus.listening:
        event = "tutela.actor.restarted" if cell.restarts else "tutela.actor.started"
        cell.runtime.bus.report(event, actor=cell.path, restarts=cell.restarts)
    started.try_set(None if current else cell.dead_error("was stopped while starting"))


def stop(cell: Cell, reason: str, reply: Future[bool] | None = None) -> None:
    """Run `on_stop` and end the incarnation. The caller holds `run_lock`."""
    actor, generation = cell.actor, cell.generation
    if actor is None or cell.status is not RUNNING or not _stop_receiving(cell, generation):
        if reply is not None:
            reply.try_set(False)
        return
    cell.answering = cell.answering or reply
    if cell.registered:
        _pykka_log.debug("Stopped %s", actor)
    _run_last_hook(cell, actor, actor.on_stop, lambda: _end(cell, generation, reason, reply, True))


def _run_last_hook(cell: Cell, actor: CellActor, hook: Callable[[], Any], end: Callable[[], object]) -> None:
    """Run `on_stop` or `on_failure`, to its end if it is a coroutine. Then log its error, if any, and call `end`."""

    def then(_: object, error: BaseException | None) -> None:
        if error is not None:
            _log_crash(cell, error)
        end()

    try:
        result = hook()
    except BaseException as error:
        then(None, error)
        return
    if type(result) is CoroutineType:
        suspending.suspend(cell, actor, result, then)
    else:
        end()


def crash(cell: Cell, generation: int, error: BaseException) -> None:
    """Run `on_failure` and end the incarnation, after an error that no asker can take. The caller holds `run_lock`."""
    actor = cell.actor
    if cell.registered and cell.generation == generation and not isinstance(error, Exception):
        _pykka_log.debug("%r in %s. Stopping all actors.", error, actor)
        stop(cell, "normal")
        ActorRegistry.stop_all(block=False)
    elif actor is None or not _stop_receiving(cell, generation):
        log.error("%s raised after it had been given up", cell, exc_info=error)
    else:
        _log_crash(cell, error)
        _run_last_hook(
            cell,
            actor,
            lambda: actor.on_failure(type(error), error, error.__traceback__),
            lambda: _end(cell, generation, error),
        )


def halt(cell: Cell, timeout: float) -> Future[Any]:
    """Stop the actor for its supervisor, ahead of its mailbox, and abandon it after `timeout` seconds.

    The future is done once the cell is DOWN.
    """
    # A close that is short of time relies on `_halt_if_idle`, so there it is more than a shortcut.
    if (not _GENERAL_ROUTE or cell.runtime.closing) and _halt_if_idle(cell):
        return _ALREADY_DOWN
    with cell.runtime.lock:
        if cell.status is DOWN or cell.status is DEAD:
            return _ALREADY_DOWN
        if cell.halting is not None:
            return cell.halting
        halted = cell.halting = Future(cell)
        if cell.status is STOPPING and cell.actor is None:
            return halted  # only the clean-up is left, and `generation` already stands for the next incarnation
        generation, actor = cell.generation, cell.receiver
    if (
        not _GENERAL_ROUTE
        and actor is not None
        and not actor.__tutela_traits__.has_on_stop
        and cell.run_lock.acquire(False)
    ):
        # The actor is idle and has no hook to run, so only its tasks and children have to be waited for.
        this_thread = thread.context
        cell.active_threads.append(this_thread)
        _end(cell, generation, "shutdown")
        cell.leave(this_thread)
        return halted
    busy = bool(cell.active_threads)  # read before the stop is queued, so that `on_stop` itself does not count
    cell.notify(lambda: _stop_for_halt(cell, generation))
    alarm = _set_alarm(cell, generation, time.monotonic(), timeout, busy)
    halted.add_done_callback(lambda _: alarm.cancel())
    return halted


def _halt_if_idle(cell: Cell) -> bool:
    """Stop an actor that has nothing to wait for, on this thread. Return False if it needs the full procedure.

    This lets a million actors close within the timeout.
    """
    actor, runtime = cell.receiver, cell.runtime
    if actor is None or cell.children is not None:
        return False
    hook_may_block = actor.__tutela_traits__.has_on_stop and not actor.__tutela_traits__.on_stop_is_instant
    if (hook_may_block and not runtime.is_out_of_time()) or not cell.run_lock.acquire(False):
        return False
    try:
        with runtime.lock:
            has_work = cell.tasks or cell.children or cell.process or cell.answering or cell.halting
            if has_work or cell.receiver is not actor:
                return False
            cell.generation += 1
            cell.context = Context()
            cell.actor, cell.receiver, cell.status, cell.reason = None, None, DOWN, "shutdown"
        if hook_may_block:
            runtime.warn_of_unfinished(_ON_STOP_MISSED, cell)
        elif actor.__tutela_traits__.has_on_stop:
            actor.on_stop()
        return True
    finally:
        cell.run_lock.release()
        if cell.system_queue or cell.mailbox:
            cell.schedule()


def _stop_for_halt(cell: Cell, generation: int) -> None:
    if cell.generation == generation:
        stop(cell, "shutdown")


def _set_alarm(cell: Cell, generation: int, began: float, timeout: float, busy: bool) -> Alarm:
    """Arrange to abandon the actor at its timeout. A long wait is rechecked, since a close may shorten it."""
    runtime = cell.runtime
    left = runtime.cap_timeout(began + timeout - time.monotonic(), busy=busy)
    if left <= _RECHECK_TIMEOUT_EVERY:
        return runtime.real_clock.call_later(max(0, left), lambda: _abandon(cell, generation, time.monotonic() - began))
    return runtime.real_clock.call_later(
        _RECHECK_TIMEOUT_EVERY,
        lambda: cell.generation == generation and _set_alarm(cell, generation, began, timeout, True),
    )


def _abandon(cell: Cell, generation: int, waited: float) -> None:
    """End an incarnation that did not stop in time. A coroutine is cancelled, but a thread has to be left to finish."""
    if not _claim_end(cell, generation):
        return
    stuck = cell.active_threads[:]
    if stuck:
        consequence = "its process is killed" if cell.spec.process else "its handler is left to finish alone"
        if cell.handler is not None:
            consequence = "its handler is cancelled"
        cell.runtime.warn_of_unfinished("%s did not stop within %.2g seconds; %s", cell, waited, consequence)
        if cell.dispatcher.pinned:
            cell.unpin()
            if not cell.runtime.closing:
                cell.dispatcher = cell.runtime.pin(cell.name)
    elif cell.spec.actor_class.__tutela_traits__.has_on_stop:
        cell.runtime.warn_of_unfinished(_ON_STOP_MISSED, cell)
    cell.waiting_on = None
    for this_thread in stuck:
        cell.leave(this_thread)
    run_generator(_clean_up(cell, "shutdown", None, None, True))


def _stop_receiving(cell: Cell, generation: int) -> bool:
    """Mark the actor as STOPPING, so that it gets no more messages. Return False if that incarnation has ended."""
    with cell.runtime.lock:
        if cell.generation != generation or cell.status is DEAD:
            return False
        cell.receiver, cell.status = None, STOPPING
    if cell.registered:  # pykka's hooks see an actor that is already dead
        cell.refuse_messages()
        ActorRegistry.unregister(cell.ref)
    return True


def _unregister(cell: Cell) -> None:
    if cell.ref in ActorRegistry.get_all():
        ActorRegistry.unregister(cell.ref)


def _claim_end(cell: Cell, generation: int) -> bool:
    """End the incarnation `generation`. Return True to the one caller that must then clean up."""
    with cell.runtime.lock:
        if cell.generation != generation or cell.status is DEAD:
            return False
        cell.generation += 1
        cell.context = Context()
        cell.actor, cell.receiver, cell.status = None, None, STOPPING
        return True


def _end(
    cell: Cell,
    generation: int,
    reason: str | BaseException,
    reply: Future[Any] | None = None,
    answer: object = None,
    *,
    tell_parent: bool = True,
) -> None:
    """End an incarnation unless it has ended already, and then complete `reply` with `answer`."""
    if _claim_end(cell, generation):
        run_generator(_clean_up(cell, reason, reply, answer, tell_parent))
    elif reply is not None:
        reply.try_set(answer)


def _clean_up(
    cell: Cell, reason: str | BaseException, reply: Future[Any] | None, answer: object, tell_parent: bool
) -> FutureGenerator:
    """End the incarnation's process, tasks and children, mark the cell DOWN, and tell its parent and its waiters."""
    cell.reason, cell.awaiting = reason, None
    unanswered, cell.answering = cell.answering, None
    # The error is made now, since a quick restart would change the reason.
    interruption = None if unanswered is None else cell.dead_error("stopped while handling the message")
    if isinstance(reason, BaseException):
        trace = shorten("".join(traceback.format_exception(reason)), 20_000)
        cell.runtime.bus.report("tutela.actor.crashed", actor=cell.path, error=summary(reason), traceback=trace)
    if (handler := cell.handler) is not None:
        cell.handler, ended = None, handler.cancel()
        grace = cell.runtime.cap_timeout(_CANCEL_GRACE, busy=False)
        alarm = cell.runtime.real_clock.call_later(grace, lambda: ended.try_set(None))
        yield ended
        alarm.cancel()
    if cell.process is not None:
        yield cell.process.end_with_owner()
        cell.process = None
    if cell.tasks:
        yield from all_of([task.end_with_owner() for task in list(cell.tasks)])
    if cell.children is not None:
        yield cell.children.halt()
    with cell.runtime.lock:
        halted, cell.halting = cell.halting, None
        if cell.status is not DEAD:
            cell.status = DOWN
        # An actor that stopped on purpose stays stopped even if a halt overlaps its stop. It is marked as removed
        # under the lock, since otherwise a sibling's restart could start it again.
        tell_parent = tell_parent and (halted is None or reason == "normal")
        if tell_parent and not cell.parent.restarts(cell, reason):
            cell.removed = True
    if tell_parent:
        cell.parent.exited(cell, reason)
    if halted is not None:
        halted.try_set(None)
    if reply is not None:
        reply.try_set(answer)
    if unanswered is not None:
        unanswered.try_set(None, interruption)


def terminate(cell: Cell) -> None:
    """End a DOWN cell for good."""
    with cell.runtime.lock:
        if cell.status is DEAD:
            return
        cell.status, cell.waiting_on = DEAD, None
        cell.refuse_messages()
        callbacks, cell.termination_callbacks = cell.termination_callbacks, None
        cell.parent.forget(cell)
    if cell.registered:
        _unregister(cell)
    if cell.children is not None:
        cell.children.terminate()
    if cell.dispatcher.pinned:
        cell.unpin()
    if cell.mailbox or cell.senders:
        backpressure.discard_all(cell)
    if cell.runtime.bus.listening:
        reason = cell.reason if isinstance(cell.reason, str) else summary(cell.reason)
        cell.runtime.bus.report("tutela.actor.stopped", actor=cell.path, reason=reason)
    for callback in callbacks.values() if callbacks else ():
        callback()


def on_terminated(cell: Cell, key: object, callback: Callable[[], object]) -> None:
    """Call back once the cell is dead, which may be now. A later callback with the same key replaces this one."""
    with cell.runtime.lock:
        if cell.status is not DEAD:
            cell.termination_callbacks = cell.termination_callbacks or {}
            cell.termination_callbacks[key] = callback
            return
    callback()


def cancel_on_terminated(cell: Cell, key: object) -> None:
    """Remove the callback that `on_terminated` registered under `key`, if there is one."""
    with cell.runtime.lock:
        if cell.termination_callbacks:
            cell.termination_callbacks.pop(key, None)


def _log_crash(cell: Cell, error: BaseException) -> None:
    if cell.registered:
        _pykka_log.error("Unhandled exception in %s:", cell.ref, exc_info=error)
        if logging.root.handlers and not log.handlers:  # the same handlers would print it twice
            return
    log.error("%s crashed", cell, exc_info=error)
