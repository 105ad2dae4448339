"""Executes the functions of one run whenever they have something to decide, and unloads those that only wait.

A function may hear of a step just before that step's result is committed. Whatever it then asks for starts only after
the commit, and if that fails, its execution is dropped. Sessions and alarms add their reports on any thread. Everything
else runs in the run's turn.
"""

from __future__ import annotations

import time
from collections.abc import Callable
from typing import Any, NamedTuple, TypeAlias

from tutela.agents.background import BackgroundWork
from tutela.core.clock import Alarm
from tutela.core.errors import TaskCancelledError, WorkerCrashedError
from tutela.exec.call import CallScope
from tutela.exec.failures import as_error
from tutela.exec.streams import Item
from tutela.workflows.engine.run_state import RunState
from tutela.workflows.engine.step_run import StepRun
from tutela.workflows.functions import messages, step_nodes
from tutela.workflows.functions.messages import Ask, Batch, Update
from tutela.workflows.functions.node import FunctionNode, event_of
from tutela.workflows.runtime.in_place import InPlaceAttempt
from tutela.workflows.runtime.sessions import Session, session_class

MAX_CRASHES = 3
"""How often in a row a function's worker may die under it before the function fails."""
_LINGER, _LINGER_PER_STEP = 0.1, 0.001
"""Seconds for which a waiting function stays loaded. It grows with the log, so that replay never dominates a run."""
_LINGER_FOR_TASKS = 60.0
"""The same while steps of the run are at work."""
_CHECK_IDLE_EVERY = 0.5


class _Loaded:
    """A function that has an execution."""

    __slots__ = (
        "step",
        "session",
        "sent",
        "replayed",
        "unsent",
        "has_reported",
        "attempts",
        "uncounted",
        "rested_at",
        "alarm",
    )

    def __init__(self, step: StepRun, session: Session, sent: int) -> None:
        self.step = step
        self.session = session
        self.sent = self.replayed = sent
        """How many events it has been given, and how many of those it began with."""
        self.unsent: list[list[Any]] = []
        """Orders for its next update."""
        self.has_reported = False
        self.attempts: dict[int, InPlaceAttempt] = {}
        self.uncounted: list[InPlaceAttempt] = []
        """The attempts that are counted once the function has reached a worker, so that waiting for one uses none."""
        self.rested_at = 0.0
        self.alarm: Alarm | None = None


class SessionReport(NamedTuple):
    """A batch, the end of a session, or with neither the alarm for unloading it."""

    step_id: int
    session: Session
    sent: object = None
    error: BaseException | None = None


FunctionReport: TypeAlias = SessionReport | InPlaceAttempt


def is_bystander(error: BaseException) -> bool:
    """Return True if a worker was killed because of something else that it ran."""
    return isinstance(error, WorkerCrashedError) and "killed_for" in error.details


