"""What the runtime puts in an agent's mailbox, beside plain signals."""

from __future__ import annotations

import enum
from typing import TYPE_CHECKING, Any, NamedTuple

if TYPE_CHECKING:
    from tutela.core.signal import Signal
    from tutela.schedules.timer import Job


class Sender(NamedTuple):
    """The process that passed a signal on, and is owed an answer."""

    fence: int
    asked: bool


class Delivery(NamedTuple):
    """A signal that stands for a stored part. Its turn removes the part, so that it is applied once."""

    signal: Signal
    part: tuple[str, str]
    sender: Sender | None = None


class Tick(NamedTuple):
    signal: Signal
    job: Job
    term: int


class Reminder(NamedTuple):
    """What an agent scheduled for itself. It is no outside sender's, so `dedupe` lets it through."""

    signal: Signal


class Delegated(NamedTuple):
    """A workflow's step, for a child agent."""

    signal: Signal
    ambient: dict[str, Any]
    key: str


class Query(NamedTuple):
    """A question whose answer is plain data, so that both can travel between the processes on a store."""

    name: str


class Summons(NamedTuple):
    """Whoever owns the agent should see to it."""

    part: str | None = ""
    """The stored signal that waits. Empty for all there are, and None for none."""
    wanted_by: int = 0
    """The lease of a process that it would suit."""


WITH_SIGNAL = (Delivery, Tick, Reminder, Delegated)


class Command(enum.Enum):
    THAW = enum.auto()
    HIBERNATE = enum.auto()
    HIBERNATE_IF_IDLE = enum.auto()
    LET_GO = enum.auto()
    DELETE = enum.auto()
