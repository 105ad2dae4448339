"""The supervised actor behind each job. It costs one alarm and no thread.

The timer's handlers write its `Job`, and any thread may read that. The clock's thread only sends the timer messages.
"""

from __future__ import annotations

import dataclasses
from collections.abc import Callable
from datetime import UTC, datetime
from typing import Any, Literal, NamedTuple

from tutela.actors.actor import Actor
from tutela.actors.cell import ActorTraits, Cell
from tutela.core.clock import Alarm, Clock
from tutela.core.errors import InvalidInputError
from tutela.core.ids import new_id
from tutela.core.signal import Signal
from tutela.core.text import brief
from tutela.core.values import detached
from tutela.schedules import timing
from tutela.schedules.specs import Cron, Recurring
from tutela.schedules.timing import ClockReading, TickPlan
from tutela.supervision.backoff import Backoff
from tutela.supervision.specs import Child, UnlimitedChild

_BACKOFF = Backoff(0.5, cap=30)
_RECHECK_AFTER = 1.0
"""Seconds after a tick was expected at which a timer checks on it, if the wall clock had jumped ahead."""


@dataclasses.dataclass(frozen=True)
class JobInfo:
    """One job, as `AgentRef.jobs` lists it."""

    job_id: str
    scope: str
    next_at: datetime | None
    """When the next tick is due, or None while the job's timer is down."""
    spec: Recurring
    last_at: datetime | None = None
    """The planned time of the latest tick that has had its turn, or None if none has."""
    last_status: Literal["success", "failure"] | None = None
    """How that turn ended."""
    last_error: dict[str, str] | None = None
    """The `type` and `message` of the error that failed it."""

    def with_last(self, last: LastTick | None) -> JobInfo:
        """Return a copy that describes the latest tick too."""
        if last is None:
            return self
        at = datetime.fromtimestamp(last.at, self.spec.timezone if isinstance(self.spec, Cron) else UTC)
        status: Literal["success", "failure"] = "success" if last.error is None else "failure"
        return dataclasses.replace(self, last_at=at, last_status=status, last_error=last.error)


class LastTick(NamedTuple):
    """The latest tick that has had its turn: when it was planned for, and the error if the turn failed."""

    at: float
    error: dict[str, str] | None


class Job:
    """The state of a job that outlives its timer's restarts."""

    __slots__ = ("spec", "scope", "last", "plan", "clock", "deliver", "cell", "last_tick", "skipped_until")

    def __init__(
        self, spec: Recurring, scope: str, last: float | None, clock: Clock, deliver: Callable[[Job, Signal], bool]
    ) -> None:
        """Plan the first tick at once, so that a job that cannot run fails here."""
        now = _read_clocks(clock)
        self.spec = spec
        self.scope = scope
        self.last = now.wall if last is None else last
        self.plan: TickPlan | None = timing.first_plan(spec, last, now)
        self.clock = clock
        self.deliver = deliver
        """Sends a tick, and returns False if the job skips it."""
        self.cell: Cell | None = None
        self.last_tick: LastTick | None = None
        """The agent's turns set this."""
        self.skipped_until = 0.0
        """The planned time of the latest tick that was skipped because it overlapped another."""

    def child(self) -> Child:
        """Return the spec of this job's timer, which restarts with backoff and without limit."""
        return UnlimitedChild(Timer, args=(self,), backoff=_BACKOFF)

    def info(self) -> JobInfo:
        """Return a description of the job for users."""
        plan = self.plan
        next_at = plan and self.moment(timing.planned_instant(self.spec, plan, _read_clocks(self.clock)))
        return JobInfo(self.spec.job_id, self.scope, next_at, self.spec).with_last(self.last_tick)

    def moment(self, instant: float) -> datetime:
        """Return a timestamp as a `datetime` in the job's zone."""
        return datetime.fromtimestamp(instant, self.spec.timezone if isinstance(self.spec, Cron) else UTC)


def _report_backoff(cell: Cell, delay: float) -> None:
    job_id = cell.spec.args[0].spec.job_id
    cell.runtime.bus.report("tutela.timer.restarting", actor=cell.path, job_id=job_id, delay=delay)


class Timer(Actor):
    """Delivers a job's ticks. Its only messages come from its own alarms: the plan, and the time when it went off."""

    __tutela_traits__ = ActorTraits(kind="timer", on_stop_is_instant=True, before_backoff=_report_backoff)

    def __init__(self, job: Job) -> None:
        self._job = job
        self._alarms: tuple[Alarm, ...] = ()

    def on_start(self) -> None:
        job = self._job
        self._arm(job.plan or timing.first_plan(job.spec, job.last, _read_clocks(job.clock)))

    def on_receive(self, message: Any) -> None:
        job = self._job
        if type(message) is not tuple or len(message) != 2 or not isinstance(message[0], TickPlan):
            raise InvalidInputError(f"a timer takes no messages, got {brief(message)}")
        plan, now = message
        if job.plan is None or plan is not job.plan:  # an earlier incarnation's alarm
            return
        if timing.is_early(job.spec, plan, now):
            self._arm(timing.first_plan(job.spec, job.last, now))
            return
        if (tick := timing.tick_to_fire(job.spec, plan, now)) is not None:
            signal = fresh(job.spec.signal, job.moment(tick))
            job.last, event = tick, "tutela.timer.fired"
            if not job.deliver(job, signal):
                job.skipped_until, event = tick, "tutela.timer.skipped"
            cell = self.actor_ref._cell
            if cell.runtime.bus.listening:
                cell.runtime.bus.report(event, actor=cell.path, job_id=job.spec.job_id, time=signal.time)
        self._arm(following := timing.next_plan(job.spec, plan, now))
        if timing.wall_clock_jumped_ahead(job.spec, plan, now):
            self._alarms += (job.clock.call_later(following.at - now.wall + _RECHECK_AFTER, self._on_alarm),)

    def on_stop(self) -> None:
        self._job.plan = None
        self._disarm()

    def on_failure(self, *_: Any) -> None:
        self.on_stop()

    def _disarm(self) -> None:
        for alarm in self._alarms:
            alarm.cancel()

    def _arm(self, plan: TickPlan) -> None:
        self._disarm()
        self._job.plan, spec, clock = plan, self._job.spec, self._job.clock
        if isinstance(spec, Cron):
            self._alarms = (clock.call_at(plan.at, self._on_alarm),)
        else:
            self._alarms = (clock.call_later(timing.time_left(spec, plan, clock.monotonic()), self._on_alarm),)

    def _on_alarm(self) -> None:
        """Tell the timer, from the clock's thread. The time is read here, so a busy dispatcher cannot miss a tick."""
        cell = self.actor_ref._cell
        if (plan := self._job.plan) is not None and cell.actor is self and not cell.runtime.closing:
            cell.enqueue((plan, _read_clocks(self._job.clock)))


def _read_clocks(clock: Clock) -> ClockReading:
    return ClockReading(clock.time(), clock.monotonic())


def fresh(template: Signal, planned: datetime) -> Signal:
    """Return a copy of a signal with a new id, its own data, and the planned time."""
    return template.replace(id=new_id(), time=planned, data=detached(template.data))
