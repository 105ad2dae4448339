"""The choice and injection of faults. A fault is recorded in the ledger only if it took effect."""

from __future__ import annotations

import asyncio
import contextlib
import functools
import itertools
import random
import time

import psutil

from chaos import releases
from chaos.clients import ACCOUNTS, Caller, backlog
from chaos.host_pool import HostGone, HostPool, HostProcess
from chaos.ledger import Ledger
from chaos.stores import PAST_THE_LEASE, Landed, Store, StoreFault

PAST_THE_SPAWNER_LIMIT = 7.0
WEIGHTS = {
    "crash actor": 400,
    "crash timer": 200,
    "crash agent": 25,
    "kill worker": 100,
    "pause worker": 80,
    "kill process actor": 40,
    "pause spawner": 15,
    "kill spawner": 4,
    "freeze spawner": 0.5,
    "pause host": 15,
    "kill host": 14,
    "close host": 3,
    "restart under backlog": 1.5,
    "rolling deploy": 3,
    "rollback": 2,
    "freeze host": 1,
    "lock store": 15,
    "fill disk": 20,
    "cut connections": 15,
    "lose commit's answer": 20,
    "store outage": 6,
    "restart server": 1,
    "failover": 2,
    "brief partition": 10,
    "partition": 2,
}
ORDERLY = ("close host", "restart under backlog", "rolling deploy", "rollback")
ENDS_A_HOST = ("kill host", *ORDERLY)
HARMLESS = ("crash actor", "crash timer", "kill process actor", "pause worker", "pause spawner", "pause host")
"""The kinds that can cost no attempt."""


class Faults:
    def __init__(self, pool: HostPool, store: Store, book: Ledger) -> None:
        self._pool = pool
        self._book = book
        self._is_deploying = self._is_restarting = False
        self._backlogs = itertools.count(1)
        self.requests: list[asyncio.Task[None]] = []
        """The requests that faults have sent. The round waits for them."""
        self.kinds: dict[str, StoreFault] = {
            "crash actor": functools.partial(_crash, "crash_actor"),
            "crash timer": functools.partial(_crash, "crash_timer"),
            "crash agent": _crash_agent,
            "kill worker": functools.partial(_kill, "worker"),
            "pause worker": functools.partial(_pause, "worker"),
            "kill process actor": functools.partial(_kill, "isolated"),
            "pause spawner": functools.partial(_pause, "spawner"),
            "freeze spawner": functools.partial(_pause, "spawner", seconds=PAST_THE_SPAWNER_LIMIT),
            "kill spawner": _kill_spawner,
            "pause host": lambda host, rng: self._pause_host(host, rng.uniform(0.02, 0.4)),
            "freeze host": lambda host, _: self._pause_host(host, PAST_THE_LEASE),
            "kill host": _kill_host,
            "close host": self._close_host,
            "restart under backlog": self._restart_under_backlog,
            "rolling deploy": lambda *_: self.deploy(releases.LATEST),
            "rollback": lambda *_: self.deploy(releases.FIRST),
            **store.faults,
        }

    def draw(self, count: int, rng: random.Random, without: tuple[str, ...], is_orderly: bool) -> list[str]:
        """Return about `count` shuffled kinds of fault, each in proportion to its weight.

        An orderly round has every orderly kind at least once, and otherwise only those that can cost no attempt.
        """
        kinds = [kind for kind in ((*ORDERLY, *HARMLESS) if is_orderly else self.kinds) if kind not in without]
        scale = count / (sum(WEIGHTS[kind] for kind in kinds) or 1)
        drawn = [kind for kind in kinds for _ in range(int(WEIGHTS[kind] * scale + rng.random()))]
        drawn += [kind for kind in ORDERLY if is_orderly and kind in kinds and kind not in drawn]
        rng.shuffle(drawn)
        return drawn

    async def inject(self, kind: str, host: HostProcess, rng: random.Random) -> None:
        since = time.time()
        with contextlib.suppress(HostGone, psutil.NoSuchProcess):
            if landed := await self.kinds[kind](host, rng):
                facts = landed if isinstance(landed, dict) else {}
                self._book.note("fault", fault=kind, host=host.name, since=since, **facts)

    async def deploy(self, release: int) -> bool:
        """Roll a release out, unless it is out already or another is on its way."""
        if self._is_deploying or self._pool.release == release:
            return False
        self._is_deploying = True
        try:
            await self._pool.roll_to(release)
        finally:
            self._is_deploying = False
        return True

    async def _restart_under_backlog(self, _: HostProcess, rng: random.Random) -> bool:
        """Send a burst of slow work, and close every host twice while it waits for workers."""
        if self._is_restarting:
            return False
        self._is_restarting = True
        requests = backlog(f"backlog{next(self._backlogs)}", rng)
        sends = [asyncio.create_task(Caller(self._pool, self._book, rng).send(*each)) for each in requests]
        self.requests += sends
        for _restart in range(2):
            await self._pool.any_host(rng)
            await asyncio.sleep(0.4)
            await asyncio.gather(*(self._close_host(host, rng) for host in self._pool.hosts))
        self._is_restarting = False
        return True

    async def _pause_host(self, host: HostProcess, seconds: float) -> bool:
        if not host.serving:
            return False
        host.paused = True
        self._book.note("paused", host=host.name, seconds=seconds)
        try:
            await _suspend(host.process, seconds)
        finally:
            host.paused = False
        return True

    async def _close_host(self, host: HostProcess, _: random.Random) -> bool:
        if landed := host.serving:
            host.close()
            await asyncio.shield(host.gone)
        return landed


async def _crash(method: str, host: HostProcess, rng: random.Random) -> bool:
    """Ask a host to crash something. This returns False, because the crash is counted when the host reports it."""
    await host.call(method, choice=rng.getrandbits(30))
    return False


async def _crash_agent(host: HostProcess, rng: random.Random) -> bool:
    await host.call("crash_agent", account=rng.choice(ACCOUNTS))
    return False


async def _pick_process(kind: str, host: HostProcess, rng: random.Random) -> psutil.Process | None:
    pids = (await host.call("pids", kind=kind)).get("value")
    return host.descendant(rng.choice(pids)) if pids else None


async def _kill(kind: str, host: HostProcess, rng: random.Random) -> Landed:
    if (process := await _pick_process(kind, host, rng)) is None:
        return False
    process.kill()
    return {"pid": process.pid}


async def _kill_spawner(host: HostProcess, rng: random.Random) -> bool:
    """Kill the spawner, unless it is still cleaning up after a dead worker.

    In that case nothing would be left to kill the processes that the worker had started.
    """
    if (process := await _pick_process("spawner", host, rng)) is None:
        return False
    if any(child.status() == psutil.STATUS_ZOMBIE or child.name() == "sleep" for child in process.children()):
        return False
    process.kill()
    return True


async def _pause(kind: str, host: HostProcess, rng: random.Random, seconds: float = 0) -> bool:
    process = await _pick_process(kind, host, rng)
    if process is None or process.status() == psutil.STATUS_STOPPED:
        return False
    await _suspend(process, seconds or rng.uniform(0.01, 0.3))
    return True


async def _suspend(process: psutil.Process, seconds: float) -> None:
    process.suspend()
    try:
        await asyncio.sleep(seconds)
    finally:
        with contextlib.suppress(psutil.NoSuchProcess):
            process.resume()


async def _kill_host(host: HostProcess, _: random.Random) -> bool:
    if landed := not host.ending:
        host.kill()
    return landed
