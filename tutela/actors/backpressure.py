"""Handles a message whose mailbox is full or dead. It runs on the sender's thread, except where a function says."""

from __future__ import annotations

import time
from collections import deque
from typing import Any, ClassVar, Literal, Protocol, TypeAlias

from tutela.actors.asyncio_compat import on_event_loop
from tutela.actors.dead_letters import DEAD_LETTER
from tutela.actors.future import Future
from tutela.actors.messages import EncodedMessage, Request, StopRequest
from tutela.actors.runtime import Member, Runtime
from tutela.actors.thread_context import thread
from tutela.core.checks import Duration, seconds
from tutela.core.errors import ActorDeadError, MailboxFullError, Timeout, TutelaError
from tutela.core.signal import Signal

Overflow: TypeAlias = Literal["block", "reject", "drop_oldest"]


class MailboxSettings(Protocol):
    """The attributes of an actor class that say what a full mailbox does."""

    mailbox_size: ClassVar[int]
    overflow: ClassVar[Overflow]
    send_timeout: ClassVar[Duration]


class Receiver(Member, Protocol):
    """A cell, as a sender sees it."""

    runtime: Runtime
    mailbox: deque[Any]
    limit: int
    is_dead: bool
    senders: list[Future[None]] | None

    @property
    def mailbox_settings(self) -> type[MailboxSettings]: ...
    def enqueue(self, message: object) -> None: ...
    def schedule(self) -> None: ...
    def as_dead_letter(self, message: object) -> object: ...
    def dead_error(self, what: str = ...) -> ActorDeadError: ...


def make_room(cell: Receiver, message: object, *, may_block: bool = True, timeout: float | None = None) -> None:
    """Return once the mailbox can take `message`, or report a dead letter and raise.

    `timeout` is that of a blocking `ask`. It shortens the wait, and then the error is a `Timeout`.
    """
    if cell.runtime.forked:
        cell.runtime.check_open()
    settings = cell.mailbox_settings
    send_timeout = seconds("send_timeout", settings.send_timeout)
    limit = send_timeout if timeout is None else min(timeout, send_timeout)
    deadline = time.monotonic() + limit
    sender: object = thread.context.cell
    while len(cell.mailbox) >= cell.limit:
        if cell.is_dead:
            raise _report_dead_letter(cell, message, cell.dead_error())
        if settings.overflow == "drop_oldest":
            _drop_oldest(cell, message)
            continue
        if settings.overflow == "reject" or not may_block or sender is cell or on_event_loop():
            raise _report_dead_letter(cell, message, _full_error(cell))
        if (time_left := deadline - time.monotonic()) <= 0:
            error = _full_error(cell, f" and stayed so for {limit:g} seconds")
            raise _report_dead_letter(
                cell, message, error if limit == send_timeout else Timeout(error.message, error.details)
            )
        _wait_for_room(cell, time_left)


def offer(cell: Receiver, message: object) -> bool:
    """Send without blocking or raising. Return False if the message did not fit, and became a dead letter."""
    try:
        if len(cell.mailbox) >= cell.limit:
            make_room(cell, message, may_block=False)
    except TutelaError as error:
        cell.runtime.warn_of_loss(cell, error.message)
        return False
    cell.enqueue(message)
    return True


def offer_dead_letter(cell: Receiver, signal: Signal) -> None:
    """Send a dead letter to a subscriber, unless its mailbox is full or the lost message was its own.

    If the report pushed a message out, or took the place of the one that it reports, each loss would cause the next.
    """
    if len(cell.mailbox) >= cell.limit:
        cell.runtime.warn_of_loss(cell, _full_error(cell).message)
    elif not (isinstance(signal.data, dict) and signal.data.get("actor") == cell.path):
        cell.enqueue(signal)


def admit_sender(cell: Receiver) -> None:
    """Wake the sender that has waited longest for room. The receiver's thread calls this after taking a message."""
    try:
        if cell.senders:
            cell.senders.pop(0).try_set(None)
    except IndexError:
        pass


def discard_all(cell: Receiver) -> None:
    """Turn a dead cell's messages into dead letters, and wake its blocked senders. Any thread may call this."""
    lost = 0
    while cell.senders:
        admit_sender(cell)
    while cell.mailbox:
        try:
            message = cell.mailbox.popleft()
        except IndexError:
            break
        if type(message) is StopRequest:
            message.reply.try_set(False)
        else:
            _discard(cell, message, cell.dead_error("stopped before handling the message"))
            lost += type(message) is not Request  # an asker gets the error, so only tells are logged
    if lost:
        cell.runtime.warn_of_unfinished("%s stopped with %d message(s) left in its mailbox", cell, lost)


def lose(cell: Receiver, message: object, error: TutelaError) -> None:
    """Log and discard a message that the mailbox had already accepted."""
    cell.runtime.warn_of_loss(cell, error.message)
    _discard(cell, message, error)


def _wait_for_room(cell: Receiver, time_left: float) -> None:
    room: Future[None] = Future()
    with cell.runtime.lock:
        senders = cell.senders = [] if cell.senders is None else cell.senders
    senders.append(room)
    try:
        if len(cell.mailbox) >= cell.limit and not cell.is_dead:
            room.wait(time_left)
    finally:
        try:
            senders.remove(room)
        except ValueError:
            pass


def _drop_oldest(cell: Receiver, newest: object) -> None:
    try:
        oldest = cell.mailbox.popleft()
    except IndexError:
        return
    if type(oldest) is StopRequest:  # a stop is never dropped
        cell.mailbox.appendleft(oldest)
        cell.schedule()
        raise _report_dead_letter(cell, newest, cell.dead_error("is stopping, and its mailbox is full"))
    lose(cell, oldest, _full_error(cell, ", so its oldest message was dropped"))


def _full_error(cell: Receiver, consequence: str = "") -> MailboxFullError:
    size = cell.mailbox_settings.mailbox_size
    return MailboxFullError(
        f"the mailbox of {cell} is full ({size} messages){consequence}", {"actor": cell.path, "mailbox_size": size}
    )


def _discard(cell: Receiver, message: object, error: TutelaError) -> None:
    """Report a dead letter, and fail its reply if it is an ask."""
    _report_dead_letter(cell, message, error)
    if type(message) is Request:
        message.reply.try_set(None, error)


def _report_dead_letter(cell: Receiver, message: object, error: TutelaError) -> TutelaError:
    """Publish the message as a dead letter, and return `error` for the caller to raise."""
    if type(message) is Request:
        message = message.message
    if type(message) is EncodedMessage:
        message = message.message
    message = cell.as_dead_letter(message)
    if not (isinstance(message, Signal) and message.type == DEAD_LETTER):  # reporting a lost report would never end
        cell.runtime.bus.report(DEAD_LETTER, actor=cell.path, message=message, reason=error.message)
    return error
