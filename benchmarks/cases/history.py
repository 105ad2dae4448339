"""What a long history of ended runs costs. One real run is copied by SQL, so that filling the store is quick."""

from __future__ import annotations

import statistics
import time
from collections.abc import Callable
from contextlib import closing

from benchmarks.cases.work import add_one
from benchmarks.figures import COST, Figures, check
from tutela import Human, Instance, Workflow, action
from tutela.storage.backends.urls import connect, is_postgres

TAKE_OVER, LISTING = "µs to take over", "µs to list the newest"
_REPEATS = 25

order = Workflow("order", initial="add", nodes={"add": action(timeout=0)(add_one)}, transitions={("add", "ok"): "done"})
gated = Workflow("gated", initial="gate", nodes={"gate": Human("Go on?")}, transitions={("gate", "*"): "done"})


def fill(storage: str, size: int) -> None:
    """Store `size` ended runs, with ids from `run-1` up in order of age, and one suspended run."""
    with Instance("bench", storage=storage) as instance:
        instance.start(order, {"number": 1}, id="first").result()
        instance.start(gated, id="waiting").wait()
    numbers = f"WITH RECURSIVE numbers (n) AS (SELECT 1 UNION ALL SELECT n + 1 FROM numbers WHERE n < {size})"
    with closing(connect(storage)) as connection:
        with connection.transaction():
            if no_timeout := connection.dialect["no_timeout"]:
                connection.execute(no_timeout)
            connection.execute(
                f"{numbers} INSERT INTO tutela_agents SELECT instance, agent, 'run-' || n, fence, version, status, "
                "state, workflow, created_at, sequence + n, finished_at FROM numbers, tutela_agents WHERE id = 'first'"
            )
            connection.execute(
                f"{numbers} INSERT INTO tutela_parts SELECT instance, agent, 'run-' || n, kind, name, data "
                "FROM numbers, tutela_parts WHERE id = 'first' AND kind = 'names'"
            )
        if is_postgres(storage):
            connection.execute("ANALYZE")


def ended_runs(size: int, storage: str) -> Figures:
    """Measure opening the store, the search for a departed peer's work, and listing the 50 newest ended runs."""
    fill(storage, size)
    openings = []
    for _ in range(_REPEATS):
        began = time.perf_counter()
        with Instance("bench", storage=storage, agents=[order, gated]):
            openings.append(time.perf_counter() - began)
    with Instance("bench", storage=storage, agents=[order, gated]) as instance:
        store = instance._services.store
        assert store is not None
        check(instance.runs(workflow=order, limit=1)[0].id, f"run-{size}")
        check([run.id for run in instance.runs("suspended")], ["waiting"])

        def take_over() -> None:
            store.read(lambda database: [each.others_left(database) for each in store.membership.listeners]).get()

        return {
            COST: statistics.median(openings) * 1e6,
            TAKE_OVER: _median_microseconds(take_over),
            LISTING: _median_microseconds(lambda: check(len(instance.runs(limit=50)), 50)),
        }


def _median_microseconds(work: Callable[[], object]) -> float:
    times = []
    for _ in range(4 * _REPEATS):
        began = time.perf_counter()
        work()
        times.append(time.perf_counter() - began)
    return statistics.median(times) * 1e6
