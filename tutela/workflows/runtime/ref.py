"""The ref of a run's agent, and the letter that starts its run."""

from __future__ import annotations

from typing import Any, NamedTuple

from tutela.actors.future import Future
from tutela.actors.ref import ActorRef
from tutela.agents.letters import Query
from tutela.agents.ref import AgentRef
from tutela.exec.call import TOP, CallScope
from tutela.workflows import snapshot
from tutela.workflows.definitions.base import BaseWorkflow


class Start(NamedTuple):
    flow: BaseWorkflow
    given: tuple[dict[str, Any], dict[str, Any]] | None
    """The context and the ambient values."""
    mode: str = "auto"
    deadline: float | None = None
    options: Any = None
    values: Any = None
    scope: CallScope = TOP


class RunRef(AgentRef[Any]):
    def snapshot(self) -> Any:
        return snapshot.read(self._query("snapshot").get())

    def _read_state(self) -> Future[Any]:
        """The result of the latest input, if it succeeded."""
        return self._query("state")

    def _query(self, name: str) -> Future[Any]:
        return ActorRef.ask(self, Query(name), block=False)
