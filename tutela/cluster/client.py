"""`Cluster`: an instance whose agents, runs and actions all run on the nodes of a Ray cluster."""

from __future__ import annotations

import contextlib
import dataclasses
import os
import sys
import time
from collections.abc import Callable, Iterable
from typing import Any, Literal, TypeVar, overload

from tutela.actors.background import in_thread
from tutela.actors.future import Future
from tutela.actors.ref import ActorRef
from tutela.actors.subscription import Subscription
from tutela.agents.agent import Agent
from tutela.agents.directory import ref_of
from tutela.agents.ref import AgentRef
from tutela.cluster import ray_nodes
from tutela.cluster.calls import RemoteCalls
from tutela.cluster.client_role import ClientRole
from tutela.cluster.placement import clients_in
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
from tutela.queues.definition import Queue
from tutela.storage.backends.urls import connect, is_postgres
from tutela.storage.database import Database
from tutela.workflows.definitions.base import BaseWorkflow

S = TypeVar("S")


class Cluster(Instance):
    """An `Instance` spread over a Ray cluster, with its state in PostgreSQL.

    It is ready once built, and has the methods of `Instance`. Agents, runs and actions run on the nodes. Actors that
    you spawn stay in this process. When the last client closes, the nodes close too.

    Args:
        name: The cluster's name. Programs that give the same name and storage share the same nodes.
        agents: Every agent and workflow that the program will use, so that any node can take one over.
        queues: The queues that every node works. This process enqueues, and runs no task.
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

    def __init__(
        self,
        name: str,
        *,
        agents: Iterable[Agent[Any] | BaseWorkflow] = (),
        queues: Iterable[Queue] = (),
        storage: str,
        address: str = "auto",
        nodes: int | None = None,
        **options: Any,
    ) -> None:
        self._transport: Transport | None = None
        definitions = checks.several("agents", agents)
        worked = checks.several("queues", queues)
        self._client = ClientRole(name, definitions)
        if pickling.importing:  # A node or a worker is importing the module that builds this cluster.
            super().__init__(f"{name} {new_id()}", agents=definitions, queues=worked, **options)
            return
        _check(storage, address, nodes, options)
        ray_nodes.connect(address)  # Connect first, so that at exit the cluster closes before Ray does.
        super().__init__(name, agents=definitions, queues=worked, storage=storage, _role=self._client, **options)
        try:
            path = [os.path.abspath(entry) for entry in sys.path if isinstance(entry, str)]
            self._config = NodeConfig(name, storage, _pickled([*definitions, *worked]), options, path, list(sys.argv))
            self._ray_nodes = ray_nodes.RayNodes(self._config, nodes)
            self._join(versioned_names(definitions, worked))
        except BaseException:
            self.close(0)
            raise

    @overload
    def tree(self, *, block: Literal[True] = True) -> TreeNode: ...
    @overload
    def tree(self, *, block: Literal[False]) -> Future[TreeNode]: ...
    def tree(self, *, block: bool = True) -> Future[TreeNode] | TreeNode:
        """Take a snapshot of the whole cluster's supervision tree.

        Args:
            block: False to get a future, which can also be awaited.

        Returns:
            A tree whose children are each node's tree, and then the actors that this process spawned. A node that does
                not answer has the status "unreachable".
        """
        if not block:
            return in_thread("tree", self.tree)
        own = super().tree()
        spawned = [each for each in own.children if each.name not in ("workers", "storage", "agents")]
        return dataclasses.replace(own, children=(*self._client.remote_trees(), *spawned))

    @overload
    def agent(self, agent: Agent[S], id: str = "default", *, state: Any = None) -> AgentRef[S]: ...
    @overload
    def agent(self, agent: str, id: str = "default", *, state: Any = None) -> AgentRef[Any]: ...
    def agent(self, agent: Any, id: str = "default", *, state: Any = None) -> AgentRef[Any]:
        """Return the ref of an agent, which runs on the node that its id belongs to.

        Args:
            agent: One of the definitions that the cluster was given, or its name.
            id: What tells it from the other agents of that definition.
            state: The first state of a new agent. An existing agent keeps its own.

        Returns:
            The agent's ref.

        Raises:
            ConfigurationError: The cluster was not given this agent.
        """
        if self._transport is None:
            return super().agent(agent, id, state=state)
        if isinstance(agent, Agent):
            self._client.check_given(agent)
        entities = self._entities()
        spec = entities.agents.register(agent)
        entity = entities.registry.find_or_start(spec, id)
        if state is not None:
            entity.initial_state = spec.schema.first(state)
        # Only a first state or a declared job is worth a trip to the node before the first signal.
        return entities.directory.load(spec, id, None) if state is not None or spec.declared_jobs() else ref_of(entity)

    @overload
    def agents(self, *, block: Literal[True] = True) -> list[AgentRef[Any]]: ...
    @overload
    def agents(self, *, block: Literal[False]) -> Future[list[AgentRef[Any]]]: ...
    def agents(self, *, block: bool = True) -> Future[list[AgentRef[Any]]] | list[AgentRef[Any]]:
        """List the agents that are running on any node.

        Args:
            block: False to get a future, which can also be awaited.

        Returns:
            Their refs, children included.
        """
        if not block:
            return in_thread("agents", self.agents)
        if self._transport is None:
            return super().agents()
        entities = self._services.entities
        known = entities.agents.named_by_users()
        keys = sorted({key for keys in self._transport.ask_all("agents").values() for key in keys or ()})
        return [ref_of(entities.registry.find_or_start(known[name], each)) for name, each in keys if name in known]

    @overload
    def subscribe(
        self, pattern: str, subscriber: Callable[[Signal], object] | ActorRef[Any], *, block: Literal[True] = True
    ) -> Subscription: ...
    @overload
    def subscribe(
        self, pattern: str, subscriber: Callable[[Signal], object] | ActorRef[Any], *, block: Literal[False]
    ) -> Future[Subscription]: ...
    def subscribe(
        self, pattern: str, subscriber: Callable[[Signal], object] | ActorRef[Any], *, block: bool = True
    ) -> Future[Subscription] | Subscription:
        """Receive the matching signals that are published on any node, or in this process.

        Args:
            pattern: The signal types to receive, such as `"order.*"`.
            subscriber: A function to call with each signal, or an actor or agent to send it to.
            block: False to get a future, which can also be awaited.

        Returns:
            The subscription.

        Raises:
            ConfigurationError: The pattern is not valid, or the subscriber is `async def`.
        """
        if not block:
            return in_thread("subscribe", lambda: self.subscribe(pattern, subscriber))
        subscription = super().subscribe(pattern, subscriber)
        if self._transport is not None:
            self._transport.share_subscriptions()
        return subscription

    def __repr__(self) -> str:
        return f"<Cluster {self.name!r}{' closed' if self._runtime.closed else ''}>"

    def _name_in_host(self) -> str:
        return self.name.rpartition(" ")[0]

    def _join(self, definition_names: list[str]) -> None:
        """Connect to the nodes, starting them if need be, and route this instance's work to them."""
        store = self._services.store
        assert store is not None
        if clients_in(store.membership.snapshot) <= {store.membership.fence}:
            # This is the only client, so any nodes were left by a program that crashed, and may have other code.
            self._ray_nodes.close_all(CLOSE_TIMEOUT)
        self._transport = Transport(self._services.entities.registry, self._ray_nodes, definition_names)
        self._client.connect(self._transport, store)
        self._engine.forwarder = RemoteCalls(self._client)
        self._runtime.activities.append(self._transport.activity)
        self._transport.open()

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
