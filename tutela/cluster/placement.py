"""Which node an agent belongs on. Clients and nodes all work it out alike, from the nodes' seats."""

from __future__ import annotations

import functools
from collections.abc import Iterable
from hashlib import blake2b

from tutela.storage.batch import Key
from tutela.storage.leases import LeaseSnapshot

CLIENT = "client"
"""The seat of a process that has the cluster open, and hosts nothing."""


class RendezvousHash:
    """Rendezvous hashing: a seat that comes or goes moves only its own share of the agents."""

    def __init__(self, seats: Iterable[str]) -> None:
        self.seats = frozenset(seats)
        self.seat_of = functools.lru_cache(maxsize=2**14)(self._highest_bidder)

    def _highest_bidder(self, key: Key) -> str | None:
        def bid(seat: str) -> bytes:
            return blake2b(f"{seat}/{key[0]}/{key[1]}".encode(), digest_size=8).digest()

        return max(self.seats, key=bid, default=None)


def nodes_in(roll: LeaseSnapshot) -> dict[str, int]:
    """The latest lease of each node's seat."""
    seats = ((lease.holder.node_id, fence) for fence, lease in sorted(roll.leases.items()))
    return {seat: fence for seat, fence in seats if seat not in ("", CLIENT)}


def clients_in(roll: LeaseSnapshot) -> set[int]:
    return {fence for fence, lease in roll.leases.items() if lease.holder.node_id == CLIENT}
