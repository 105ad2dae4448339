"""The messages that a durable actor takes: signals, signals with something attached, and the runtime's requests."""

from __future__ import annotations

import enum
from typing import Any, NamedTuple, TypeAlias

from tutela.core.errors import TutelaError
from tutela.core.signal import Signal
from tutela.durable.parts import INBOX, PartName


class Sender(NamedTuple):
    """The process that forwarded a signal, and is owed an answer."""

    fence: int
    asked: bool
    """False for a `tell`, whose sender needs to know only that the signal has had its turn."""


class ClientSequence(NamedTuple):
    """A signal's place among those that a cluster's client sent to one entity. It makes a resend safe."""

    client: str
    number: int
    oldest_open: int
    """The lowest number for this entity that the client has had no answer to."""
    asked: bool
    """False for a `tell`, whose client needs to know only that the signal has had its turn."""
    fence: int
    """The lease of the node that received the signal. Once that lease ends, the client sends it to another node."""


class SequencedSignal(Signal):
    """A signal from a cluster's client. A copy of it is a plain signal, with no sequence."""

    __slots__ = ("sequence",)

    sequence: ClientSequence

    @classmethod
    def of(cls, signal: Signal, sequence: ClientSequence) -> SequencedSignal:
        """Return `signal` with its sequence attached."""
        sequenced = object.__new__(cls)
        for name in Signal.__slots__:
            setattr(sequenced, name, getattr(signal, name))
        sequenced.sequence = sequence
        return sequenced


class Delegation(NamedTuple):
    """What a workflow's step hands to a child agent beside the signal."""

    ambient: dict[str, Any]
    key: str
    """The step's idempotency key."""
    answers_with_state: bool = False
    """Whether the child reports its state to the run after this signal's turn."""


class WrappedSignal:
    """The base of the messages that carry a signal which no outside caller sent directly."""

    __slots__ = ("signal",)

    def __init__(self, signal: Signal) -> None:
        self.signal = signal

    def is_stale(self) -> bool:
        """Return True if whatever sent the signal has been cancelled since, so that it must get no turn."""
        return False

    def delegation(self) -> Delegation | None:
        """Return what came with the signal, if it is a workflow's step."""
        return None

    def stands_for(self) -> PartName | None:
        """Return the stored part from which a later process would make this signal again, if there is one."""
        return None

    def checkpoint(self, error: TutelaError | None) -> tuple[PartName, object] | None:
        """Return a part to write with the signal's turn, and its value, whether that turn succeeds or fails."""
        return None

    def outlives_store_failure(self) -> bool:
        """Return True if the message gets another turn after the store has failed this one."""
        return False

    def on_turn_end(self, error: TutelaError | None) -> None:
        """Take note of how the signal's turn has ended."""


class StoredSignal(WrappedSignal):
    """A signal that stands for a stored part: an inbox row, a timer or a task.

    Its turn removes the part in the same commit as the new state, so the signal is applied exactly once.
    """

    __slots__ = ("part", "sender", "may_overtake", "_delegation")

    def __init__(
        self, signal: Signal, part: PartName, sender: Sender | None = None, delegation: Delegation | None = None
    ) -> None:
        self.signal = signal
        self._delegation = delegation
        self.part = part
        self.sender = sender
        self.may_overtake = False
        """Whether earlier signals from its sender may be in the inbox, unknown to the receiver's owner."""

    def delegation(self) -> Delegation | None:
        return self._delegation

    def stands_for(self) -> PartName:
        return self.part

    def outlives_store_failure(self) -> bool:
        return True

    @property
    def name(self) -> str:
        """The name of its part."""
        return self.part[1]

    @property
    def is_from_inbox(self) -> bool:
        """Whether another entity or process sent it, as opposed to a timer or a task of the entity itself."""
        return self.part[0] == INBOX


class InternalSignal(WrappedSignal):
    """A signal that an entity scheduled or emitted. `dedupe` lets it through, as it comes from no outside sender."""

    __slots__ = ()

    def outlives_store_failure(self) -> bool:
        return True


class Query(NamedTuple):
    """A question for an entity. It is only a name, so that it can travel between the processes on a store."""

    name: str
    remote: bool = False
    """Whether another process asks, which needs the answer as plain data."""


class WakeOwner(NamedTuple):
    """Asks an entity's owner to load it and read its stored inbox. It may also request a transfer of ownership."""

    read_inbox: bool = True
    only: str | None = None
    """The name of the one stored signal to read, which saves reading them all."""
    wanted_by: int = 0
    """The lease of a process that asks for the entity, or 0."""
    needed: bool = False
    """Whether the owner's own code cannot serve the entity, so that placement has no say. This is never mailed."""


class Command(enum.Enum):
    """A request that the durable actor handles itself, whatever its behavior."""

    LOAD = enum.auto()
    HIBERNATE = enum.auto()
    HIBERNATE_IF_IDLE = enum.auto()
    CHECK_LEASE = enum.auto()
    DELETE = enum.auto()


class BehaviorRequest:
    """The base of the requests that only one behavior understands, such as the start of a run."""

    __slots__ = ()


Message: TypeAlias = Signal | WrappedSignal | Query | WakeOwner | Command | BehaviorRequest


def signal_of(message: object) -> Signal | None:
    """Return the signal that a message is or carries, or None for a request."""
    if isinstance(message, Signal):
        return message
    return message.signal if isinstance(message, WrappedSignal) else None


def from_inbox(message: object) -> StoredSignal | None:
    """Return the message if it stands for a row of the stored inbox, and otherwise None."""
    return message if type(message) is StoredSignal and message.is_from_inbox else None


def sender_of(message: object) -> Sender | None:
    """Return the process that forwarded a message, if one did."""
    return message.sender if type(message) is StoredSignal else None
