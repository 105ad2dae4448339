"""How a job is written in the store, and described to another process, as plain data.

This is the stored format. A field may be added, with a default for records that lack it. None may change its meaning.
"""

from __future__ import annotations

from datetime import UTC, datetime, timedelta, timezone
from typing import Any

from tutela.agents.agent import AgentSpec
from tutela.core.errors import ConfigurationError
from tutela.core.signal import Signal
from tutela.durable.serialization import write_signal
from tutela.schedules import zones
from tutela.schedules.specs import DYNAMIC, Cron, Every, Recurring
from tutela.schedules.timer import JobInfo, LastTick


def write_job(job: Recurring) -> dict[str, Any]:
    """Return the data of a job part. Raises ConfigurationError for a time zone that cannot be stored."""
    common = {"signal": write_signal(job.signal), "overlap": job.overlap}
    if isinstance(job, Every):
        return {"interval": job.interval, **common}
    if (zone := zones.as_data(job.timezone)) is None:
        raise ConfigurationError(
            f"job {job.job_id!r} cannot be stored: its timezone must be one with a name or a fixed offset",
            {"field": "timezone"},
        )
    return {"expression": job.expression, "zone": zone, "catch_up": job.catch_up, **common}


def read_job(job_id: str, data: dict[str, Any]) -> Recurring:
    """Return the job that `write_job` wrote."""
    signal, overlap = Signal.from_dict(data["signal"]), data.get("overlap", "queue")
    if "interval" in data:
        return Every(data["interval"], signal, job_id=job_id, overlap=overlap)
    zone = data["zone"] if isinstance(data["zone"], str) else timezone(timedelta(seconds=data["zone"]))
    return Cron(data["expression"], signal, job_id=job_id, timezone=zone, catch_up=data["catch_up"], overlap=overlap)


def write_job_info(info: JobInfo) -> list[Any]:
    """Describe a job for another process. A declared job's schedule is left out, as the reader has the same code."""
    dynamic = write_job(info.spec) if info.scope == DYNAMIC else None
    last = info.last_at and [info.last_at.timestamp(), info.last_error]
    return [info.job_id, info.scope, info.next_at and info.next_at.timestamp(), dynamic, last]


def read_job_infos(spec: AgentSpec, written: list[Any]) -> list[JobInfo]:
    """Return the jobs that `write_job_info` described, except declared ones that this process's code lacks."""
    declared, infos = spec.declared_jobs(), []
    for job_id, scope, next_at, dynamic, last in written:
        if (job := read_job(job_id, dynamic) if dynamic else declared.get((scope, job_id))) is not None:
            zone = job.timezone if isinstance(job, Cron) else UTC
            info = JobInfo(job_id, scope, next_at and datetime.fromtimestamp(next_at, zone), job)
            infos.append(info.with_last(last and LastTick(*last)))
    return infos
