"""Ray's part: reaching it, and having one named actor on each of its nodes. Every call here may block."""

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
_PROBE_PATIENCE, _CONNECT_PATIENCE = 5.0, 45.0

_connecting = threading.Lock()
_addresses = {"auto"}
"""The names by which this process has reached its one Ray cluster."""


def connect(address: str) -> None:
    """The connection lasts as long as the process, since the program may use Ray too."""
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
    """Ray itself would go on trying for minutes."""
    host, _, port = address.rpartition(":")
    if not host or "/" in host or not port.isdecimal() or int(port) > 65535:
        raise ConfigurationError(
            f"a cluster's address must be 'auto', 'local' or the head's host:port, got {shorten(address)!r}",
            {"option": "address"},
        )
    try:
        socket.create_connection((host.strip("[]"), int(port)), _PROBE_PATIENCE).close()
    except (OSError, UnicodeError) as error:
        raise _unreachable(address, str(getattr(error, "strerror", None) or error)) from None


def _init(address: str) -> None:
    import ray

    connected: Future[None] = Future()

    def stay_connected() -> None:
        # Off the main thread, Ray leaves the program's SIGTERM handler alone. What it starts dies with this thread.
        try:
            ray.init(address, logging_level=logging.ERROR, include_dashboard=False if address == "local" else None)
        except Exception as error:
            connected.try_set(None, _unreachable(address, shorten(" ".join(summary(error).split()), 400)))
        else:
            connected.try_set(None)
            threading.Event().wait()

    threading.Thread(target=stay_connected, name="tutela-ray", daemon=True).start()
    try:
        connected.get(timeout=_CONNECT_PATIENCE)
    except Timeout:
        raise _unreachable(address, f"it did not answer within {_CONNECT_PATIENCE:g} seconds") from None


def _unreachable(address: str, reason: str) -> ConfigurationError:
    return ConfigurationError(f"the Ray cluster at {address!r} cannot be reached: {reason}", {"option": "address"})


class RayNodes:
    def __init__(self, charter: NodeConfig, size: int | None) -> None:
        import ray

        self._charter = charter
        self._size = size
        self._prefix = f"{charter.name}/{zlib.crc32(charter.storage.encode()):08x}/"
        """Clusters of one name on different stores have nothing to do with each other."""
        # Ray never repeats a call by itself: which of them may be repeated, and where, is the router's decision.
        self._actor_class: Any = ray.remote(num_cpus=0, max_restarts=-1, max_task_retries=0)(Node)

    def seats(self) -> dict[str, str]:
        """Those that should be filled now, each with Ray's id of its machine."""
        import ray

        machines = sorted(node["NodeID"] for node in ray.nodes() if node["Alive"])  # type: ignore[no-untyped-call]
        if self._size is None:
            return {machine[:12]: machine for machine in machines}
        return {str(index + 1): machines[index % len(machines)] for index in range(self._size) if machines}

    def actor(self, seat: str, machine: str) -> Any:
        """Found or started. Ray restarts a numbered seat elsewhere if its machine goes."""
        from ray.util.scheduling_strategies import NodeAffinitySchedulingStrategy

        return self._actor_class.options(
            name=self._prefix + seat,
            namespace=_NAMESPACE,
            get_if_exists=True,
            lifetime="detached",
            scheduling_strategy=NodeAffinitySchedulingStrategy(machine, soft=self._size is not None),
        ).remote(self._charter, seat)

    def retire(self, patience: float) -> None:
        """Close every node of this name, and end its actor."""
        import ray

        actors = []
        for each in ray.util.list_named_actors(all_namespaces=True):
            named: Any = each
            if named["namespace"] == _NAMESPACE and named["name"].startswith(self._prefix):
                with contextlib.suppress(ValueError):  # it has just gone
                    actors.append(ray.get_actor(named["name"], _NAMESPACE))
        # First all stop taking over, or the last to close would start the others' work only to kill it.
        gather([actor.stand_down.remote() for actor in actors], _PROBE_PATIENCE)
        gather([actor.close.remote(patience) for actor in actors], patience + _PROBE_PATIENCE)
        for actor in actors:
            ray.kill(actor)


def gather(calls: list[Any], patience: float) -> list[Any]:
    """None for a call that fails, or is not answered in time."""
    import ray

    def outcome(call: Any) -> Any:
        try:
            return ray.get(call, timeout=0)
        except ray.exceptions.RayError:
            return None

    if calls:
        ray.wait(calls, num_returns=len(calls), timeout=patience)
    return [outcome(call) for call in calls]
