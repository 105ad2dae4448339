"""Formats an overview for Prometheus. It adds nothing to the process's own registry."""

from __future__ import annotations

from collections.abc import Iterator, Mapping

from prometheus_client import Metric, generate_latest
from prometheus_client.core import CounterMetricFamily, GaugeMetricFamily
from prometheus_client.registry import Collector

from tutela.inspection.schemas import Node, Overview

CONTENT_TYPE = "text/plain; version=0.0.4; charset=utf-8"


def exposition(overview: Overview, workers: list[Node]) -> bytes:
    """Return the metrics in Prometheus's text format."""
    return generate_latest(_Snapshot(overview, workers))


class _Snapshot(Collector):
    """A collector of the metrics in one overview."""

    def __init__(self, overview: Overview, workers: list[Node]) -> None:
        self._overview = overview
        self._workers = workers

    def collect(self) -> Iterator[Metric]:
        now, counter, gauge = self._overview, CounterMetricFamily, GaugeMetricFamily
        memory = sum(worker["memory"] or 0 for worker in self._workers)
        yield self._metric(counter, "turns", "Signals that agents and runs have taken.", now["turns"])
        yield self._metric(counter, "attempts", "Attempts of actions that have begun.", now["attempts"])
        yield self._metric(counter, "failures", "Failures, by what failed.", now["failures"], "kind")
        yield self._metric(gauge, "agents", "Agents, by name.", now["agents"], "agent")
        yield self._metric(gauge, "runs", "Runs, by status.", now["runs"], "status")
        yield self._metric(gauge, "approvals", "Runs that wait for an answer.", now["approvals"])
        yield self._metric(gauge, "workers", "Worker processes, by status.", now["workers"], "status")
        yield self._metric(gauge, "queued_tasks", "Tasks that wait for a worker.", now["queued"])
        tasks = gauge("tutela_queue_tasks", "Tasks in durable queues.", labels=["tutela_instance", "queue", "status"])
        for queue in now["queues"]:
            for status, count in queue["counts"].items():
                tasks.add_metric([now["name"], queue["name"], status], count)
        yield tasks
        paused = {queue["name"]: int(queue["paused"]) for queue in now["queues"]}
        yield self._metric(gauge, "queue_paused", "Whether a durable queue is paused.", paused, "queue")
        yield self._metric(gauge, "host_memory_bytes", "Resident memory of the instance's process.", now["memory"])
        yield self._metric(gauge, "worker_memory_bytes", "Resident memory of its workers and their spawner.", memory)

    def _metric(
        self,
        family: type[CounterMetricFamily | GaugeMetricFamily],
        name: str,
        meaning: str,
        values: int | Mapping[str, int],
        *label: str,
    ) -> Metric:
        # Prometheus keeps the label `instance` for the address that it scrapes.
        metric = family(f"tutela_{name}", meaning, labels=["tutela_instance", *label])
        for key, value in {"": values}.items() if isinstance(values, int) else values.items():
            metric.add_metric([self._overview["name"], key], value)
        return metric
