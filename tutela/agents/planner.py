"""The second half of a turn: staging its directives in a transaction, as writes and as effects for after the commit.

Whatever can be refused is refused here, before anything has happened.
"""

from __future__ import annotations

import math
from datetime import UTC, datetime
from typing import Any, Protocol, runtime_checkable

from tutela.actors.ref import ActorRef
from tutela.agents import delegation, job_records, serialization, tasks
from tutela.agents.agent import ROUTED, AgentSpec
from tutela.agents.approval import ApprovalRequest, Suspend
from tutela.agents.background import BackgroundWork
from tutela.agents.directives import Emit, RunTask, SpawnAgent, Stop, StopChild
from tutela.agents.ticks import mark_name, write_mark
from tutela.core.checks import identifier
from tutela.core.errors import ConfigurationError, InvalidOutputError, MailboxFullError, TutelaError
from tutela.core.signal import Signal
from tutela.core.storable import plain
from tutela.core.text import summary
from tutela.durable.entity import Entity
from tutela.durable.messages import InternalSignal
from tutela.durable.parts import CHILD, JOB, MARK, TIMER, UNSTARTED, ordered_name
from tutela.durable.serialization import write_signal
from tutela.durable.transaction import Transaction
from tutela.exec.call import CallScope
from tutela.schedules.specs import DYNAMIC, Cron, CronCancel, Every, Schedule
from tutela.schedules.timer import fresh
from tutela.storage.batch import Key
from tutela.supervision.supervisor import child_set_of

MAX_PENDING = 100_000
"""The most timers and tasks that one agent may have. They have no names, so a new one never replaces an old one."""


def stage_new_agent(transaction: Transaction, spec: AgentSpec, agent_id: str, state: object) -> None:
    """Stage the first state of an agent, before its first turn."""
    assert transaction.batch is not None
    transaction.batch.state_rows[spec.name, agent_id] = serialization.write_state(spec, agent_id, state)
    if spec.has_start():
        transaction.put(UNSTARTED, "", dict, key=(spec.name, agent_id))


@runtime_checkable
class SelfStaging(Protocol):
    """A directive of a higher layer, such as `Enqueue`."""

    def __tutela_stage__(self, transaction: Transaction, scope: CallScope) -> None: ...


