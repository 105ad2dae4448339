"""The stores, and their faults. Each fault repairs what it broke, and returns whether it took effect."""

from __future__ import annotations

import asyncio
import contextlib
import functools
import random
import resource
import sqlite3
from collections.abc import Awaitable, Callable
from pathlib import Path
from typing import Any, Protocol

import psutil

from chaos.host_pool import HostProcess, Place
from tests import network
from tests.postgres import Postgres as Server
from tests.postgres import database_of
from tests.waiting import until

PAST_THE_LEASE = 11.0
Landed = bool | dict[str, Any]
"""Whether a fault took effect, or the facts about one that did."""
StoreFault = Callable[[HostProcess, random.Random], Awaitable[Landed]]


class Store(Protocol):
    faults: dict[str, StoreFault]

    def place(self, slot: int) -> Place: ...

    async def open(self) -> None: ...

    async def close(self) -> None: ...


class Sqlite:
    def __init__(self, folder: Path) -> None:
        self.url = str(folder / "store.db")
        self.faults: dict[str, StoreFault] = {"lock store": self._lock, "fill disk": self._fill_disk}

    def place(self, slot: int) -> Place:
        return Place(self.url)

    async def open(self) -> None:
        pass

    async def close(self) -> None:
        pass

    async def _lock(self, _: HostProcess, rng: random.Random) -> bool:
        with contextlib.closing(sqlite3.connect(self.url, 1, isolation_level=None, check_same_thread=False)) as other:
            try:
                await asyncio.to_thread(other.execute, "BEGIN IMMEDIATE")
            except sqlite3.OperationalError:
                return False
            await asyncio.sleep(rng.uniform(0.02, 0.3))
        return True

    async def _fill_disk(self, host: HostProcess, rng: random.Random) -> bool:
        """Make one host's writes fail past the first few kilobytes of any file."""
        try:
            host.process.rlimit(resource.RLIMIT_FSIZE, (8192, resource.RLIM_INFINITY))
            await asyncio.sleep(rng.uniform(0.02, 0.3))
            for each in (
                host.process,
                *host.process.children(recursive=True),
            ):  # New children have inherited the limit.
                with contextlib.suppress(psutil.NoSuchProcess):
                    each.rlimit(resource.RLIMIT_FSIZE, (resource.RLIM_INFINITY, resource.RLIM_INFINITY))
        except psutil.NoSuchProcess:
            return False
        return True


