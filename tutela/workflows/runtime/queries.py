"""The queries that a handle may ask a run. Everything here runs in the run's turn.

A query is only a name, and another process is answered in plain data, so both can travel through the store.
"""

from __future__ import annotations

from collections.abc import Callable
from typing import Any

from tutela.actors import lifecycle
from tutela.actors.future import Future
from tutela.actors.messages import Request
from tutela.core.errors import TaskCancelledError, TutelaError
from tutela.core.storable import plain
from tutela.core.values import detached
from tutela.durable.entity import Entity
from tutela.durable.messages import Query
from tutela.exec.failures import as_error
from tutela.workflows import snapshot
from tutela.workflows.engine import serialization
from tutela.workflows.engine.node import FUNCTION
from tutela.workflows.engine.run_state import RunState
from tutela.workflows.status import ENDED, NEEDS_INPUT, SUCCESS, WORKING

MAX_INPUTS_IN_FLIGHT = 512
"""The number of unfinished inputs beyond which `Run.feed` waits for room."""
TELL_OUTCOME = ("result", "outcome")
"""The queries that raise the run's error in their caller."""

UNTYPED = "tutela.untyped"
"""The only key of a result that comes from another process, and that the asker's definition must give its type."""


class PendingQueries:
    """The queries of one run that wait for a turn after which they can be answered."""

    __slots__ = ("_entity", "_waiting")

    def __init__(self, entity: Entity) -> None:
        self._entity = entity
        self._waiting: list[tuple[Query, Future[Any]]] = []

    def __bool__(self) -> bool:
        return bool(self._waiting)

    def add(self, query: Query, reply: Future[Any], run: RunState) -> None:
        """Answer a query now if the run's status allows, and otherwise keep it."""
        if not _try_answer(query, reply, run):
            self._waiting.append((query, reply))
            cell = self._entity.cell
            lifecycle.on_terminated(cell, self, lambda: self.fail_all(cell.dead_error()))

    def awaits_outcome(self) -> bool:
        """Return True if a caller waits to be given the run's result or its error."""
        return any(query.name in TELL_OUTCOME and not reply.done() for query, reply in self._waiting)

    def answer_ready(self, run: RunState) -> None:
        """Answer the queries that the run's status now allows."""
        if self._waiting:
            self._waiting = [(query, reply) for query, reply in self._waiting if not _try_answer(query, reply, run)]

    def ask_again(self) -> None:
        """Put the queries back in the mailbox, from where they reach the run's next owner."""
        waiting, self._waiting = self._waiting, []
        for query, reply in waiting:
            self._entity.cell.enqueue(Request(query, reply))

    def fail_all(self, error: TutelaError) -> None:
        """Give every waiting query an error."""
        waiting, self._waiting = self._waiting, []
        for _, reply in waiting:
            reply.try_set(None, error)


def _try_answer(query: Query, reply: Future[Any], run: RunState) -> bool:
    """Return False if the query must go on waiting."""
    if reply.done():  # Its asker has given up.
        return True
    is_ready, read = _QUERIES[query.name]
    if not is_ready(run):
        return False
    try:
        reply.try_set(_as_plain_data(run, read(run), query) if query.remote else read(run))
    except Exception as error:
        reply.try_set(None, as_error(f"copying a value of run {run.id!r}", error))
    return True


def answer_if_ended(run: RunState, name: str) -> Future[Any] | None:
    """Answer a query outside a turn, which is safe once the run's actor has stopped. None unless the run has ended."""
    reply: Future[Any] = Future()
    return reply if run.status in ENDED and _try_answer(Query(name), reply, run) else None


def state_of(run: RunState) -> Any:
    """Return the result of the latest input if it succeeded, and otherwise an empty dict."""
    return run.latest.output if run.latest is not None and run.latest.status == SUCCESS else {}


def _at_once(run: RunState) -> bool:
    return True


def _is_at_rest(run: RunState) -> bool:
    return run.status not in WORKING


def _is_over_or_needs_input(run: RunState) -> bool:
    """Return False also while the run only sleeps, since it then goes on by itself."""
    status = run.status
    return any(run.waiters.values()) if status == "waiting" else status not in WORKING


def _is_over(run: RunState) -> bool:
    return run.status in ENDED or run.blocked is not None


def _has_room(run: RunState) -> bool:
    return len(run.inputs) <= MAX_INPUTS_IN_FLIGHT // 2 or not run.tasks


def _as_plain_data(run: RunState, answer: Any, query: Query) -> Any:
    if query.name == "result" or (query.name == "outcome" and "result" in answer):
        if run.latest is None or run.latest.kind != FUNCTION:
            return answer
        untyped = {UNTYPED: [run.workflow_name, run.version, run.latest.output]}
        return untyped if query.name == "result" else {"result": untyped}
    if query.name == "outcome":
        return {"snapshot": snapshot.write(answer["snapshot"])}
    return snapshot.write(answer) if isinstance(answer, snapshot.RunSnapshot) else answer


def _result(run: RunState) -> Any:
    if run.blocked is None and run.latest is not None and run.latest.status == SUCCESS:
        output = detached(run.latest.output)
        return output if run.workflow is None else run.workflow.restored_output(output)
    raise run.blocked or (run.latest and run.latest.error) or TaskCancelledError(f"run {run.id!r} was cancelled")


def _raise_if_blocked(run: RunState) -> None:
    if run.blocked is not None:
        raise run.blocked


def _outcome(run: RunState) -> dict[str, Any]:
    return {"snapshot": snapshot.describe(run)} if run.status in NEEDS_INPUT else {"result": _result(run)}


_QUERIES: dict[str, tuple[Callable[[RunState], bool], Callable[[RunState], Any]]] = {
    "status": (_at_once, lambda run: run.status),
    "undo_failed": (_at_once, lambda run: bool(run.failed_undos)),
    "state": (_at_once, lambda run: plain(state_of(run))),
    "snapshot": (_at_once, snapshot.describe),
    "wait": (_is_at_rest, snapshot.describe),
    "outcome": (_is_over_or_needs_input, _outcome),
    "result": (_is_over, _result),
    "end": (_is_over, _raise_if_blocked),
    "export": (_at_once, serialization.export),
    "room": (_has_room, lambda _: None),
}
"""For each query, a test of whether it can be answered yet, and the function that reads its answer."""
