"""The Ray actor that is a cluster's node. Its methods run on one event loop, and none blocks that loop."""

from __future__ import annotations

import asyncio
import dataclasses
import os
import socket
import time

from tutela.cluster.node_role import NodeServices
from tutela.cluster.protocol import Handshake, NodeConfig, Report, Subscriptions, WireRequest
from tutela.cluster.session import Session
from tutela.cluster.thread_limit import lift_ray_thread_limit
from tutela.core.errors import StorageError, TutelaError
from tutela.core.log import log
from tutela.core.tree import TreeNode
from tutela.exec.failures import as_error
from tutela.storage.batch import Key

_SWEEP_EVERY = 1.0
_ABANDONED_AFTER = 30.0
"""Seconds without a call from a client after which its session ends and its tasks are cancelled."""


class Node:
    """Runs one instance, and holds a session for each client."""

    def __init__(self, config: NodeConfig, node_id: str) -> None:
        lift_ray_thread_limit()
        self._config = config
        self._node_id = node_id
        self._services: NodeServices | None = None
        self._failure: TutelaError | None = None
        self._closed = False
        self._sessions: dict[str, Session] = {}
        self._opening = asyncio.Lock()
        self._maintenance = asyncio.ensure_future(self._maintain())

    async def open(self, client: str) -> Handshake | TutelaError:
        """Start a new session for a client. An error is returned and not raised, because Ray would wrap it."""
        self._closed = False
        await self._open_instance()
        if (services := self._services) is None:
            assert self._failure is not None
            return self._failure
        membership = services.membership
        while not membership.holds(membership.fence):  # The node is about to renew its lease, or to rejoin.
            await asyncio.sleep(0.05)
        await self.leave(client)
        session = self._sessions[client] = Session(services, client)
        return Handshake(session.id, session.fence, services.definition_names)

    async def deliver(
        self, client: str, session_id: str, subscriptions: Subscriptions, batch: list[WireRequest]
    ) -> bool | None:
        """Start a batch of requests. Return None if the session has ended."""
        if (session := self._session(client, session_id, subscriptions)) is None:
            return None
        for request in batch:
            session.take(request)
        return True

    async def collect(self, client: str, session_id: str, subscriptions: Subscriptions) -> Report | None:
        """Return the next responses, or None if the session has ended."""
        session = self._session(client, session_id, subscriptions)
        return None if session is None else await session.report()

    async def listen(self, client: str, subscriptions: Subscriptions) -> None:
        """Update which bus events a client gets."""
        if (session := self._sessions.get(client)) is not None:
            session.listen(subscriptions)

    async def leave(self, client: str) -> None:
        """End a client's session, if it has one."""
        if (session := self._sessions.pop(client, None)) is not None:
            session.end()

    async def tree(self) -> TreeNode | None:
        """Return this node's supervision tree, or None if its instance is not open."""
        if self._services is None:
            return None
        name, tree = (
            f"node {self._node_id} on {socket.gethostname()}",
            await asyncio.to_thread(self._services.instance.tree),
        )
        return dataclasses.replace(tree, name=name, kind="node", pid=os.getpid())

    async def agents(self) -> list[Key]:
        """Return the keys of the agents that are running here."""
        refs = [] if self._services is None else await asyncio.to_thread(self._services.instance.agents)
        return [(ref.agent.name, ref.id) for ref in refs]

    async def is_quiet(self) -> bool:
        """Return True if no turn or task is under way here."""
        services = self._services
        return services is None or await asyncio.to_thread(services.wait_for_work, 0.05)

    async def stop_taking_over(self) -> None:
        """Stop taking over other nodes' agents, because the whole cluster is about to close."""
        if self._services is not None:
            self._services.placement.takes_over = False

    async def close(self, timeout: float) -> None:
        """End every session and close the instance."""
        self._closed = True
        for client in list(self._sessions):
            await self.leave(client)
        async with self._opening:
            services, self._services = self._services, None
            if services is not None:
                await asyncio.to_thread(services.instance.close, timeout)

    def _session(self, client: str, session_id: str, subscriptions: Subscriptions) -> Session | None:
        """Return the client's session if it is still current, and note that the client has been heard from."""
        session = self._sessions.get(client)
        if session is None or session.id != session_id or not session.is_current():
            return None
        session.heard_at = time.monotonic()
        session.listen(subscriptions)
        return session

    async def _open_instance(self) -> None:
        """Open the instance unless it is open already. A failure is kept in `_failure`, for clients to be told."""
        async with self._opening:
            if self._services is None and not self._closed:
                try:
                    self._services = await asyncio.to_thread(NodeServices, self._config, self._node_id)
                except Exception as raised:
                    error = as_error("opening an instance", raised)
                    node = f"node {self._node_id} of cluster {self._config.name!r}, on {socket.gethostname()},"
                    self._failure = type(error)(f"{node} cannot start: {error.message}", error.details)

    async def _maintain(self) -> None:
        """Open the instance, end abandoned sessions, and offer agents to the nodes that they belong on.

        This runs even with no client connected, because a node that Ray has restarted must take up its share.
        """
        while True:
            if self._failure is None or isinstance(self._failure, StorageError):
                await self._open_instance()
            for client, session in list(self._sessions.items()):
                if not session.is_current() or time.monotonic() - session.heard_at > _ABANDONED_AFTER:
                    await self.leave(client)
            if self._services is not None:
                try:
                    await asyncio.to_thread(self._services.placement.sweep, self._services.entities.registry)
                except Exception:
                    log.exception("agents could not be offered to other nodes")
            await asyncio.sleep(_SWEEP_EVERY)
