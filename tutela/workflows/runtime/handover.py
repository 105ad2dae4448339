"""Which process should have a run. A blocked run is passed to a live process whose code fits it.

The real clock's thread looks for new processes, the store's writer calls `can_run`, and the rest runs in a run's turn.
A lock guards the table of blocked runs.
"""

from __future__ import annotations

import functools
import threading

from tutela.actors.future import Future
from tutela.agents.agent import AgentSpec
from tutela.core.codec import PLAIN
from tutela.core.signal import Signal
from tutela.durable.entity import UNLOADED, Entity
from tutela.durable.forwarding import Forwarder
from tutela.durable.messages import WakeOwner
from tutela.durable.offers import Offers
from tutela.durable.registry import Registry
from tutela.durable.turn import Turn
from tutela.exec.call import CancellableWait, Effects, Wait
from tutela.storage.batch import StoredEntity
from tutela.workflows.definitions.base import BaseWorkflow
from tutela.workflows.engine import recovery, serialization
from tutela.workflows.runtime import replaying
from tutela.workflows.runtime.binding import DefinitionBinding
from tutela.workflows.runtime.catalog import WorkflowCatalog
from tutela.workflows.runtime.commands import check_same_workflow
from tutela.workflows.runtime.messages import Start

_LOOK_FOR_PEERS_EVERY = 0.5


def can_run(
    catalog: WorkflowCatalog, spec: AgentSpec, run_id: str, stored: StoredEntity, signal: Signal | None
) -> bool:
    """Return True if this process can read a stored run, and has a definition that fits it and awaits the signal."""
    strategy = spec.agent.strategy
    binding = DefinitionBinding(catalog, strategy if isinstance(strategy, BaseWorkflow) else None)
    try:
        run = serialization.read_stored(run_id, stored)
        workflow = binding.try_next(run)
        if workflow is not None and any(replaying.functions_to_replay(workflow, list(run.inputs.values()))):
            # Only a replay can tell whether a function fits, so this process takes each such run once to try.
            fits = workflow.version == run.version and not catalog.has_diverged(run.nonce, workflow)
            return fits and (signal is None or workflow.may_await(signal.type))
        recovery.attach(run, workflow)
    except Exception:  # A damaged record may raise anything.
        return False
    return run.workflow is not None and (signal is None or run.workflow.may_await(signal.type))


def belongs_here(entity: Entity, binding: DefinitionBinding, registry: Registry) -> Effects[bool | None]:
    """Return True if this process has the run's definition, and no cluster puts the run elsewhere."""
    assert entity.store is not None
    if entity.state is not UNLOADED and entity.state.blocked is not None:
        return False
    yield Wait(reading := entity.store.read(lambda database: database.state_row(entity.key)))
    return recovery.has_definition(reading.get(), binding.find) and registry.belongs_here(entity.key) is not False


def start_as_non_owner(turn: Turn, start: Start, forwarder: Forwarder) -> Effects[None]:
    """Ask for a run that its owner has not started, because only this process may have the definition."""
    entity, store = turn.actor.entity, turn.actor.entity.store
    assert store is not None
    yield Wait(reading := store.read(lambda database: database.state_row(entity.key)))
    if (row := reading.get()) is not None:
        header = PLAIN.decode(row.state)
        check_same_workflow(entity.id, start.workflow.name, header["flow_name"], header.get("first_workflow", ""))
    else:
        yield Wait(forwarder.wake_owner(entity, WakeOwner(read_inbox=False, wanted_by=store.membership.fence)))
        yield from turn.try_again_soon()


class BlockedRuns:
    """Offers each blocked run to the processes that are on the store, and again whenever another has joined."""

    def __init__(self, offers: Offers) -> None:
        self._offers = offers
        self._offered_to: dict[Entity, set[int]] = {}
        self._is_watching = False
        self._lock = threading.Lock()

    def offer(self, entity: Entity) -> Effects[None]:
        """Ask the other processes. If one can go on with the run, the run's next turn gives it to that one."""
        with self._lock:
            self._offered_to[entity] = peers = self._offers.peers()
            self._watch(entity)
        if peers:
            yield CancellableWait(heir := self._offers.find_heir(entity.key, None))
            if (transfer := _transfer_to(heir)) is not None:
                entity.cell.push_front([transfer])

    def _watch(self, entity: Entity) -> None:
        if not self._is_watching:
            self._is_watching = True
            entity.cell.runtime.real_clock.call_later(_LOOK_FOR_PEERS_EVERY, self._offer_to_newcomers)

    def _offer_to_newcomers(self) -> None:
        peers = self._offers.peers()
        with self._lock:
            self._offered_to = {each: asked for each, asked in self._offered_to.items() if _is_blocked_here(each)}
            due = [entity for entity, asked in self._offered_to.items() if not peers <= asked]
            self._offered_to.update(dict.fromkeys(due, peers))
            self._is_watching = False
            if self._offered_to:
                self._watch(next(iter(self._offered_to)))
        for entity in due:
            self._offers.find_heir(entity.key, None).add_done_callback(functools.partial(_move, entity))


def _is_blocked_here(entity: Entity) -> bool:
    """Return True while this process owns the run and has not seen it go on. A blocked run may have hibernated."""
    state, cell = entity.state, entity.cell
    is_served = entity.ownership.is_owned and not cell.is_dead and not cell.runtime.closing
    return is_served and (state is UNLOADED or state.blocked is not None)


def _transfer_to(heir: Future[int]) -> WakeOwner | None:
    if not heir.done() or heir.error is not None or not heir.get():
        return None
    return WakeOwner(read_inbox=False, wanted_by=heir.get(), needed=True)


def _move(entity: Entity, heir: Future[int]) -> None:
    if (transfer := _transfer_to(heir)) is not None and _is_blocked_here(entity):
        entity.cell.enqueue(transfer)
