"""The jobs, timers and children under an agent or a run, and the resumption of all its stored work.

Everything here is started in the entity's turn. Ticks, timers and children's exits come back through its mailbox.
"""

from __future__ import annotations

import functools
from collections.abc import Mapping
from typing import Any, NamedTuple

from tutela.actors import backpressure, lifecycle
from tutela.actors.delayed import Delayed
from tutela.actors.future import Future, finished
from tutela.agents import delegation, job_records, tasks
from tutela.agents.agent import ROUTED, AgentSpec
from tutela.agents.catalog import AgentCatalog
from tutela.agents.ticks import Mark, Tick, mark_name, read_mark, schedule_of, write_mark
from tutela.core.codec import PLAIN
from tutela.core.errors import ActorDeadError
from tutela.core.log import log
from tutela.core.signal import Signal
from tutela.core.text import summary
from tutela.durable.entity import Entity, unreadable
from tutela.durable.messages import Command, InternalSignal, StoredSignal
from tutela.durable.parts import BACKGROUND_WORK, CHILD, JOB, MARK, TASK, TIMER, PartName
from tutela.durable.registry import Registry
from tutela.durable.transaction import Transaction
from tutela.schedules.specs import DYNAMIC, Recurring
from tutela.schedules.timer import Job, JobInfo
from tutela.storage.batch import WriteBatch
from tutela.supervision.supervisor import child_set_of


class _StoredWork(NamedTuple):
    jobs: list[Recurring]
    marks: dict[str, Mark]
    timers: list[tuple[str, float, Signal]]
    tasks: list[tasks.BackgroundTask]
    children: dict[str, AgentSpec]


