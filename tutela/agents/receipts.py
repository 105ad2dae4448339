"""Applying once a signal that a cluster's client sends again, because its node was lost before the answer came.

A client numbers its signals to an agent, and sends them in order. Each turn commits a receipt: the runs of numbers
that were applied, back to the oldest that the client still waits for. A gap between two runs is a turn that failed.
"""

from __future__ import annotations

import time
from typing import TYPE_CHECKING, TypeAlias

from tutela.agents import formats
from tutela.agents.letters import Delivery, Ticket, Ticketed
from tutela.core.codec import PLAIN
from tutela.core.errors import WorkerCrashedError

if TYPE_CHECKING:
    from tutela.agents.plan import Plan
    from tutela.agents.record import Record

KEPT_FOR = 3600.0
"""Seconds. A client must not send a signal again after so long."""

Runs: TypeAlias = list[list[int]]
"""The first and last number of each, rising."""


def ticket_of(letter: object) -> Ticket | None:
    """A turn may emit the very signal that it was sent, but the ticket is not for that receiver."""
    if type(letter) is Delivery and letter.sender is not None:
        letter = letter.signal
    return letter.ticket if type(letter) is Ticketed else None


def is_repeat(record: Record, ticket: Ticket) -> bool:
    """Raises if its first turn failed and later signals have had theirs."""
    runs = _runs(record, ticket)
    if not runs or ticket.number > runs[-1][1]:
        return False
    if any(first <= ticket.number <= last for first, last in runs):
        return True
    raise WorkerCrashedError(f"a turn of {record} failed, and its node was lost before it could report why")


def issue(plan: Plan, record: Record, ticket: Ticket) -> None:
    runs, now = _runs(record, ticket), time.time()
    if not runs:  # only a new client adds a part, so this is when old ones go
        for (kind, client), data in record.parts.items():
            if kind == formats.RECEIPT and PLAIN.decode(data)[0] < now - KEPT_FOR:
                plan.remove(kind, client)
    if not runs or ticket.number > runs[-1][1]:
        plan.put(formats.RECEIPT, ticket.client, lambda: [now, _extended(runs, ticket)])


def _runs(record: Record, ticket: Ticket) -> Runs:
    data = record.parts.get((formats.RECEIPT, ticket.client))
    return [] if data is None else PLAIN.decode(data)[1]


def _extended(runs: Runs, ticket: Ticket) -> Runs:
    kept, number = [run for run in runs if run[1] >= ticket.oldest_open], ticket.number
    if kept and kept[-1][1] == number - 1:
        return [*kept[:-1], [kept[-1][0], number]]
    return [*kept, [number, number]]
