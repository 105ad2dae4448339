"""The callers. Each sends a request to any host, and sends it again until it is acknowledged."""

from __future__ import annotations

import asyncio
import itertools
import random
from collections.abc import Iterator
from typing import Any

from chaos.fleet import Fleet, HostGone
from chaos.ledger import Ledger

ACCOUNTS = [f"a{number}" for number in range(5)]
CLOCKS = [f"c{number}" for number in range(3)]
Request = tuple[str, dict[str, Any]]
_SENT_ONCE = ("hang", "hibernate")


def _in_turn(kinds: list[str], chance: random.Random) -> Iterator[str]:
    while True:
        yield from chance.sample(kinds, len(kinds))


def signals(name: str, chance: random.Random) -> Iterator[Request]:
    for number, kind in enumerate(_in_turn(["inline", "worker", "async", "emit", "emit", "timer", "task"], chance)):
        account, to = chance.sample(ACCOUNTS, 2)
        yield "signal", {"account": account, "type": kind, "mark": f"{name}.{number}", "to": to}
        if chance.random() < 0.05:
            yield "hibernate", {"account": account}


def runs(name: str, chance: random.Random) -> Iterator[Request]:
    for number, ending in enumerate(_in_turn(["succeed", "fail", "cancel"], chance)):
        yield "run", {"flow": chance.choice(["machine", "dataflow"]), "run": f"{name}.{number}", "ending": ending}


def calls(name: str, chance: random.Random) -> Iterator[Request]:
    for number in itertools.count():
        value = f"{name}.{number}"
        yield "ask_actor", {"name": chance.choice(["plain-0", "plain-1", "plain-2", "isolated"]), "value": value}
        if chance.random() < 0.3:
            yield ("hang", {}) if chance.random() < 0.2 else ("echo", {"value": value})


def windings(_: str, chance: random.Random) -> Iterator[Request]:
    while True:
        yield "wind", {"clock": chance.choice(CLOCKS)}


CLIENTS = [(signals, 0.05, 7)] * 4 + [(runs, 0.1, 3)] * 3 + [(calls, 0.05, 1), (windings, 0.7, 1)]
"""What each client sends, the seconds that it rests in between, and how many it sends in even the shortest round."""


class Caller:
    def __init__(self, fleet: Fleet, book: Ledger, chance: random.Random) -> None:
        self._fleet = fleet
        self._book = book
        self._chance = chance
        self.waiting_for: object = None

    async def keep_sending(self, requests: Iterator[Request], rest: float, least: int, enough: asyncio.Event) -> None:
        for count, (method, arguments) in enumerate(requests, 1):
            self._book.note("request", method=method, **arguments)
            value = await self.insist(method, **arguments)
            self._book.note("acknowledged", method=method, answer=value, **arguments)
            await asyncio.sleep(rest)
            if enough.is_set() and count >= least:
                return

    async def insist(self, method: str, **arguments: Any) -> Any:
        while True:
            host = await self._fleet.any_host(self._chance)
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
            await asyncio.sleep(0.05)
