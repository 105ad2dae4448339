"""What the runtime puts in an agent's mailbox, beside plain signals."""

from __future__ import annotations

import enum
from typing import TYPE_CHECKING, Any, NamedTuple

from tutela.core.signal import Signal

if TYPE_CHECKING:
    from tutela.schedules.timer import Job


class Sender(NamedTuple):
    """The process that passed a signal on, and is owed an answer."""

    fence: int
    asked: bool


class Ticket(NamedTuple):
    """What lets a cluster's client send a signal again."""

    client: str
    number: int
    oldest_open: int
    """The lowest number for this agent that the client has had no answer to."""
    asked: bool
    """False for a `tell`, whose client wants to know only that it has had its turn."""
    fence: int
    """The lease of the node that it was given to. Once that ends, the client gives it to another."""


class Ticketed(Signal):
    """Its copies are plain signals."""

    __slots__ = ("ticket",)

    ticket: Ticket

    @classmethod
    def of(cls, signal: Signal, ticket: Ticket) -> Ticketed:
        ticketed = object.__new__(cls)
        for name in Signal.__slots__:
            setattr(ticketed, name, getattr(signal, name))
        ticketed.ticket = ticket
        return ticketed


class Delivery(NamedTuple):
    """A signal that stands for a stored part. Its turn removes the part, so that it is applied once."""

    signal: Signal
    part: tuple[str, str]
    sender: Sender | None = None


class Tick(NamedTuple):
    signal: Signal
    job: Job
    term: int


class Inside(NamedTuple):
    """What an agent scheduled or emitted. It is no outside sender's, so `dedupe` lets it through."""

    signal: Signal


class Delegated(NamedTuple):
    """A workflow's step, for a child agent."""

    signal: Signal
    ambient: dict[str, Any]
    key: str


class Query(NamedTuple):
    """A question that is only a name, so that it can travel between the processes on a store."""

    name: str
    from_afar: bool = False
    """Its answer must be plain data."""


class Summons(NamedTuple):
    """Whoever owns the agent should see to it."""

    part: str | None = ""
    """The stored signal that waits. Empty for all there are, and None for none."""
    wanted_by: int = 0
    """The lease of a process that it would suit."""


WITH_SIGNAL = (Delivery, Tick, Inside, Delegated)


class Command(enum.Enum):
    THAW = enum.auto()
    HIBERNATE = enum.auto()
    HIBERNATE_IF_IDLE = enum.auto()
    LET_GO = enum.auto()
    DELETE = enum.auto()