class FunctionRunner:
    __slots__ = ("_background", "_report", "_loaded", "_waiting")

    def __init__(self, background: BackgroundWork, report: Callable[[FunctionReport], None]) -> None:
        self._background = background
        self._report = report
        self._loaded: dict[int, _Loaded] = {}
        self._waiting: list[InPlaceAttempt] = []
        """The attempts that are to be begun or stopped after this turn."""

    def is_busy(self) -> bool:
        return any(not each.session.is_resting for each in list(self._loaded.values()))

    def apply(self, run: RunState, report: FunctionReport) -> None:
        """Give a report to the run's rules, unless its session has been dropped since."""
        if isinstance(report, InPlaceAttempt):
            self._waiting.append(report)
        elif (loaded := self._loaded.get(report.step_id)) is None or loaded.session is not report.session:
            return
        elif report.error is not None:
            self._on_lost(run, loaded, report.error)
        elif report.sent is None:
            self._unload_if_idle(run, loaded)
        else:
            run.guard(loaded.step, self._take_batch, run, loaded, report.sent)

    def resting_with_news(self, run: RunState) -> list[int]:
        """Return the ids of the functions that are loaded, and that wait for what has happened in this turn."""
        return [
            step.id
            for step in run.woken.values()
            if (loaded := self._loaded.get(step.id)) is not None
            and loaded.session.is_resting
            and step.id in run.deciding
            and len(step.node_state.finished) > loaded.sent
        ]

    def tell(self, step_ids: list[int]) -> None:
        for step_id in step_ids:
            self._update(self._loaded[step_id])

    def carry_out(self, run: RunState, scope_of: Callable[[StepRun], CallScope]) -> None:
        """After a commit: tell each function what is new to it, starting an execution where it has none."""
        woken, run.woken, attempts, self._waiting = run.woken, {}, self._waiting, []
        if run.blocked is not None:
            self.unload_all()
            woken = {}
        for attempt in attempts:
            self._pass_on(run, attempt, woken, scope_of)
        for step in woken.values():
            loaded = self._loaded.get(step.id)
            if step.ending is None and not step.is_finished:
                self._update(loaded or self._load(run, step, scope_of(step)))
            elif loaded is not None and loaded.attempts:  # At a deadline, a running step may finish.
                self._update(loaded)
            elif loaded is not None:
                self._unload(loaded)

    def unload_all(self) -> None:
        for loaded in list(self._loaded.values()):
            self._unload(loaded)

    def _pass_on(
        self,
        run: RunState,
        attempt: InPlaceAttempt,
        woken: dict[int, StepRun],
        scope_of: Callable[[StepRun], CallScope],
    ) -> None:
        """Queue the order that begins an in-place attempt, or that stops one which was cancelled."""
        step, loaded = run.steps.get(attempt.function_id), self._loaded.get(attempt.function_id)
        if attempt.ended.done():
            if loaded is not None and loaded.attempts.pop(attempt.order.number, None) is not None:
                loaded.unsent.append([*attempt.order._replace(request=None)])
                woken[loaded.step.id] = loaded.step
        elif step is None or step.ending is not None or step.is_finished or run.blocked is not None:
            attempt.fail(TaskCancelledError(f"step {attempt.order.name!r} did not start"))
        elif not attempt.began:
            loaded = loaded or self._load(run, step, scope_of(step))
            if attempt.needs_count:
                loaded.uncounted.append(attempt)
            else:
                attempt.began, loaded.attempts[attempt.order.number] = True, attempt
                loaded.unsent.append([*attempt.order])
            woken[step.id] = step

    def _load(self, run: RunState, step: StepRun, scope: CallScope) -> _Loaded:
        node, engine, step_id, report = step.node, self._background.registry.engine, step.id, self._report
        assert isinstance(node, FunctionNode)

        def on_end(session: Session, last: object, error: BaseException | None) -> None:
            if last is not None or error is not None:
                report(SessionReport(step_id, session, last, error))

        session = session_class(engine, node)(
            engine,
            scope,
            self._background.entity.cell,
            node,
            lambda s, sent: report(SessionReport(step_id, s, sent)),
            on_end,
        )
        begin = node.begin_message(run, step)
        loaded = self._loaded[step.id] = _Loaded(step, session, len(begin.events))
        session.open(begin)
        return loaded

    def _update(self, loaded: _Loaded) -> None:
        if not loaded.has_reported:  # It may not have reached a worker yet. Its first batch leads here again.
            return
        while loaded.uncounted:
            loaded.uncounted.pop(0).count()
        step = loaded.step
        events = [] if step.ending is not None else [event_of(each) for each in step.node_state.finished[loaded.sent :]]
        if events or loaded.unsent:
            orders, loaded.unsent, loaded.session.is_resting = loaded.unsent, [], False
            loaded.sent += len(events)
            try:
                loaded.session.send([*Update(events, orders)])
            except Exception as error:
                self._report(SessionReport(step.id, loaded.session, None, error))

    def _take_batch(self, run: RunState, loaded: _Loaded, sent: object) -> None:
        step, session, node = loaded.step, loaded.session, loaded.session.workflow
        batch = session.read(sent)
        loaded.has_reported, run.woken[step.id] = True, step
        for number, *item in batch.items:
            if (attempt := loaded.attempts.get(number)) is not None:
                attempt.write(Item(*item))
        for number, value, error in batch.results:
            if (attempt := loaded.attempts.pop(number, None)) is not None:
                attempt.ended.try_set(value, None if error is None else session.unpack_error(error))
        if batch.end is not None:
            self._forget(loaded)
        if step.ending is not None or step.is_finished or step.id not in run.steps:
            return
        if batch.end is not None:
            _end(run, step, session, batch)
            return
        run.settle()  # The function's log must have the steps that finished earlier in this turn.
        if step.ending is not None:
            return
        calls = step.node_state
        if batch.seen > loaded.replayed:
            calls.crashes = 0
        for name, occurrence in batch.cancels:
            node.cancel(run, step, (name, occurrence))
        for name, occurrence in batch.fired:
            node.fire(run, step, (name, occurrence))
        node.take_asks(
            run, step, [(ask, step_nodes.place(ask, session.unpack, node.body)) for ask in map(Ask._make, batch.asks)]
        )
        if has_seen_all := batch.seen == len(calls.finished):
            session.is_resting = not loaded.attempts and not loaded.unsent
            if batch.is_waiting:
                run.deciding.pop(step.id, None)
                loaded.rested_at = time.monotonic()
                if loaded.alarm is None:
                    self._check_idle_in(run, loaded, _LINGER)
        node.start_wanted(run, step, has_seen_all=has_seen_all)

    def _on_lost(self, run: RunState, loaded: _Loaded, error: BaseException) -> None:
        """Execute the function again if its worker died. Any other error, such as its timeout, fails it."""
        step, failure = loaded.step, as_error(f"workflow {loaded.session.name!r}", error)
        self._forget(loaded)
        loaded.session.cancel(" with its run", 0)  # It is still there if the error came from sending to it.
        is_crash = isinstance(error, WorkerCrashedError)
        if step.ending is not None or step.is_finished or step.id not in run.steps:
            return
        if isinstance(error, TaskCancelledError):  # The run's actor or the instance is ending.
            return
        if is_crash and loaded.session.is_resting and step.id not in run.deciding:
            return  # It only waited, so it is not to blame, and is now as good as unloaded.
        if is_crash and not is_bystander(error):
            step.node_state.crashes += 1
        if is_crash and step.node_state.crashes < MAX_CRASHES:
            run.wake_function(step)
        else:
            loaded.session.workflow.raised(run, step, failure, ())

    def _check_idle_in(self, run: RunState, loaded: _Loaded, seconds: float) -> None:
        clock = self._background.registry.runtime.real_clock
        loaded.alarm = clock.call_later(seconds, lambda: self._check_idle(run, loaded))

    def _check_idle(self, run: RunState, loaded: _Loaded) -> None:
        """On the clock's thread: ask for a turn only if the function seems idle, so that a busy run takes none."""
        if self._loaded.get(loaded.step.id) is not loaded or loaded.session.cancelled is not None:
            return
        if _is_idle(run, loaded):
            self._report(SessionReport(loaded.step.id, loaded.session))
        else:
            self._check_idle_in(run, loaded, _CHECK_IDLE_EVERY)

    def _unload_if_idle(self, run: RunState, loaded: _Loaded) -> None:
        if _is_idle(run, loaded):
            self._unload(loaded)
        else:
            self._check_idle_in(run, loaded, _CHECK_IDLE_EVERY)

    def _unload(self, loaded: _Loaded) -> None:
        self._forget(loaded)
        if loaded.session.is_resting:
            loaded.session.is_resting = False
            loaded.session.send(None)
        else:  # It may be spinning, or waiting for a worker.
            loaded.session.cancel(" with its run", 0)

    def _forget(self, loaded: _Loaded) -> None:
        del self._loaded[loaded.step.id]
        if loaded.alarm is not None:
            loaded.alarm.cancel()
        for attempt in loaded.uncounted:
            self._report(attempt)
        for attempt in loaded.attempts.values():
            attempt.fail(WorkerCrashedError(f"step {attempt.order.name!r} was cut off with its workflow's function"))


def _is_idle(run: RunState, loaded: _Loaded) -> bool:
    """Return True if a function has only waited for long enough to be unloaded."""
    if loaded.step.id in run.deciding or not loaded.session.is_resting:
        return False
    linger = max(_LINGER + _LINGER_PER_STEP * loaded.sent, _LINGER_FOR_TASKS if run.tasks else 0)
    return time.monotonic() - loaded.rested_at >= linger


def _end(run: RunState, step: StepRun, session: Session, batch: Batch) -> None:
    match batch.end:
        case [messages.RETURNED, packed, outcome]:
            session.workflow.returned(run, step, session.unpack(packed)[0], outcome)
        case [messages.RAISED, packed, causes]:
            session.workflow.raised(run, step, session.unpack_error(packed), {tuple(key) for key in causes})
        case [messages.DIVERGED, reason]:
            run.to_block = reason
