"""The ref of a run's actor, and of an agent whose strategy is a workflow."""

from __future__ import annotations

from typing import Any, Literal, overload

from tutela.actors.future import Future
from tutela.actors.ref import ActorRef
from tutela.agents.ref import AgentRef
from tutela.core.errors import Timeout
from tutela.durable.messages import Query
from tutela.workflows import snapshot
from tutela.workflows.engine.run_state import RunState
from tutela.workflows.runtime.queries import answer_if_ended


class RunRef(AgentRef[Any]):
    @overload
    def snapshot(self, *, block: Literal[True] = True) -> Any: ...
    @overload
    def snapshot(self, *, block: Literal[False]) -> Future[Any]: ...
    def snapshot(self, *, block: bool = True) -> Any:
        """Return the `RunSnapshot` of the agent's run.

        Args:
            block: False to get a future, which can also be awaited.

        Returns:
            The snapshot, or a future of it.
        """
        described = query(self, "snapshot").map(snapshot.read)
        return described.get() if block else described

    def _read_state(self) -> Future[Any]:
        """Ask for the result of the latest input, which is what such an agent has as its state."""
        return query(self, "state")


def query(ref: AgentRef[Any], name: str) -> Future[Any]:
    """Ask a run one of the queries in `queries.py`."""
    return ActorRef.ask(ref, Query(name), block=False)


def answer_after_close(ref: AgentRef[Any], name: str, last: tuple[str, Future[Any]] | None) -> Future[Any] | None:
    """Answer a query about a run that had ended when its instance closed. Return None if that is not known here.

    `last` is the handle's latest `result` or `wait`. It serves if the run was unloaded, or another process had it.
    """
    if isinstance(run := ref._entity.state, RunState):
        return answer_if_ended(run, name)
    if name != "result" or last is None or not last[1].done():
        return None
    asked, reply = last
    value, error = reply.outcome
    if asked == "result":
        is_given_up = (isinstance(error, Timeout) and "run_id" in error.details) or (value is None and error is None)
        return None if is_given_up else reply
    if value is None or not (seen := snapshot.read(value)).done:
        return None
    outcome: Future[Any] = Future()
    outcome.try_set(seen.result, seen.error)
    return outcome
