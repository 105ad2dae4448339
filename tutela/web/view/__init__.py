"""All that the web layer knows of an instance, as JSON data. Nothing outside this folder touches the instance.

Any thread may call. A method may block on the store or on a run, unless it is `async` or says otherwise. Reads look
at live objects without stopping them; whatever changes something goes through the public API.
"""

from __future__ import annotations

import collections
import time

from tutela.core.patterns import Pattern
from tutela.instance import Instance
from tutela.web.schemas import Overview
from tutela.web.view.agents import Agents
from tutela.web.view.counts import Census
from tutela.web.view.monitor import Monitor
from tutela.web.view.runs import Runs
from tutela.web.view.subscription import Tap
from tutela.web.view.tree import Tree


class View:
    def __init__(self, instance: Instance) -> None:
        instance._runtime.check_open()
        self._instance = instance
        self._census = Census(instance._agents)
        self.agents = Agents(instance)
        self.runs = Runs(instance)
        self.tree = Tree(instance)
        self.monitor = Monitor(instance)

    @property
    def closed(self) -> bool:
        """It does not block."""
        return self._instance._runtime.closed

    def is_healthy(self) -> bool:
        """It does not block."""
        runtime, store = self._instance._runtime, self._instance._store
        return not (runtime.closing or runtime.closed or (store is not None and (store.lost or store.poll_failed)))

    def tap(self, pattern: Pattern) -> Tap:
        """It does not block."""
        return Tap(self._instance._runtime.bus, pattern)

    def overview(self, since: float) -> Overview:
        root, pools = self.tree.below("", 0, 0, 1, "start"), self.tree.pools()
        counts, totals = self._census.counts(), self.monitor.totals()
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
            "cpu": root["cpu"] or 0,
            "memory": root["memory"] or 0,
            "samples": self.monitor.samples(since),
        }
