"""Counting and launching the attempts of stored work. Steps, undos, `RunTask`s and queued tasks all come through here.

`Attempts` is the record, and its methods are the only ways in which it changes. A task only stores it.

- An attempt is counted on disk before it begins, so a crash cannot give it back. It is counted by the commit that
  launches the task if it will begin at once, and otherwise by a commit of its own, once a worker is ready for it.
- A count is withdrawn if the attempt does not begin after all.
- An attempt that an orderly close cuts off keeps its number, and is not charged against `retries`.
- A backoff is stored with its end, and a later launch waits for what is left of it.

The call's thread, the pool's thread and a thread that cancels all use a `StoredAttempts`. Its lock keeps their changes,
and so the writes, in one order.
"""

from __future__ import annotations

import threading
from collections.abc import Mapping
from typing import Any, NamedTuple, Protocol

from tutela.actors.cell import Cell
from tutela.actors.future import Future, finished
from tutela.core.errors import TutelaError, WorkerCrashedError, error_from_dict
from tutela.exec.action import Action
from tutela.exec.attempt_log import Resumption
from tutela.exec.call import CANCEL_GRACE, Call, CallScope, Effect, Effects, Pause
from tutela.exec.engine import Engine
from tutela.exec.options import Options, Settings
from tutela.exec.retry import must_count_exactly
from tutela.storage.store import Store


class Attempts(NamedTuple):
    """What is stored about one task's attempts."""

    begun: int = 0
    """The number of the latest attempt. `ctx.attempt` goes on from it."""
    uncharged: int = 0
    """How many of those do not count against `retries`."""
    in_flight: bool = False
    """Whether the latest attempt has no recorded end. If its host is gone, `on_error` must still run for it."""
    retry_at: float | None = None
    """The time by the wall clock at which its backoff ends."""
    error: dict[str, Any] | None = None
    """The latest attempt's error, from `to_dict`. With no `retry_at`, it is the task's outcome."""

    def begin(self, number: int = 0) -> Attempts:
        """The next attempt begins, or the one with that number. Each action of a chain numbers its own attempts."""
        return Attempts(max(self.begun, number) if number else self.begun + 1, self.uncharged, True)

    def forgive(self) -> Attempts:
        """The latest attempt does not count against `retries`."""
        return self._replace(uncharged=min(self.uncharged + 1, self.begun))

    def end(self, error: TutelaError | None = None, retry_at: float | None = None) -> Attempts:
        """The latest attempt is over, and has been compensated."""
        return Attempts(self.begun, self.uncharged, False, retry_at, None if error is None else error.to_dict())

    def renew(self) -> Attempts:
        """A person has asked for the task to be tried again. It gets a whole budget, and the numbers go on."""
        return Attempts(self.begun, self.begun)

    def write(self, key: str) -> dict[str, Any]:
        """Return the fields to add to a stored record. A bare count stands for an attempt in flight, as in format 1."""
        if self.in_flight and not self.uncharged:
            return {key: self.begun}
        return {key: self.begun, f"{key}_state": list(self[1:])}

    @classmethod
    def read(cls, record: Mapping[str, Any], key: str) -> Attempts:
        """Return what `write` added to a record."""
        begun, state = int(record[key]), record.get(f"{key}_state")
        return cls(begun, 0, begun > 0) if state is None else cls(begun, *state[:4])


NO_ATTEMPTS = Attempts()
FIRST_ATTEMPT = NO_ATTEMPTS.begin()


class Postponed(Exception):
    """Ends a call that was launched with `waits=False` where it would wait for a backoff or a snooze.

    `attempts` has not been saved. The task stores it, and is launched again with it at `attempts.retry_at`.
    """

    def __init__(self, attempts: Attempts) -> None:
        super().__init__(attempts)
        self.attempts = attempts


class TaskOwner(Protocol):
    """What a task runs under, such as an `Entity`."""

    @property
    def cell(self) -> Cell:
        """The task is cancelled when this cell's actor ends."""

    @property
    def store(self) -> Store | None: ...

    def is_surely_owned(self) -> bool:
        """Return True if no other process can have taken the task over. Any thread may ask."""


class StoredTask(Protocol):
    """A task that its owner keeps a record of."""

    name: str
    """What the tree and error messages call the task."""
    earlier: Attempts
    """The record as earlier launches left it."""
    counted: bool
    """Whether the commit that launches the task has stored `earlier.begin()` in place of `earlier`."""

    def effects(self, call: Call) -> Effects[Any]:
        """Return the task's work."""

    def save(self, attempts: Attempts) -> Future[None]:
        """Store a new record, after those given before. The future is settled once it is on disk, and never fails.

        Any thread calls this, the pool's included, so it must not block. During a close it is also called after the
        owner's actor has stopped.
        """

    def on_end(self, call: Call, value: Any, error: BaseException | None) -> None:
        """Take the task's value or error, on whichever thread finished it."""


