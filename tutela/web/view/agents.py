"""Agents: listing and reading them, and sending them signals."""

from __future__ import annotations

import asyncio
import itertools
import json
from collections.abc import Mapping
from datetime import UTC, datetime
from typing import Any, cast

from pydantic import BaseModel

from tutela.agents import formats
from tutela.agents.agent import RUNS_AGENT
from tutela.agents.record import ASLEEP, Record
from tutela.core.codec import PLAIN
from tutela.core.errors import TutelaError
from tutela.core.jsonable import jsonable
from tutela.core.signal import Signal
from tutela.core.text import brief, shorten
from tutela.instance import Instance
from tutela.schedules.specs import DYNAMIC, Cron, Recurring
from tutela.storage.batch import Key, StoredEntity
from tutela.web.problems import Problem
from tutela.web.schemas import AgentDetail, AgentSummary, Error, Job, Page
from tutela.web.view import records
from tutela.workflows.engine.recovery import read_stored
from tutela.workflows.engine.run_state import RunState
from tutela.workflows.runtime.queries import state_of

_PREVIEW_LENGTH, _PREVIEW_ITEMS, _PREVIEW_DEPTH = 200, 8, 3
_JOBS_IN_LISTING = 3


class Agents:
    def __init__(self, instance: Instance) -> None:
        self._instance = instance
        self._directory = instance._agents

    def check_known(self, name: str) -> None:
        """It does not block."""
        if (agent := self._directory._definitions.get(name)) is None or agent.name == RUNS_AGENT:
            raise records.unknown("agent", name, records.definitions(self._directory))

    async def ask(self, name: str, agent_id: str, signal: Signal) -> Any:
        if (ref := self._directory.running((name, agent_id))) is None:
            ref = await asyncio.to_thread(lambda: self._instance.agent(name, agent_id))
        return await ref.ask(signal, block=False)

    def state(self, name: str, agent_id: str) -> Any:
        return self._instance.agent(name, agent_id).state()

    def page(self, name: str, search: str, after: str, limit: int) -> Page[AgentSummary]:
        if name:
            self.check_known(name)
        names = [name] if name else list(records.definitions(self._directory))
        found = records.entries(self._directory, names, records.key_after(after), limit + 1, search=search)
        return records.page_of(found, limit, lambda page: list(map(_summary, self._read([e[:2] for e in page]))))

    def detail(self, name: str, agent_id: str) -> AgentDetail:
        self.check_known(name)
        for agent in self._read([(name, agent_id)]):
            return {**agent, "state": jsonable(agent["state"])}
        raise Problem(404, f"agent {name!r} has no id {brief(agent_id)}")

    def _read(self, keys: list[Key]) -> list[AgentDetail]:
        """Each state is the agent's own object, which is replaced and never changed."""
        directory = self._directory
        states = {key: records.state_in_memory(directory, key) for key in keys}
        asleep = [key for key, state in states.items() if state is ASLEEP]
        stored = records.load(directory, asleep)
        described = (
            self._describe(key, state, stored.get(key, StoredEntity(None, {}))) for key, state in states.items()
        )
        return [agent for agent in described if agent is not None]

    def _describe(self, key: Key, state: Any, stored: StoredEntity) -> AgentDetail | None:
        ref = self._directory.running(key)
        if ref is None and stored.row is None:
            return None
        record = ref._record if ref else Record(self._directory, self._directory._definitions[key[0]], key[1], None)
        if ref is None:
            status = "stopped" if stored.row and stored.row.status == "stopped" else "stored"
        elif ref._cell.status != "running":
            status = ref._cell.status
        else:
            status = "stored" if state is ASLEEP else "busy" if getattr(ref._cell.actor, "turn", None) else "idle"
        jobs, error = [], None
        try:
            jobs = self._jobs(record, stored) if status != "stopped" else []
            state = _stored_state(record, stored) if state is ASLEEP else state
        except Exception as raised:
            failure = raised if isinstance(raised, TutelaError) else formats.unreadable(record, raised)
            status, state, error = "unreadable", None, cast("Error", failure.to_dict())
        if isinstance(state, RunState):  # it holds ambient values; what its ref calls the state is the result
            state = state_of(state)
        return {
            "agent": key[0],
            "id": key[1],
            "status": status,
            "mailbox": len(ref._cell.mailbox) if ref else 0,
            "restarts": ref._cell.restarts if ref else 0,
            "jobs": jobs,
            "error": error,
            "state": state,
        }

    def _jobs(self, record: Record, stored: StoredEntity) -> list[Job]:
        """The soonest first. Of a job that does not run in this process, only a cron tick can be foretold."""
        if record.resumed:
            infos = [job.info() for job in list(record.jobs.values())]
            ticks = [(info.next_at, info.scope, info.spec) for info in infos]
        else:
            specs = [(scope, spec) for (scope, _), spec in record.agent._declared_jobs().items()]
            parts = {name: data for (kind, name), data in stored.parts.items() if kind == formats.JOB}
            specs += [(DYNAMIC, formats.read_job(name, PLAIN.decode(data))) for name, data in parts.items()]
            now = datetime.fromtimestamp(self._directory.runtime.clock.time(), UTC)
            ticks = [(spec.next_after(now) if isinstance(spec, Cron) else None, scope, spec) for scope, spec in specs]
        ticks.sort(key=lambda tick: (tick[0] is None, tick[0] and tick[0].timestamp()))
        return [
            Job(job_id=spec.job_id, scope=scope, schedule=_schedule(spec), next_at=at.isoformat() if at else None)
            for at, scope, spec in ticks
        ]


def _stored_state(record: Record, stored: StoredEntity) -> Any:
    if record.agent._host_class is not None:
        return {} if stored.row is None else read_stored(record.id, stored)
    if stored.row is None:
        return record.agent._shape.first(record.first_state)
    return formats.read_state(record, stored.row)


def _schedule(spec: Recurring) -> str:
    return f"{spec.expression} ({spec.timezone})" if isinstance(spec, Cron) else f"every {spec.interval:g} s"


def _summary(agent: AgentDetail) -> AgentSummary:
    facts: dict[str, Any] = {**agent, "jobs": agent["jobs"][:_JOBS_IN_LISTING]}
    preview = json.dumps(jsonable(_glance(facts.pop("state"), _PREVIEW_DEPTH)), ensure_ascii=False)
    return cast("AgentSummary", {**facts, "preview": shorten(preview, _PREVIEW_LENGTH)})


def _glance(value: Any, depth: int) -> Any:
    """The start of a value, at a cost that does not grow with its size."""
    if isinstance(value, BaseModel):
        hidden = {name for name, field in type(value).model_fields.items() if field.exclude}
        value = {name: item for name, item in value if name not in hidden}
    if isinstance(value, str | bytes):
        return value[:_PREVIEW_LENGTH]
    if not isinstance(value, Mapping | list | tuple | set | frozenset):
        return value
    if not depth:
        return "..."
    more = ["..."] * (len(value) > _PREVIEW_ITEMS)
    if isinstance(value, Mapping):
        first = {key: _glance(item, depth - 1) for key, item in itertools.islice(value.items(), _PREVIEW_ITEMS)}
        return {**first, **dict.fromkeys(more, "...")}
    return [*(_glance(item, depth - 1) for item in itertools.islice(value, _PREVIEW_ITEMS)), *more]
