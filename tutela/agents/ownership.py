"""Which of the processes on a store serves an agent: the first that needs it, until its lease ends or it gives way.

Every other process has an empty stand-in behind its ref, which passes letters on. This runs in the agent's turn.
"""

from __future__ import annotations

from typing import TYPE_CHECKING, Any

from tutela.actors.future import Future
from tutela.actors.messages import Request
from tutela.agents import formats
from tutela.agents.letters import Command, Delegated, Delivery, Inside, Query, Summons, Tick, Ticketed
from tutela.agents.record import ASLEEP, Record
from tutela.core.errors import StorageError, TutelaError
from tutela.core.signal import Signal
from tutela.exec.call import Effects, Wait
from tutela.storage.batch import Claim, StoredEntity, WriteBatch
from tutela.storage.leases import lost_lease
from tutela.supervision.supervisor import child_set_of

if TYPE_CHECKING:
    from tutela.agents.host import AgentHost, TurnCall

_PAUSE = 0.02
_NEEDS_NO_CLAIM = (Command.HIBERNATE, Command.HIBERNATE_IF_IDLE, Command.LET_GO)


def serve(host: AgentHost, call: TurnCall, steps: Effects[Any]) -> Effects[Any]:
    """Take the steps of a letter if this process owns the agent, and else pass the letter on."""
    record, letter, store = host.record, call.letter, host.record.store
    assert store is not None
    if record.postponed and is_from_inbox(letter):
        record.postponed.append(letter)
        return None
    if not store.membership.holds(record.fence):
        yield from _check_lease(host, call)
        if not record.fence:
            if type(letter) is Command and letter in _NEEDS_NO_CLAIM:
                return True
            if not (yield from _claim(host, call)):
                return None
    if is_void(record, letter):
        raise StorageError(lost_lease(store.label))
    if not record.fence:
        return (yield from _pass_on(host, call))
    if type(letter) is Summons:
        return (yield from _heed(host, call, letter))
    if is_from_inbox(letter):
        if letter.part[1] not in record.inbox:  # an earlier owner, or an earlier copy of the letter, had the turn
            return None
        if letter.sender is not None:
            return (yield from _answer_sender(host, call, steps))
    return (yield from steps)


def try_again_soon(host: AgentHost, call: TurnCall) -> Effects[Any]:
    """Keep the letter first in line. No summons can get past it, so its next turn asks the store who the owner is."""
    host.record.owner = 0
    over: Future[None] = Future()
    host.cell.runtime.real_clock.call_later(_PAUSE, lambda: over.try_set(None))
    yield Wait(over)
    _put_back(host, call)


def is_from_inbox(letter: object) -> bool:
    return type(letter) is Delivery and letter.part[0] == formats.INBOX


def is_void(record: Record, letter: object) -> bool:
    """A client's signal from under a lease that has ended. Another node has been given it since."""
    return (
        type(letter) is Ticketed and record.store is not None and letter.ticket.fence != record.store.membership.fence
    )


def is_lasting(error: TutelaError) -> bool:
    """False for a failure of the store, which a later try may not meet."""
    return not isinstance(error, StorageError) or "agent" in error.details


def _check_lease(host: AgentHost, call: TurnCall) -> Effects[Any]:
    record, store = host.record, host.record.store
    assert store is not None
    if record.fence and record.fence == store.membership.fence:  # it may have run out, and then no action may start
        yield Wait(looked := store.read(store.membership.poll))
        looked.get()
    if record.fence and record.fence != store.membership.fence:
        yield from _let_go(host, call)


def _claim(host: AgentHost, call: TurnCall) -> Effects[Any]:
    """Sets `fence` or `owner`. False if the letter must wait behind signals that were stored before it."""
    record, store = host.record, host.record.store
    assert store is not None
    if record.parent is not None and record.parent._record.fence != store.membership.fence:
        raise StorageError(lost_lease(store.label))
    if record.owner in store.membership.snapshot.leases and type(call.letter) is not Summons:
        return True
    waiting: list[Delivery] = []

    def take(stored: StoredEntity) -> None:
        inbox = {name: data for (kind, name), data in stored.parts.items() if kind == formats.INBOX}
        waiting[:] = formats.readable_deliveries(inbox)
        record.inbox, record.fence, call.claimed = dict.fromkeys(inbox), store.membership.fence, stored

    # A cluster's client picks the node for its own letters. What comes through the store may land on any.
    strayed = type(call.letter) in (Delivery, Summons) and record.parent is None
    home = record.directory.home(record.key) if strayed else 0
    wanted = home in (0, store.membership.fence)
    yield Wait(claimed := store.claim(Claim(record.key, take, record.why_unwritable, wanted)))
    if record.fence:
        record.postponed = None  # they are among those that wait
    elif record.parent is None:
        record.directory.detach(host.cell)  # also if the claim failed
    record.owner = 0 if record.fence else claimed.get() or home
    if overtaken := bool(waiting) and (isinstance(call.letter, Signal | Delivery) or call.letter is Command.DELETE):
        _put_back(host, call)
    host.cell.mailbox.extendleft(reversed(waiting))
    return not overtaken


