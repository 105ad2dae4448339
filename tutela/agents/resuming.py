"""Starting again what a store says that an agent was doing."""

from __future__ import annotations

from typing import Any, NamedTuple

from tutela.agents import formats, recall
from tutela.agents.agent import Agent
from tutela.agents.duties import Duties
from tutela.agents.plan import Plan
from tutela.agents.record import Record
from tutela.core.codec import PLAIN
from tutela.core.signal import Signal
from tutela.exec.call import TOP
from tutela.exec.targets import Runnable
from tutela.schedules.specs import DYNAMIC, Recurring


class StoredWork(NamedTuple):
    jobs: list[Recurring]
    marks: dict[str, float]
    timers: list[tuple[str, float, Signal]]
    tasks: list[tuple[str, Runnable, dict[str, Any]]]
    children: dict[str, Agent[Any]]


def read_work(record: Record, parts: dict[tuple[str, str], bytes]) -> StoredWork:
    """Raises StorageError, before anything has started, if any part cannot be understood."""
    work = StoredWork([], {}, [], [], {})
    try:
        for (kind, name), encoded in sorted(parts.items()):
            if kind not in (*formats.DUTIES, formats.INBOX):
                continue
            data = PLAIN.decode(encoded)
            if kind == formats.JOB:
                work.jobs.append(formats.read_job(name, data))
            elif kind == formats.MARK:
                work.marks[name] = float(data)
            elif kind == formats.TIMER:
                work.timers.append((name, float(data["due"]), Signal.from_dict(data["signal"])))
            elif kind == formats.TASK:
                work.tasks.append((name, recall.read_target(record.agent, data["target"]), data))
            elif kind == formats.CHILD:
                work.children[name] = record.directory.stored_definition(data["agent"])
            else:
                formats.read_delivery(name, data)
    except Exception as error:
        raise formats.unreadable(record, error) from error
    return work


def plan_work(plan: Plan, duties: Duties, work: StoredWork) -> None:
    """Each task's next attempt is counted in the store before it begins."""
    declared = [formats.mark_name(*job) for job in duties.record.agent._declared_jobs()]
    wanted = {*declared, *(formats.mark_name(DYNAMIC, job.job_id) for job in work.jobs)}
    for name in work.marks.keys() - wanted:
        plan.remove(formats.MARK, name)
    for name in wanted - work.marks.keys():
        plan.put(formats.MARK, name, duties.cell.runtime.clock.time)
    plan.then(duties.start_jobs, work.jobs, lambda *job: work.marks.get(formats.mark_name(*job)))
    for timer in work.timers:
        plan.then(duties.arm_durable, *timer)
    for tag, agent in work.children.items():
        plan.then(duties.resume_child, agent, tag)
    for name, target, data in work.tasks:
        plan.put(formats.TASK, name, {**data, "attempts": data["attempts"] + 1}.copy)
        scope = TOP.within(data["traceparent"], data.get("tracestate"))
        plan.then(duties.run_task, name, target, data["reply"], scope, data["attempts"])
