"""An instance's agents, as JSON data."""

from __future__ import annotations

import itertools
import json
import math
from collections.abc import Mapping
from typing import Any, cast

from pydantic import BaseModel

from tutela.agents.ref import AgentRef
from tutela.core.jsonable import jsonable
from tutela.core.signal import Signal
from tutela.core.text import brief, shorten
from tutela.inspection import paging
from tutela.inspection.errors import NotFoundError, unknown_name
from tutela.inspection.internals.entities import AgentReading, Entities, NextTick
from tutela.inspection.internals.signal_data import check_data_is_used
from tutela.inspection.schemas import AgentDetail, AgentSummary, Error, Job, Page
from tutela.schedules.specs import Cron, Recurring
from tutela.storage.batch import Key

_PREVIEW_LENGTH, _PREVIEW_ITEMS, _PREVIEW_DEPTH = 200, 8, 3
_JOBS_IN_LISTING = 3


class Agents:
    """Lists and describes an instance's agents, without starting or waking them."""

    def __init__(self, entities: Entities) -> None:
        self._entities = entities

    def check_known(self, name: str) -> None:
        """Raise NotFoundError unless the instance has an agent of that name. This does not block."""
        if not self._entities.is_defined(name):
            raise unknown_name("agent", name, self._entities.definitions())

    def check_data(self, name: str, signal: Signal) -> None:
        """Raise InvalidInputError if the agent would ignore a signal's data. This does not block."""
        if type(signal.data) is not dict and (signal.data is not None or signal.extensions):
            check_data_is_used(self._entities.definitions()[name], signal)

    def running(self, name: str, agent_id: str) -> AgentRef[Any] | None:
        """Return the agent's ref if it is running in this process. This does not block."""
        return self._entities.running((name, agent_id))

    def page(self, name: str, search: str, after: str, limit: int) -> Page[AgentSummary]:
        """List the agents of one name, or of every name if `name` is empty."""
        if name:
            self.check_known(name)
        names = [name] if name else list(self._entities.definitions())
        found = paging.entries(self._entities, names, paging.key_after(after), limit + 1, search=search)
        return paging.page_of(found, limit, lambda page: list(map(_summary, self._read([each.key for each in page]))))

    def detail(self, name: str, agent_id: str) -> AgentDetail:
        """Describe one agent, with its whole state."""
        self.check_known(name)
        for agent in self._read([(name, agent_id)]):
            return {**agent, "state": jsonable(agent["state"])}
        raise NotFoundError(f"agent {name!r} has no id {brief(agent_id)}")

    def _read(self, keys: list[Key]) -> list[AgentDetail]:
        return [_detail(key, reading) for key, reading in self._entities.read_agents(keys).items()]


def _detail(key: Key, reading: AgentReading) -> AgentDetail:
    return {
        "agent": key[0],
        "id": key[1],
        "status": reading.status,
        "mailbox": reading.mailbox,
        "restarts": reading.restarts,
        "jobs": _jobs(reading.ticks),
        "error": None if reading.error is None else cast("Error", reading.error.to_dict()),
        "state": reading.state,
    }


def _jobs(ticks: list[NextTick]) -> list[Job]:
    """Describe the jobs, soonest first. Those with no known next tick come last."""
    return [
        Job(job_id=spec.job_id, scope=scope, schedule=_schedule(spec), next_at=at.isoformat() if at else None)
        for at, scope, spec in sorted(ticks, key=lambda tick: math.inf if tick.at is None else tick.at.timestamp())
    ]


def _schedule(spec: Recurring) -> str:
    return f"{spec.expression} ({spec.timezone})" if isinstance(spec, Cron) else f"every {spec.interval:g} s"


def _summary(agent: AgentDetail) -> AgentSummary:
    facts: dict[str, Any] = {**agent, "jobs": agent["jobs"][:_JOBS_IN_LISTING]}
    preview = json.dumps(jsonable(_abridged(facts.pop("state"), _PREVIEW_DEPTH)), ensure_ascii=False)
    return cast("AgentSummary", {**facts, "preview": shorten(preview, _PREVIEW_LENGTH)})


def _abridged(value: Any, depth: int) -> Any:
    """Return the start of a value, at a cost that does not grow with its size."""
    if isinstance(value, BaseModel):
        hidden = {name for name, field in type(value).model_fields.items() if field.exclude}
        value = {name: item for name, item in value if name not in hidden}
    if isinstance(value, str | bytes):
        return value[:_PREVIEW_LENGTH]
    if not isinstance(value, Mapping | list | tuple | set | frozenset):
        return value
    if not depth:
        return "..."
    more = ["..."] if len(value) > _PREVIEW_ITEMS else []
    if isinstance(value, Mapping):
        first = {key: _abridged(item, depth - 1) for key, item in itertools.islice(value.items(), _PREVIEW_ITEMS)}
        return {**first, **dict.fromkeys(more, "...")}
    return [*(_abridged(item, depth - 1) for item in itertools.islice(value, _PREVIEW_ITEMS)), *more]
