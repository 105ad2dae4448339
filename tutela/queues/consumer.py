"""The consumer of one queue in one process. It claims tasks, launches them, and stores how they end.

`Consumer` outlives the restarts of its actor, which only owns the calls and the timers of the queue's jobs.

- The store's writer owns the claimed tasks and the unwritten reports. It runs `_exchange`, `_on_exchanged` and `poll`.
- Any thread may append a report or a start, and call `look`. One exchange takes all that have gathered, so a backlog is
  drained in batches with no timer.
- The real clock's thread runs `_review`, which only reads the claimed tasks and cancels calls.
"""

from __future__ import annotations

import contextlib
import functools
import math
import time
from collections import deque
from collections.abc import Iterator
from typing import Any, Protocol, TypeVar

from tutela.actors.actor import Actor
from tutela.actors.cell import ActorTraits, Cell
from tutela.actors.future import Future
from tutela.core.clock import Alarm
from tutela.core.log import Throttle, log
from tutela.core.signal import Signal
from tutela.durable import attempts
from tutela.durable.transaction import RETRY_STORE_AFTER
from tutela.exec.call import TOP
from tutela.exec.engine import Engine
from tutela.queues.capacity import Capacity
from tutela.queues.claimed import ClaimedTask, Report
from tutela.queues.definition import QueueSpec
from tutela.queues.exchange import Outcome, exchange
from tutela.queues.records import CANCELLED, EXPIRED, QUEUED, RUNNING, TOLERANCE, Candidate, NewTask
from tutela.queues.sql import upkeep
from tutela.schedules.timer import Job
from tutela.storage.batch import WriteBatch
from tutela.storage.database import Database
from tutela.storage.store import Store
from tutela.supervision.supervisor import child_set_of

T = TypeVar("T")

GIVE_BACK_AFTER = 0.25
"""Seconds after which a spare task that still waits for a worker is left to others, if work has slowed down."""
_REVIEW_EVERY = 0.05
_LOCKED_PAUSES = (0.001, 0.1)
"""The first and the longest pause, in seconds, while another process holds the queue's lock."""
_PRUNE_PAUSES = (1.0, 60.0)
"""The bounds of the pause between deletions, in seconds. Within them it is a hundredth of the shorter `keep`."""


class Listener(Protocol):
    """What a consumer tells its instance's service. The store's writer calls all but `tick`."""

    def tick(self, queue: str, action: str, planned: float) -> None: ...
    def enqueued(self, tasks: list[NewTask]) -> None: ...
    def ended(self, queue: str, ids: list[str], status: str, reports: list[Report] | None = None) -> None: ...
    def wake_peers(self) -> None: ...


