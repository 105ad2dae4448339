"""Which node an agent belongs on. Every client and node computes the same answer from the ids of the nodes."""

from __future__ import annotations

import functools
from collections.abc import Iterable
from hashlib import blake2b

from tutela.storage.batch import Key
from tutela.storage.leases import LeaseSnapshot

CLIENT = "client"
"""The node id in the lease of a client, which has the cluster open but runs no agents."""


class RendezvousHash:
    """Maps agents to node ids, so that a node which joins or leaves moves only its own share of the agents."""

    def __init__(self, node_ids: Iterable[str]) -> None:
        self.node_ids = frozenset(node_ids)
        self.node_of = functools.lru_cache(maxsize=2**14)(self._highest_score)

    def _highest_score(self, key: Key) -> str | None:
        def score(node_id: str) -> bytes:
            return blake2b(f"{node_id}/{key[0]}/{key[1]}".encode(), digest_size=8).digest()

        return max(self.node_ids, key=score, default=None)


def nodes_in(snapshot: LeaseSnapshot) -> dict[str, int]:
    """Return the fence of each node's latest lease, by node id."""
    leases = ((lease.holder.node_id, fence) for fence, lease in sorted(snapshot.leases.items()))
    return {node_id: fence for node_id, fence in leases if node_id not in ("", CLIENT)}


def clients_in(snapshot: LeaseSnapshot) -> set[int]:
    """Return the fences of the clients' leases."""
    return {fence for fence, lease in snapshot.leases.items() if lease.holder.node_id == CLIENT}
