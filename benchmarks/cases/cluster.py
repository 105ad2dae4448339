"""Durable agents on three nodes, beside plain Ray actors that keep their count in memory."""

from __future__ import annotations

import contextlib
import os
import time
from collections.abc import Callable, Iterable, Sequence
from typing import Any

import psutil

from benchmarks.cases.counter import counter
from benchmarks.figures import (
    BYTES_EACH,
    IDLE_CPU,
    KIB_EACH,
    MIB,
    RATE,
    SECONDS,
    Figures,
    check,
    round_trips,
    seconds_for,
)
from benchmarks.libraries.clusters import NODES, Site
from tutela import AgentRef, Instance, Signal
from tutela.durable.parts import RECEIPT

AGENTS, RAY_ACTORS, IDLE_SECONDS = 2000, 30, 20
CPU_EACH = {part: f"µs of {part} CPU each" for part in ("client", "node", "PostgreSQL")}
SERVER_IDLE_CPU = "% of a PostgreSQL core when idle"
LOG_EACH = "bytes of log each"


class Count:
    def __init__(self) -> None:
        self.count = 0

    def add(self, by: int) -> int:
        self.count += by
        return self.count

    def pid(self) -> int:
        return os.getpid()


def turns(size: int, site: Site) -> Figures:
    """Measure the rate of turns with one signal in flight to each agent, and what a turn costs each process."""
    refs, rounds = [site.cluster.agent(counter, str(index)) for index in range(AGENTS)], max(1, size // AGENTS)
    check(_add_to_all(refs), {1})
    costs_of, total = _meter(site), rounds * AGENTS
    rate = total / seconds_for(lambda: _last_of(rounds, lambda: _add_to_all(refs)), {rounds + 1})
    return {RATE: rate, **costs_of(total)}


def ray_calls(size: int, ray: Any) -> Figures:
    """Measure Ray with as many calls in flight, to one actor on each node. More actors would only slow Ray down."""
    actors, rounds, each = _ray_actors(ray, NODES), max(1, size // AGENTS), AGENTS // NODES

    def add_to_all() -> list[int]:
        return list(ray.get([actor.add.remote(1) for _ in range(each) for actor in actors])[-NODES:])

    check(add_to_all(), [each] * NODES)
    return {
        RATE: rounds * each * NODES / seconds_for(lambda: _last_of(rounds, add_to_all), [(rounds + 1) * each] * NODES)
    }


def one_at_a_time(size: int, site: Site) -> Figures:
    ref, last = site.cluster.agent(counter), [0]

    def add_one(number: int) -> int:
        last[0] = ref.ask(Signal("counter.add", {"by": number + 1 - last[0]})).count
        return last[0]

    add_one(0)
    costs_of = _meter(site)
    return {**round_trips(size, add_one), **costs_of(size + size // 10 + 1)}


def memory(size: int, site: Site) -> Figures:
    """Measure all the memory of the three instances, including their interpreters and Ray's libraries."""
    pids = _node_pids(site)
    check(_add_to_all([site.cluster.agent(counter, str(-index)) for index in range(1, 30)]), {1})
    empty = _mebibytes(pids)
    for start in range(0, size, 500):
        check(_add_to_all([site.cluster.agent(counter, str(index)) for index in range(size)[start : start + 500]]), {1})
    check(len(site.cluster.agents()) >= size, True)
    return {MIB: (full := _mebibytes(pids)), KIB_EACH: (full - empty) * 1024 / size}


def ray_memory(size: int, ray: Any) -> Figures:
    actors = _ray_actors(ray, RAY_ACTORS)
    check(ray.get([actor.add.remote(1) for actor in actors]), [1] * RAY_ACTORS)
    return {MIB: _mebibytes(ray.get([actor.pid.remote() for actor in actors]))}


def take_over(size: int, storage: str) -> Figures:
    """Measure the search for work among `size` stored agents, which a node makes at its start and when one is lost."""
    with Instance("bench", agents=[counter], storage=storage) as instance:
        instance.agent(counter, "0").ask(Signal("counter.add"))
    ids = f"generate_series(1, {size}) AS number"
    copied = f"instance, agent, number, fence, version, status, state FROM tutela_agents, {ids}"
    _query(storage, f"INSERT INTO tutela_agents SELECT {copied}")
    receipts = f"'bench', 'counter', number, '{RECEIPT}', gen_random_uuid(), uuid_send(gen_random_uuid()) FROM {ids}"
    _query(storage, f"INSERT INTO tutela_parts SELECT {receipts}")
    _query(storage, "VACUUM ANALYZE")
    began = time.perf_counter()
    with Instance("bench", agents=[counter], storage=storage) as instance:
        elapsed = time.perf_counter() - began
        check(instance.agent(counter, str(size)).state().count, 1)
    [(stored,)] = _query(storage, "SELECT pg_database_size(current_database())")
    return {SECONDS: elapsed, BYTES_EACH: stored / size}


def idle(size: int, storage: str) -> Figures:
    """Measure what it costs one of `size` nodes to poll the leases and its mail."""
    with Instance("bench", storage=storage):
        others = (
            f"instance, number, holder, expires + 3600, commits, format "
            f"FROM tutela_leases, generate_series(2, {size}) number"
        )
        _query(storage, f"UPDATE tutela_fences SET fence = {size}; INSERT INTO tutela_leases SELECT {others}")
        parts = [os.getpid()], [pid for (pid,) in _query(storage, "SELECT pid FROM pg_stat_activity")]
        before = [_cpu_seconds(pids) for pids in parts]
        time.sleep(IDLE_SECONDS)
        own, server = (
            (_cpu_seconds(pids) - spent) / IDLE_SECONDS * 100 for pids, spent in zip(parts, before, strict=True)
        )
        check(_query(storage, "SELECT count(*) FROM tutela_leases"), [(size,)])
    return {IDLE_CPU: own, SERVER_IDLE_CPU: server}


def _meter(site: Site) -> Callable[[int], Figures]:
    """Start metering. The result takes a number of turns, and returns the cost per turn since this call."""
    backends = [pid for (pid,) in _query(site.storage, "SELECT pid FROM pg_stat_activity")]
    parts = {"client": [os.getpid()], "node": _node_pids(site), "PostgreSQL": backends}

    def spent() -> Figures:
        [(logged,)] = _query(site.storage, "SELECT pg_current_wal_lsn() - '0/0'")
        return {**{CPU_EACH[part]: _cpu_seconds(pids) * 1e6 for part, pids in parts.items()}, LOG_EACH: float(logged)}

    before = spent()
    return lambda turns: {name: (after - before[name]) / turns for name, after in spent().items()}


def _add_to_all(refs: Sequence[AgentRef[Any]]) -> set[int]:
    return {reply.get().count for reply in [ref.ask(Signal("counter.add", {"by": 1}), block=False) for ref in refs]}


def _last_of(rounds: int, work: Callable[[], object]) -> object:
    return [work() for _ in range(rounds)][-1]


def _ray_actors(ray: Any, count: int) -> list[Any]:
    spread = ray.remote(num_cpus=0, scheduling_strategy="SPREAD")(Count)
    return [spread.remote() for _ in range(count)]


def _node_pids(site: Site) -> list[int]:
    pids = [node.pid for node in site.cluster.tree().children if node.pid is not None]
    check(len(pids), NODES)
    return pids


def _query(storage: str, statement: str) -> list[Any]:
    import psycopg

    with psycopg.connect(storage, autocommit=True) as connection:
        cursor = connection.execute(statement.encode())
        return cursor.fetchall() if cursor.description else []


def _cpu_seconds(pids: Iterable[int]) -> float:
    total = 0.0
    for pid in pids:
        with contextlib.suppress(psutil.NoSuchProcess):  # The backend that listed them has exited.
            total += sum(psutil.Process(pid).cpu_times()[:2])
    return total


def _mebibytes(pids: Iterable[int]) -> float:
    """Return the memory of the processes. Shared pages are divided between them, where the system reports that."""
    infos = [psutil.Process(pid).memory_full_info() for pid in pids]
    return sum(getattr(info, "pss", info.uss) for info in infos) / 2**20
