"""The envelopes that the runtime puts in mailboxes, beside users' own messages."""

from __future__ import annotations

from typing import Any

from tutela.actors.future import Future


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
    """Asks the actor to stop once it has handled the earlier messages. The reply is False if it had already ended."""

    __slots__ = ("reply",)

    def __init__(self, reply: Future[bool]) -> None:
        self.reply = reply


DEFERRED_REPLY = object()
"""A handler returns this when it will complete `cell.answering` itself, later. It pauses the cell until then."""
