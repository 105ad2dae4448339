"""One execution of a workflow function: from its top, through the steps on record, and on until it is unloaded.

The function is given one event at a time, and runs until it can go no further before it gets the next. What it asks for
therefore depends only on the order of the events, which the run stores. Nothing is sent to the run until the events
are used up and every step on record has been asked for, so code that has changed starts nothing.

Everything here runs on the thread of the real loop.
"""

from __future__ import annotations

import asyncio
import contextvars
import math
import time
from collections import deque
from collections.abc import Callable, Coroutine
from typing import Any

from tutela.core.errors import ActionTimeoutError, ConfigurationError, TutelaError, error_from_dict
from tutela.exec.failures import as_error
from tutela.workflows.functions import messages
from tutela.workflows.functions.in_place import InPlaceAttempts, InPlaceCode
from tutela.workflows.functions.link import Link
from tutela.workflows.functions.loop import ReplayLoop
from tutela.workflows.functions.messages import Batch, Begin, Event, Order, Record, StepKey, Update

_SLICE = 0.02
"""Seconds after which a busy function lets the real loop serve others."""
_USUAL_CAUSES = (
    "Either its code has changed (guard a change with flow.patched, or give the workflow a new version), or it depends "
    "on something that differs between executions, such as the time, a random value, a global or the order of a set "
    "(get that through flow.record or a step)"
)


def timed_out(workflow: str, timeout: float) -> ActionTimeoutError:
    """Return the error for a function that neither asks nor waits."""
    return ActionTimeoutError(
        f"workflow {workflow!r} ran for {timeout:g} seconds without asking for a step or waiting on one, and was "
        "killed; put long work in a step, and wait with flow.sleep",
        {"workflow": workflow, "timeout": timeout},
    )