def _put_back(host: AgentHost, call: TurnCall) -> None:
    host.cell.mailbox.appendleft(call.letter if call.reply is None else Request(call.letter, call.reply))
    call.reply = None


def _pass_on(host: AgentHost, call: TurnCall) -> Effects[Any]:
    record, letter, post = host.record, call.letter, host.record.directory.post
    if record.parent is None:
        record.directory.detach(host.cell)
    if type(letter) is Delegated:
        raise StorageError(f"{record} is served by another process than its run")
    if type(letter) is Tick or letter is Command.THAW:
        return None
    if type(letter) is Inside:
        letter = letter.signal
    if type(letter) is Delivery:
        if letter.part[0] != formats.INBOX:
            return None
        record.inbox.pop(letter.part[1], None)
        sent = post.summon(record, Summons(letter.part[1]))
    elif type(letter) is Summons:
        sent = post.summon(record, letter)
    elif isinstance(letter, Signal):
        if post.is_crowded(record):
            return (yield from try_again_soon(host, call))
        sent = post.forward(host, letter, call.reply, wanted=(yield from host.suits_this_process()))
    elif type(letter) is Query or letter is Command.DELETE:
        sent = post.inquire(host.cell, letter, call.reply, wanted=(yield from host.suits_this_process()))
    else:
        return (yield from host.obey_from_afar(call, letter))
    yield Wait(sent)
    sent.get()
    call.reply = None  # the post has it now
    return None


def _answer_sender(host: AgentHost, call: TurnCall, steps: Effects[Any]) -> Effects[Any]:
    """A turn that commits sends its answer in that commit. This is for those that do not."""
    value: Any = None
    failure: TutelaError | None = None
    try:
        value = yield from steps
    except TutelaError as error:
        if call.cancelled is not None or not is_lasting(error):
            raise
        failure = error
    if call.letter.part[1] in host.record.inbox and not host.record.erased:
        yield from host.plan_for(call, value, failure).commit()
    if failure is not None:
        raise failure
    return value


def _heed(host: AgentHost, call: TurnCall, summons: Summons) -> Effects[Any]:
    record, store = host.record, host.record.store
    assert store is not None
    heir = summons.wanted_by
    may_move = heir not in (0, record.fence) and record.parent is None and not _family_is_busy(host)
    if may_move and (yield from host.suits_this_process()) is False:
        change = WriteBatch(record.fence)
        change.transfers = tuple((key, heir) for key in record.family_keys())
        change.mail = (formats.notice(heir, record.key, Summons()),)
        yield from _let_go(host, call)
        host.cell.enqueue(Summons())  # takes it back if the heir has gone, or if the commit fails
        yield Wait(store.commit(change))
    else:
        record.directory.deliver_stored(record.key)
        if not record.resumed:
            host.cell.enqueue(Command.THAW)


def _family_is_busy(host: Any) -> bool:
    children = (child._cell.actor for child in list(host.record.children.values()))
    return host.is_busy() or any(each is None or each.turn is not None or _family_is_busy(each) for each in children)


def _let_go(host: AgentHost, call: TurnCall) -> Effects[Any]:
    """End what runs under the agent and forget it, leaving the store as it is for the next owner."""
    record, cell = host.record, host.cell
    record.fence, record.resumed = 0, False
    endings = [task.end_with_owner() for task in list(cell.tasks or ()) if task is not call]
    if cell.children is not None:
        family = child_set_of(cell)
        endings += [family.remove(member) for member in family.members()]
    for ending in endings:
        yield Wait(ending)
    record.state, record.postponed = ASLEEP, None
    record.seen, record.jobs, record.timers, record.parts, record.inbox = {}, {}, {}, {}, {}
    record.term += 1
    host.let_go()
    if record.parent is None:
        record.directory.detach(cell)
