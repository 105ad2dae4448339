"""What the runtime puts in mailboxes, beside users' own messages."""

from __future__ import annotations

import dataclasses
from typing import TYPE_CHECKING, Any

if TYPE_CHECKING:
    from tutela.actors.future import Future
    from tutela.actors.ref import ActorRef


class Request:
    """A message whose sender waits for the reply. A `tell` needs no envelope at all."""

    __slots__ = ("message", "reply")

    def __init__(self, message: Any, reply: Future[Any]) -> None:
        self.message = message
        self.reply = reply


class EncodedMessage:
    """A message for a process actor, encoded by its sender."""

    __slots__ = ("message", "encoded")

    def __init__(self, message: Any, encoded: bytes) -> None:
        self.message = message
        self.encoded = encoded


class StopRequest:
    __slots__ = ("reply",)

    def __init__(self, reply: Future[bool]) -> None:
        self.reply = reply


@dataclasses.dataclass(frozen=True, slots=True)
class Exited:
    """A watched actor has ended for good. `reason` is "normal", "shutdown" or the exception that crashed it."""

    ref: ActorRef[Any]
    reason: str | BaseException


DEFERRED_REPLY = object()
"""A handler's result that says: I have paused the mailbox, and will settle `cell.answering` myself."""
