"""Counts of agents and runs. Any thread may ask: the lock lets one count while the others wait for its result."""

from __future__ import annotations

import threading
import time
from collections import Counter, defaultdict
from typing import NamedTuple

from tutela.core.errors import StorageError
from tutela.inspection.internals.definitions import runs_a_workflow
from tutela.inspection.internals.entities import NOT_LOADED, RUNS, Entities, state_in_memory
from tutela.inspection.run_status import status_of, stored_status_of
from tutela.workflows.status import RunStatus

_RETRY_AFTER = 1.0
_ALWAYS_FRESH = 1000
_RECORDS_PER_SECOND = 10_000
"""A count above `_ALWAYS_FRESH` is cached for a second per this many records, so counting takes little of the time."""


class Counts(NamedTuple):
    """Agents by name, runs by status, and the runs that wait for an approval."""

    agents: dict[str, int]
    runs: dict[str, int]
    approvals: int
    storage_error: str | None


class EntityCounter:
    """Counts entities in memory and in the store, and caches a large count."""

    def __init__(self, entities: Entities) -> None:
        self._entities = entities
        self._lock = threading.Lock()
        self._counts = Counts({}, {}, 0, None)
        self._stored: list[tuple[str, str, int]] = []
        self._stale_at = 0.0

    def counts(self) -> Counts:
        with self._lock:
            if time.monotonic() >= self._stale_at:
                self._counts = self._count()
                total = sum(self._counts.agents.values()) + sum(self._counts.runs.values())
                fresh_for = total / _RECORDS_PER_SECOND if total > _ALWAYS_FRESH else 0
                self._stale_at = time.monotonic() + (fresh_for if self._counts.storage_error is None else _RETRY_AFTER)
            return self._counts

    def _count(self) -> Counts:
        entities, storage_error = self._entities, None
        try:
            self._stored = entities.read_store(lambda database: database.counts())
        except StorageError as error:  # Keep the last counts: an operator needs the overview most during an outage.
            storage_error = error.message
        stored, runs = Counter[str](), Counter[str]()
        for name, status, count in self._stored:
            stored[name] += count
            if name == RUNS:
                runs[status] += count
        suspended = sum(count for _, status, count in self._stored if status == "suspended")
        definitions, has_store = entities.definitions(), entities.has_store
        with_runs = {RUNS, *(name for name, agent in definitions.items() if runs_a_workflow(agent))}
        in_memory, asking = defaultdict[str, int](int), 0
        for name, ref in entities.all_running():
            in_memory[name] += 1
            if name not in with_runs or (run := state_in_memory(ref)) is NOT_LOADED or not run.workflow_name:
                continue
            if run.requests:
                asking += 1
            status = status_of(run)
            if name == RUNS:
                runs[status] += 1
            if has_store:  # The store's count includes this run too. Take it out, because memory is more current.
                counted_as = stored_status_of(run) if status == "blocked" else status
                if counted_as == "suspended":
                    suspended -= 1
                if name == RUNS:
                    runs[counted_as] -= 1
        return Counts(
            # An agent is stored from its first turn on, so this misses only some that have not had a turn.
            {name: max(in_memory[name], stored[name]) for name in sorted(definitions)},
            {status.value: max(0, runs[status.value]) for status in RunStatus},
            asking + max(0, suspended),
            storage_error,
        )
