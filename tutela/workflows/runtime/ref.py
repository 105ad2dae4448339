"""The ref of a run's actor, and of an agent whose strategy is a workflow."""

from __future__ import annotations

from typing import Any

from tutela.actors.future import Future
from tutela.actors.ref import ActorRef
from tutela.agents.ref import AgentRef
from tutela.durable.messages import Query
from tutela.workflows import snapshot


class RunRef(AgentRef[Any]):
    def snapshot(self) -> Any:
        """Return the `RunSnapshot` of the agent's run."""
        return snapshot.read(query(self, "snapshot").get())

    def _read_state(self) -> Future[Any]:
        """Ask for the result of the latest input, which is what such an agent has as its state."""
        return query(self, "state")


def query(ref: AgentRef[Any], name: str) -> Future[Any]:
    """Ask a run one of the queries in `queries.py`."""
    return ActorRef.ask(ref, Query(name), block=False)
