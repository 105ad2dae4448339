"""Access to an instance's entities, meaning its agents and runs, in memory and in the store.

Any thread may call. Nothing here starts, wakes or locks an entity, so what it returns may already be out of date.
"""

from __future__ import annotations

from collections.abc import Callable, Iterator
from datetime import UTC, datetime
from typing import Any, NamedTuple, TypeVar

from tutela.agents import job_records, serialization
from tutela.agents.agent import ROUTED, Agent, AgentSpec
from tutela.agents.directory import ref_of
from tutela.agents.ref import AgentRef
from tutela.core.codec import PLAIN
from tutela.core.errors import StorageError, Timeout, TutelaError
from tutela.durable.entity import UNLOADED, unreadable
from tutela.durable.parts import JOB
from tutela.instance import Instance
from tutela.schedules.specs import DYNAMIC, Cron, Recurring
from tutela.storage.batch import Key, StoredEntity
from tutela.storage.database import Database
from tutela.storage.store import Store
from tutela.workflows import runs
from tutela.workflows.engine.run_state import RunState
from tutela.workflows.engine.serialization import read_stored
from tutela.workflows.runtime.queries import state_of

T = TypeVar("T")

RUNS = runs.RUNS
"""The name that every run has in the first half of its key."""
NOT_LOADED = UNLOADED
"""Stands for the state of an entity that is not in memory."""

_STORE_TIMEOUT = 3


class NextTick(NamedTuple):
    """A job of an agent, and when it fires next if that is known."""

    at: datetime | None
    scope: str
    spec: Recurring


class AgentReading(NamedTuple):
    """One agent at one moment. `error` says why its stored record cannot be read."""

    status: str
    state: Any
    mailbox: int
    restarts: int
    ticks: list[NextTick]
    error: TutelaError | None


def state_in_memory(ref: AgentRef[Any] | None) -> Any:
    """Return the entity's own state object, or NOT_LOADED. For a run, that is its `RunState`."""
    return NOT_LOADED if ref is None else ref._entity.state


