"""What happens to a message that finds no room, or nobody. It runs on the sender's thread, except where it says."""

from __future__ import annotations

import time
from typing import TYPE_CHECKING

from tutela.actors.asyncio_compat import on_event_loop
from tutela.actors.dead_letters import DEAD_LETTER
from tutela.actors.future import Future
from tutela.actors.messages import EncodedMessage, Request, StopRequest
from tutela.actors.thread_context import thread
from tutela.core.checks import seconds
from tutela.core.errors import MailboxFullError, Timeout, TutelaError
from tutela.core.signal import Signal

if TYPE_CHECKING:
    from tutela.actors.cell import Cell


def make_room(cell: Cell, message: object, *, may_block: bool = True, timeout: float | None = None) -> None:
    """Return once the mailbox can take `message`, or raise. `timeout` is that of the `ask`, if it is one."""
    if cell.runtime.forked:
        cell.runtime.check_open()
    actor_class = cell.spec.actor_class
    send_timeout = seconds("send_timeout", actor_class.send_timeout)
    limit = send_timeout if timeout is None else min(timeout, send_timeout)
    give_up = time.monotonic() + limit
    while len(cell.mailbox) >= cell.limit:
        if cell.is_dead:
            raise _undelivered(cell, message, cell.dead_error())
        if actor_class.overflow == "drop_oldest":
            _drop_oldest(cell, message)
            continue
        if actor_class.overflow == "reject" or not may_block or thread.context.cell is cell or on_event_loop():
            raise _undelivered(cell, message, _full(cell))
        if (patience := give_up - time.monotonic()) <= 0:
            error = _full(cell, f" and stayed so for {limit:g} seconds")
            raise _undelivered(cell, message, error if limit == send_timeout else Timeout(error.message, error.details))
        _wait_for_room(cell, patience)


def offer(cell: Cell, message: object) -> bool:
    """Send without blocking or raising. What does not fit is a dead letter."""
    try:
        if len(cell.mailbox) >= cell.limit:
            make_room(cell, message, may_block=False)
    except TutelaError as error:
        cell.runtime.warn_of_loss(cell, error.message)
        return False
    cell.enqueue(message)
    return True


def offer_dead_letter(cell: Cell, signal: Signal) -> None:
    """It neither pushes a message out nor takes the place of the one it reports, or each loss would cause the next."""
    if len(cell.mailbox) >= cell.limit:
        cell.runtime.warn_of_loss(cell, _full(cell).message)
    elif not (isinstance(signal.data, dict) and signal.data.get("actor") == cell.path):
        cell.enqueue(signal)


def admit_sender(cell: Cell) -> None:
    """On the receiver's thread, once it has taken a message."""
    try:
        if cell.senders:
            cell.senders.pop(0).try_set(None)
    except IndexError:
        pass


def discard_all(cell: Cell) -> None:
    """On any thread, once the cell is dead."""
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
            lost += type(message) is not Request  # an asker hears of it
    if lost:
        cell.runtime.warn_of_unfinished("%s stopped with %d message(s) left in its mailbox", cell, lost)


def lose(cell: Cell, message: object, error: TutelaError) -> None:
    """Give up on a message whose sender has been told that it was taken."""
    cell.runtime.warn_of_loss(cell, error.message)
    _discard(cell, message, error)


def _wait_for_room(cell: Cell, patience: float) -> None:
    room: Future[None] = Future()
    with cell.runtime.lock:
        senders = cell.senders = [] if cell.senders is None else cell.senders
    senders.append(room)
    try:
        if len(cell.mailbox) >= cell.limit and not cell.is_dead:
            room.wait(patience)
    finally:
        try:
            senders.remove(room)
        except ValueError:
            pass


def _drop_oldest(cell: Cell, newest: object) -> None:
    try:
        oldest = cell.mailbox.popleft()
    except IndexError:
        return
    if type(oldest) is StopRequest:  # a stop is never dropped
        cell.mailbox.appendleft(oldest)
        cell.schedule()
        raise _undelivered(cell, newest, cell.dead_error("is stopping, and its mailbox is full"))
    lose(cell, oldest, _full(cell, ", so its oldest message was dropped"))


def _full(cell: Cell, consequence: str = "") -> MailboxFullError:
    size = cell.spec.actor_class.mailbox_size
    return MailboxFullError(
        f"the mailbox of {cell} is full ({size} messages){consequence}", {"actor": cell.path, "mailbox_size": size}
    )


def _discard(cell: Cell, message: object, error: TutelaError) -> None:
    _undelivered(cell, message, error)
    if type(message) is Request:
        message.reply.try_set(None, error)


def _undelivered(cell: Cell, message: object, error: TutelaError) -> TutelaError:
    if type(message) is Request:
        message = message.message
    if type(message) is EncodedMessage:
        message = message.message
    if (show := cell.spec.actor_class.__tutela_traits__.as_dead_letter) is not None:
        message = show(cell, message)
    if not (isinstance(message, Signal) and message.type == DEAD_LETTER):  # or it would go round for ever
        cell.runtime.bus.report(DEAD_LETTER, actor=cell.path, message=message, reason=error.message)
    return error
