"""Deleting the runs that ended more than `keep_runs` ago.

Each process has one pruner, a supervised actor. It sleeps until the oldest ended run is due, so it costs nothing in
between. Stored runs are deleted by the store's writer, a batch at a time, so that other requests get their turn.
"""

from __future__ import annotations

import functools
import math

from tutela.actors.actor import Actor
from tutela.actors.cell import ActorTraits
from tutela.actors.future import Future
from tutela.core.clock import Alarm
from tutela.durable.entity import UNLOADED, Entity
from tutela.durable.registry import Registry
from tutela.storage import run_index
from tutela.storage.database import Database
from tutela.storage.schema import RUNS
from tutela.workflows.engine.serialization import is_finished_for_good

RUNS_PER_BATCH = 100
_SHORTEST_PAUSE, _LONGEST_PAUSE = 0.1, 60.0
"""The bounds of the pause between sweeps, in seconds. Within them it is a hundredth of `keep_runs`."""


class Pruner(Actor):
    """Deletes ended runs. It receives callbacks only, and no messages."""

    __tutela_traits__ = ActorTraits(kind="timer", on_stop_is_instant=True)

    def __init__(self, registry: Registry, keep: float) -> None:
        self._registry = registry
        self._clock = registry.runtime.clock
        self._keep = keep
        self._pause = min(max(keep / 100, _SHORTEST_PAUSE), _LONGEST_PAUSE)
        self._cell = self.actor_ref._cell
        self._alarm: Alarm | None = None

    def on_start(self) -> None:
        self._cell.notify(self._sweep)

    def on_stop(self) -> None:
        if self._alarm is not None:
            self._alarm.cancel()

    def _sweep(self) -> None:
        registry, before = self._registry, self._clock.time() - self._keep
        if self._cell.actor is not self or registry.runtime.closing:
            return
        if registry.store is None:
            self._sleep(self._prune_memory(before))
        else:
            registry.store.read(functools.partial(self._prune_store, before)).add_done_callback(self._on_pruned)

    def _prune_store(self, before: float, database: Database) -> float | None:
        """Delete one batch, in the store's writer. Return the earliest finish that is left, or None if more are due."""
        earliest = run_index.earliest_finish(database)
        if earliest > before:
            return earliest
        keys = [(RUNS, run_id) for run_id in run_index.delete_finished(database, before, RUNS_PER_BATCH)]
        self._registry.mark_erased(keys)
        for key in keys:
            if (entity := self._registry.running(key)) is not None:
                entity.cell.ref.stop(block=False)
        return None if len(keys) == RUNS_PER_BATCH else run_index.earliest_finish(database)

    def _on_pruned(self, done: Future[float | None]) -> None:
        if done.error is not None:
            if not self._registry.runtime.closing:
                self._registry.log_failure(f"ended runs could not be deleted: {done.error}")
            self._wake_at(self._clock.time() + self._pause)
        elif (earliest := done.get()) is None:
            self._cell.notify(self._sweep)
        else:
            self._sleep(earliest)

    def _prune_memory(self, before: float) -> float:
        """Stop the runs that are due, and return the earliest finish among the others."""
        earliest = math.inf
        for entity in self._registry.all():
            if entity.definition.name == RUNS:
                if (finished := _finished_at(entity)) <= before:
                    entity.cell.notify(functools.partial(_stop_if_due, entity, before))
                else:
                    earliest = min(earliest, finished)
        return earliest

    def _sleep(self, earliest_finish: float) -> None:
        now = self._clock.time()
        due = min(earliest_finish, now) + self._keep
        if due < now:  # That run is overdue but cannot go yet, and it hides when the next one is due.
            due = now + self._keep / 10
        self._wake_at(max(due, now + self._pause))

    def _wake_at(self, due: float) -> None:
        self._alarm = self._clock.call_at(due, lambda: self._cell.notify(self._sweep))


def _finished_at(entity: Entity) -> float:
    """Return when a run in memory finished, or infinity if it must be kept."""
    run = entity.state
    try:
        if run is UNLOADED or not run.workflow_name or not is_finished_for_good(run):
            return math.inf
    except RuntimeError:  # Its turn is changing it on another thread, so it has work again.
        return math.inf
    return float(run.now if run.latest is None else run.latest.finished)


def _stop_if_due(entity: Entity, before: float) -> None:
    """Check again in the run's own actor, because it may have been revived since, or be about to be."""
    if _finished_at(entity) <= before and not entity.cell.mailbox:
        entity.cell.ref.stop(block=False)
