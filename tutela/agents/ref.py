"""The handle of a running agent. Any thread may use it."""

from __future__ import annotations

import dataclasses
from typing import Any, Generic, Literal, TypeVar, overload

from tutela.actors.background import in_thread
from tutela.actors.cell import Cell
from tutela.actors.future import Future, finished
from tutela.actors.future_runner import follow
from tutela.actors.ref import ActorRef
from tutela.agents import job_records, serialization
from tutela.agents.agent import Agent
from tutela.agents.background import BackgroundWork
from tutela.agents.strategy import AgentSnapshot
from tutela.core import tracing
from tutela.core.checks import Duration
from tutela.core.errors import InvalidInputError
from tutela.core.signal import Signal
from tutela.core.text import brief
from tutela.core.values import detached
from tutela.durable.actor import DurableActor
from tutela.durable.entity import UNLOADED
from tutela.durable.messages import Command, Query
from tutela.schedules.timer import JobInfo
from tutela.storage.batch import StoredEntity
from tutela.storage.database import Database

S = TypeVar("S")

JOBS_QUERY = "jobs"


class AgentRef(ActorRef[Any], Generic[S]):
    """The `ActorRef` of an agent. `Instance.agent` returns one."""

    def __init__(self, cell: Cell, background: BackgroundWork) -> None:
        super().__init__(cell)
        self._background = background
        self._entity = background.entity

    @property
    def agent(self) -> Agent[S]:
        """The agent's definition."""
        return self._background.spec.agent

    @property
    def id(self) -> str:
        """The agent's id, which is unique among the agents of its definition."""
        return self._entity.id

    def tell(self, signal: Signal) -> None:
        """Send a signal without waiting. If its turn fails, the agent's `on_error` decides what follows.

        Args:
            signal: The signal.

        Raises:
            InvalidInputError: `signal` is not a `Signal`.
            ActorDeadError: The agent has stopped.
            MailboxFullError: The mailbox stayed full.
        """
        if not isinstance(signal, Signal):
            raise self._not_a_signal(signal)
        ActorRef.tell(self, tracing.stamped(signal) if tracing.active() else signal)

    @overload  # type: ignore[override]
    def ask(self, signal: Signal, *, block: Literal[False], timeout: Duration | None = None) -> Future[S]: ...
    @overload
    def ask(self, signal: Signal, *, block: Literal[True] = True, timeout: Duration | None = None) -> S: ...
    def ask(self, signal: Signal, *, block: bool = True, timeout: Duration | None = None) -> S | Future[S]:
        """Send a signal, and wait for its turn to be committed.

        Args:
            signal: The signal.
            block: False to get a future, which can also be awaited.
            timeout: How long to wait. Running out of time does not stop the turn.

        Returns:
            A copy of the state after the turn.

        Raises:
            TutelaError: The error that failed the turn, which left the state unchanged.
            Timeout: The time ran out.
        """
        if not isinstance(signal, Signal):
            raise self._not_a_signal(signal)
        signal = tracing.stamped(signal) if tracing.active() else signal
        return ActorRef.ask(self, signal, block=block, timeout=timeout)  # type: ignore[no-any-return]

    @overload
    def state(self, *, block: Literal[True] = True) -> S: ...
    @overload
    def state(self, *, block: Literal[False]) -> Future[S]: ...
    def state(self, *, block: bool = True) -> S | Future[S]:
        """Read the last committed state, without waiting for a running turn or waking a hibernated agent.

        Args:
            block: False to get a future, which can also be awaited.

        Returns:
            A copy of the state.

        Raises:
            ActorDeadError: The agent has stopped.
            StorageError: The state is only in the store, and cannot be read.
        """
        return self._read_state().get() if block else self._read_state()

    @overload
    def snapshot(self, *, block: Literal[True] = True) -> Any: ...
    @overload
    def snapshot(self, *, block: Literal[False]) -> Future[Any]: ...
    def snapshot(self, *, block: bool = True) -> Any:
        """Describe the last committed state.

        Args:
            block: False to get a future, which can also be awaited.

        Returns:
            What the agent's strategy says of it. By default that is an object with `state` and `status`.
        """
        return self._describe(self.state()) if block else self._read_state().map(self._describe)

    def _describe(self, state: S) -> Any:
        snapshot, actor = self.agent.strategy.snapshot(state), self._cell.actor
        if type(snapshot) is AgentSnapshot and isinstance(actor, DurableActor) and actor.turn is not None:
            return dataclasses.replace(snapshot, status="running")
        return snapshot

    @overload
    def jobs(self, *, block: Literal[True] = True) -> list[JobInfo]: ...
    @overload
    def jobs(self, *, block: Literal[False]) -> Future[list[JobInfo]]: ...
    def jobs(self, *, block: bool = True) -> Future[list[JobInfo]] | list[JobInfo]:
        """List the agent's recurring jobs.

        Args:
            block: False to get a future, which can also be awaited.

        Returns:
            An object for each job, with `job_id`, `scope`, `spec` and `next_at`. After its first tick it also has
            `last_at`, a `last_status` of "success" or "failure", and the `last_error` of a failure.
        """
        if not block:
            return finished(self.jobs()) if self._entity.recovered else in_thread("jobs", self.jobs)
        if not self._entity.recovered:
            ActorRef.ask(self, Command.LOAD)
            if not self._entity.recovered:  # Another process owns it.
                return job_records.read_job_infos(self._background.spec, ActorRef.ask(self, Query(JOBS_QUERY)))
        return self._background.job_infos() if self.is_alive() else []

    @overload
    def hibernate(self, *, block: Literal[True] = True) -> bool: ...
    @overload
    def hibernate(self, *, block: Literal[False]) -> Future[bool]: ...
    def hibernate(self, *, block: bool = True) -> Future[bool] | bool:
        """Free the agent's memory, after the signals that were sent before. Its next signal loads it again.

        Args:
            block: False to get a future, which can also be awaited.

        Returns:
            False if it has a task running, or the instance has no storage.
        """
        if not block:
            return ActorRef.ask(self, Command.HIBERNATE, block=False).map(bool)
        return bool(ActorRef.ask(self, Command.HIBERNATE))

    @overload
    def delete(self, *, block: Literal[True] = True) -> None: ...
    @overload
    def delete(self, *, block: Literal[False]) -> Future[None]: ...
    def delete(self, *, block: bool = True) -> Future[None] | None:
        """Stop the agent and remove it from the store, with its jobs and children, after the signals sent before.

        Args:
            block: False to get a future, which can also be awaited.

        Returns:
            None, or a future if `block` is False.

        Raises:
            StorageError: The store could not be written.
        """
        if not block:
            return self._delete_soon()
        entity, registry = self._entity, self._background.registry
        if self.is_alive():
            ActorRef.ask(self, Command.DELETE)
            if self.is_alive():  # Another process owned the agent, and this actor only forwarded the command.
                self.stop()
        elif entity.store is not None and not entity.erased:
            registry.runtime.check_open()
            ActorRef.ask(registry.find_or_start(entity.definition, entity.id).cell.ref, Command.DELETE)
        return None

    def _delete_soon(self) -> Future[None]:
        if not self.is_alive():
            return in_thread("delete", self.delete)
        deleted = ActorRef.ask(self, Command.DELETE, block=False)  # sent now, so that it keeps its place in the mailbox
        return follow(deleted, lambda _: self.stop(block=False)).map(lambda _: None)

    def __repr__(self) -> str:
        return f"<AgentRef for {self._entity}>"

    def __str__(self) -> str:
        return str(self._entity)

    def _read_state(self) -> Future[S]:
        if not self.is_alive():
            raise self._cell.dead_error()
        entity, spec = self._entity, self._background.spec
        is_behind, state, store = entity.is_behind, entity.state, entity.store
        if store is None or (state is not UNLOADED and not is_behind and entity.is_surely_owned()):
            return finished(detached(state))

        def stored_state(stored: StoredEntity) -> Any:
            if stored.row is None:
                return detached(spec.schema.first(entity.initial_state))
            return serialization.read_state(spec, entity.id, stored.row, stored.parts)

        def load(database: Database) -> StoredEntity:
            row = database.state_row(entity.key)
            return database.load(entity.key) if row and serialization.is_split(row) else StoredEntity(row, {})

        def read_row() -> Future[StoredEntity]:
            return store.read(load)

        if entity.recovered or not spec.schema.makes_defaults:
            return read_row().map(stored_state)
        # Loading stores what a new field's `default_factory` makes. A read that overtook it would make another value.
        row: Future[StoredEntity] = Future()
        loading = ActorRef.ask(self, Command.LOAD, block=False)
        loading.add_done_callback(lambda _: read_row().add_done_callback(lambda read: row.try_set(*read.outcome)))
        return row.map(stored_state)

    def _not_a_signal(self, got: object) -> InvalidInputError:
        return InvalidInputError(f"{self._entity} takes a Signal, got {brief(got)}")