class DirectivePlanner:
    __slots__ = ("_transaction", "_background", "_entity", "_scope", "_tags", "_pending")

    def __init__(self, transaction: Transaction, background: BackgroundWork, scope: CallScope) -> None:
        self._transaction = transaction
        self._background = background
        self._entity = background.entity
        self._scope = scope
        self._tags: dict[str, str | None] = {}
        """The agent's name for each child that this turn starts, and None for each that it stops."""
        self._pending = 0

    def add(self, directive: object) -> None:
        """Stage one directive. Raises a TutelaError if it cannot be carried out."""
        match directive:
            case Emit():
                self._emit(directive)
            case RunTask():
                self._run_task(directive)
            case SpawnAgent():
                self._spawn(directive)
            case StopChild():
                self._stop_child(directive.tag)
            case Schedule():
                self._schedule(directive)
            case Cron() | Every():
                self._register_job(directive)
            case CronCancel():
                self._cancel_job(directive)
            case Suspend():
                self._suspend(directive.request)
            case Stop():
                self._transaction.stopping = True
            case SelfStaging():
                directive.__tutela_stage__(self._transaction, self._scope)
            case _:
                raise InvalidOutputError(f"{self._entity} cannot carry out a {type(directive).__name__}")

    def start_delegate(self, start: delegation.StartDelegate) -> None:
        """Stage the start of a step's child, and its first signal. Raises a TutelaError if that is not possible."""
        entity, transaction, tag = self._entity, self._transaction, delegation.tag_of(start.step_id)
        catalog = self._background.catalog
        if catalog.is_run((spec := catalog.resolve(start.agent)).name):
            raise ConfigurationError(f"{start.agent!r} is a workflow; make the workflow itself the step")
        self._spawn(SpawnAgent(spec.agent, tag))
        if transaction.batch is None:
            message = delegation.DelegatedSignal(start.signal, start.delegation)
            transaction.after_commit(lambda: entity.children[tag].cell.enqueue(message))
        else:
            key = spec.name, entity.child_id(tag)
            transaction.send(key, start.signal, receiver_is_new=True, delegation=start.delegation)

    def _emit(self, directive: Emit) -> None:
        transaction, signal, to = self._transaction, directive.signal, directive.to
        if (trace := self._scope.traceparent) is not None and "traceparent" not in signal.extensions:
            signal = signal.replace(traceparent=trace, tracestate=self._scope.tracestate)
        if to == "parent" and self._entity.on_failure is not None and signal.type != delegation.REPORT:
            signal = delegation.emitted(self._entity.tag, signal)
        if to is None:
            transaction.after_commit(self._entity.cell.runtime.bus.publish, signal)
            return
        key = (self._background.catalog.resolve(to[0]).name, to[1]) if isinstance(to, tuple) else self._relative(to)
        if key is None or transaction.batch is None:
            transaction.after_commit(self._send_in_memory, signal, to)
        else:
            transaction.send(key, signal, receiver_is_new=isinstance(to, str) and bool(self._tags.get(to)))

    def _relative(self, to: str) -> Key | None:
        """Return the key of "self", "parent" or a child's tag, as it will be after this turn."""
        entity = self._entity
        if to == "self":
            return entity.key
        if to == "parent":
            return None if entity.parent is None else entity.parent.key
        return (name, entity.child_id(to)) if (name := self._agent_tagged(to)) else None

    def _send_in_memory(self, signal: Signal, to: Any) -> None:
        entity, background = self._entity, self._background
        receiver: Entity | None
        try:
            if isinstance(to, tuple):
                receiver = background.registry.find_or_start(background.catalog.resolve(to[0]), to[1])
            else:
                receiver = {"self": entity, "parent": entity.parent}.get(to) or entity.children.get(to)
            if receiver is None:
                raise ConfigurationError("it has no parent" if to == "parent" else f"it has no child tagged {to!r}")
        except TutelaError as error:
            entity.cell.runtime.bus.report("tutela.dead_letter", actor=str(to), message=signal, reason=error.message)
            raise
        ActorRef.tell(receiver.cell.ref, InternalSignal(signal) if receiver.definition.dedupe else signal)

    def _count_pending(self) -> None:
        self._pending += 1
        if self._pending + len(self._entity.cell.tasks or ()) > MAX_PENDING:
            raise MailboxFullError(f"{self._entity} cannot have more than {MAX_PENDING:,} timers and tasks pending")

    def _run_task(self, directive: RunTask) -> None:
        self._count_pending()
        task = tasks.BackgroundTask(ordered_name(), directive.instruction, directive.reply, self._scope, directive.id)
        tasks.stage_launch(self._transaction, self._background.spec, task)

    def _agent_tagged(self, tag: str) -> str | None:
        if tag in self._tags:
            return self._tags[tag]
        child = self._entity.children.get(tag)
        return None if child is None else child.definition.name

    def _spawn(self, directive: SpawnAgent) -> None:
        entity, transaction, tag = self._entity, self._transaction, directive.tag
        spec = self._background.catalog.resolve(directive.agent)
        if (present := self._agent_tagged(tag)) is not None:
            if present != spec.name:
                raise ConfigurationError(f"{entity} already has a {present!r} tagged {tag!r}")
            return
        child_set_of(entity.cell).check_depth(1)  # The child's timers are one level further down.
        child_id = identifier("a child's id", entity.child_id(tag))
        state = spec.schema.first(directive.state)
        self._tags[tag] = spec.name
        if (batch := transaction.batch) is not None:
            batch.deletes.append((spec.name, child_id))  # An earlier child with that tag may have left rows behind.
            if spec.kind == ROUTED:  # A workflow's agent has no state until its first input.
                stage_new_agent(transaction, spec, child_id, state)
            transaction.put(CHILD, tag, lambda: {"agent": spec.name})
        transaction.after_commit(self._background.start_child, spec, tag, state)

    def _stop_child(self, tag: str) -> None:
        if (name := self._agent_tagged(tag)) is None:
            return
        self._tags[tag] = None
        child = self._entity.children.get(tag)
        self._transaction.delete([(name, self._entity.child_id(tag))] if child is None else child.family_keys())
        self._transaction.remove(CHILD, tag)
        self._transaction.after_commit(self._background.stop_child, tag)

    def _schedule(self, directive: Schedule) -> None:
        self._count_pending()
        if directive.delay == math.inf:
            return
        due = self._entity.cell.runtime.clock.time() + directive.delay
        signal = fresh(directive.signal, datetime.fromtimestamp(due, UTC))
        if not directive.durable:
            self._transaction.after_commit(self._background.start_timer, directive.delay, signal)
            return
        name = ordered_name()
        self._transaction.put(TIMER, name, lambda: {"due": due, "signal": write_signal(signal)}, "a timer's signal")
        self._transaction.after_commit(self._background.start_durable_timer, name, due, signal)

    def _suspend(self, request: ApprovalRequest) -> None:
        spec = self._background.spec
        data = {**plain(request), "agent": spec.name, "agent_id": self._entity.id}
        self._emit(Emit(Signal("tutela.approval.requested", data)))
        if request.timeout is not None and spec.accepts("tutela.approval.timed_out"):
            self._schedule(Schedule(request.timeout, Signal("tutela.approval.timed_out", data), durable=True))

    def _register_job(self, spec: Cron | Every) -> None:
        transaction, background = self._transaction, self._background
        try:
            job = background.new_job(spec, DYNAMIC, None)
        except Exception as error:
            raise ConfigurationError(f"job {spec.job_id!r} has no next tick: {summary(error)}") from error
        transaction.put(JOB, spec.job_id, lambda: job_records.write_job(spec), f"job {spec.job_id!r}")
        transaction.put(MARK, mark_name(DYNAMIC, spec.job_id), lambda: write_mark(spec, job.last))
        transaction.after_commit(background.stop_job, DYNAMIC, spec.job_id)
        transaction.after_commit(background.start_job, job)

    def _cancel_job(self, directive: CronCancel) -> None:
        if directive.scope == DYNAMIC:
            self._transaction.remove(JOB, directive.job_id)
            self._transaction.remove(MARK, mark_name(DYNAMIC, directive.job_id))
        self._transaction.after_commit(self._background.stop_job, directive.scope, directive.job_id)
