"""What one agent keeps between turns and across restarts. Its turn writes it; any thread may read `state`."""

from __future__ import annotations

from typing import TYPE_CHECKING, Any

if TYPE_CHECKING:
    from tutela.agents.agent import Agent
    from tutela.agents.directory import Directory
    from tutela.agents.ref import AgentRef
    from tutela.core.signal import Signal


class Record:
    __slots__ = ("directory", "agent", "id", "parent", "state", "seen", "children")

    def __init__(
        self, directory: Directory, agent: Agent[Any], agent_id: str, state: Any, parent: AgentRef[Any] | None
    ) -> None:
        self.directory = directory
        self.agent = agent
        self.id = agent_id
        self.parent = parent
        self.state = state
        """Never changed in place, only replaced."""
        self.seen: dict[tuple[str, str], None] = {}
        self.children: dict[str, AgentRef[Any]] = {}

    def __str__(self) -> str:
        return f"agent {f'{self.agent.name}/{self.id}'!r}"

    def remember(self, signal: Signal) -> None:
        self.seen[signal.source, signal.id] = None
        if len(self.seen) > self.agent._dedupe:
            del self.seen[next(iter(self.seen))]