class Execution:
    """Keeps the steps that the function has asked for, and feeds it their events."""

    def __init__(self, workflow: str, timeout: float, begin: Begin, link: Link) -> None:
        self.workflow = workflow
        self.key = begin.key
        self.timeout = timeout or math.inf
        self.link = link
        self.is_over = False
        self._only_replays = begin.only_replays
        self._real = asyncio.get_running_loop()
        self.loop = ReplayLoop(self._real, self._wake, self._start_timer)  # type: ignore[abstract]  # it has no I/O
        self._started = begin.started
        self._unasked = {(fields[0], fields[1]): Record._make(fields) for fields in begin.records}
        self._required = sum(not record.is_optional for record in self._unasked.values())
        """How many steps on record the function has yet to ask for."""
        self._events = deque(begin.events)
        self._seen = 0
        self._occurrences: dict[str, int] = {}
        self._awaited: dict[StepKey, Callable[[Event], None]] = {}
        self._abandoned: dict[StepKey, Callable[[Event], None] | None] = {}
        self._timers: dict[StepKey, tuple[float, asyncio.TimerHandle | None]] = {}
        """For each timer, its end by the real clock, and the alarm that is set for that."""
        self._asks: dict[StepKey, list[Any]] = {}
        self._cancels: dict[StepKey, None] = {}
        self._fired: list[list[Any]] = []
        self._orders: list[Order] = []
        self._in_place = InPlaceAttempts(link, self._wake)
        self._divergence: str | None = None
        self._last_step_at = time.monotonic()
        self._was_waiting = self._is_awake = False
        self._idle_alarm: asyncio.TimerHandle | None = None
        self._outcome: asyncio.Future[list[Any] | None] = self._real.create_future()

    async def run(self, main: Coroutine[Any, Any, list[Any]], variables: contextvars.Context) -> list[Any] | None:
        """Run the function, and return its last batch. Return None if it is unloaded."""
        self.link.listen(self._take)
        self._main = self.loop.create_task(main, context=variables)
        try:
            return await self._outcome
        finally:
            if not self.is_over:  # The task was cancelled. The function must unwind outside any task of the real loop.
                self._real.call_soon(self._end, None)

    # The function's context calls these.

    def check_caller(self) -> None:
        """Raise unless the caller is the function's own code."""
        if asyncio.get_running_loop() is self.loop:
            return
        where = "after its function has ended or been unloaded" if self.is_over else "inside a step"
        raise ConfigurationError(
            f"the context of workflow {self.workflow!r} was used {where}. Only the workflow's function may use it; "
            "have the step return a value, or make it a workflow of its own"
        )

    def has_record(self, name: str) -> bool:
        """Return True if the run has the next step of that name already."""
        return (name, self._occurrences.get(name, 0)) in self._unasked

    def is_replaying(self) -> bool:
        """Return True if an earlier execution went further than this one has come."""
        return self._required > 0

    def ask(
        self,
        name: str,
        kind: str,
        fingerprint: bytes,
        payload: Callable[[], object],
        on_event: Callable[[Event], None],
        code: InPlaceCode | None = None,
    ) -> StepKey:
        """Ask for a step. `payload` is called only if the host needs it."""
        key = name, self._occurrences.get(name, 0)
        self._occurrences[name] = key[1] + 1
        if self.is_over or self._divergence is not None:
            return key
        if kind != messages.TIMER:
            self._last_step_at = time.monotonic()
        if (record := self._unasked.pop(key, None)) is not None:
            self._required -= not record.is_optional
            if record.fingerprint != fingerprint:
                self._divergence = f"it asked for {_describe(key)} with other params, or another target, than on record"
                return key
        if record is None or record.is_wanted:
            try:
                self._asks[key] = [*key, fingerprint, kind, payload()]
            except TutelaError as error:
                self._asks[key] = [*key, fingerprint, messages.REFUSED, error.to_dict()]
        if record is not None:
            self._abandoned[key] = None  # This marks it as known to the run, until `abandon` or its event.
        self._awaited[key] = on_event
        if code is not None:
            self._in_place.code[key] = code
        return key

    def abandon(self, key: StepKey, on_late_event: Callable[[Event], None] | None = None) -> None:
        """Cancel a step that nobody awaits any more. It may have finished already."""
        if self._awaited.pop(key, None) is None:
            return
        self._in_place.code.pop(key, None)
        if key in self._abandoned or self._asks.pop(key, None) is None:
            self._abandoned[key], self._cancels[key] = on_late_event, None

    def error_of(self, key: StepKey, error: dict[str, Any] | TutelaError) -> TutelaError:
        """Return a step's error, marked so that a retry can tell which step failed the function."""
        raised = error if isinstance(error, TutelaError) else error_from_dict(error)
        vars(raised)["_step"] = id(self), key
        return raised

    def _start_timer(self, delay: float, fire: Callable[[], None]) -> Callable[[], None]:
        """Make one of asyncio's timers a step, so that it runs out at the same point on replay."""

        def forget() -> None:
            if (alarm := self._timers.pop(key)[1]) is not None:
                alarm.cancel()

        def on_event(_: Event) -> None:
            forget()
            fire()

        def cancel() -> None:
            forget()
            self.abandon(key)

        key = self.ask(messages.TIMER, messages.TIMER, b"timer", lambda: delay, on_event)
        self._timers[key] = time.monotonic() + delay, None
        return cancel

    # The real loop calls these.

    def _take(self, message: list[Any] | None) -> None:
        if message is None:
            self._end(None)
            return
        update = Update._make(message)
        self._events += update.events
        self._orders += map(Order._make, update.orders)
        if not self._is_awake:
            self._advance()

    def _wake(self) -> None:
        if not self._is_awake and not self.is_over:
            self._is_awake = True
            self._real.call_soon(self._advance)

    def _advance(self) -> None:
        """Run the function as far as it can go, and tell the run what it wants."""
        if self.is_over:
            return
        self._is_awake, now = True, time.monotonic()
        if self._was_waiting:
            self._was_waiting, self._last_step_at = False, now
        self.link.hold()
        try:
            is_still = self._use_events(now + _SLICE)
        finally:
            self.link.release()
            self._is_awake = False
        has_ended = is_still and self._main.done()
        if is_still and self._required and self._divergence is None and (has_ended or self._awaited):
            self._divergence = self._describe_unasked()
        if self._divergence is not None:
            reason = f"on replay, {self._divergence}. {_USUAL_CAUSES}"
            self._end([messages.DIVERGED, reason])
        elif has_ended:
            self._end(self._ending())
        elif is_still and self._awaited and self._only_replays:
            self._end(None, reports=True)
        elif is_still and len(self._awaited) > len(self._timers):
            self._report(is_waiting=True)
        elif (left := self._last_step_at + self.timeout - time.monotonic()) <= 0:
            self._end([messages.RAISED, self.link.pack_error(timed_out(self.workflow, self.timeout)), []])
        elif not is_still:
            self._wake()
        else:
            self._wait_without_step(left)

    def _use_events(self, until: float) -> bool:
        """Return True once the function can go no further, or False if the time `until` comes first."""
        while self.loop.run_ready(until):
            if not self._events or self._divergence is not None or self._main.done():
                return True
            event = Event._make(self._events[0])
            key = event.name, event.occurrence
            if (record := self._unasked.get(key)) is not None and not record.is_optional:
                return True
            self._events.popleft()
            self._unasked.pop(key, None)
            self._cancels.pop(key, None)
            self._in_place.code.pop(key, None)
            self._seen += 1
            self.loop.now = max(self.loop.now, event.finished - self._started)
            on_late_event = self._abandoned.pop(key, None)
            if (on_event := self._awaited.pop(key, on_late_event)) is not None:
                on_event(event)
        return False

    def _describe_unasked(self) -> str:
        missing = next(key for key, record in self._unasked.items() if not record.is_optional)
        if not self._main.done():
            others = [key for key in self._asks if key not in self._abandoned] or list(self._awaited)
            instead = f"it waited for {_describe(others[0])}"
        elif self._main.cancelled() or self._main.exception() is None:
            instead = "it returned"
        else:
            instead = as_error("it", self._main.exception() or Exception()).message
        return f"the function never asked for {_describe(missing)}, which is on record; {instead}"

    def _wait_without_step(self, left: float) -> None:
        """Let a function that waits only for asyncio's timers, or for a thread, do so until its timeout."""
        if self._idle_alarm is not None:
            self._idle_alarm.cancel()
        if left != math.inf:
            self._idle_alarm = self._real.call_later(left + 0.001, self._wake)
        if self._required or self._only_replays:
            return
        for key, (due, alarm) in self._timers.items():
            if alarm is None:  # A test's clock may stand still, and a short `asyncio.sleep` must end all the same.
                self._timers[key] = due, self._real.call_later(due - time.monotonic(), self._fire, key)
        self._report(is_waiting=False)

    def _fire(self, key: StepKey) -> None:
        self._fired.append([*key])
        self._wake()

    def _report(self, *, is_waiting: bool) -> None:
        self._was_waiting = is_waiting
        orders, self._orders = self._orders, []
        for order in orders:
            self._in_place.obey(order)
        self.link.send(self._batch(is_waiting, None))

    def _batch(self, is_waiting: bool, end: list[Any] | None) -> list[Any]:
        asks, cancels, fired = list(self._asks.values()), [[*key] for key in self._cancels], self._fired
        self._asks, self._cancels, self._fired = {}, {}, []
        return [*Batch(self._seen, asks, cancels, fired, *self._in_place.take_news(), is_waiting, end)]

    def _ending(self) -> list[Any]:
        try:
            return [messages.RETURNED, *self._main.result()]
        except BaseException as raised:
            causes = [[*key] for owner, key in _marks_in(raised) if owner == id(self)]
            return [messages.RAISED, self.link.pack_error(as_error(f"workflow {self.workflow!r}", raised)), causes]

    def _end(self, end: list[Any] | None, *, reports: bool = False) -> None:
        """Unwind the function. Whatever it asks for from here on is never answered."""
        if self.is_over:
            return
        self.is_over = True
        batch = self._batch(len(self._awaited) > len(self._timers), end) if reports or end is not None else None
        for alarm in (self._idle_alarm, *(alarm for _, alarm in self._timers.values())):
            if alarm is not None:
                alarm.cancel()
        self._in_place.stop_all()
        self.link.hold()
        try:
            self.loop.close()
        finally:
            self.link.release()
        if not self._outcome.done():
            self._outcome.set_result(batch)


def _describe(key: StepKey) -> str:
    return f"step {key[0]!r}" + (f" (number {key[1] + 1} of that name)" if key[1] else "")


def _marks_in(raised: BaseException) -> list[tuple[int, StepKey]]:
    """Remove and return the marks that `error_of` left on an exception, on its causes and on the members of a group."""
    marks, seen, unvisited = [], set(), [raised]
    while unvisited:
        if id(each := unvisited.pop()) not in seen:
            seen.add(id(each))
            if (mark := vars(each).pop("_step", None) if isinstance(each, TutelaError) else None) is not None:
                marks.append(mark)
            members = each.exceptions if isinstance(each, BaseExceptionGroup) else ()
            unvisited += filter(None, (each.__cause__, each.__context__, *members))
    return marks
