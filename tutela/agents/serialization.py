"""How an agent's state and jobs are written in the store: as plain data under names, never with import paths.

This is the stored format. A field may be added, with a default for records that lack it. None may change its meaning.
"""

from __future__ import annotations

from datetime import UTC, datetime, timedelta, timezone
from typing import Any

from tutela.agents import unknown_fields
from tutela.agents.agent import AgentSpec
from tutela.core.codec import PLAIN
from tutela.core.errors import ConfigurationError, InvalidOutputError, StorageError
from tutela.core.secrets import revealed
from tutela.core.signal import Signal
from tutela.core.storable import check_restored, encode_for_store, plain
from tutela.durable.entity import describe, unreadable
from tutela.durable.serialization import write_signal
from tutela.schedules import zones
from tutela.schedules.specs import DYNAMIC, Cron, Every, Recurring
from tutela.schedules.timer import JobInfo
from tutela.storage.batch import StateRow

ACTIVE, STOPPED = "", "stopped"
"""The stored statuses of an agent. A stopped agent's declared jobs do not start with the instance."""


def mark_name(scope: str, job_id: str) -> str:
    """Return the name of the part that holds a job's last tick."""
    return f"{len(scope)}:{scope}:{job_id}"


def write_state(spec: AgentSpec, agent_id: str, state: object, status: str = ACTIVE) -> StateRow:
    """Return the row for a state. Raises InvalidOutputError if the state would not come back as it is."""
    data, what = plain(state, with_unknown=True), f"the state of {describe((spec.name, agent_id))}"
    if spec.schema.model is not None:  # The model says which values are secrets.
        data = revealed(data)
    encoded = encode_for_store(what, data, "state")
    check_restored(what, "state", state, spec.schema.restored(data, InvalidOutputError), "in the state's model")
    return StateRow(spec.agent.version, encoded, status)


def read_state(spec: AgentSpec, agent_id: str, row: StateRow) -> Any:
    """Return the state in a row, migrated if it is older. Raises UnreadableRecordError if that is not possible."""
    return read_and_complete(spec, agent_id, row)[0]


def read_and_complete(spec: AgentSpec, agent_id: str, row: StateRow) -> tuple[Any, bool]:
    """Return what `read_state` does, and whether a `default_factory` made a value that the row does not hold yet."""
    key, version = (spec.name, agent_id), spec.agent.version
    if row.version > version:
        raise unreadable(key, f"it has version {row.version}, and the code has only {version}")
    if row.version < version and spec.migrate is None:
        raise unreadable(key, f"it has version {row.version}, and version {version} has no `migrate`")
    try:
        data = PLAIN.decode(row.state)
        if row.version < version and spec.migrate is not None:
            state = spec.schema.migrated(data := spec.migrate(row.version, data), StorageError)
        else:
            state = spec.schema.restored(data, StorageError)
        return state, spec.schema.model is not None and unknown_fields.keep(state, data)
    except Exception as error:
        raise unreadable(key, error) from error


def write_job(job: Recurring) -> dict[str, Any]:
    """Return the data of a job part. Raises ConfigurationError for a time zone that cannot be stored."""
    if isinstance(job, Every):
        return {"interval": job.interval, "signal": write_signal(job.signal)}
    if (zone := zones.as_data(job.timezone)) is None:
        raise ConfigurationError(
            f"job {job.job_id!r} cannot be stored: its timezone must be one with a name or a fixed offset",
            {"field": "timezone"},
        )
    return {"expression": job.expression, "zone": zone, "catch_up": job.catch_up, "signal": write_signal(job.signal)}


def read_job(job_id: str, data: dict[str, Any]) -> Recurring:
    """Return the job that `write_job` wrote."""
    signal = Signal.from_dict(data["signal"])
    if "interval" in data:
        return Every(data["interval"], signal, job_id=job_id)
    zone = data["zone"] if isinstance(data["zone"], str) else timezone(timedelta(seconds=data["zone"]))
    return Cron(data["expression"], signal, job_id=job_id, timezone=zone, catch_up=data["catch_up"])


def write_job_info(info: JobInfo) -> list[Any]:
    """Describe a job for another process. A declared job's schedule is left out, as the reader has the same code."""
    dynamic = write_job(info.spec) if info.scope == DYNAMIC else None
    return [info.job_id, info.scope, info.next_at and info.next_at.timestamp(), dynamic]


def read_job_infos(spec: AgentSpec, written: list[Any]) -> list[JobInfo]:
    """Return the jobs that `write_job_info` described, except declared ones that this process's code lacks."""
    declared, infos = spec.declared_jobs(), []
    for job_id, scope, next_at, dynamic in written:
        if (job := read_job(job_id, dynamic) if dynamic else declared.get((scope, job_id))) is not None:
            zone = job.timezone if isinstance(job, Cron) else UTC
            infos.append(JobInfo(job_id, scope, next_at and datetime.fromtimestamp(next_at, zone), job))
    return infos
