"""Resolves the names of agents in one instance's registry of definitions. Any thread may call."""

from __future__ import annotations

from collections.abc import Callable
from typing import Any, TypeAlias

from tutela.agents import serialization, task_targets
from tutela.agents.agent import DEFINED, ROUTED, Agent, AgentSpec
from tutela.agents.decision import understands
from tutela.core.checks import bad_option
from tutela.core.codec import PLAIN
from tutela.core.errors import ConfigurationError, TutelaError
from tutela.core.signal import Signal
from tutela.core.text import listing, suggestion
from tutela.durable.definitions import Definitions, Kind
from tutela.exec.engine import Engine
from tutela.exec.targets import WorkflowTarget
from tutela.storage.batch import Key, StoredEntity

AGENT: Kind[AgentSpec] = Kind("agent")
WORKFLOW: Kind[WorkflowTarget] = Kind("workflow")

CanRun: TypeAlias = Callable[[AgentSpec, str, StoredEntity, Signal | None], bool]
"""Tells whether this process's workflows fit the stored run with that id, and take the signal."""


class AgentCatalog:
    def __init__(self, definitions: Definitions, runs: AgentSpec, can_run: CanRun) -> None:
        """`runs` is the definition of the entities that a signal reaches when it is addressed to a workflow."""
        self._definitions = definitions
        self._agents = definitions.of_kind(AGENT)
        self._workflows = definitions.of_kind(WORKFLOW)
        self._runs = runs
        self._can_run = can_run
        definitions.add(AGENT, runs.name, runs)

    def register(self, agent: Agent[Any] | str) -> AgentSpec:
        """Register an agent that the user gave, or look up a name. A second definition of one name is refused."""
        if isinstance(agent, WorkflowTarget):
            raise ConfigurationError(
                f"{agent!r} is not an agent: start it, or make it one with Agent(name, strategy=...)"
            )
        if isinstance(agent, Agent):
            self._definitions.add(AGENT, agent.name, agent._spec)
        return self.resolve(agent)

    def resolve(self, agent: Agent[Any] | WorkflowTarget | str) -> AgentSpec:
        """Return the definition that a directive names.

        The first definition seen under a name stands, because one that a worker built arrives as a new copy each time.
        """
        if isinstance(agent, Agent):
            return self._definitions.add_if_new(AGENT, agent.name, agent._spec)
        if isinstance(agent, WorkflowTarget):
            return self._runs
        if not isinstance(agent, str):
            raise bad_option("an agent", "an Agent or its name", agent)
        if (spec := self._agents.get(agent)) is not None:
            return spec
        if agent in self._workflows:
            return self._runs
        known = [*self.named_by_users(), *self._workflows]
        hint = suggestion(agent, known) or f"; it knows {listing(known)}"
        raise ConfigurationError(f"this instance knows no agent named {agent!r}{hint}")

    def stored(self, name: str) -> AgentSpec:
        """Return the definition of a name in the store. A child's agent need not have been given to the instance."""
        return self._agents.get(name) or self.resolve(DEFINED.get(name, name))

    def all(self) -> list[AgentSpec]:
        """Return every definition, that of the runs included."""
        return list(self._agents.values())

    def can_serve(self, key: Key, stored: StoredEntity, signal: Signal | None) -> bool:
        """Return True if this process's code can read an agent's record, and has a route that takes the signal."""
        try:
            if (spec := self.stored(key[0])).kind != ROUTED:
                return self._can_run(spec, key[1], stored, signal)
            if stored.row is not None:
                serialization.read_state(spec, key[1], stored.row, stored.parts)
            return signal is None or understands(spec, spec.agent.strategy, signal)
        except TutelaError:
            return False

    def can_run(self, engine: Engine, key: Key, task: bytes) -> bool:
        """Return True if this process has the actions that one of an agent's stored tasks runs."""
        try:
            task_targets.read_target(engine, self.stored(key[0]), PLAIN.decode(task)["target"])
        except (TutelaError, KeyError, TypeError):
            return False
        return True

    def is_run(self, name: str) -> bool:
        """Return True for the name under which runs are stored."""
        return name == self._runs.name

    def named_by_users(self) -> dict[str, AgentSpec]:
        """Return the users' own definitions, by name."""
        return {spec.name: spec for spec in self.all() if spec is not self._runs}
