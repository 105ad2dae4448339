"""`Cluster`: an instance whose agents, runs and actions all run on the nodes of a Ray cluster."""

from __future__ import annotations

import contextlib
import dataclasses
import os
import sys
import time
from collections.abc import Callable, Iterable
from typing import Any

from tutela.actors.ref import ActorRef
from tutela.actors.subscription import Subscription
from tutela.agents import formats
from tutela.agents.agent import Agent
from tutela.agents.directory import Directory
from tutela.cluster import ray_nodes
from tutela.cluster.calls import RemoteCalls
from tutela.cluster.client_registry import ClientRegistry
from tutela.cluster.placement import CLIENT, clients_in
from tutela.cluster.protocol import NodeConfig, versioned_names
from tutela.cluster.transport import Transport
from tutela.core import checks
from tutela.core.codec import CodecError
from tutela.core.errors import ConfigurationError, StorageError
from tutela.core.ids import new_id
from tutela.core.log import log
from tutela.core.signal import Signal
from tutela.core.tree import TreeNode
from tutela.instance import CLOSE_TIMEOUT, Instance
from tutela.process import pickling
from tutela.process.pickling import unsendable
from tutela.storage.backends.urls import connect, is_postgres
from tutela.storage.database import Database
from tutela.workflows.definitions.dataflow import Dataflow
from tutela.workflows.definitions.state_machine import Workflow

_STUCK_AFTER = 3.0
"""Seconds after which stored signals that no node takes, such as those of a blocked run, stop counting as work."""


