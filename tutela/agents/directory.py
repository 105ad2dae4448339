"""An instance's agents, by name and id. Any thread may look one up; the lock makes find-or-start one step."""

from __future__ import annotations

import threading
from typing import Any, cast

from tutela.actors import lifecycle
from tutela.agents.agent import Agent
from tutela.agents.host import AgentHost
from tutela.agents.record import Record
from tutela.agents.ref import AgentRef
from tutela.core.checks import identifier, refuse
from tutela.core.errors import ConfigurationError
from tutela.core.text import listing, suggestion
from tutela.supervision.specs import Child
from tutela.supervision.supervisor import Root, family_of


class Directory:
    def __init__(self, root: Root) -> None:
        self._family = root.group("agents")
        self._definitions: dict[str, Agent[Any]] = {}
        self._live: dict[tuple[str, str], AgentRef[Any]] = {}
        self._lock = threading.RLock()

    def register(self, agent: Agent[Any] | str) -> Agent[Any]:
        """Like `definition`, but another definition under a known name is a mistake."""
        known = self.definition(agent)
        if known is not agent and not isinstance(agent, str):
            raise ConfigurationError(f"this instance already has a different agent named {known.name!r}")
        return known

    def definition(self, agent: Agent[Any] | str) -> Agent[Any]:
        """The first definition seen under a name stands, since one that a worker built arrives as a copy each time."""
        if isinstance(agent, Agent):
            return self._definitions.setdefault(agent.name, agent)
        if not isinstance(agent, str):
            raise refuse("an agent", "an Agent or its name", agent)
        if agent not in self._definitions:
            hint = suggestion(agent, self._definitions) or f"; it knows {listing(self._definitions)}"
            raise ConfigurationError(f"this instance knows no agent named {agent!r}{hint}")
        return self._definitions[agent]

    def ref(
        self, agent: Agent[Any], agent_id: str, state: Any = None, under: tuple[AgentRef[Any], str] | None = None
    ) -> AgentRef[Any]:
        """Find or start an agent. `under` is a parent and a tag."""
        key = agent.name, identifier("an agent's id", agent_id)
        if (ref := self._live.get(key)) is not None and ref.is_alive():
            return ref
        record = Record(self, agent, agent_id, agent._shape.first(state), under[0] if under else None)
        with self._lock:
            if (ref := self._live.get(key)) is not None and ref.is_alive():
                return ref
            family = family_of(under[0]._cell) if under else self._family
            cell = family.start(Child(AgentHost, args=(record,)), f"{agent.name}/{under[1] if under else agent_id}")
            ref = self._live[key] = cast("AgentRef[Any]", cell.ref)
        lifecycle.on_burial(cell, self, lambda: self._forget(key, ref))
        return ref

    def refs(self) -> list[AgentRef[Any]]:
        return [ref for ref in list(self._live.values()) if ref.is_alive()]

    def _forget(self, key: tuple[str, str], ref: AgentRef[Any]) -> None:
        with self._lock:
            if self._live.get(key) is ref:
                del self._live[key]
