"""The view of an open instance, as JSON data.

Any thread may call. A method may block on the store or on a run, unless it says otherwise. The view reads live objects
without stopping them. To change something, use the instance's public API.
"""

from __future__ import annotations

import collections
import time

from tutela.core.patterns import Pattern
from tutela.inspection.agents import Agents
from tutela.inspection.counts import EntityCounter
from tutela.inspection.internals.entities import Entities
from tutela.inspection.internals.instance import InstanceProbe
from tutela.inspection.monitor import Monitor
from tutela.inspection.queues import Queues
from tutela.inspection.runs import Runs
from tutela.inspection.schemas import Overview
from tutela.inspection.subscription import EventBuffer
from tutela.inspection.tree import Tree
from tutela.instance import Instance


class View:
    """The agents, runs, supervision tree and recent history of one instance."""

    def __init__(self, instance: Instance) -> None:
        self._probe = InstanceProbe(instance)
        self._probe.check_open()
        entities = Entities(instance)
        self._counter = EntityCounter(entities)
        self.agents = Agents(entities)
        self.runs = Runs(instance, self._probe, entities)
        self.queues = Queues(instance)
        self.tree = Tree(self._probe)
        self.monitor = Monitor(self._probe)

    @property
    def closed(self) -> bool:
        """Whether the instance has closed. This does not block."""
        return self._probe.is_closed

    def is_healthy(self) -> bool:
        """Return True if the instance takes work. This does not block."""
        return self._probe.is_healthy()

    def events(self, pattern: Pattern) -> EventBuffer:
        """Start buffering the bus events that match. The caller must close the buffer. This does not block."""
        return EventBuffer(self._probe.bus, pattern)

    def overview(self, since: float) -> Overview:
        """Return the instance's counts, with the samples taken after the Unix time `since`."""
        root, pools = self.tree.below("", 0, 0, 1, "start"), self.tree.pools()
        counts, totals = self._counter.counts(), self.monitor.totals()
        workers = collections.Counter(node.status for pool in pools for node in pool.children if node.kind == "worker")
        return {
            "name": root["name"],
            "status": root["status"],
            "storage_error": counts.storage_error,
            "time": time.time(),
            "turns": totals.turns,
            "attempts": totals.attempts,
            "failures": self.monitor.failures_by_kind(),
            "agents": counts.agents,
            "runs": counts.runs,
            "approvals": counts.approvals,
            "workers": {"busy": 0, "idle": 0, **workers},
            "queued": sum(pool.mailbox for pool in pools),
            "queues": self.queues.last_known(refresh=counts.storage_error is None),
            "cpu": root["cpu"] or 0,
            "memory": root["memory"] or 0,
            "samples": self.monitor.samples(since),
        }
