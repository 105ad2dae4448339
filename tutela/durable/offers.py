"""Asking the other processes on a store whether their code can serve an entity that this one's cannot.

That happens in a rolling deploy, when a signal has a route, or a record has a version, that only one release knows.
An entity's turn calls `find_heir`. The rest runs in the store's writer.
"""

from __future__ import annotations

import time
from collections.abc import Mapping
from typing import Any, NamedTuple

from tutela.actors.future import Future, finished
from tutela.core.codec import PLAIN
from tutela.core.ids import new_id
from tutela.durable import serialization
from tutela.durable.parts import INBOX, TASK, ordered_name
from tutela.durable.registry import Registry
from tutela.storage.batch import Key, Mail, WriteBatch
from tutela.storage.database import Database
from tutela.storage.leases import LEASE_SECONDS
from tutela.storage.store import Store

_ANSWER_TIMEOUT = LEASE_SECONDS + 2
"""A process that has not answered after this long has lost its lease, or does not read its mail."""
_REFUSAL_LASTS = 60.0


class _Offer(NamedTuple):
    heir: Future[int]
    undecided: set[int]


class Offers:
    def __init__(self, registry: Registry, store: Store) -> None:
        self._registry = registry
        self._store = store
        self._open: dict[str, _Offer] = {}
        self._refused: dict[tuple[Key, str | None], float] = {}
        """What this process has itself offered, and when. It declines those, so that two cannot pass one to and fro."""

    def peers(self) -> set[int]:
        """Return the leases of the processes that may have other code. A cluster's nodes all have the same."""
        membership = self._store.membership
        plain = {fence for fence, lease in membership.snapshot.leases.items() if not lease.holder.node_id}
        return plain - {membership.fence} if membership.fence in plain else set()

    def find_heir(self, key: Key, signal_name: str | None) -> Future[int]:
        """Ask who can read an entity, and take its stored signal or task of that name. The answer is a lease, or 0."""
        now = time.monotonic()
        recent = {what: at for what, at in self._refused.copy().items() if now - at < _REFUSAL_LASTS}
        self._refused = {**recent, (key, signal_name): now}
        if not (peers := self.peers()):
            return finished(0)
        name, batch, heir = new_id(), WriteBatch(self._store.membership.fence), Future[int]()
        self._open[name] = _Offer(heir, peers)
        data = PLAIN.encode({"offer": name, "agent": key[0], "id": key[1], "signal": signal_name, "from": batch.fence})
        batch.mail = tuple(Mail(peer, ordered_name(), data) for peer in peers)
        alarm = self._registry.runtime.real_clock.call_later(_ANSWER_TIMEOUT, lambda: heir.try_set(0))
        heir.add_done_callback(lambda _: alarm.cancel())
        heir.add_done_callback(lambda _: self._open.pop(name))
        self._store.commit(batch).add_done_callback(lambda sent: sent.error and heir.try_set(None, sent.error))
        return heir

    def others_left(self) -> None:
        """Stop waiting for the answers of the processes that have left."""
        for offer in list(self._open.values()):
            offer.undecided.intersection_update(self.peers())
            if not offer.undecided:
                offer.heir.try_set(0)

    def read_mail(self, database: Database, mail: Mapping[str, Any]) -> None:
        """Answer another process's offer, or take the answer to one of this process's."""
        if "accepted" not in mail:
            batch = WriteBatch(self._store.membership.fence)
            answer = {"offer": mail["offer"], "accepted": self._can_serve(database, mail), "from": batch.fence}
            batch.mail = (Mail(mail["from"], ordered_name(), PLAIN.encode(answer)),)
            self._store.commit(batch)
        elif (offer := self._open.get(mail["offer"])) is not None:
            offer.undecided.discard(mail["from"])
            if mail["accepted"] or not offer.undecided:
                offer.heir.try_set(mail["from"] if mail["accepted"] else 0)

    def _can_serve(self, database: Database, offer: Mapping[str, Any]) -> bool:
        key, name = (offer["agent"], offer["id"]), offer["signal"]
        if self._registry.runtime.closing or time.monotonic() - self._refused.get((key, name), -1e9) < _REFUSAL_LASTS:
            return False
        stored, registry = database.load(key), self._registry
        if (task := stored.parts.get((TASK, name))) is not None:
            return registry.catalog.can_serve(key, stored, None) and registry.catalog.can_run(
                registry.engine, key, task
            )
        try:
            signal = None if name is None else serialization.read_inbox_row(name, stored.parts[INBOX, name]).signal
        except serialization.DAMAGED:
            return False
        return self._registry.catalog.can_serve(key, stored, signal)