class Entities:
    """Reads the agents and runs of one instance."""

    def __init__(self, instance: Instance) -> None:
        self._catalog = instance._services.entities.agents
        self._registry = instance._services.entities.registry

    @property
    def has_store(self) -> bool:
        return self._registry.store is not None

    def definitions(self) -> dict[str, Agent[Any]]:
        """Return the user's agents by name, leaving out the internal one that runs belong to."""
        return {name: spec.agent for name, spec in self._catalog.named_by_users().items()}

    def is_defined(self, name: str) -> bool:
        """Return True if the user has registered an agent of that name."""
        return name in self._catalog.named_by_users()

    def running(self, key: Key) -> AgentRef[Any] | None:
        return None if (entity := self._registry.running(key)) is None else ref_of(entity)

    def in_memory(self, key: Key) -> AgentRef[Any] | None:
        """Return the entity's ref, even if it is stopping or has stopped."""
        return None if (entity := self._registry.live.get(key)) is None else ref_of(entity)

    def keys_in_memory(self) -> list[Key]:
        """Return the keys of the entities in memory, some of which may have stopped.

        The copy is a single C call, so it needs no lock and makes no agent wait.
        """
        return list(self._registry.live.data)  # type: ignore[attr-defined]

    def all_running(self) -> Iterator[tuple[str, AgentRef[Any]]]:
        """Yield the name and ref of each running entity. It inlines `running`, because there may be very many."""
        for (name, _), weak in self._registry.live.data.copy().items():  # type: ignore[attr-defined]
            if (entity := weak()) is not None and not entity.cell.is_dead:
                yield name, entity.cell.ref

    def read_store(self, query: Callable[[Database], list[T]]) -> list[T]:
        """Run a query on the store's thread and wait for its rows. With no store, there are none."""
        self._registry.runtime.check_open()
        return [] if (store := self._registry.store) is None else read_in_time(store, query)

    def load(self, keys: list[Key]) -> dict[Key, StoredEntity]:
        """Read whole records from the store, in one request."""
        return dict(self.read_store(lambda database: [(key, database.load(key)) for key in keys])) if keys else {}

    def read_agents(self, keys: list[Key]) -> dict[Key, AgentReading]:
        """Read each agent from memory or else from the store. Those that are in neither are left out.

        A state from memory is the agent's own object. Sharing it is safe, because a turn replaces it and never
        changes it.
        """
        states = {key: state_in_memory(self.running(key)) for key in keys}
        stored = self.load([key for key, state in states.items() if state is NOT_LOADED])
        readings = {
            key: self._read(key, state, stored.get(key, StoredEntity(None, {}))) for key, state in states.items()
        }
        return {key: reading for key, reading in readings.items() if reading is not None}

    def _read(self, key: Key, state: Any, stored: StoredEntity) -> AgentReading | None:
        ref = self.running(key)
        if ref is None and stored.row is None:
            return None
        spec = ref.agent._spec if ref else self._catalog.stored(key[0])
        status, ticks, error = _status(ref, state, stored), [], None
        try:
            ticks = self._next_ticks(spec, ref, stored) if status != "stopped" else []
            state = _stored_state(spec, key[1], ref, stored) if state is NOT_LOADED else state
        except Exception as raised:
            status, state = "unreadable", None
            error = raised if isinstance(raised, TutelaError) else unreadable(key, raised)
        if isinstance(state, RunState):  # A RunState holds ambient values, so show what the agent's ref would return.
            state = state_of(state)
        mailbox, restarts = (len(ref._cell.mailbox), ref._cell.restarts) if ref else (0, 0)
        return AgentReading(status, state, mailbox, restarts, ticks, error)

    def _next_ticks(self, spec: AgentSpec, ref: AgentRef[Any] | None, stored: StoredEntity) -> list[NextTick]:
        """List an agent's jobs. If they do not run in this process, only a cron job's next tick can be computed."""
        if ref is not None and ref._entity.recovered:  # Then `jobs` only reads memory.
            return [NextTick(info.next_at, info.scope, info.spec) for info in ref.jobs()]
        jobs = [(scope, job) for (scope, _), job in spec.declared_jobs().items()]
        parts = {name: data for (kind, name), data in stored.parts.items() if kind == JOB}
        jobs += [(DYNAMIC, job_records.read_job(name, PLAIN.decode(data))) for name, data in parts.items()]
        now = datetime.fromtimestamp(self._registry.runtime.clock.time(), UTC)
        return [NextTick(job.next_after(now) if isinstance(job, Cron) else None, scope, job) for scope, job in jobs]


def _status(ref: AgentRef[Any] | None, state: Any, stored: StoredEntity) -> str:
    if ref is None:
        return "stopped" if stored.row and stored.row.status == "stopped" else "stored"
    if ref._cell.status != "running":
        return ref._cell.status
    if state is NOT_LOADED:
        return "stored"
    return "busy" if getattr(ref._cell.actor, "turn", None) else "idle"


def _stored_state(spec: AgentSpec, agent_id: str, ref: AgentRef[Any] | None, stored: StoredEntity) -> Any:
    """Decode the stored state, or return the initial one if the agent has not had a turn."""
    if spec.kind != ROUTED:
        return {} if stored.row is None else read_stored(agent_id, stored)
    if stored.row is None:
        return spec.schema.first(ref and ref._entity.initial_state)
    return serialization.read_state(spec, agent_id, stored.row, stored.parts)


def read_in_time(store: Store, query: Callable[[Database], T]) -> T:
    """Run a query on the store's thread, and wait a limited time for its answer."""
    try:
        return store.read(query).get(timeout=_STORE_TIMEOUT)
    except Timeout:
        raise StorageError(f"{store.label} did not answer within {_STORE_TIMEOUT} seconds") from None
