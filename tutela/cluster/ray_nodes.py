"""Connects to Ray, and keeps one named Ray actor for each node. Every call here may block."""

from __future__ import annotations

import contextlib
import importlib.util
import logging
import socket
import threading
import zlib
from typing import Any

from tutela.actors.future import Future
from tutela.cluster.node import Node
from tutela.cluster.protocol import NodeConfig
from tutela.core.errors import ConfigurationError, Timeout
from tutela.core.text import shorten, summary

_NAMESPACE = "tutela"
_PROBE_TIMEOUT, _CONNECT_TIMEOUT = 5.0, 45.0

_connecting = threading.Lock()
_addresses = {"auto"}
"""The addresses by which this process has reached Ray. A process can connect to only one Ray cluster."""


def connect(address: str) -> None:
    """Connect this process to Ray. The connection is never closed, because the program may use Ray too."""
    if importlib.util.find_spec("ray") is None:
        raise ConfigurationError("a cluster needs Ray: install Tutela's `cluster` extra")
    if address not in ("auto", "local"):
        _probe(address)
    import ray

    with _connecting:
        if not ray.is_initialized():
            _init(address)
            _addresses.add(address)
        elif address not in _addresses and address != (current := ray.get_runtime_context().gcs_address):
            raise _unreachable(address, f"this process is already connected to the one at {current}")


def _probe(address: str) -> None:
    """Fail quickly if nothing listens at the address. Ray itself would go on trying for minutes."""
    host, _, port = address.rpartition(":")
    if not host or "/" in host or not port.isdecimal() or int(port) > 65535:
        raise ConfigurationError(
            f"a cluster's address must be 'auto', 'local' or the head's host:port, got {shorten(address)!r}",
            {"option": "address"},
        )
    try:
        socket.create_connection((host.strip("[]"), int(port)), _PROBE_TIMEOUT).close()
    except (OSError, UnicodeError) as error:
        raise _unreachable(address, str(getattr(error, "strerror", None) or error)) from None


def _init(address: str) -> None:
    import ray

    connected: Future[None] = Future()

    def stay_connected() -> None:
        # Off the main thread, Ray leaves the program's SIGTERM handler alone. The processes that Ray starts die with
        # the thread that started them, so this one never ends.
        try:
            ray.init(address, logging_level=logging.ERROR, include_dashboard=False if address == "local" else None)
        except Exception as error:
            connected.try_set(None, _unreachable(address, shorten(" ".join(summary(error).split()), 400)))
        else:
            connected.try_set(None)
            threading.Event().wait()

    threading.Thread(target=stay_connected, name="tutela-ray", daemon=True).start()
    try:
        connected.get(timeout=_CONNECT_TIMEOUT)
    except Timeout:
        raise _unreachable(address, f"it did not answer within {_CONNECT_TIMEOUT:g} seconds") from None


def _unreachable(address: str, reason: str) -> ConfigurationError:
    return ConfigurationError(f"the Ray cluster at {address!r} cannot be reached: {reason}", {"option": "address"})


class RayNodes:
    """Starts, finds and closes the Ray actors of one cluster. With no `size`, each Ray machine gets one node."""

    def __init__(self, config: NodeConfig, size: int | None) -> None:
        import ray

        self._config = config
        self._size = size
        self._prefix = f"{config.name}/{zlib.crc32(config.storage.encode()):08x}/"
        """The start of each actor's name. It includes the store, so that clusters of one name on two stores differ."""
        # Ray must never retry a call: the router decides which requests may be sent again, and to which node.
        self._actor_class: Any = ray.remote(num_cpus=0, max_restarts=-1, max_task_retries=0)(Node)

    def wanted(self) -> dict[str, str]:
        """Return the nodes that should exist now, as a map from node id to Ray's id of the machine."""
        import ray

        machines = sorted(node["NodeID"] for node in ray.nodes() if node["Alive"])  # type: ignore[no-untyped-call]
        if self._size is None:
            return {machine[:12]: machine for machine in machines}
        return {str(index + 1): machines[index % len(machines)] for index in range(self._size) if machines}

    def actor(self, node_id: str, machine: str) -> Any:
        """Find or start a node's actor. With a fixed `size`, Ray restarts it elsewhere if its machine is lost."""
        from ray.util.scheduling_strategies import NodeAffinitySchedulingStrategy

        return self._actor_class.options(
            name=self._prefix + node_id,
            namespace=_NAMESPACE,
            get_if_exists=True,
            lifetime="detached",
            scheduling_strategy=NodeAffinitySchedulingStrategy(machine, soft=self._size is not None),
        ).remote(self._config, node_id)

    def close_all(self, timeout: float) -> None:
        """Close every node of this cluster, and end its actor."""
        import ray

        actors = []
        for each in ray.util.list_named_actors(all_namespaces=True):
            named: Any = each
            if named["namespace"] == _NAMESPACE and named["name"].startswith(self._prefix):
                with contextlib.suppress(ValueError):  # The actor has just ended.
                    actors.append(ray.get_actor(named["name"], _NAMESPACE))
        # Stop all takeovers first. Otherwise the last node to close would start the others' work only to kill it.
        gather([actor.stop_taking_over.remote() for actor in actors], _PROBE_TIMEOUT)
        gather([actor.close.remote(timeout) for actor in actors], timeout + _PROBE_TIMEOUT)
        for actor in actors:
            ray.kill(actor)


def gather(calls: list[Any], timeout: float) -> list[Any]:
    """Wait for Ray calls and return their results, with None for each that fails or is not answered in time."""
    import ray

    def outcome(call: Any) -> Any:
        try:
            return ray.get(call, timeout=0)
        except ray.exceptions.RayError:
            return None

    if calls:
        ray.wait(calls, num_returns=len(calls), timeout=timeout)
    return [outcome(call) for call in calls]
