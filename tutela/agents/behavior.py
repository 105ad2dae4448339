"""The behavior of an agent: a turn decides on the next state, commits it, and then carries out the directives."""

from __future__ import annotations

import contextlib
from typing import Any

from tutela.actors.cell import Cell
from tutela.agents import delegation, job_records, serialization, unknown_fields
from tutela.agents.agent import AgentSpec
from tutela.agents.background import BackgroundWork
from tutela.agents.decision import Decision
from tutela.agents.delegation import DelegatedSignal
from tutela.agents.directives import Emit, Stop
from tutela.agents.planner import DirectivePlanner, stage_new_agent
from tutela.agents.ref import AgentRef
from tutela.agents.serialization import ACTIVE, STOPPED
from tutela.agents.state_parts import SPLIT_ABOVE_BYTES, StateWriter
from tutela.core.errors import ActorDeadError, InvalidOutputError, StorageError, TutelaError
from tutela.core.signal import Signal
from tutela.durable.handover import is_not_understood
from tutela.durable.messages import BehaviorRequest, Command, Query, StoredSignal, WrappedSignal
from tutela.durable.parts import UNSTARTED
from tutela.durable.transaction import Transaction
from tutela.durable.turn import Turn
from tutela.exec.call import Effects
from tutela.storage.batch import StateRow, StoredEntity


def statuses_to_resume(spec: AgentSpec) -> tuple[str, ...]:
    """Return the stored statuses with which an agent starts with the instance, so that its declared jobs tick."""
    return (ACTIVE,) if spec.declared_jobs() else ()


def describe_jobs(turn: Turn, background: BackgroundWork) -> Effects[object]:
    """Answer the query for an entity's jobs, as plain data."""
    yield from turn.actor.load(turn)
    return [job_records.write_job_info(info) for info in background.job_infos()]


