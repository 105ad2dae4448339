"""What the runtime puts in an agent's mailbox, beside plain signals."""

from __future__ import annotations

import enum
from typing import TYPE_CHECKING, Any, NamedTuple

if TYPE_CHECKING:
    from tutela.core.signal import Signal
    from tutela.schedules.timer import Job


class Delivery(NamedTuple):
    """A signal that stands for a stored part. Its turn removes the part, so that it is applied once."""

    signal: Signal
    part: tuple[str, str]


class Tick(NamedTuple):
    signal: Signal
    job: Job


class Delegated(NamedTuple):
    """A workflow's step, for a child agent."""

    signal: Signal
    ambient: dict[str, Any]
    key: str


WITH_SIGNAL = (Delivery, Tick, Delegated)


class Command(enum.Enum):
    THAW = enum.auto()
    HIBERNATE = enum.auto()
    HIBERNATE_IF_IDLE = enum.auto()
    DELETE = enum.auto()
