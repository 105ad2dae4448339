"""Applying a signal once although a cluster's client sent it twice, because its node was lost before it answered.

A client numbers its signals to an entity, and sends them in order. Each turn commits a receipt: the ranges of numbers
that were applied, back to the oldest that the client still waits for. A gap between two ranges is a turn that failed.
"""

from __future__ import annotations

import time
from typing import TypeAlias

from tutela.core.codec import PLAIN
from tutela.core.errors import WorkerCrashedError
from tutela.durable.entity import Entity
from tutela.durable.messages import ClientSequence, SequencedSignal, StoredSignal
from tutela.durable.parts import RECEIPT
from tutela.durable.transaction import Transaction

KEPT_FOR = 3600.0
"""The seconds for which a receipt is kept. A client must not send a signal again after that long."""

Ranges: TypeAlias = list[list[int]]
"""The first and last number of each range, in rising order."""


def sequence_of(message: object) -> ClientSequence | None:
    """Return the sequence of a client's signal, whether it came directly or another node forwarded it.

    A turn may emit the very signal that it was sent. The sequence is not meant for that receiver, so it is ignored.
    """
    if type(message) is StoredSignal and message.sender is not None:
        message = message.signal
    return message.sequence if type(message) is SequencedSignal else None


def is_superseded(entity: Entity, message: object) -> bool:
    """Return True for a client's signal that came under a lease that has ended. The client has resent it elsewhere."""
    store = entity.store
    return type(message) is SequencedSignal and store is not None and message.sequence.fence != store.membership.fence


def is_repeat(entity: Entity, sequence: ClientSequence) -> bool:
    """Return True if the signal has been applied.

    Raises WorkerCrashedError if its first turn failed and later signals have had theirs, as it would be out of order.
    """
    ranges = _applied(entity, sequence.client)
    if not ranges or sequence.number > ranges[-1][1]:
        return False
    if any(first <= sequence.number <= last for first, last in ranges):
        return True
    raise WorkerCrashedError(f"a turn of {entity} failed, and its node was lost before it could report why")


def stage_receipt(transaction: Transaction, sequence: ClientSequence) -> None:
    """Record in the transaction that the signal has been applied."""
    entity = transaction.entity
    ranges, now = _applied(entity, sequence.client), time.time()
    if not ranges:  # Only a new client adds a part, so that is the time to remove the expired ones.
        for (kind, client), data in entity.parts.items():
            if kind == RECEIPT and PLAIN.decode(data)[0] < now - KEPT_FOR:
                transaction.remove(kind, client)
    if not ranges or sequence.number > ranges[-1][1]:
        transaction.put(RECEIPT, sequence.client, lambda: [now, _extended(ranges, sequence)])


def _applied(entity: Entity, client: str) -> Ranges:
    data = entity.parts.get((RECEIPT, client))
    return [] if data is None else PLAIN.decode(data)[1]


def _extended(ranges: Ranges, sequence: ClientSequence) -> Ranges:
    kept, number = [each for each in ranges if each[1] >= sequence.oldest_open], sequence.number
    if kept and kept[-1][1] == number - 1:
        return [*kept[:-1], [kept[-1][0], number]]
    return [*kept, [number, number]]
