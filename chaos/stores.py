"""The two stores, and their faults. Each fault repairs what it broke, and returns whether it took effect."""

from __future__ import annotations

import asyncio
import contextlib
import random
import resource
import sqlite3
from collections.abc import Awaitable, Callable
from pathlib import Path
from typing import Any, Protocol

import psutil

from chaos.host_pool import HostProcess

StoreFault = Callable[[HostProcess, random.Random], Awaitable[bool]]


class Store(Protocol):
    url: str
    faults: dict[str, StoreFault]

    async def open(self) -> None: ...

    async def close(self) -> None: ...


class Sqlite:
    def __init__(self, folder: Path) -> None:
        self.url = str(folder / "store.db")
        self.faults: dict[str, StoreFault] = {"lock store": self._lock, "fill disk": self._fill_disk}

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
    """Hosts reach the server through a relay on a Unix socket, which can fail as a network does."""

    def __init__(self, folder: Path) -> None:
        self._folder = folder
        self.url = ""
        self.faults: dict[str, StoreFault] = {
            "cut connections": self._cut,
            "lose commit's answer": self._lose_answer,
            "store outage": self._outage,
            "restart server": self._restart,
        }
        self._links: set[asyncio.StreamWriter] = set()
        self._refusing = 0
        self._restarting = False
        self._trap: asyncio.Future[None] | None = None

    async def open(self) -> None:
        from psycopg.conninfo import conninfo_to_dict

        from tests.postgres import Postgres as Server

        self._server: Any = await asyncio.to_thread(Server)
        real = conninfo_to_dict(self._server.new_database())
        self._socket = f"{real['host']}/.s.PGSQL.{real.get('port', 5432)}"
        self.url = f"postgresql://{real['user']}@/{real['dbname']}?host={self._folder}"
        self._relay = await asyncio.start_unix_server(self._link, self._folder / ".s.PGSQL.5432")

    async def close(self) -> None:
        self._relay.close()
        await asyncio.to_thread(self._server.remove)

    async def _link(self, from_host: asyncio.StreamReader, to_host: asyncio.StreamWriter) -> None:
        with contextlib.closing(to_host), contextlib.suppress(OSError):
            if not self._refusing:
                from_server, to_server = await asyncio.open_unix_connection(self._socket)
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
        await asyncio.to_thread(self._server.stop)
        await asyncio.to_thread(self._server.start)
        self._restarting = False
        return True


STORES: dict[str, Callable[[Path], Store]] = {"sqlite": Sqlite, "postgres": Postgres}