class BackgroundWork:
    __slots__ = ("entity", "spec", "registry", "catalog", "jobs", "timers", "releases", "unfinished_ticks")

    def __init__(self, entity: Entity, spec: AgentSpec, registry: Registry, catalog: AgentCatalog) -> None:
        self.entity = entity
        self.spec = spec
        self.registry = registry
        self.catalog = catalog
        self.jobs: dict[tuple[str, str], Job] = {}
        """The running jobs, by scope and job id."""
        self.unfinished_ticks: set[tuple[str, str]] = set()
        """The jobs with `overlap="skip"` whose latest tick is queued or in its turn. Their timers add to this."""
        self.timers: dict[str, tuple[float, Signal]] = {}
        """The durable timers, each with the time by the wall clock at which it is due."""
        self.releases = 0
        """How many times this process has released the entity. A tick from before the latest release is stale."""

    # What the durable core calls.

    def restart(self) -> None:
        """Start the jobs and durable timers, which ended with the actor's last incarnation."""
        jobs = self.jobs
        dynamic = [job.spec for job in jobs.values() if job.scope == DYNAMIC]
        self._start_jobs(dynamic, {mark_name(*key): Mark(job.last, None, job.last_tick) for key, job in jobs.items()})
        for name, (due, signal) in list(self.timers.items()):
            self.start_durable_timer(name, due, signal)

    def recover(self, parts: Mapping[PartName, bytes], transaction: Transaction) -> None:
        """Stage the resumption of the stored work. Raises UnreadableRecordError if any of it cannot be understood."""
        try:
            self._stage_resumption(self._read(parts), transaction)
        except Exception as error:
            raise unreadable(self.entity.key, error) from error

    def forget(self) -> None:
        """Drop the jobs and timers, which have been stopped because another process may own the entity now."""
        self.jobs, self.timers, self.unfinished_ticks = {}, {}, set()
        self.releases += 1

    def is_empty(self) -> bool:
        """Return True if no job, timer or child needs the entity to stay in the tree."""
        return not (self.jobs or self.timers or self.entity.children or self.spec.declared_jobs())

    # Jobs.

    def new_job(self, spec: Recurring, scope: str, last_tick: float | None) -> Job:
        """Return a job that has not been started. Raises if its schedule has no next tick."""
        return Job(spec, scope, last_tick, self.registry.runtime.clock, self._deliver_tick)

    def start_job(self, job: Job) -> None:
        """Start a job's timer, as a supervised child."""
        children, job_id = child_set_of(self.entity.cell), job.spec.job_id
        is_free = job_id not in children.children and "/" not in job_id  # A child agent's name has a slash.
        job.cell = children.start(job.child(), job_id if is_free else f"{job_id} ({job.scope})")
        self.jobs[job.scope, job_id] = job

    def stop_job(self, scope: str, job_id: str) -> Future[Any]:
        """Stop a job, if there is one. The future is settled once its timer has ended."""
        job = self.jobs.pop((scope, job_id), None)
        return finished(None) if job is None or job.cell is None else child_set_of(self.entity.cell).remove(job.cell)

    def job_infos(self) -> list[JobInfo]:
        """Describe the running jobs. Any thread may call this."""
        return [job.info() for job in list(self.jobs.values())]

    # Timers.

    def start_timer(self, delay: float, signal: Signal) -> None:
        """Send the entity a signal after a delay, unless its actor has ended by then."""
        cell = self.entity.cell
        Delayed(cell, signal.type, delay, lambda: cell.enqueue(InternalSignal(signal)))

    def start_durable_timer(self, name: str, due: float, signal: Signal) -> None:
        """Send the entity a signal at a time by the wall clock. The timer is started again after a restart."""

        def fire() -> None:
            if self.timers.pop(name, None) is not None:
                self.entity.cell.enqueue(StoredSignal(signal, (TIMER, name)))

        self.timers[name] = due, signal
        Delayed(self.entity.cell, signal.type, due, fire, by_wall_clock=True)

    # Children.

    def start_child(self, spec: AgentSpec, tag: str, state: object = None, *, announce: bool = True) -> None:
        """Start a child agent. If `announce`, the parent gets `tutela.child.started`."""
        entity, cell = self.entity, self.entity.cell
        initial = None if state is None else spec.schema.first(state)
        child = entity.children[tag] = self.registry.find_or_start_child(entity, tag, spec, initial)
        is_delegate = self.spec.kind != ROUTED and delegation.step_of(tag) is not None
        if is_delegate:
            delegation.report_failures(child, entity)

        def report(signal_type: str, **more: str) -> None:
            if not cell.is_dead and not is_delegate and self.spec.accepts(signal_type):
                cell.enqueue(Signal(signal_type, {"tag": tag, "agent": spec.name, "id": child.id, **more}))

        def on_exit() -> None:
            entity.children.pop(tag, None)
            # A child also ends when its parent does, or is left to another process. Its record must stay then.
            if entity.ownership.is_served_here and (cell.status is lifecycle.RUNNING or tasks.will_restart(cell)):
                if is_delegate and not child.erased:
                    self._report_end_of_delegate(tag, child)
                self._erase_child(tag, child)
                reason = child.cell.reason
                report("tutela.child.exited", reason=reason if isinstance(reason, str) else summary(reason))

        if announce:
            report("tutela.child.started")
        if entity.store is not None:
            child.cell.enqueue(Command.LOAD)
        lifecycle.on_terminated(child.cell, cell, on_exit)

    def stop_child(self, tag: str) -> Future[Any]:
        """Stop a child agent, if there is one. The future is settled once it has ended."""
        child = self.entity.children.get(tag)
        return finished(None) if child is None else child_set_of(self.entity.cell).remove(child.cell)

    def _read(self, parts: Mapping[PartName, bytes]) -> _StoredWork:
        work = _StoredWork([], {}, [], [], {})
        for (kind, name), encoded in sorted(parts.items()):
            if kind not in BACKGROUND_WORK:
                continue
            data = PLAIN.decode(encoded)
            if kind == JOB:
                work.jobs.append(job_records.read_job(name, data))
            elif kind == MARK:
                work.marks[name] = read_mark(data)
            elif kind == TIMER:
                work.timers.append((name, float(data["due"]), Signal.from_dict(data["signal"])))
            elif kind == TASK:
                work.tasks.append(tasks.read_task(self.spec, name, data))
            elif kind == CHILD:
                work.children[name] = self.catalog.stored(data["agent"])
        return work

    def _stage_resumption(self, work: _StoredWork, transaction: Transaction) -> None:
        jobs = {**self.spec.declared_jobs(), **{(DYNAMIC, job.job_id): job for job in work.jobs}}
        needed, marks = {mark_name(*key): job for key, job in jobs.items()}, dict(work.marks)
        for name in marks.keys() - needed.keys():
            transaction.remove(MARK, name)
        for name, job in needed.items():
            mark = marks.get(name)
            if mark is not None and mark.schedule == schedule_of(job):
                continue
            # A job that is new, or has been edited, has missed no tick. Format 1 did not record the schedule.
            at = mark.at if mark is not None and mark.schedule is None else self.registry.runtime.clock.time()
            marks[name] = mark = Mark(at, None, None if mark is None else mark.last)
            transaction.put(MARK, name, functools.partial(write_mark, job, at, mark.last))
        transaction.after_commit(self._start_jobs, work.jobs, marks)
        for timer in work.timers:
            transaction.after_commit(self.start_durable_timer, *timer)
        for tag, spec in work.children.items():
            transaction.after_commit(functools.partial(self.start_child, spec, tag, announce=False))
        for task in work.tasks:
            tasks.stage_resumption(transaction, task)

    def _start_jobs(self, dynamic: list[Recurring], marks: Mapping[str, Mark]) -> None:
        """Start the declared jobs and the `dynamic` ones. A job that cannot start is logged, and the entity goes on."""
        self.jobs = {}
        specs = {**self.spec.declared_jobs(), **{(DYNAMIC, spec.job_id): spec for spec in dynamic}}
        for (scope, job_id), spec in specs.items():
            try:
                mark = marks.get(mark_name(scope, job_id))
                job = self.new_job(spec, scope, None if mark is None else mark.at)
                job.last_tick = None if mark is None else mark.last
                self.start_job(job)
            except Exception:
                log.exception("job %r of %s could not start", job_id, self.entity)

    def _deliver_tick(self, job: Job, signal: Signal) -> bool:
        """Send the entity a tick, in the timer's turn. Return False if the job skips it."""
        key = job.scope, job.spec.job_id
        if job.spec.overlap == "skip":
            if key in self.unfinished_ticks:
                return False
            self.unfinished_ticks.add(key)
        if not backpressure.offer(self.entity.cell, Tick(signal, job, self)):
            self.unfinished_ticks.discard(key)
        return True

    def _report_end_of_delegate(self, tag: str, child: Entity) -> None:
        transaction = Transaction(self.registry, self.entity)
        delegation.report_failure(self.entity, tag, ActorDeadError(f"{child} ended without answering"), transaction)
        if transaction.batch is not None:
            transaction.commit_in_background(f"the end of {child}")

    def _erase_child(self, tag: str, child: Entity) -> None:
        """Remove a child that has ended by itself from the store. A turn that stops one on purpose has done so."""
        entity, store = self.entity, self.entity.store
        if store is not None and not child.erased:
            entity.parts.pop((CHILD, tag), None)
            child.erased = True
            batch = WriteBatch(entity.ownership.fence)
            batch.deletes = child.family_keys()
            batch.parts[*entity.key, CHILD, tag] = None
            store.commit_in_background(batch, f"the end of {child}")