class Cluster(Instance):
    """An `Instance` spread over a Ray cluster, with its state in PostgreSQL.

    It is ready once built, and has the methods of `Instance`. Agents, runs and actions run on the nodes. Actors that
    you spawn stay in this process. When the last client closes, the nodes close too.

    Args:
        name: The cluster's name. Programs that give the same name and storage share the same nodes.
        agents: Every agent and workflow that the program will use, so that any node can take one over.
        storage: A `postgresql://` URL that every node can reach.
        address: The Ray cluster: "auto" for one that is running, "local" to start one, or the head's host:port.
        nodes: How many instances share the work. By default there is one on each of Ray's nodes, including those that
            join later.
        **options: The options of `Instance`, which apply to each node. `clock` is not allowed.

    Raises:
        ConfigurationError: An option is not valid, Ray is not installed or cannot be reached, no node can start, or
            another program started the nodes without these definitions.
        StorageError: PostgreSQL cannot be reached.
    """

    _seat = CLIENT
    _agents: ClientRegistry

    def __init__(
        self,
        name: str,
        *,
        agents: Iterable[Agent[Any] | Workflow | Dataflow],
        storage: str,
        address: str = "auto",
        nodes: int | None = None,
        **options: Any,
    ) -> None:
        self._transport: Transport | None = None
        self._stored_signals: object = None
        self._stored_signals_since = 0.0
        definitions = checks.several("agents", agents)
        if pickling.importing:  # A node or a worker is importing the module that builds this cluster.
            super().__init__(f"{name} {new_id()}", agents=definitions, **options)
            return
        _check(storage, address, nodes, options)
        ray_nodes.connect(address)  # Connect first, so that at exit the cluster closes before Ray does.
        super().__init__(name, agents=definitions, storage=storage, **options)
        try:
            path = [os.path.abspath(entry) for entry in sys.path if isinstance(entry, str)]
            self._config = NodeConfig(name, storage, _pickled(definitions), options, path)
            self._ray_nodes = ray_nodes.RayNodes(self._config, nodes)
            self._join({id(each): each for each in definitions})
        except BaseException:
            self.close(0)
            raise

    def tree(self) -> TreeNode:
        """Take a snapshot of the whole cluster's supervision tree.

        Returns:
            A tree whose children are each node's tree, and then the actors that this process spawned. A node that does
                not answer has the status "unreachable".
        """
        own = super().tree()
        spawned = [each for each in own.children if each.name not in ("workers", "storage", "agents")]
        return dataclasses.replace(own, children=(*self._remote_trees(), *spawned))

    def subscribe(self, pattern: str, subscriber: Callable[[Signal], object] | ActorRef[Any]) -> Subscription:
        """Receive the matching signals that are published on any node, or in this process.

        Args:
            pattern: The signal types to receive, such as `"order.*"`.
            subscriber: A function to call with each signal, or an actor or agent to send it to.

        Returns:
            The subscription.

        Raises:
            ConfigurationError: The pattern is not valid, or the subscriber is `async def`.
        """
        subscription = super().subscribe(pattern, subscriber)
        if self._transport is not None:
            self._transport.share_subscriptions()
        return subscription

    def __repr__(self) -> str:
        return f"<Cluster {self.name!r}{' closed' if self._runtime.closed else ''}>"

    def _directory_class(self) -> type[Directory]:
        return Directory if self._store is None else ClientRegistry

    def _join(self, given: dict[int, Any]) -> None:
        """Connect to the nodes, starting them if need be, and route this instance's work to them."""
        assert self._store is not None
        if clients_in(self._store.membership.snapshot) <= {self._store.membership.fence}:
            # This is the only client, so any nodes were left by a program that crashed, and may have other code.
            self._ray_nodes.close_all(CLOSE_TIMEOUT)
        self._transport = self._agents.wire = Transport(self._agents, self._ray_nodes, versioned_names(given.values()))
        self._agents.given, self._engine.forwarder = given, RemoteCalls(self._agents)
        self._runtime.activities.append(self._transport.activity)
        self._transport.open()

    def _remote_trees(self) -> list[TreeNode]:
        trees = {} if self._transport is None or self._runtime.closed else self._transport.ask_all("tree")
        return [tree or TreeNode(f"node {node_id}", "node", "unreachable") for node_id, tree in trees.items()]

    def _wait_for_work(self, timeout: float) -> bool:
        """Wait for work here and on the nodes. They are asked twice, as a signal may be moving between two of them."""
        return super()._wait_for_work(timeout) and self._nodes_are_quiet() and self._nodes_are_quiet()

    def _nodes_are_quiet(self) -> bool:
        """Return True if no node is working, and no stored signal is about to be taken."""
        assert self._transport is not None and self._store is not None
        if False in self._transport.ask_all("is_quiet").values():
            return False
        try:
            waiting = {part[2] for part in self._store.read(lambda db: db.parts_of_kind(formats.INBOX)).get()}
        except StorageError:
            return True
        if waiting != self._stored_signals:
            self._stored_signals, self._stored_signals_since = waiting, time.monotonic()
        return not waiting or time.monotonic() - self._stored_signals_since > _STUCK_AFTER

    def _stop(self, stop_by: float) -> None:
        try:
            super()._stop(stop_by)
        finally:
            if self._transport is not None:
                self._transport.close()
                if self._was_last_client():
                    self._ray_nodes.close_all(max(0, stop_by - time.monotonic()))

    def _was_last_client(self) -> bool:
        """Return True if no other client holds a lease.

        Call it after this client's lease has ended, so that of two clients that close together at least one gets True.
        """
        try:
            with contextlib.closing(connect(self._config.storage)) as connection:
                return not clients_in(Database(connection, self.name).leases.refresh())
        except StorageError as error:
            log.warning("the nodes of cluster %r are left running: %s", self.name, error.message)
            return False


def _check(storage: object, address: object, nodes: object, options: dict[str, Any]) -> None:
    if not is_postgres(storage):
        raise ConfigurationError(
            "a cluster's storage must be a postgresql:// URL that every node can reach; SQLite serves one machine",
            {"option": "storage"},
        )
    if not isinstance(address, str):
        raise checks.bad_option("address", "'auto', 'local' or host:port", address)
    if nodes is not None:
        checks.whole_number("nodes", nodes, minimum=1)
    if options.get("clock") is not None:
        raise ConfigurationError("a cluster runs on real time; test with a clock on an Instance", {"option": "clock"})


def _pickled(definitions: Iterable[object]) -> bytes:
    try:
        return pickling.TO_WORKER.encode(_Definitions(definitions), "agents")
    except CodecError as error:
        raise unsendable(ConfigurationError, "a cluster's agents", error) from None


class _Definitions(list[object]):
    """A list that is pickled as one object, so that an agent which a workflow names keeps its identity on the node."""
