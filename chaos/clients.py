"""The clients. Each sends a request to any host, and sends it again until it is acknowledged."""

from __future__ import annotations

import asyncio
import itertools
import random
from collections.abc import Iterator
from typing import Any

from chaos.host_pool import HostGone, HostPool
from chaos.ledger import Ledger
from chaos.queue_workload import ACTIONS, KEYS
from chaos.saga_workload import WORKFLOWS

ACCOUNTS = [f"a{number}" for number in range(5)]
CLOCKS = [f"c{number}" for number in range(3)]
Request = tuple[str, dict[str, Any]]
_SENT_ONCE = ("hang", "hibernate")


def _shuffled_cycle(kinds: list[str], rng: random.Random) -> Iterator[str]:
    while True:
        yield from rng.sample(kinds, len(kinds))


def signals(name: str, rng: random.Random) -> Iterator[Request]:
    kinds = ["inline", "worker", "async", "emit", "emit", "timer", "task", "enqueue"]
    for number, kind in enumerate(_shuffled_cycle(kinds, rng)):
        account, to = rng.sample(ACCOUNTS, 2)
        yield "signal", {"account": account, "type": kind, "mark": f"{name}.{number}", "to": to}
        if rng.random() < 0.05:
            yield "hibernate", {"account": account}


def runs(name: str, rng: random.Random) -> Iterator[Request]:
    for number, ending in enumerate(_shuffled_cycle(["succeed", "fail", "cancel"], rng)):
        yield "run", {"workflow": rng.choice(list(WORKFLOWS)), "run": f"{name}.{number}", "ending": ending}


def queued_tasks(name: str, rng: random.Random) -> Iterator[Request]:
    for number, action in enumerate(_shuffled_cycle(list(ACTIONS), rng)):
        seconds = rng.choice([0.01, 0.01, 0.05, 0.3])
        yield "enqueue", {"action": action, "mark": f"{name}.{number}", "key": rng.choice(KEYS), "seconds": seconds}


def backlog(name: str, rng: random.Random) -> Iterator[Request]:
    """Yield more work than the workers can start before a close. Half of the agents' tasks have `retries=0`."""
    for number, kind in enumerate(["slow_task", "slow_task_once"] * 9):
        yield "signal", {"account": rng.choice(ACCOUNTS), "type": kind, "mark": f"{name}.s{number}", "to": ""}
    yield from itertools.islice(runs(f"{name}.r", rng), 6)
    for number in range(24):
        yield (
            "enqueue",
            {"action": "awaiting", "mark": f"{name}.q{number}", "key": KEYS[number % len(KEYS)], "seconds": 0},
        )


def calls(name: str, rng: random.Random) -> Iterator[Request]:
    for number in itertools.count():
        value = f"{name}.{number}"
        yield "ask_actor", {"name": rng.choice(["plain-0", "plain-1", "plain-2", "isolated"]), "value": value}
        if rng.random() < 0.3:
            yield ("hang", {}) if rng.random() < 0.2 else ("echo", {"value": value})


def windings(_: str, rng: random.Random) -> Iterator[Request]:
    while True:
        yield "wind", {"clock": rng.choice(CLOCKS)}


CLIENTS = [
    *[(signals, 0.1, 8)] * 4,
    *[(runs, 0.1, 3)] * 3,
    (queued_tasks, 0.2, 4),
    (calls, 0.05, 1),
    (windings, 0.7, 1),
]
"""Each client's requests, the seconds that it waits between them, and the fewest that it sends in a round."""


class Caller:
    """One client's connection to the hosts. It records each request and answer in the ledger."""

    def __init__(self, pool: HostPool, book: Ledger, rng: random.Random) -> None:
        self._pool = pool
        self._book = book
        self._rng = rng
        self.waiting_for: object = None

    async def keep_sending(self, requests: Iterator[Request], rest: float, least: int, enough: asyncio.Event) -> None:
        for count, (method, arguments) in enumerate(requests, 1):
            await self.send(method, arguments)
            await asyncio.sleep(rest)
            if enough.is_set() and count >= least:
                return

    async def send(self, method: str, arguments: dict[str, Any]) -> None:
        self._book.note("request", method=method, **arguments)
        value = await self.call_until_answered(method, **arguments)
        self._book.note("acknowledged", method=method, answer=value, **arguments)

    async def call_until_answered(self, method: str, **arguments: Any) -> Any:
        while True:
            host = await self._pool.any_host(self._rng)
            self.waiting_for = host.name, method, arguments
            try:
                reply = await host.call(method, **arguments)
            except HostGone:
                continue
            if "error" in reply:
                self._book.note("refused", host=host.name, method=method, closing=host.ending, **reply, **arguments)
            if "value" in reply or method in _SENT_ONCE:
                self.waiting_for = None
                return reply.get("value")
            await asyncio.sleep(0.3 if reply["error"] == "RunBlockedError" else 0.05)
