"""What one agent keeps between turns and across restarts.

Its turn writes it, and any thread may read `state`. While this process owns the agent, `inbox` belongs to the
store's writer.
"""

from __future__ import annotations

from typing import TYPE_CHECKING, Any

if TYPE_CHECKING:
    from tutela.agents.agent import Agent
    from tutela.agents.directory import Directory
    from tutela.agents.letters import Delivery
    from tutela.agents.ref import AgentRef
    from tutela.core.signal import Signal
    from tutela.schedules.timer import Job
    from tutela.storage.batch import Key

ASLEEP: Any = object()
"""In place of a state that is only in the store."""


class Record:
    __slots__ = (
        *("directory", "agent", "id", "parent", "tag", "state", "first_state", "resumed", "erased"),
        *("seen", "children", "jobs", "timers", "parts", "postponed", "inbox", "store", "watches"),
        *("fence", "owner", "term"),
    )

    def __init__(self, directory: Directory, agent: Agent[Any], agent_id: str, first_state: Any) -> None:
        self.directory = directory
        self.store = directory.store
        """None for an agent that is kept only in memory."""
        self.watches: list[Any] | None = None
        """Those who wait on a workflow's run."""
        self.fence = 0
        """The lease under which this process owns it, or 0."""
        self.owner = 0
        """The lease of the other process that was last seen to own it."""
        self.term = 0
        """Goes up each time that this process lets go of it."""
        self.agent = agent
        self.id = agent_id
        self.parent: AgentRef[Any] | None = None
        self.tag = ""
        self.state = ASLEEP
        """Never changed in place, only replaced."""
        self.first_state = first_state
        """For when the store has none."""
        self.resumed = False
        """Its jobs and its stored work have been started."""
        self.erased = False
        self.seen: dict[str, None] = {}
        self.children: dict[str, AgentRef[Any]] = {}
        self.jobs: dict[tuple[str, str], Job] = {}
        """By scope and job id."""
        self.timers: dict[str, tuple[float, Signal]] = {}
        """The durable ones: when each is due, by the wall clock."""
        self.parts: dict[tuple[str, str], bytes] = {}
        """A mirror of its stored parts."""
        self.postponed: list[Delivery] | None = None
        """A stored signal whose turn the store failed, and those that came since and must not overtake it."""
        self.inbox: dict[str, None] = {}
        """The stored signals that have been put in the mailbox."""

    def __str__(self) -> str:
        return f"agent {f'{self.agent.name}/{self.id}'!r}"

    @property
    def key(self) -> Key:
        return self.agent.name, self.id

    def is_surely_ours(self) -> bool:
        """No other process can have taken it over. Any thread may ask."""
        return self.store is None or self.store.membership.holds(self.fence)

    def why_unwritable(self) -> str | bool:
        return self.erased and f"{self} has been removed"

    def child_id(self, tag: str) -> str:
        return f"{self.agent.name}/{self.id}/{tag}"

    def family_keys(self) -> list[Key]:
        """Its own key, and those of all its descendants."""
        return [self.key, *(key for child in list(self.children.values()) for key in child._record.family_keys())]
