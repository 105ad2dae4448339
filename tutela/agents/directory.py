"""Finding and starting an instance's agents for its users. Any thread may call."""

from __future__ import annotations

from typing import Any, cast

from tutela.actors.asyncio_compat import on_event_loop
from tutela.actors.ref import ActorRef
from tutela.actors.thread_context import thread
from tutela.agents.agent import AgentSpec
from tutela.agents.catalog import AgentCatalog
from tutela.agents.ref import AgentRef
from tutela.core.errors import TutelaError
from tutela.durable.entity import UNLOADED, Entity
from tutela.durable.messages import Command
from tutela.durable.registry import Registry

DEFAULT_ID = "default"


class Directory:
    def __init__(self, registry: Registry, catalog: AgentCatalog) -> None:
        self._registry = registry
        self._catalog = catalog

    def find_or_start(self, spec: AgentSpec, agent_id: str, state: object = None) -> Entity:
        """Return an agent without waiting for the store. `state` is validated only if the agent is not running."""
        is_new = state is not None and self._registry.running((spec.name, str(agent_id))) is None
        return self._registry.find_or_start(spec, agent_id, spec.schema.first(state) if is_new else None)

    def autostart(self) -> None:
        """Start the default agent of each definition that asks for that, unless it belongs on another node."""
        for spec in self._catalog.all():
            if spec.autostart and self._registry.belongs_here((spec.name, DEFAULT_ID)) is not False:
                self.find_or_start(spec, DEFAULT_ID).cell.enqueue(Command.LOAD)

    def load(self, spec: AgentSpec, agent_id: str, state: object) -> AgentRef[Any]:
        """Find, load or start an agent. Raises if its record cannot be read, except on an event loop."""
        if self._registry.store is not None:
            spec.schema.check_storable()
        must_start = spec.has_start() and self._registry.running((spec.name, str(agent_id))) is None
        entity = self.find_or_start(spec, agent_id, state)
        cell = entity.cell
        if (entity.state is UNLOADED or must_start) and thread.context.cell is not cell:
            if on_event_loop():
                cell.enqueue(Command.LOAD)
            else:
                try:
                    ActorRef.ask(cell.ref, Command.LOAD)
                except TutelaError:
                    if not entity.recovered and not cell.mailbox:
                        cell.ref.stop()
                    raise
        return ref_of(entity)

    def running(self) -> list[AgentRef[Any]]:
        """Return the refs of the users' agents that are in the tree, children included."""
        refs = [cell.ref for cell in self._registry.in_tree() if isinstance(cell.ref, AgentRef)]
        return [ref for ref in refs if ref.is_alive() and not self._catalog.is_run(ref.agent.name)]


def ref_of(entity: Entity) -> AgentRef[Any]:
    """Return the handle of an agent or a run."""
    return cast("AgentRef[Any]", entity.cell.ref)
