"""How many agents and runs there are. The lock lets one thread count while the others wait for its result."""

from __future__ import annotations

import copy
import threading
import time
from collections import Counter, defaultdict
from typing import NamedTuple

from tutela.agents.agent import RUNS_AGENT
from tutela.agents.directory import Directory
from tutela.agents.record import ASLEEP
from tutela.core.errors import StorageError
from tutela.web.view import records
from tutela.workflows.engine.run_state import RunState
from tutela.workflows.status import RunStatus

_RETRY_AFTER = 1.0
_ALWAYS_FRESH = 1000
_RECORDS_PER_SECOND = 10_000
"""A count of more is kept for so long that counting takes only a few hundredths of the time."""


class Counts(NamedTuple):
    agents: dict[str, int]
    runs: dict[str, int]
    approvals: int
    storage_error: str | None


class Census:
    def __init__(self, directory: Directory) -> None:
        self._directory = directory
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
        directory, storage_error = self._directory, None
        try:
            self._stored = records.read(directory, lambda database: database.counts())
        except StorageError as error:  # which is when an operator most needs the rest of the overview
            storage_error = error.message
        stored, runs = Counter[str](), Counter[str]()
        for name, status, count in self._stored:
            stored[name] += count
            runs[status] += count * (name == RUNS_AGENT)
        suspended = sum(count for _, status, count in self._stored if status == "suspended")
        definitions = records.definitions(directory)
        hosts = {RUNS_AGENT, *(name for name, agent in definitions.items() if agent._host_class is not None)}
        in_memory, asking = defaultdict[str, int](int), 0
        for name, ref in records.alive(directory):
            in_memory[name] += 1
            if name not in hosts or (run := ref._record.state) is ASLEEP or not run.flow_name:
                continue
            status = records.status_of(run)
            asking += bool(run.requests)
            if directory.store is not None:  # it has been counted as the store has it, and memory knows better
                counted_as = _stored_status(run) if status == "blocked" else status
                suspended -= counted_as == "suspended"
                runs[counted_as] -= name == RUNS_AGENT
            runs[status] += name == RUNS_AGENT
        return Counts(
            # An agent is stored from its first turn on, so this is short only by some that have yet to take one.
            {name: max(in_memory[name], stored[name]) for name in sorted(definitions)},
            {status.value: max(0, runs[status.value]) for status in RunStatus},
            asking + max(0, suspended),
            storage_error,
        )


def _stored_status(run: RunState) -> str:
    """The store cannot know that a run is blocked, and counts it as what it was before."""
    before = copy.copy(run)
    before.blocked = None
    return records.status_of(before)