class AgentBehavior:
    """See `durable/behavior.py` for what each method is for."""

    __slots__ = ("background", "_entity", "_spec", "_must_start", "_status_to_rewrite")

    def __init__(self, background: BackgroundWork) -> None:
        self.background = background
        self._entity = background.entity
        self._spec = background.spec
        self._must_start = False
        """Whether the agent is new, and its strategy's `start` has not been committed."""
        self._status_to_rewrite: str | None = None
        """The status of the row that was just read, if a new field's `default_factory` made a value that it lacks."""

    def make_ref(self, cell: Cell) -> AgentRef[Any]:
        return AgentRef(cell, self.background)

    def on_start(self) -> None:
        entity = self._entity
        if entity.store is None and self._spec.has_start() and (self._must_start or not entity.recovered):
            entity.cell.enqueue(Command.LOAD)

    def as_dead_letter(self, signal: Signal) -> Signal:
        return signal

    def initial_state(self) -> object:
        given, self._must_start = self._entity.initial_state, self._spec.has_start()
        self._entity.state_writer = self._status_to_rewrite = None
        return self._spec.schema.first() if given is None else given

    def read_state(self, row: StateRow, stored: StoredEntity) -> object:
        self._must_start = (UNSTARTED, "") in stored.parts and self._spec.has_start()
        spec, entity = self._spec, self._entity
        state, has_new_values = serialization.read_and_complete(spec, entity.id, row, stored.parts)
        self._status_to_rewrite = row.status if has_new_values else None
        entity.state_writer = StateWriter(spec, entity.key, stored.parts) if serialization.is_split(row) else None
        return state

    def stage_initial_state(self, transaction: Transaction) -> None:
        if (given := self._entity.initial_state) is not None:
            stage_new_agent(transaction, self._spec, self._entity.id, given)

    def on_load(self, turn: Turn) -> Effects[None]:
        """Store what reading the state had to add, and run the strategy's `start` for a new agent."""
        if (status := self._status_to_rewrite) is not None:
            self._status_to_rewrite, transaction = None, Transaction(self.background.registry, self._entity)
            with contextlib.suppress(InvalidOutputError):  # The state can still be read, and a turn may repair it.
                self._stage_state(transaction, self._entity.state, status)
                yield from transaction.commit()
                yield from transaction.apply_effects()
        if not self._must_start or turn.message is Command.DELETE:
            return
        entity, spec = self._entity, self._spec
        decision = Decision(turn, spec, entity.id, entity.state, None)
        yield from decision.start(spec.agent.strategy)
        transaction = Transaction(self.background.registry, entity)
        self._stage(turn, transaction, decision)
        transaction.remove(UNSTARTED, "")
        if transaction.stopping:
            raise InvalidOutputError(f"the `start` of the strategy of agent {spec.name!r} cannot Stop it")
        yield from transaction.commit()
        entity.state, self._must_start = decision.state, False
        yield from transaction.apply_effects()

    def handle_signal(self, turn: Turn, signal: Signal) -> Effects[object]:
        entity, spec, message = self._entity, self._spec, turn.message
        if entity.store is not None or self._must_start:
            yield from turn.actor.load(turn)
        seen_key = entity.seen.key_of(message, signal) if spec.dedupe else None
        if (seen_key and seen_key in entity.seen) or (type(message) is not Signal and turn.is_stale()):
            return entity.state
        decision = Decision(turn, spec, entity.id, entity.state, signal)
        step = message.delegation() if isinstance(message, WrappedSignal) else None
        if step is not None:
            decision.ambient, decision.key = step.ambient, step.key
            if type(message) is DelegatedSignal:
                turn.log = message.log
        decided = False
        try:
            yield from decision.decide(spec.agent.strategy, signal)
            if turn.cancelled is not None:
                raise turn.cancellation()
            state, decided = decision.state, True
            if entity.on_failure is not None:
                self._add_reports(decision, answers=step is not None and step.answers_with_state)
            if entity.store is None and not decision.directives and not seen_key:  # There is nothing to stage.
                entity.state = state
                return state
            transaction = turn.transaction(lambda: self.write_answer(state))
            self._stage(turn, transaction, decision)
            if seen_key:
                transaction.remember(seen_key)
        except TutelaError as error:
            # A stored signal that this code does not understand is left to the router. Any other has had its turn.
            is_left = type(message) is StoredSignal and not decided and is_not_understood(error)
            if message is not signal and turn.cancelled is None and not is_left:
                yield from turn.transaction(None, error).commit()
            raise
        yield from transaction.commit()
        entity.state, turn.stopping = state, transaction.stopping
        yield from transaction.apply_effects()
        return state

    def handle_request(self, turn: Turn, request: Query | BehaviorRequest) -> Effects[object]:
        """Describe the jobs, which is the only query that an agent takes."""
        return describe_jobs(turn, self.background)

    def handle_at_once(self, request: BehaviorRequest) -> bool:
        return False

    def handle_as_non_owner(self, turn: Turn) -> Effects[None]:
        """Refuse a delegated step. A tick is dropped, because the owner's own job makes one."""
        if type(turn.message) is DelegatedSignal:
            raise StorageError(f"{self._entity} is served by another process than its run")
        yield from ()

    def write_answer(self, answer: Any) -> object:
        writer: StateWriter | None = self._entity.state_writer
        encoded = writer and writer.whole(answer)
        return [
            self._spec.agent.version,
            encoded or serialization.write_state(self._spec, self._entity.id, answer).state,
        ]

    def read_answer(self, data: Any) -> object:
        return serialization.read_state(self._spec, self._entity.id, StateRow(*data), {})

    def is_busy(self, turn: Turn | None) -> bool:
        """Return True while a task runs or a timer waits, both of which are in `cell.tasks`.

        The durable timers among them are subtracted, because the next owner would start them again.
        """
        return sum(task is not turn for task in list(self._entity.cell.tasks or ())) > len(self.background.timers)

    def can_hibernate(self) -> bool:
        return True

    def placement(self) -> Effects[bool | None]:
        yield from ()
        return self.background.registry.belongs_here(self._entity.key)

    def on_release(self) -> None:
        pass

    def _add_reports(self, decision: Decision, *, answers: bool) -> None:
        """Add what a delegate must tell its run, after whatever it has emitted itself."""
        entity = self._entity
        if answers:
            decision.directives.append(Emit(delegation.finished(entity.tag, decision.state), to="parent"))
        elif any(type(directive) is Stop for directive in decision.directives):
            stopped = ActorDeadError(f"{entity} stopped without answering")
            decision.directives.append(Emit(delegation.failed(entity.tag, stopped), to="parent"))

    def _stage(self, turn: Turn, transaction: Transaction, decision: Decision) -> None:
        """Stage a decision's directives and its state."""
        if decision.directives:
            planner = DirectivePlanner(transaction, self.background, turn.scope)
            for directive in decision.directives:
                planner.add(directive)
        if transaction.batch is not None:
            unknown_fields.carry_over(self._entity.state, decision.state)
            self._stage_state(transaction, decision.state, STOPPED if transaction.stopping else ACTIVE)

    def _stage_state(self, transaction: Transaction, state: object, status: str) -> None:
        """Stage a state whole, or, once it has been large, only the parts of it that changed."""
        entity, batch = self._entity, transaction.batch
        assert batch is not None
        writer: StateWriter | None = entity.state_writer
        if writer is None:
            row = batch.state_rows[entity.key] = serialization.write_state(self._spec, entity.id, state, status)
            if len(row.state) <= SPLIT_ABOVE_BYTES:
                return
            writer = entity.state_writer = StateWriter(self._spec, entity.key, {})
        writer.stage(batch, state, status)
        transaction.after_commit(writer.committed)