def may_count_at_launch(
    engine: Engine, earlier: Attempts, action: Action[..., Any], options: Options, worker_level: int = 0
) -> bool:
    """Return True if a task's attempt will begin at once, so that the commit which launches it may count it."""
    if earlier.in_flight or earlier.error is not None or engine.runtime.closing:
        return False
    settings = action._spec.settings(engine.defaults, options)
    is_exact = must_count_exactly(action, settings, earlier.begun - earlier.uncharged)
    return engine.pool.promise_start(action, settings, worker_level, is_exact)


class StoredAttempts:
    """One launched task's record. See `exec/attempt_log.py` for what the pipeline and the pool call."""

    __slots__ = (
        *("is_counted", "is_exact", "is_abandoned", "_call", "_record", "_uncounted", "_number", "_lock"),
        *("_is_open", "_at_most_once", "_may_compensate", "_is_first_action", "_is_closing"),
    )

    def __init__(self, call: _TaskCall) -> None:
        task = call.task
        self.is_counted = self._is_open = task.counted
        """`_is_open` is True from the count of an attempt until the pipeline has heard how it ended."""
        self.is_exact = self.is_abandoned = self._at_most_once = self._is_closing = False
        self._call = call
        self._record = task.earlier.begin() if task.counted else task.earlier
        self._uncounted = task.earlier if task.counted else None
        """The record to go back to if the attempt that has been counted does not begin."""
        self._number = 0
        self._lock = threading.RLock()
        self._may_compensate = call.task_owner.store is not None  # In memory, a cancel has run `on_error` already.
        self._is_first_action = True

    def may_start(self) -> bool:
        return self._call.task_owner.is_surely_owned()

    def enter_chain(self) -> None:
        self._may_compensate = False  # The record does not say which of the chain's actions was running.

    def resume(self, name: str, retries: float) -> Resumption | None:
        earlier, is_first = self._call.task.earlier, self._is_first_action
        self._is_first_action = False
        self._at_most_once |= not retries
        if not earlier.begun:
            return None
        is_spent = earlier.begun - earlier.uncharged > retries
        error, wait = None, 0.0
        if earlier.error is not None and (is_spent or earlier.retry_at is None):
            error, is_spent = error_from_dict(earlier.error), True
        elif is_spent or (earlier.in_flight and is_first):
            error = _cut_off(name, earlier.begun, is_spent)
        elif earlier.retry_at is not None and is_first:
            wait = max(0, earlier.retry_at - self._call.engine.runtime.clock.time())
        compensate = earlier.in_flight and self._may_compensate
        return Resumption(earlier.begun, earlier.uncharged, error, compensate, is_spent, wait)

    def lost_attempt_compensated(self) -> None:
        with self._lock:
            if not self.is_counted:
                self._save(self._record.end())

    def expect(self, number: int, is_exact: bool) -> None:
        with self._lock:
            is_later_in_chain = self._number and self._record.in_flight
            self._number, self.is_exact = number, is_exact
            if is_later_in_chain:  # An action has run under the stored count, so that count must stay.
                self._uncounted, self.is_counted = None, self._record.begun >= number
            if not self.is_counted and self._call.task_owner.store is None:
                self.count()

    def count(self) -> Future[None]:
        with self._lock:
            self._uncounted, self.is_counted, self._is_open = self._record, True, True
            return self._save(self._record.begin(self._number))

    def withdraw(self) -> None:
        with self._lock:
            if (record := self._uncounted) is not None:
                self._uncounted, self.is_counted, self._is_open = None, False, record.in_flight
                self._save(record)

    def attempt_failed(self) -> None:
        with self._lock:
            self._uncounted, self.is_counted, self._is_open = None, False, False
            if self._record.begun < self._number:  # It failed on its way to a worker, which uses an attempt too.
                self._record = self._record.begin(self._number)

    def back_off(self, error: TutelaError, wait: float, *, charged: bool) -> None:
        with self._lock:
            record = self._record if charged else self._record.forgive()
            record = record.end(error, self._call.engine.runtime.clock.time() + wait)
            if not self._call.waits:
                raise Postponed(record)
            self._save(record)

    def give_up(self, error: TutelaError, *, was_cut_off: bool) -> None:
        """Record the outcome if the owner is closing, and so cannot take it."""
        with self._lock:
            if not self._is_closing:
                return
            if not was_cut_off:
                self._save(self._record.end(error))
            elif error.details.get("compensated") is False:
                return  # The close may have cut `on_error` off too, so the next launch runs it again.
            elif self._at_most_once:
                outcome = _cut_off(self._call.name, self._number, is_spent=True)
                outcome.details = {**error.details, **outcome.details}
                self._save(self._record.end(outcome))
            else:
                self._save(self._record.end())

    def close(self) -> None:
        """Forgive the attempt in flight, because the instance is closing. This cannot wait for the attempt to end.

        An inline action may outlive the store, and a record that was saved a moment ago may not have reached it.
        """
        with self._lock:
            if self._is_closing:
                return
            self._is_closing = True
            if self._is_open and not self._number:  # The pipeline has not reached the attempt.
                self.withdraw()
            elif self._is_open and not self._at_most_once:
                self._save(self._record.forgive())
            elif self._record is not self._call.task.earlier or self._call.task.counted:
                self._save(self._record)

    def _save(self, record: Attempts) -> Future[None]:
        self._record = record
        saved = self._call.task.save(record)
        return finished(None) if self._call.task_owner.store is None else saved


