"""Counting the turns of a stored signal that ended with their host, so that one which kills it cannot do so for ever.

A delivery is counted in the store before its turn, and the count is removed when that turn ends in any way. A count
that is found later therefore stands for hosts that died. That takes a commit of its own, which a new inbox row or a
task's reply is spared: if one of those is inherited from an earlier owner, its first delivery is presumed to have been
lost. Everything here runs in the entity's turn.
"""

from __future__ import annotations

from tutela.actors.future import Future
from tutela.core.codec import PLAIN
from tutela.core.errors import WorkerCrashedError
from tutela.durable.dead_letters import set_aside
from tutela.durable.entity import Entity
from tutela.durable.messages import WrappedSignal, sender_of
from tutela.durable.parts import DELIVERIES, INBOX, TASK, PartName, deliveries_name
from tutela.durable.transaction import Transaction
from tutela.durable.turn import Turn
from tutela.exec.call import CancellableWait, Effects

MAX_DELIVERIES = 3
"""How many hosts may die during the turns of one signal before it is set aside."""


def must_count(entity: Entity, part: PartName) -> bool:
    """Return True if the turn of the signal that stands for this part has to be counted first."""
    if part[0] != INBOX and part[0] != TASK:
        return True
    return entity.inbox.is_inherited(part) or (DELIVERIES, deliveries_name(part)) in entity.parts


def counted(turn: Turn, message: WrappedSignal, part: PartName, handle: Effects[object]) -> Effects[object]:
    """Count a delivery and run `handle`. If too many hosts have died in this signal's turns, set it aside instead."""
    entity, registry, name = turn.actor.entity, turn.actor.registry, deliveries_name(part)
    yield from turn.actor.load(turn)
    if turn.is_stale():
        return (yield from handle)
    recorded = entity.parts.get((DELIVERIES, name))
    lost: int = int(entity.inbox.is_inherited(part)) if recorded is None else PLAIN.decode(recorded)
    if lost >= MAX_DELIVERIES:
        error = WorkerCrashedError(f"the host died {lost} times while {entity} was handling {message.signal.type!r}")
        transaction = turn.transaction(None, error)
        set_aside(transaction, message.signal, error.message, sender_of(message))
        yield from transaction.commit()
        yield from transaction.apply_effects()
        return None
    finished: Future[None] = Future()
    try:
        if lost == MAX_DELIVERIES - 1:
            yield CancellableWait(registry.probation.admit(finished))
            if turn.cancelled is not None:
                raise turn.cancellation()
        counting = Transaction(registry, entity)
        counting.put(DELIVERIES, name, lambda: lost + 1)
        yield from counting.commit()
        return (yield from handle)
    finally:
        finished.try_set(None)
        # A turn that acknowledged its signal has removed the count. Any other did not kill the host either.
        if (DELIVERIES, name) in entity.parts and entity.ownership.is_owned and not entity.erased:
            restoring = Transaction(registry, entity)
            restoring.put(DELIVERIES, name, lambda: lost)
            restoring.commit_in_background(f"the count of a signal's deliveries to {entity}")
