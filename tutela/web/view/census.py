"""How many agents and runs there are. The lock lets one thread count while the others wait for its result."""

from __future__ import annotations

import copy
import threading
import time
from collections import Counter
from operator import itemgetter
from typing import NamedTuple

from tutela.agents.agent import RUNS_AGENT
from tutela.agents.directory import Directory
from tutela.agents.record import ASLEEP
from tutela.web.view import records
from tutela.workflows.run_state import RunState
from tutela.workflows.status import RunStatus

_ALWAYS_FRESH = 1000
_RECORDS_PER_SECOND = 10_000
"""A count of more is kept for so long that counting takes about a hundredth of the time."""


class Counts(NamedTuple):
    agents: dict[str, int]
    runs: dict[str, int]
    approvals: int


class Census:
    def __init__(self, directory: Directory) -> None:
        self._directory = directory
        self._lock = threading.Lock()
        self._counts = Counts({}, {}, 0)
        self._stale_at = 0.0

    def counts(self) -> Counts:
        with self._lock:
            if time.monotonic() >= self._stale_at:
                self._counts = self._count()
                total = sum(self._counts.agents.values()) + sum(self._counts.runs.values())
                self._stale_at = time.monotonic() + (total > _ALWAYS_FRESH) * total / _RECORDS_PER_SECOND
            return self._counts

    def _count(self) -> Counts:
        directory = self._directory
        definitions = records.definitions(directory)
        hosts = {RUNS_AGENT, *(name for name, agent in definitions.items() if agent._host_class is not None)}
        keys = records.keys_alive(directory)
        in_memory, stored = Counter(map(itemgetter(0), keys)), Counter[str]()
        runs, asking, stored_asking = Counter[str](), 0, 0
        for name, status, count in records.read(directory, lambda database: database.counts()):
            stored[name] += count
            stored_asking += count * (status == "suspended")
            if name == RUNS_AGENT:
                runs[status] += count
        for key in keys:
            if key[0] in hosts and (run := records.state_in_memory(directory, key)) is not ASLEEP and run.flow_name:
                status = records.status_of(run)
                asking += bool(run.requests)
                stored_asking -= (_stored_status(run) if status == "blocked" else status) == "suspended"
                if key[0] == RUNS_AGENT and (directory.store is None or status == "blocked"):
                    runs[status] += 1
                    runs[_stored_status(run)] -= directory.store is not None
        return Counts(
            # An agent is stored from its first turn on, so this is short only by some that have yet to take one.
            {name: max(in_memory[name], stored[name]) for name in sorted(definitions)},
            {status.value: max(0, runs[status.value]) for status in RunStatus},
            asking + max(0, stored_asking),
        )


def _stored_status(run: RunState) -> str:
    """The store cannot know that a run is blocked, and counts it as what it was before."""
    before = copy.copy(run)
    before.blocked = None
    return records.status_of(before)