class Consumer:
    """It is also the `TaskOwner` of its tasks, and the `Taker` of its claims."""

    cell: Cell

    def __init__(
        self, spec: QueueSpec, engine: Engine, store: Store, listener: Listener, max_workers: int, *, in_memory: bool
    ) -> None:
        self.spec, self.store = spec, store
        self.unkeyed_turn = 0
        self.is_up = False
        """Whether its actor is running."""
        self.must_recover = True
        self._engine, self._runtime, self._listener, self._in_memory = engine, engine.runtime, listener, in_memory
        self._capacity = Capacity(max_workers)
        self._fence = store.membership.fence
        self._held: dict[str, ClaimedTask] = {}
        self._claiming: list[ClaimedTask] = []
        self._to_launch: deque[ClaimedTask] = deque()
        self._reports: deque[Report] = deque()
        self._starts: deque[tuple[ClaimedTask, float]] = deque()
        self._unwritten: dict[str, Report] = {}
        self._unwritten_starts: dict[str, float] = {}
        self._unsettled: list[Future[None]] = []
        self._outcome = Outcome()
        self._is_requested = self._is_reviewing = False
        self._latest_request: object = None
        """Two threads may both ask for an exchange. Only the later one runs, since a commit can hold just one."""
        self._served_request: object = None
        self._alarm: tuple[float, Alarm] | None = None
        self._next_prune = -math.inf
        self._locked_pause = _LOCKED_PAUSES[0]
        self._jobs: dict[str, Job] = {}
        self._log_throttle = Throttle()

    # Any thread may call these.

    def is_surely_owned(self) -> bool:
        return self._in_memory or self.store.membership.holds(self._fence)

    def look(self) -> None:
        """Have an exchange take place, unless one is queued."""
        if not self._is_requested:
            self._is_requested = True
            batch = WriteBatch(self.store.membership.fence)
            request = self._latest_request = object()
            batch.operations = (functools.partial(self._exchange, request),)
            batch.on_commit.append(functools.partial(self._on_exchanged, request))
            self.store.commit(batch).add_done_callback(self._look_again_if_failed)

    def release_unlaunched(self) -> None:
        """Put back the tasks that were claimed for an actor which has ended."""
        for task in _drain(self._to_launch):
            task.release()

    def _look_if_working(self) -> None:
        if self._may_claim():
            self.look()

    def _report(self, report: Report) -> None:
        self._reports.append(report)
        if not self._is_requested:
            self.look()

    def _look_again_if_failed(self, done: Future[None]) -> None:
        if done.error is not None and self.store.lost is None:
            if self._log_throttle.allows("store"):
                log.error("queue %r cannot go on for now: %s", self.spec.name, done.error)
            self._is_requested = True  # The reports that come meanwhile must not each try a store that is down.
            self._runtime.real_clock.call_later(RETRY_STORE_AFTER, self.look_once_more)
        elif done.error is not None:
            self._is_requested = False

    def look_once_more(self) -> None:
        """Have an exchange take place, even during the pause after one that failed."""
        self._is_requested = False
        self.look()

    # The store's writer calls these.

    def poll(self, database: Database) -> None:
        """Look for work that another process or a caller's transaction has left, without writing anything."""
        if self.is_up and len(self._jobs) != len(self.spec.jobs):
            self.cell.notify(self.start_jobs)
        if self._is_requested or not self._may_claim():
            return
        found = upkeep.survey(database, self.spec)
        has_tasks = not found.is_paused and (found.has_ready or found.has_keys or found.has_set_aside)
        is_due = found.next_due <= self._runtime.clock.time() + TOLERANCE
        if self.must_recover or found.has_cancels or is_due or (has_tasks and self._room() > 0):
            self.look()
        elif self._alarm is None or found.next_due < self._alarm[0]:
            self._set_alarm(found.next_due)

    def lose_lease(self) -> None:
        """Kill the tasks that were claimed under a lease which has ended, since others may now claim them."""
        if self._fence != self.store.membership.fence:
            self._fence, self.must_recover = self.store.membership.fence, True
            self._unwritten_starts.clear()
            for task in self._held.values():
                if task.call is not None:
                    task.call.cancel(" because its process lost its lease", 0)

    def take(self, candidate: Candidate) -> bool | None:
        action, engine = self.spec.actions[candidate.action], self._engine
        if candidate.id in self._held and self._is_still_held(candidate.id):
            return None  # Its attempt under an earlier lease has not been killed yet.
        task, spec = ClaimedTask(candidate, action, self.store, self._report), action._spec
        is_spare = self._capacity.take(candidate.size, needs_worker=not spec.signature.is_async, is_quick=spec.quick)
        if is_spare is None:
            return None
        task.is_spare = is_spare
        if task.is_readable and attempts.may_count_at_launch(engine, task.earlier, action, task.options):
            task.count_with_claim()
        self._claiming.append(task)
        return task.counted

    def _exchange(self, request: object, database: Database) -> None:
        if request is not self._latest_request:
            if request is self._served_request:  # Its first try was rolled back.
                self._served_request = None
            return
        self._served_request = request
        self._is_requested = (
            False  # This comes first, so that a report which is too late for this exchange asks for another.
        )
        self.lose_lease()
        now, fence, finished = self._runtime.clock.time(), self._fence, 0
        for report in _drain(self._reports):
            self._unwritten[report.task.id] = report
            if report.saved is not None:
                self._unsettled.append(report.saved)
            else:
                finished += 1
        if self.spec.window:
            self._gather_starts(now)
        self._capacity.note_finished(finished)
        self._claiming = []
        self._outcome = exchange(
            database,
            self.spec,
            self,
            now,
            reports=[report for report in self._unwritten.values() if report.task.fence == fence],
            starts=self._unwritten_starts,
            room=self._room() if self._may_claim() else 0,
            must_recover=self.must_recover,
            must_prune=self._next_prune <= now + TOLERANCE,
        )

    def _gather_starts(self, now: float) -> None:
        """Collect the times by which tasks had started. One that has ended had started by now."""
        ended = [each for each in self._unwritten.values() if each.update.status != RUNNING]
        for task, at in (
            *_drain(self._starts),
            *((each.task, now) for each in ended if each.task.has_used_attempt(each.update)),
        ):
            if task.fence == self._fence and self._held.get(task.id) is task:
                self._unwritten_starts.setdefault(task.id, at)

    def _on_exchanged(self, request: object) -> None:
        if request is not self._served_request:
            return
        outcome, written, unsettled = self._outcome, self._unwritten, self._unsettled
        self._unwritten, self._unwritten_starts, self._unsettled = {}, {}, []
        ended: dict[str, list[Report]] = {}
        for task_id, report in written.items():
            if report.saved is None:
                del self._held[task_id]
                if report.task.fence == self._fence:
                    ended.setdefault(report.update.status, []).append(report)
        for saved in unsettled:
            saved.try_set(None)
        if self._claiming:
            self._held.update((task.id, task) for task in self._claiming)
            self._to_launch += self._claiming
            self._claiming = []
            self.cell.notify(self.launch)
            self._review_soon()
        self._announce(outcome, ended)
        self._plan_next(outcome)

    def _announce(self, outcome: Outcome, ended: dict[str, list[Report]]) -> None:
        name, listener = self.spec.name, self._listener
        if ended.pop(QUEUED, None):
            listener.wake_peers()
        for status, reports in ended.items():
            listener.ended(name, [report.task.id for report in reports], status, reports)
        for status, ids in ((CANCELLED, outcome.cancelled), (EXPIRED, outcome.expired)):
            if ids:
                listener.ended(name, ids, status)
        if outcome.enqueued:
            listener.enqueued(outcome.enqueued)
        for task_id in outcome.to_kill:
            if (task := self._held.get(task_id)) is not None and not task.is_cancelled:
                task.is_cancelled = True
                if task.call is not None:
                    task.call.cancel("")
        for action in {candidate.action for candidate in outcome.set_aside}:
            if self._log_throttle.allows(action):
                log.warning("queue %r has no action %r here, so its tasks wait for a process that has it", name, action)

    def _plan_next(self, outcome: Outcome) -> None:
        if outcome.was_locked:
            pause, self._locked_pause = self._locked_pause, min(2 * self._locked_pause, _LOCKED_PAUSES[1])
            self._runtime.real_clock.call_later(pause, self._look_if_working)
            return
        self._locked_pause = _LOCKED_PAUSES[0]
        self.must_recover &= not outcome.has_recovered
        if outcome.next_prune == -math.inf:
            outcome.has_more = True
        elif outcome.next_prune is not None:
            pause = min(max(min(self.spec.keep, self.spec.keep_failed) / 100, _PRUNE_PAUSES[0]), _PRUNE_PAUSES[1])
            self._next_prune = max(outcome.next_prune, self._runtime.clock.time() + pause)
        if outcome.has_more and self._may_claim():
            self.look()
        else:
            self._set_alarm(outcome.next_due)

    def _set_alarm(self, due: float) -> None:
        due = min(due, self._next_prune)
        if self._alarm is not None:
            if self._alarm[0] == due and self._alarm[1].callback is not None:
                return
            self._alarm[1].cancel()
        self._alarm = None
        if due != math.inf and self._may_claim():
            self._alarm = due, self._runtime.clock.call_at(due, self._look_if_working)

    def _may_claim(self) -> bool:
        """A close leaves a stored backlog for the next start. One in memory would be lost, so it is drained."""
        return self.is_up and (self._in_memory or not self._runtime.closing)

    def _is_still_held(self, task_id: str) -> bool:
        return (report := self._unwritten.get(task_id)) is None or report.saved is not None

    def _room(self) -> int:
        ending = {task_id for task_id, report in self._unwritten.items() if report.saved is None}
        held = [task for task_id, task in self._held.items() if task_id not in ending]
        any_async = any(action._spec.signature.is_async for action in list(self.spec.actions.values()))
        needing_workers = sum(not task.action._spec.signature.is_async for task in held) if any_async else len(held)
        self._capacity.reset(len(held), needing_workers, sum([task.row.size for task in held]))
        return self._capacity.room(any_async=any_async)

    # The actor calls these.

    def launch(self) -> None:
        """Launch the tasks that have been claimed."""
        if not self.is_up:
            self.release_unlaunched()
        for task in _drain(self._to_launch):
            if task.fence != self._fence:
                task.release()
                continue
            call = task.call = attempts.launch(self._engine, self, task, TOP, waits=False)
            if task.is_cancelled or task.fence != self._fence:  # The writer may have seen no call to cancel.
                call.cancel("", 0)

    def start_jobs(self, *, afresh: bool = False) -> None:
        """Start a timer for each action with `cron` that has none."""
        if afresh:
            self._jobs = {}
        for name, spec in list(self.spec.jobs.items()):
            if name not in self._jobs and self.is_up:
                job = self._jobs[name] = Job(spec, "declared", None, self._runtime.clock, self._deliver_tick)
                job.cell = child_set_of(self.cell).start(job.child(), None if "/" in name else name)

    def _deliver_tick(self, job: Job, signal: Signal) -> bool:
        assert signal.time is not None
        self._listener.tick(self.spec.name, job.spec.job_id, signal.time.timestamp())
        return True

    # The real clock's thread calls this while any task is held.

    def _review(self) -> None:
        """Note which tasks have started, give back those that should not wait here, and kill those in doubt."""
        self._is_reviewing = False
        now, held, has_rate = self._runtime.clock.time(), list(self._held.values()), bool(self.spec.window)
        claimed_before = time.monotonic() - GIVE_BACK_AFTER if self._capacity.is_behind(len(held)) else -math.inf
        # A peer that can still reach the server will take the tasks over. With SQLite no peer can be better off.
        has_peers = self.store.is_remote and len(self.store.membership.snapshot.leases) > 1
        is_in_doubt = has_peers and not self.is_surely_owned()
        for task in held:
            if (call := task.call) is None or call.cancelled is not None or call.shielded:
                continue
            row = task.row
            has_expired = row.expires_at is not None and not row.attempts and row.expires_at <= now
            if is_in_doubt:
                call.cancel(" because its process could not renew its lease", 0)
            elif (has_expired or (task.is_spare and task.claimed_at < claimed_before)) and task.waits_for_worker():
                call.cancel(" to be queued again", 0)
            elif has_rate and not task.has_started and task.is_in_action():
                task.has_started = True
                self._starts.append((task, now))
                self.look()
        if self._held:
            self._review_soon()

    def _review_soon(self) -> None:
        if not self._is_reviewing:
            self._is_reviewing = True
            self._runtime.real_clock.call_later(_REVIEW_EVERY, self._review)


class ConsumerActor(Actor):
    """The supervised actor that owns a consumer's calls. It receives callbacks only, and no messages."""

    __tutela_traits__ = ActorTraits(kind="queue", on_stop_is_instant=True)

    def __init__(self, consumer: Consumer) -> None:
        self._consumer = consumer
        consumer.cell = self.actor_ref._cell

    def on_start(self) -> None:
        consumer = self._consumer
        consumer.is_up = True
        consumer.start_jobs(afresh=True)
        consumer.launch()
        consumer.look()

    def on_stop(self) -> None:
        self._consumer.is_up = False
        self._consumer.release_unlaunched()

    def on_failure(self, *_: Any) -> None:
        self.on_stop()


def _drain(items: deque[T]) -> Iterator[T]:
    """Take the items that are there now. Other threads may append, or take too."""
    with contextlib.suppress(IndexError):
        for _ in range(len(items)):
            yield items.popleft()
