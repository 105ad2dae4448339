"""The parts that an instance's agents and runs need, wired onto the durable core."""

from __future__ import annotations

import functools
from collections.abc import Collection
from typing import Any, cast

from tutela.actors import lifecycle
from tutela.actors.cell import Cell
from tutela.actors.future import Future
from tutela.agents import behavior as agent_behavior
from tutela.agents.agent import ROUTED, Agent, AgentSpec
from tutela.agents.background import BackgroundWork
from tutela.agents.behavior import AgentBehavior
from tutela.agents.catalog import AgentCatalog
from tutela.agents.directory import Directory
from tutela.durable.actor import DurableActor, DurableCore
from tutela.durable.behavior import Behavior
from tutela.durable.dead_letters import DeadLetter, list_dead_letters
from tutela.durable.definitions import Definition, Definitions
from tutela.durable.entity import Entity
from tutela.durable.forwarding import Forwarder
from tutela.durable.recovery import Recovery
from tutela.durable.registry import Placement, Registry
from tutela.exec.engine import Engine
from tutela.storage.store import Store
from tutela.supervision.children import ChildSet
from tutela.supervision.specs import Child
from tutela.wiring.role import Role
from tutela.workflows.definitions.base import BaseWorkflow
from tutela.workflows.runs import Runs, definition_of_runs
from tutela.workflows.runtime.catalog import WorkflowCatalog
from tutela.workflows.runtime.driver import RunDriver, RunServices
from tutela.workflows.runtime.finished import FinishedRuns
from tutela.workflows.runtime.handover import BlockedRuns, can_run
from tutela.workflows.status import UNFINISHED


class EntityServices:
    def __init__(
        self, engine: Engine, group: ChildSet, store: Store | None, role: Role, idle_timeout: float, run_deadline: float
    ) -> None:
        self._role = role
        self.definitions, runs_spec = Definitions(), definition_of_runs()
        self.workflows = WorkflowCatalog(self.definitions, has_store=store is not None)
        self.agents = AgentCatalog(self.definitions, runs_spec, functools.partial(can_run, self.workflows))
        placement = (None if store is None else role.placement(store)) or Placement()
        self.registry = Registry(engine, group, store, self.agents, placement, self._child_for)
        self.directory = Directory(self.registry, self.agents)
        self.runs = Runs(self.registry, runs_spec, self.workflows, run_deadline)
        forwarder = None if store is None else Forwarder(self.registry, store)
        if forwarder is not None:
            engine.runtime.activities.append(forwarder.activity)
            lifecycle.on_terminated(cast("Cell", group.owner), forwarder, forwarder.close)
        self.core = DurableCore(self.registry, forwarder, idle_timeout)
        blocked = None if forwarder is None else BlockedRuns(forwarder.offers)
        self._run_services = RunServices(self.workflows, FinishedRuns(self.registry), forwarder, run_deadline, blocked)

    def register(self, definition: Agent[Any] | BaseWorkflow) -> None:
        """Register one of the definitions that the instance was given."""
        if isinstance(definition, BaseWorkflow):
            self.workflows.add(definition)
        else:
            self.agents.register(definition)

    def resume(self) -> None:
        """Start each entity of a known name that the store has work for, now and whenever another process leaves."""
        store, forwarder = self.registry.store, self.core.forwarder
        if store is not None and forwarder is not None and self._role.serves_entities:
            recovery = Recovery(self.registry, _statuses_to_resume)
            store.membership.listeners += [recovery, forwarder]
            store.read(recovery.resume_work).get()

    def dead_letters(self) -> Future[list[DeadLetter]]:
        """List the signals that have been set aside."""
        return list_dead_letters(self.registry)

    def _child_for(self, entity: Entity) -> Child:
        spec = cast("AgentSpec", entity.definition)
        background = BackgroundWork(entity, spec, self.registry, self.agents)
        behavior: Behavior = (
            AgentBehavior(background) if spec.kind == ROUTED else RunDriver(background, self._run_services)
        )
        proxy = self._role.proxy_for(self.registry, entity, behavior)
        return proxy or Child(DurableActor, args=(self.core, entity), kwargs={"behavior": behavior})


def _statuses_to_resume(definition: Definition) -> Collection[str]:
    spec = cast("AgentSpec", definition)
    return agent_behavior.statuses_to_resume(spec) if spec.kind == ROUTED else UNFINISHED
