"""A cluster, as a program sees it: an instance whose agents, runs and actions are all on the nodes."""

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
from tutela.cluster.protocol import NodeConfig, titles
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
"""Seconds after which stored signals that no node takes, as for a blocked run, no longer count as work."""


class Cluster(Instance):
    """An `Instance` spread over a Ray cluster, with its state in PostgreSQL. It is ready once built.

    `address` is "auto", "local" or the head's host:port. `nodes` is how many instances share the work; by default
    there is one on each of Ray's nodes, those that join later too. Other options are `Instance`'s, for each node.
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
        self._wire: Transport | None = None
        self._waiting: tuple[object, float] = None, 0
        definitions = checks.several("agents", agents)
        if pickling.importing:  # a node or a worker is importing the module that makes this cluster
            super().__init__(f"{name} {new_id()}", agents=definitions, **options)
            return
        _check(storage, address, nodes, options)
        ray_nodes.connect(address)  # first, so that at exit this closes before Ray does
        super().__init__(name, agents=definitions, storage=storage, **options)
        try:
            path = [os.path.abspath(entry) for entry in sys.path if isinstance(entry, str)]
            self._charter = NodeConfig(name, storage, _shipped(definitions), options, path)
            self._fleet = ray_nodes.RayNodes(self._charter, nodes)
            self._join({id(each): each for each in definitions})
        except BaseException:
            self.close(0)
            raise

    def tree(self) -> TreeNode:
        """Every node's tree, and then the actors that this process spawned."""
        own = super().tree()
        spawned = [each for each in own.children if each.name not in ("workers", "storage", "agents")]
        return dataclasses.replace(own, children=(*self._remote_trees(), *spawned))

    def subscribe(self, pattern: str, subscriber: Callable[[Signal], object] | ActorRef[Any]) -> Subscription:
        """Hear what is published on any node."""
        subscription = super().subscribe(pattern, subscriber)
        if self._wire is not None:
            self._wire.share_subscriptions()
        return subscription

    def __repr__(self) -> str:
        return f"<Cluster {self.name!r}{' closed' if self._runtime.closed else ''}>"

    def _directory_class(self) -> type[Directory]:
        return Directory if self._store is None else ClientRegistry

    def _join(self, given: dict[int, Any]) -> None:
        assert self._store is not None
        if clients_in(self._store.membership.snapshot) <= {self._store.membership.fence}:
            self._fleet.retire(CLOSE_TIMEOUT)  # those of a program that crashed, which may have had other code
        self._wire = self._agents.wire = Transport(self._agents, self._fleet, titles(given.values()))
        self._agents.given, self._engine.forwarder = given, RemoteCalls(self._agents)
        self._runtime.activities.append(self._wire.activity)
        self._wire.open()

    def _remote_trees(self) -> list[TreeNode]:
        trees = {} if self._wire is None or self._runtime.closed else self._wire.ask_all("tree")
        return [tree or TreeNode(f"node {seat}", "node", "unreachable") for seat, tree in trees.items()]

    def _wait_for_work(self, patience: float) -> bool:
        """Two quiet rounds rule out a signal in passing between nodes."""
        return super()._wait_for_work(patience) and self._nodes_are_quiet() and self._nodes_are_quiet()

    def _nodes_are_quiet(self) -> bool:
        assert self._wire is not None and self._store is not None
        if False in self._wire.ask_all("is_quiet").values():
            return False
        try:
            waiting = {part[2] for part in self._store.read(lambda db: db.parts_of_kind(formats.INBOX)).get()}
        except StorageError:
            return True
        if waiting != self._waiting[0]:
            self._waiting = waiting, time.monotonic()
        return not waiting or time.monotonic() - self._waiting[1] > _STUCK_AFTER

    def _stop(self, stop_by: float) -> None:
        try:
            super()._stop(stop_by)
        finally:
            if self._wire is not None:
                self._wire.close()
                if self._was_last():
                    self._fleet.retire(max(0, stop_by - time.monotonic()))

    def _was_last(self) -> bool:
        """Asked once its own lease has ended, so that of two that close together at least one says yes."""
        try:
            with contextlib.closing(connect(self._charter.storage)) as connection:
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


def _shipped(definitions: Iterable[object]) -> bytes:
    try:
        return pickling.TO_WORKER.encode(_Together(definitions), "agents")
    except CodecError as error:
        raise unsendable(ConfigurationError, "a cluster's agents", error) from None


class _Together(list[object]):
    """Pickled as one, so that an agent which a workflow names is the same object on the node too."""
