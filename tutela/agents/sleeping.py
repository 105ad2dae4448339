"""Moving an agent's state between memory and the store. It runs in the agent's turn, except where it says."""

from __future__ import annotations

import math
from typing import TYPE_CHECKING, Any

from tutela.agents import formats, resuming
from tutela.agents.letters import Command
from tutela.agents.plan import Plan
from tutela.agents.record import ASLEEP
from tutela.core.errors import StorageError
from tutela.exec.call import Call, Effects, Wait

if TYPE_CHECKING:
    from tutela.agents.host import AgentHost, TurnCall

_SHORTEST_WAIT, _ROUNDING = 0.01, 1e-5


def thaw(host: AgentHost, call: TurnCall) -> Effects[Any]:
    """Have the state in memory, and at the first thaw start the stored work. A failure leaves it asleep."""
    record, store = host.record, host.record.store
    if store is None:
        return
    if reason := store.lost or record.why_unwritable():  # so that no action runs for a turn that cannot be committed
        raise StorageError(str(reason))
    if record.state is not ASLEEP:
        return
    record.directory.attach(host.cell)
    stored, call.claimed = call.claimed, None
    if stored is None:
        yield Wait(loading := store.read(lambda database: database.load(record.key)))
        stored = loading.get()
    was_given = record.first_state is not None
    state = host.read_state(stored)
    plan = Plan(host.duties, call)
    assert plan.change is not None
    if not record.resumed:
        resuming.plan_work(plan, host.duties, resuming.read_work(record, stored.parts))
        record.parts = {key: data for key, data in stored.parts.items() if key[0] in formats.MIRRORED}
        if stored.row is None and was_given:
            record.first_state = state  # until it is safely stored
            plan.change.state_rows[record.key] = formats.write_state(record, state)
    if plan.change.state_rows or plan.change.parts:
        if plan.change.state_rows or any(key[2] == formats.TASK for key in plan.change.parts):
            yield from plan.commit()
        else:  # only marks: a great many agents can start without each waiting for the disk
            plan.commit_in_background()
    seen = {name: order for (kind, name), order in stored.parts.items() if kind == formats.SEEN}
    record.seen = dict.fromkeys(sorted(seen, key=seen.__getitem__))
    record.state, record.first_state = state, None
    try:
        yield from plan.carry_out()
    finally:
        record.resumed = True  # only now, since other threads then list its jobs without waiting
    host.thawed(call)


def hibernate(host: AgentHost, *, only_if_idle: bool) -> bool:
    record, cell = host.record, host.cell
    directory = record.directory
    if record.store is None or record.watches or any(isinstance(task, Call) for task in list(cell.tasks or ())):
        host.active_at = cell.runtime.clock.monotonic()
        return False
    if only_if_idle and _idle_in(host) > 0:
        return False
    if host.idle_alarm is not None:
        host.idle_alarm.cancel()
    record.state, record.seen, host.idle_alarm = ASLEEP, {}, None
    for child in list(record.children.values()):
        child._cell.enqueue(Command.HIBERNATE_IF_IDLE if only_if_idle else Command.HIBERNATE)
    if not (cell.tasks or record.jobs or record.children or record.parent or record.agent._declared_jobs()):
        cell.tasks = cell.children = None
        directory.detach(cell)
    return True


def note_activity(host: AgentHost, *, restart_count: bool) -> None:
    """One alarm for each stretch of activity, not one for each signal."""
    cell, clock = host.cell, host.cell.runtime.clock
    if host.record.directory.idle_timeout == math.inf:
        return
    if restart_count:
        host.active_at = clock.monotonic()

    def ring() -> None:  # on the clock's thread
        host.idle_alarm = None
        if cell.actor is host and not cell.runtime.closing:
            cell.enqueue(Command.HIBERNATE_IF_IDLE)

    if host.idle_alarm is None or host.idle_alarm.callback is None:
        host.idle_alarm = clock.call_later(max(_idle_in(host), _SHORTEST_WAIT), ring)


def _idle_in(host: AgentHost) -> float:
    left = host.active_at + host.record.directory.idle_timeout - host.cell.runtime.clock.monotonic()
    return left if left > _ROUNDING else 0