def _cut_off(name: str, attempts: int, is_spent: bool) -> WorkerCrashedError:
    ending = ", and has no attempt left" if is_spent else ""
    return WorkerCrashedError(
        f"action {name!r} was cut off when its instance ended{ending}", {"action": name, "attempts": attempts}
    )


class _TaskCall(Call):
    """A call that reports its end directly, which is cheaper than a callback on its future."""

    __slots__ = ("task", "task_owner", "waits", "attempts")

    task: StoredTask
    task_owner: TaskOwner
    waits: bool
    attempts: StoredAttempts | None
    """The same as `log`, except that `log` is None while `on_error` runs."""

    def start_log(self, number: int, settings: Settings) -> StoredAttempts | None:
        """Make the log of a task in memory at its first failure, so that a task which succeeds pays nothing."""
        if self.attempts is not None:
            return None
        log = self.log = self.attempts = StoredAttempts(self)
        log.resume(self.name, settings.retries)
        log.expect(number, False)
        return log

    def is_stored_until(self, moment: float) -> bool:
        is_stored = self.log is not None and self.task_owner.store is not None
        return is_stored and type(effect := self.effect) is Pause and effect.ends_at > moment

    def cancel(self, why: str, grace: float = CANCEL_GRACE) -> None:
        runtime, log = self.engine.runtime, self.attempts
        has_owner_ended = runtime.closed or self.task_owner.cell.generation != self._generation
        if log is None or not has_owner_ended or self.task_owner.store is None:
            super().cancel(why, grace)
            return
        if runtime.closing:
            log.close()
        log.is_abandoned = True
        super().cancel(why, grace)

    def end_with_owner(self) -> Future[Any]:
        """Leave the task to a later launch. An owner that gives its entity up calls this too, and has not ended."""
        if self.attempts is not None and self.task_owner.store is not None:
            self.attempts.is_abandoned = True
        return super().end_with_owner()

    def pass_on_cancel(self) -> None:
        """Also end the waits of a stored undo whose owner has ended. Its running attempt is left to finish."""
        effect = self.effect
        if self.cancelled is None or effect is None:
            return
        log = self.log
        if not self.shielded or (log is not None and log.is_abandoned and effect.where()[0] != "running"):
            effect.cancel(self._grace)

    def _begin(self, effect: Effect) -> bool:
        return self._begin_here_if_quick(effect)

    def _conclude(self, value: Any, error: BaseException | None) -> None:
        # The owner must no longer list the call when it hears of the end, and must hear before it goes on to stop.
        if self.owner is not None and self.owner.tasks:
            self.owner.tasks.pop(self, None)
        self.task.on_end(self, value, error)
        self.log = self.attempts = None  # This breaks the reference cycle, so that the call is freed at once.
        super()._conclude(None, None)


def launch(
    engine: Engine,
    owner: TaskOwner,
    task: StoredTask,
    scope: CallScope,
    only_clean_up: bool = False,
    in_turn: bool = False,
    waits: bool = True,
) -> Call:
    """Start a task, in its owner's turn, once the commit that stores the task is on disk.

    Args:
        engine: The instance's engine.
        owner: What holds the task's record. The task is cancelled when its actor ends.
        task: The task.
        scope: The deadline and the trace that the task inherits.
        only_clean_up: Whether only to run `on_error` for a lost attempt, and begin no new one.
        in_turn: Whether the first effects must run in the turn, as those that start a child must.
        waits: Whether the call waits out its backoffs. If not, it ends with `Postponed` at the first.
    """
    call = _TaskCall(engine, scope, owner.cell, task.name)
    call.task, call.task_owner, call.draining, call.waits, call.attempts = task, owner, only_clean_up, waits, None
    if owner.store is not None or task.earlier.begun or not task.counted:
        call.log = call.attempts = StoredAttempts(call)
    (call.start if in_turn else call.start_elsewhere)(task.effects(call))
    return call
