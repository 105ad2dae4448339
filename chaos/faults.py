"""The choice and injection of faults. A fault is recorded in the ledger only if it took effect."""

from __future__ import annotations

import asyncio
import contextlib
import functools
import random

import psutil

from chaos.clients import ACCOUNTS
from chaos.host_pool import HostGone, HostPool, HostProcess
from chaos.ledger import Ledger
from chaos.stores import Store, StoreFault

PAST_THE_LEASE, PAST_THE_SPAWNER_LIMIT = 11.0, 7.0
WEIGHTS = {
    "crash actor": 400,
    "crash timer": 200,
    "crash agent": 25,
    "kill worker": 150,
    "pause worker": 80,
    "kill process actor": 40,
    "pause spawner": 15,
    "kill spawner": 4,
    "freeze spawner": 0.5,
    "pause host": 15,
    "kill host": 28,
    "close host": 3,
    "freeze host": 1,
    "lock store": 15,
    "fill disk": 20,
    "cut connections": 15,
    "lose commit's answer": 20,
    "store outage": 6,
    "restart server": 1,
}
ENDS_A_HOST = ("kill host", "close host")


class Faults:
    def __init__(self, pool: HostPool, store: Store, book: Ledger) -> None:
        self._pool = pool
        self._book = book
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
            **store.faults,
        }

    def draw(self, count: int, rng: random.Random, without: tuple[str, ...]) -> list[str]:
        """Return about `count` shuffled kinds of fault, each in proportion to its weight."""
        weights = {kind: WEIGHTS[kind] for kind in self.kinds if kind not in without}
        scale = count / sum(weights.values())
        drawn = [kind for kind, weight in weights.items() for _ in range(int(weight * scale + rng.random()))]
        rng.shuffle(drawn)
        return drawn

    async def inject(self, kind: str, host: HostProcess, rng: random.Random) -> None:
        with contextlib.suppress(HostGone, psutil.NoSuchProcess):
            if await self.kinds[kind](host, rng):
                self._book.note("fault", fault=kind, host=host.name)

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
            self._book.note("closing", host=host.name)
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


async def _kill(kind: str, host: HostProcess, rng: random.Random) -> bool:
    if (process := await _pick_process(kind, host, rng)) is not None:
        process.kill()
    return process is not None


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
