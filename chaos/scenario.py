"""A scenario: one store and its hosts, in rounds of work under faults. Each round ends with an audit without faults."""

from __future__ import annotations

import asyncio
import contextlib
import dataclasses
import random
import signal
import tempfile
import time
from collections.abc import Coroutine
from pathlib import Path
from typing import Any

from chaos import checks, workload
from chaos.clients import ACCOUNTS, CLIENTS, CLOCKS, Caller
from chaos.faults import ENDS_A_HOST, Faults
from chaos.host_pool import HostGone, HostPool
from chaos.ledger import Entry, Ledger
from chaos.stores import STORES, Store

CALM_ROUNDS = 2
"""The last rounds end no host, so that the same processes can be measured before and after them."""
ORDERLY_EVERY = 4
"""One round in this many, from the second on, kills nothing. No lost attempt has an excuse in it."""


@dataclasses.dataclass(frozen=True)
class Scenario:
    store: str
    hosts: int
    seed: int
    faults: int
    rounds: int
    pace: float
    """Seconds between faults."""
    settle_timeout: float
    """Seconds after the last fault in which every call must resolve, and all that was acknowledged must be applied."""
    without: tuple[str, ...] = ()
    planted: tuple[str, ...] = ()

    def __str__(self) -> str:
        return f"{self.store}-{self.hosts}"


async def play(scenario: Scenario) -> list[Entry]:
    loop, playing = asyncio.get_running_loop(), asyncio.current_task()
    assert playing is not None
    loop.add_signal_handler(signal.SIGTERM, playing.cancel)  # as Ctrl-C does, so that the server and hosts are stopped
    with tempfile.TemporaryDirectory(prefix="tutela-chaos-") as folder:
        book, store = Ledger(Path(folder, "ledger")), STORES[scenario.store](Path(folder))
        await store.open()
        loop.add_reader(book.descriptor, book.collect)
        pool = HostPool(scenario.hosts, store.place, book, list(scenario.planted))
        supervising = asyncio.create_task(pool.supervise())
        try:
            await _Director(scenario, pool, store, book).play()
        finally:
            supervising.cancel()
            await pool.close(scenario.settle_timeout + 10)
            await store.close()
            loop.remove_reader(book.descriptor)
            book.close()
    return book.entries


class _Director:
    def __init__(self, scenario: Scenario, pool: HostPool, store: Store, book: Ledger) -> None:
        self._scenario = scenario
        self._pool = pool
        self._book = book
        self._faults = Faults(pool, store, book)
        self._auditor = Caller(pool, book, self._new_rng("audit"))
        self._callers = [Caller(pool, book, self._new_rng(f"caller {number}")) for number in range(len(CLIENTS))]
        self._tasks: list[asyncio.Task[None]] = []

    async def play(self) -> None:
        try:
            for number in range(self._scenario.rounds):
                await self._round(number)
        except TimeoutError:
            waits = [each.waiting_for for each in (*self._callers, self._auditor) if each.waiting_for]
            self._book.note("unresolved", what=waits or "a fault's call")
            for host in self._pool.hosts:
                with contextlib.suppress(TimeoutError, HostGone):
                    self._book.note("tree", host=host.name, **await asyncio.wait_for(host.call("tree"), 2))
        finally:
            for task in (tasks := [*self._tasks, *self._faults.requests]):
                task.cancel()
            await asyncio.gather(*tasks, return_exceptions=True)

    def _new_rng(self, purpose: str) -> random.Random:
        return random.Random(f"{self._scenario.seed} {self._scenario} {purpose}")

    def _begin(self, work: Coroutine[Any, Any, None]) -> asyncio.Task[None]:
        self._tasks.append(asyncio.create_task(work))
        return self._tasks[-1]

    async def _round(self, number: int) -> None:
        scenario, enough, rng = self._scenario, asyncio.Event(), self._new_rng(f"faults {number}")
        async with asyncio.timeout(scenario.settle_timeout + 30):
            for clock in CLOCKS:
                await self._auditor.call_until_answered("wind", clock=clock)
            await self._auditor.call_until_answered("echo", value="warm")
        for position, (caller, (requests, rest, least)) in enumerate(zip(self._callers, CLIENTS, strict=True)):
            name = f"r{number}c{position}"
            self._begin(caller.keep_sending(requests(name, self._new_rng(name)), rest, least, enough))
        spared = ENDS_A_HOST if number >= max(1, scenario.rounds - CALM_ROUNDS) else ()
        is_orderly = number % ORDERLY_EVERY == 1 and not spared
        self._book.note("round", number=number, is_orderly=is_orderly)
        injections = []
        for kind in self._faults.draw(scenario.faults // scenario.rounds, rng, scenario.without + spared, is_orderly):
            own = random.Random(rng.random())
            host = await asyncio.wait_for(self._pool.any_host(own), scenario.settle_timeout + 30)
            injections.append(self._begin(self._faults.inject(kind, host, own)))
            await asyncio.sleep(scenario.pace)
        enough.set()
        async with asyncio.timeout(scenario.settle_timeout + 30):
            await asyncio.gather(*injections)
            # Work that only the latest release understands can finish only once that is out.
            await self._faults.inject("rolling deploy", await self._pool.any_host(rng), rng)
        async with asyncio.timeout(scenario.settle_timeout + 30):
            await asyncio.gather(*self._tasks, *self._faults.requests)
        self._faults.requests = []
        self._tasks = []
        async with asyncio.timeout(2 * scenario.settle_timeout + 30):
            await self._audit(number)

    async def _audit(self, number: int) -> None:
        calm_since, give_up = time.time(), time.monotonic() + self._scenario.settle_timeout
        while (awaited := await self._awaited(calm_since)) and time.monotonic() < give_up:
            await asyncio.sleep(0.2)
        if silent := sorted(each for each in awaited if each.startswith("clock")):
            self._book.note("silent", jobs=silent)
        for agent, ids in (("account", ACCOUNTS), ("clock", CLOCKS)):
            for id in ids:
                marks = await self._auditor.call_until_answered("hand_over", agent=agent, id=id, once=f"audit {number}")
                self._book.note(agent, id=id, marks=marks)
        await self._auditor.call_until_answered("hand_over_tasks")
        timeout = self._scenario.settle_timeout + 1
        are_free = await self._auditor.call_until_answered("probe_slots", audit=str(number), timeout=timeout)
        self._book.note("slots", are_free=are_free)
        for host in [host for host in self._pool.hosts if host.serving]:
            self._book.note("measured", host=host.name, **(await host.call("measure"))["value"])

    async def _awaited(self, calm_since: float) -> set[str]:
        """Return the marks that have not arrived, the jobs that have not ticked since the faults, and a busy queue."""
        await self._auditor.call_until_answered("retry_dead_letters")
        awaited = {
            mark for _, mark in checks.marks_owed(self._book.entries) - checks.marks_found(self._book.entries).keys()
        }
        for id in ACCOUNTS:
            marks = await self._auditor.call_until_answered("marks", agent="account", id=id)
            awaited -= {each["mark"] for each in marks}
        for id in CLOCKS:
            marks = await self._auditor.call_until_answered("marks", agent="clock", id=id)
            ticked = {each["mark"] for each in marks if each["time"] > calm_since}
            awaited |= {f"clock {id} {job}" for job in workload.JOBS if job not in ticked}
        return awaited | ({"queue"} if await self._auditor.call_until_answered("unfinished_tasks") else set())
