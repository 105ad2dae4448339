"""What runs under an agent: jobs, timers, tasks and children. It is all started in the agent's turn."""

from __future__ import annotations

from collections.abc import Callable
from typing import Any, cast

from tutela.actors import backpressure, lifecycle
from tutela.actors.cell import Cell
from tutela.actors.delayed import Delayed
from tutela.actors.future import Future, finished
from tutela.agents import formats
from tutela.agents.agent import Agent
from tutela.agents.attempts import StoredAttempts
from tutela.agents.letters import Command, Delivery, Inside, Tick
from tutela.agents.record import Record
from tutela.agents.ref import AgentRef
from tutela.core.log import log
from tutela.core.signal import Signal
from tutela.core.text import summary
from tutela.exec.call import Call, CallScope
from tutela.exec.context import CallInputs
from tutela.exec.engine import Engine
from tutela.exec.failures import as_error
from tutela.exec.pipeline import perform
from tutela.exec.result import Result
from tutela.exec.targets import Runnable
from tutela.schedules.specs import DYNAMIC, Recurring
from tutela.schedules.timer import Job
from tutela.storage.batch import WriteBatch
from tutela.supervision.supervisor import child_set_of


class Duties:
    __slots__ = ("cell", "record")

    def __init__(self, cell: Cell, record: Record) -> None:
        self.cell = cell
        self.record = record

    def new_job(self, spec: Recurring, scope: str, last: float | None) -> Job:
        return Job(spec, scope, last, self.cell.runtime.clock, self._deliver_tick)

    def start_job(self, job: Job) -> None:
        family, job_id = child_set_of(self.cell), job.spec.job_id
        is_free = job_id not in family.children and "/" not in job_id  # a child agent's name has a slash
        name = job_id if is_free else f"{job_id} ({job.scope})"
        job.cell = family.start(job.child(), name)
        self.record.jobs[job.scope, job_id] = job

    def stop_job(self, scope: str, job_id: str) -> Future[Any]:
        job = self.record.jobs.pop((scope, job_id), None)
        return finished(None) if job is None or job.cell is None else child_set_of(self.cell).remove(job.cell)

    def start_jobs(self, dynamic: list[Recurring], last_tick: Callable[[str, str], float | None]) -> None:
        """The declared ones, from code, and these. One that cannot start does not end the agent."""
        self.record.jobs = {}
        specs = {**self.record.agent._declared_jobs(), **{(DYNAMIC, spec.job_id): spec for spec in dynamic}}
        for (scope, job_id), spec in specs.items():
            try:
                self.start_job(self.new_job(spec, scope, last_tick(scope, job_id)))
            except Exception:
                log.exception("job %r of %s could not start", job_id, self.record)

    def send_later(self, delay: float, signal: Signal) -> None:
        Delayed(self.cell, signal.type, delay, lambda: self.cell.enqueue(Inside(signal)))

    def arm_durable(self, name: str, due: float, signal: Signal) -> None:
        def fire() -> None:
            if self.record.timers.pop(name, None) is not None:
                self.cell.enqueue(Delivery(signal, (formats.TIMER, name)))

        self.record.timers[name] = due, signal
        Delayed(self.cell, signal.type, due, fire, by_wall_clock=True)

    def run_task(self, name: str, target: Runnable, reply: str, scope: CallScope, attempts_used: int = 0) -> None:
        cell, record = self.cell, self.record
        call = Call(cell.runtime.service(Engine), scope, cell, target.name)
        call.must_switch = True
        if record.store is not None:
            call.log = StoredAttempts(attempts_used > 0, record.is_surely_ours, lambda _: finished(None))

        def answer(done: Future[Any]) -> None:
            value, error = done.outcome
            if error is None:
                data = {"result": value.value if type(value) is Result else value}
            elif call.cancelled is not None and not self._will_restart():
                return
            else:
                data = {"error": as_error(f"action {call.name!r}", error).to_dict()}
            signal = Signal(reply, data, traceparent=scope.traceparent, tracestate=scope.tracestate)
            cell.enqueue(Delivery(signal, (formats.TASK, name)))  # past the bound: it always comes back

        inputs = CallInputs(state=record.state, agent_id=record.id, key=name, attempts_used=attempts_used)
        call.start(perform(call, target, {}, inputs, {}, scope.deadline, direct=True)).add_done_callback(answer)

    def start_child(self, agent: Agent[Any], tag: str, state: Any = None, *, announce: bool) -> AgentRef[Any]:
        record, cell, child_id = self.record, self.cell, self.record.child_id(tag)
        child = record.directory.ref(agent, child_id, state, under=(cast("AgentRef[Any]", cell.ref), tag))
        record.children[tag] = child

        def report(signal_type: str, **more: str) -> None:
            if not cell.is_dead and record.agent._accepts(signal_type):
                cell.enqueue(Signal(signal_type, {"tag": tag, "agent": agent.name, "id": child_id, **more}))

        def exited() -> None:
            record.children.pop(tag, None)
            # Else the parent is ending too, or is being left to another process.
            is_ours = record.store is None or record.fence
            if is_ours and (cell.status is lifecycle.RUNNING or self._will_restart()):
                self._erase_child(tag, child._record)
                reason = child._cell.reason
                report("tutela.child.exited", reason=reason if isinstance(reason, str) else summary(reason))

        if announce:
            report("tutela.child.started")
        if record.store is not None:
            child._cell.enqueue(Command.THAW)
        lifecycle.on_terminated(child._cell, cell, exited)
        return child

    def resume_child(self, agent: Agent[Any], tag: str) -> None:
        self.start_child(agent, tag, announce=False)

    def stop_child(self, tag: str) -> Future[Any]:
        child = self.record.children.get(tag)
        return finished(None) if child is None else child_set_of(self.cell).remove(child._cell)

    def _erase_child(self, tag: str, child: Record) -> None:
        record, store = self.record, self.record.store
        if store is not None and not child.erased:  # as it is by the turn that stops it on purpose
            record.parts.pop((formats.CHILD, tag), None)
            child.erased = True
            change = WriteBatch(record.fence)
            change.deletes = child.family_keys()
            change.parts[*record.key, formats.CHILD, tag] = None
            store.commit_in_background(change, f"the end of {child}")

    def _will_restart(self) -> bool:
        return isinstance(self.cell.reason, BaseException) and self.cell.status is lifecycle.STOPPING

    def _deliver_tick(self, job: Job, signal: Signal) -> None:
        backpressure.offer(self.cell, Tick(signal, job, self.record.term))
