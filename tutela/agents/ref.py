"""The handle of a running agent."""

from __future__ import annotations

import dataclasses
from typing import TYPE_CHECKING, Any, Generic, Literal, TypeVar, overload

from tutela.actors.future import Future, finished
from tutela.actors.ref import ActorRef
from tutela.agents import formats
from tutela.agents.letters import Command, Query
from tutela.agents.record import ASLEEP, Record
from tutela.agents.strategy import AgentSnapshot
from tutela.core import tracing
from tutela.core.checks import Duration
from tutela.core.errors import InvalidInputError
from tutela.core.signal import Signal
from tutela.core.text import brief
from tutela.core.values import detached
from tutela.schedules.timer import JobInfo
from tutela.storage.batch import StateRow

if TYPE_CHECKING:
    from tutela.agents.agent import Agent

S = TypeVar("S")


class AgentRef(ActorRef[Any], Generic[S]):
    @property
    def _record(self) -> Record:
        return self._cell.spec.args[0]  # type: ignore[no-any-return]

    @property
    def agent(self) -> Agent[S]:
        return self._record.agent

    @property
    def id(self) -> str:
        return self._record.id

    def tell(self, signal: Signal) -> None:
        if not isinstance(signal, Signal):
            raise self._not_a_signal(signal)
        ActorRef.tell(self, tracing.stamped(signal) if tracing.active() else signal)

    @overload  # type: ignore[override]
    def ask(self, signal: Signal, *, block: Literal[False], timeout: Duration | None = None) -> Future[S]: ...
    @overload
    def ask(self, signal: Signal, *, block: Literal[True] = True, timeout: Duration | None = None) -> S: ...
    def ask(self, signal: Signal, *, block: bool = True, timeout: Duration | None = None) -> S | Future[S]:
        """The state after the signal's turn, or the error that failed it."""
        if not isinstance(signal, Signal):
            raise self._not_a_signal(signal)
        signal = tracing.stamped(signal) if tracing.active() else signal
        return ActorRef.ask(self, signal, block=block, timeout=timeout)  # type: ignore[no-any-return]

    @overload
    def state(self, *, block: Literal[True] = True) -> S: ...
    @overload
    def state(self, *, block: Literal[False]) -> Future[S]: ...
    def state(self, *, block: bool = True) -> S | Future[S]:
        """A copy of the last committed state. It does not wait for a running turn, or for the mailbox."""
        return self._read_state().get() if block else self._read_state()

    def _read_state(self) -> Future[S]:
        if not self.is_alive():
            raise self._cell.dead_error()
        record = self._record
        state, store = record.state, record.store
        if store is None or (state is not ASLEEP and store.membership.holds(record.fence)):
            return finished(detached(state))

        def stored_state(body: StateRow | None) -> Any:
            if body is None:
                return detached(record.agent._shape.first(record.first_state))
            return formats.read_state(record, body)

        return store.read(lambda database: database.state_row(record.key)).map(stored_state)  # it is not woken

    def jobs(self) -> list[JobInfo]:
        """Its recurring jobs, each with `job_id`, `scope` and `next_at`."""
        if not self._record.resumed:
            self._command(Command.THAW)
            if not self._record.resumed:  # another process owns it
                return formats.read_job_infos(self._record, self._command(Query("jobs")))
        return [job.info() for job in list(self._record.jobs.values())] if self.is_alive() else []

    def hibernate(self) -> bool:
        """Free its memory, after the signals sent before. False if it has a task running, or no storage."""
        return bool(self._command(Command.HIBERNATE))

    def delete(self) -> None:
        """Stop it and remove it from the store, with its jobs and children, after the signals sent before."""
        record = self._record
        if self.is_alive():
            self._command(Command.DELETE)
            if self.is_alive():  # the stand-in for an agent of another process
                self.stop()
        elif record.store is not None and not record.erased:
            record.directory.runtime.check_open()
            record.directory.ref(record.agent, record.id)._command(Command.DELETE)

    def _command(self, command: object) -> Any:
        return ActorRef.ask(self, command)

    def snapshot(self) -> Any:
        """What the agent's strategy says of that state."""
        snapshot = self.agent.strategy.snapshot(self.state())
        if type(snapshot) is AgentSnapshot and getattr(self._cell.actor, "turn", None) is not None:
            return dataclasses.replace(snapshot, status="running")
        return snapshot

    def __repr__(self) -> str:
        return f"<AgentRef for {self._record}>"

    def __str__(self) -> str:
        return str(self._record)

    def _not_a_signal(self, got: object) -> InvalidInputError:
        return InvalidInputError(f"{self._record} takes a Signal, got {brief(got)}")
