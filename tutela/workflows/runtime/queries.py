"""What a handle may ask a run. A query is only a name, and another process is answered in plain data.

So both can travel between the processes that share a store. Everything here runs in the run's turn.
"""

from __future__ import annotations

from collections.abc import Callable
from typing import Any, NamedTuple

from tutela.actors.future import Future
from tutela.agents.letters import Query
from tutela.core.errors import TaskCancelledError
from tutela.core.storable import plain
from tutela.core.values import detached
from tutela.exec.failures import as_error
from tutela.workflows import snapshot
from tutela.workflows.engine.run_state import RunState
from tutela.workflows.status import ENDED, NEEDS_INPUT, SUCCESS, WORKING

MAX_INPUTS_IN_FLIGHT = 512
"""Unfinished inputs beyond which a feeder waits for room."""


class PendingQuery(NamedTuple):
    """A query that waits for the turn that lets it be answered."""

    query: Query
    reply: Future[Any]


def answer(watches: list[PendingQuery], run: RunState) -> list[PendingQuery]:
    """Returns those that must wait on."""
    waiting = []
    for watch in watches:
        if watch.reply.done():  # its asker gave up
            continue
        is_ready, read = _QUERIES[watch.query.name]
        if not is_ready(run):
            waiting.append(watch)
            continue
        try:
            watch.reply.try_set(_written(read(run), watch.query) if watch.query.from_afar else read(run))
        except Exception as error:
            watch.reply.try_set(None, as_error(f"copying a value of run {run.id!r}", error))
    return waiting


def state_of(run: RunState) -> Any:
    """The result of the latest input, if it succeeded."""
    return run.latest.output if run.latest is not None and run.latest.status == SUCCESS else {}


def _at_once(run: RunState) -> bool:
    return True


def _is_at_rest(run: RunState) -> bool:
    return run.status not in WORKING


def _is_over(run: RunState) -> bool:
    return run.status in ENDED or run.blocked is not None


def _has_room(run: RunState) -> bool:
    return len(run.inputs) <= MAX_INPUTS_IN_FLIGHT // 2 or not run.tasks


def _written(answer: Any, query: Query) -> Any:
    if query.name == "outcome" and "snapshot" in answer:
        return {"snapshot": snapshot.write(answer["snapshot"])}
    return snapshot.write(answer) if isinstance(answer, snapshot.RunSnapshot) else answer


def _result(run: RunState) -> Any:
    if run.blocked is None and run.latest is not None and run.latest.status == SUCCESS:
        return detached(run.latest.output)
    raise run.blocked or (run.latest and run.latest.error) or TaskCancelledError(f"run {run.id!r} was cancelled")


def _outcome(run: RunState) -> dict[str, Any]:
    return {"snapshot": snapshot.describe(run)} if run.status in NEEDS_INPUT else {"result": _result(run)}


_QUERIES: dict[str, tuple[Callable[[RunState], bool], Callable[[RunState], Any]]] = {
    "status": (_at_once, lambda run: run.status),
    "state": (_at_once, lambda run: plain(state_of(run))),
    "snapshot": (_at_once, snapshot.describe),
    "wait": (_is_at_rest, snapshot.describe),
    "outcome": (_is_at_rest, _outcome),
    "result": (_is_over, _result),
    "room": (_has_room, lambda _: None),
}
