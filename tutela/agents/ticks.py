"""A job's tick as a message, and the mark that its turn leaves in the store."""

from __future__ import annotations

import hashlib
from typing import Any, NamedTuple, Protocol

from tutela.core.errors import StorageError, TutelaError
from tutela.core.signal import Signal
from tutela.durable.messages import WrappedSignal
from tutela.durable.parts import MARK, PartName
from tutela.schedules import dialect, zones
from tutela.schedules.specs import Cron, Recurring
from tutela.schedules.timer import Job, LastTick


class Mark(NamedTuple):
    """What the store knows of a job."""

    at: float
    """The time of its latest tick, or of its registration. Ticks after this were missed."""
    schedule: str | None
    """A digest of the schedule under which `at` was recorded. It is None in a mark from format 1."""
    last: LastTick | None


def mark_name(scope: str, job_id: str) -> str:
    """Return the name of the part that holds a job's mark."""
    return f"{len(scope)}:{scope}:{job_id}"


def schedule_of(job: Recurring) -> str:
    """Return a digest of when a job ticks, which differs if the job has been edited."""
    if isinstance(job, Cron):
        text = f"{dialect.parse(job.expression).alternatives} {zones.as_data(job.timezone)}"
    else:
        text = repr(float(job.interval))
    return hashlib.blake2b(text.encode(), digest_size=8).hexdigest()


def write_mark(job: Recurring, at: float, last: LastTick | None = None) -> dict[str, Any]:
    """Return the data of a mark."""
    return {"at": at, "schedule": schedule_of(job), "last": last and list(last)}


def read_mark(data: Any) -> Mark:
    """Return the mark that `write_mark` wrote, or the bare time that format 1 has."""
    if not isinstance(data, dict):
        return Mark(float(data), None, None)
    return Mark(float(data["at"]), data["schedule"], data["last"] and LastTick(*data["last"][:2]))


class JobTable(Protocol):
    """The jobs of one entity, as a tick sees them."""

    jobs: dict[tuple[str, str], Job]
    unfinished_ticks: set[tuple[str, str]]
    releases: int


class Tick(WrappedSignal):
    """One firing of a job. Its turn records the time that it was planned for, and how it ended."""

    __slots__ = ("_job", "_key", "_table", "_releases", "_planned", "_is_retry")

    def __init__(self, signal: Signal, job: Job, table: JobTable) -> None:
        self.signal = signal
        self._job = job
        self._key = job.scope, job.spec.job_id
        self._table = table
        self._releases = table.releases
        self._planned = job.last
        self._is_retry = False

    def is_stale(self) -> bool:
        """Return True if the job has been cancelled, or if a later tick makes up for one that the store failed."""
        is_superseded = self._is_retry and self._job.last > self._planned
        return self._releases != self._table.releases or self._key not in self._table.jobs or is_superseded

    def stands_for(self) -> PartName | None:
        return (MARK, mark_name(*self._key)) if self._catches_up() else None

    def checkpoint(self, error: TutelaError | None) -> tuple[PartName, object]:
        job = self._job
        # The ticks that were skipped while this one ran were not missed, and must not be made up for.
        at = max(self._planned, job.skipped_until)
        return (MARK, mark_name(*self._key)), write_mark(job.spec, at, self._outcome(error))

    def outlives_store_failure(self) -> bool:
        return self._catches_up()

    def on_turn_end(self, error: TutelaError | None) -> None:
        if (job := self._table.jobs.get(self._key)) is not None and not self.is_stale():
            job.last_tick = self._outcome(error)
        self._is_retry = isinstance(error, StorageError) and self._catches_up()
        self._table.unfinished_ticks.discard(self._key)

    def _catches_up(self) -> bool:
        return isinstance(self._job.spec, Cron) and self._job.spec.catch_up

    def _outcome(self, error: TutelaError | None) -> LastTick:
        return LastTick(self._planned, None if error is None else {"type": error.type, "message": error.message})