class Postgres:
    """Hosts reach the server through a relay on a Unix socket, which can fail as a network does.

    The URL names two relays. The primary is behind one, and during a failover its standby is behind the other.
    """

    def __init__(self, folder: Path) -> None:
        self._folder = folder
        self.url = ""
        self.faults: dict[str, StoreFault] = {
            "cut connections": self._cut,
            "lose commit's answer": self._lose_answer,
            "store outage": self._outage,
            "restart server": self._restart,
            "failover": self._fail_over,
        }
        self._links: set[asyncio.StreamWriter] = set()
        self._refusing = 0
        self._restarting = False
        self._trap: asyncio.Future[None] | None = None

    def place(self, slot: int) -> Place:
        return Place(self.url)

    async def open(self) -> None:
        self._servers: list[Any] = [await asyncio.to_thread(Server), None]
        self._primary, self._relays = 0, []
        for side, folder in enumerate(folders := [self._folder / "a", self._folder / "b"]):
            folder.mkdir()
            link = functools.partial(self._link, side)
            self._relays.append(await asyncio.start_unix_server(link, folder / ".s.PGSQL.5432"))
        database = database_of(self._servers[0].new_database())
        self.url = f"postgresql://postgres@/{database}?host={folders[0]},{folders[1]}"

    async def close(self) -> None:
        for relay in self._relays:
            relay.close()
        for server in filter(None, self._servers):
            await asyncio.to_thread(server.remove)

    async def _link(self, side: int, from_host: asyncio.StreamReader, to_host: asyncio.StreamWriter) -> None:
        with contextlib.closing(to_host), contextlib.suppress(OSError):
            if not self._refusing and (server := self._servers[side]) is not None:
                from_server, to_server = await asyncio.open_unix_connection(server.folder / ".s.PGSQL.5432")
                self._links.add(to_host)
                await asyncio.gather(self._pump(from_host, to_server), self._pump(from_server, to_host))
                self._links.discard(to_host)

    async def _pump(self, source: asyncio.StreamReader, sink: asyncio.StreamWriter) -> None:
        with contextlib.closing(sink), contextlib.suppress(OSError):
            while (data := await source.read(65536)) and not sink.is_closing():
                if sink in self._links and b"COMMIT\0" in data and self._trap and not self._trap.done():
                    self._trap.set_result(None)
                    await asyncio.sleep(0.001)  # This gives the fault time to refuse the next connection.
                    return
                sink.write(data)

    async def _cut(self, *_: object) -> bool:
        for link in (links := list(self._links)):
            link.close()
        return bool(links)

    async def _refuse(self, seconds: float) -> None:
        self._refusing += 1
        try:
            await asyncio.sleep(seconds)
        finally:
            self._refusing -= 1

    async def _lose_answer(self, _: HostProcess, rng: random.Random) -> bool:
        """Let a commit succeed but drop its answer. Half the time, also refuse the host's next connections."""
        if self._trap is not None:
            return False
        trap = self._trap = asyncio.get_running_loop().create_future()
        sprung, _waiting = await asyncio.wait([trap], timeout=0.5)
        self._trap = None
        if sprung and rng.random() < 0.5:
            await self._refuse(rng.uniform(0.05, 0.3))
        return bool(sprung)

    async def _outage(self, _: HostProcess, rng: random.Random) -> bool:
        await self._cut()
        await self._refuse(rng.uniform(0.05, 0.3))
        return True

    async def _restart(self, *_: object) -> bool:
        if self._restarting:
            return False
        self._restarting = True
        await asyncio.to_thread(self._servers[self._primary].stop)
        await asyncio.to_thread(self._servers[self._primary].start)
        self._restarting = False
        return True

    async def _fail_over(self, *_: object) -> bool:
        if self._restarting:
            return False
        self._restarting = True
        await asyncio.to_thread(self._promote_a_standby)
        self._restarting = False
        return True

    def _promote_a_standby(self) -> None:
        """Crash the primary once it has a synchronous standby, which is what keeps every acknowledged commit."""
        old, new = self._primary, 1 - self._primary
        primary = self._servers[old]
        standby = self._servers[new] = Server(standby_of=primary)
        primary.sql("ALTER SYSTEM SET synchronous_standby_names = '*'")
        primary.sql("SELECT pg_reload_conf()")
        until(lambda: ("sync",) in primary.sql("SELECT sync_state FROM pg_stat_replication"))
        standby.catch_up_with(primary)
        primary.remove()
        self._servers[old], self._primary = None, new
        standby.promote()


class Networked:
    """PostgreSQL over TCP. The server and each host have a network namespace of their own, with no route out."""

    def __init__(self, _: Path) -> None:
        self.faults: dict[str, StoreFault] = {
            "brief partition": lambda host, rng: self._partition(host, rng.uniform(0.05, 1)),
            "partition": lambda host, _: self._partition(host, PAST_THE_LEASE),
        }
        self._links: dict[int, Any] = {}
        self._cut: set[int] = set()

    def place(self, slot: int) -> Place:
        if slot not in self._links:
            self._links[slot] = self._network.add_host()
        return Place(self._url, self._links[slot].pid)

    async def open(self) -> None:
        self._network: Any = network.Network()
        self._server: Any = await asyncio.to_thread(Server, network=self._network)
        self._url = self._network.url(database_of(self._server.new_database()))

    async def close(self) -> None:
        await asyncio.to_thread(self._server.remove)
        self._network.close()

    async def _partition(self, host: HostProcess, seconds: float) -> bool:
        """Drop every packet between a host and the server, and tell neither."""
        if host.slot in self._cut:
            return False
        self._cut.add(host.slot)
        try:
            await asyncio.to_thread(self._links[host.slot].cut)
            await asyncio.sleep(seconds)
        finally:
            await asyncio.to_thread(self._links[host.slot].mend)
            self._cut.discard(host.slot)
        return True


STORES: dict[str, Callable[[Path], Store]] = {"sqlite": Sqlite, "postgres": Postgres, "network": Networked}
