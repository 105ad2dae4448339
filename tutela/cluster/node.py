"""The Ray actor on each node. Its methods run on one event loop, and none blocks it."""

from __future__ import annotations

import asyncio
import dataclasses
import os
import socket
import time

from tutela.cluster.node_instance import NodeInstance
from tutela.cluster.protocol import Handshake, Listening, NodeConfig, Report, WireRequest
from tutela.cluster.session import Session
from tutela.core.errors import StorageError, TutelaError
from tutela.core.log import log
from tutela.core.tree import TreeNode
from tutela.exec.failures import as_error
from tutela.storage.batch import Key

_SWEEP_EVERY = 1.0
_ABANDONED_AFTER = 30.0
"""Seconds without a call from a client, after which its tasks are cancelled."""


class Node:
    def __init__(self, charter: NodeConfig, seat: str) -> None:
        self._charter = charter
        self._seat = seat
        self._host: NodeInstance | None = None
        self._failure: TutelaError | None = None
        self._closed = False
        self._sessions: dict[str, Session] = {}
        self._opening = asyncio.Lock()
        self._keeper = asyncio.ensure_future(self._keep())

    async def open(self, client: str) -> Handshake | TutelaError:
        """An error is returned, since Ray would wrap one that is raised."""
        self._closed = False
        await self._open_host()
        if (host := self._host) is None:
            assert self._failure is not None
            return self._failure
        assert host._store is not None
        while not host._store.membership.holds(
            host._store.membership.fence
        ):  # it is about to renew its lease, or rejoin
            await asyncio.sleep(0.05)
        await self.leave(client)
        session = self._sessions[client] = Session(host, client)
        return Handshake(session.id, session.fence, host.titles)

    async def deliver(
        self, client: str, session_id: str, listening: Listening, batch: list[WireRequest]
    ) -> bool | None:
        if (session := self._session(client, session_id, listening)) is None:
            return None
        for sent in batch:
            session.take(sent)
        return True

    async def collect(self, client: str, session_id: str, listening: Listening) -> Report | None:
        session = self._session(client, session_id, listening)
        return None if session is None else await session.report()

    async def listen(self, client: str, listening: Listening) -> None:
        if (session := self._sessions.get(client)) is not None:
            session.listen(listening)

    async def leave(self, client: str) -> None:
        if (session := self._sessions.pop(client, None)) is not None:
            session.end()

    async def tree(self) -> TreeNode | None:
        if self._host is None:
            return None
        name, tree = f"node {self._seat} on {socket.gethostname()}", await asyncio.to_thread(self._host.tree)
        return dataclasses.replace(tree, name=name, kind="node", pid=os.getpid())

    async def agents(self) -> list[Key]:
        refs = [] if self._host is None else await asyncio.to_thread(self._host.agents)
        return [ref._record.key for ref in refs]

    async def is_quiet(self) -> bool:
        host = self._host
        return host is None or await asyncio.to_thread(host._runtime.wait_until_quiet, 0.05, host._engine.activity)

    async def stand_down(self) -> None:
        if self._host is not None:
            self._host._agents.standing_down = True

    async def close(self, patience: float) -> None:
        self._closed = True
        for client in list(self._sessions):
            await self.leave(client)
        async with self._opening:
            host, self._host = self._host, None
            if host is not None:
                await asyncio.to_thread(host.close, patience)

    def _session(self, client: str, session_id: str, listening: Listening) -> Session | None:
        session = self._sessions.get(client)
        if session is None or session.id != session_id or not session.is_current():
            return None
        session.heard_at = time.monotonic()
        session.listen(listening)
        return session

    async def _open_host(self) -> None:
        async with self._opening:
            if self._host is None and not self._closed:
                try:
                    self._host = await asyncio.to_thread(NodeInstance, self._charter, self._seat)
                except Exception as raised:
                    error = as_error("opening an instance", raised)
                    node = f"node {self._seat} of cluster {self._charter.name!r}, on {socket.gethostname()},"
                    self._failure = type(error)(f"{node} cannot start: {error.message}", error.details)

    async def _keep(self) -> None:
        """Also with no client there: a node that Ray has restarted must take up its share."""
        while True:
            if self._failure is None or isinstance(self._failure, StorageError):
                await self._open_host()
            for client, session in list(self._sessions.items()):
                if not session.is_current() or time.monotonic() - session.heard_at > _ABANDONED_AFTER:
                    await self.leave(client)
            if self._host is not None:
                try:
                    await asyncio.to_thread(self._host._agents.sweep)
                except Exception:
                    log.exception("agents could not be offered to other nodes")
            await asyncio.sleep(_SWEEP_EVERY)
