"""A turn's directives as writes to commit and steps to take afterwards. All that can be refused is refused first."""

from __future__ import annotations

import contextlib
import functools
import math
from collections.abc import Callable
from datetime import UTC, datetime
from typing import Any

from tutela.actors import backpressure
from tutela.actors.future import Future
from tutela.actors.ref import ActorRef
from tutela.agents import formats, recall
from tutela.agents.approval import ApprovalRequest, Suspend
from tutela.agents.directives import Emit, RunTask, SpawnAgent, Stop, StopChild
from tutela.agents.duties import Duties
from tutela.agents.letters import Delivery, Inside
from tutela.agents.record import Record
from tutela.agents.ref import AgentRef
from tutela.core.checks import identifier
from tutela.core.codec import PLAIN
from tutela.core.errors import ConfigurationError, InvalidOutputError, MailboxFullError, TutelaError
from tutela.core.log import log
from tutela.core.signal import Signal
from tutela.core.storable import encode_for_store, plain
from tutela.core.text import summary
from tutela.exec.call import Call, Effects, Wait
from tutela.schedules.specs import DYNAMIC, Cron, CronCancel, Every, Schedule
from tutela.schedules.timer import fresh
from tutela.storage.batch import Key, WriteBatch
from tutela.storage.database import Database
from tutela.supervision.supervisor import child_set_of

MAX_PENDING = 100_000
"""One agent's timers and tasks, which have no name by which a new one could replace an old one."""


class Plan:
    __slots__ = ("change", "stopping", "_duties", "_record", "_call", "_afterwards", "_tags", "_wiped", "_pending")

    def __init__(self, duties: Duties, call: Call) -> None:
        self.change = None if duties.record.store is None else WriteBatch(duties.record.fence)
        self.stopping = False
        self._wiped: tuple[Key, ...] = ()
        self._pending = 0
        self._duties = duties
        self._record = duties.record
        self._call = call
        self._afterwards: list[Callable[[], object]] = []
        self._tags: dict[str, str | None] = {}
        """The children that this turn starts or stops."""

    def add(self, directive: object) -> None:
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
                self.stopping = True
            case _:
                raise InvalidOutputError(f"{self._record} cannot carry out a {type(directive).__name__}")

    def then(self, step: Callable[..., object], *args: Any) -> None:
        """Once the turn is committed. If the step returns a future, the next one waits for it."""
        self._afterwards.append(functools.partial(step, *args))

    def put(self, kind: str, name: str, value: Callable[[], object], what: str = "", key: Key | None = None) -> None:
        """`value` is called only if there is a store."""
        if self.change is not None:
            self.change.parts[*(key or self._record.key), kind, name] = encode_for_store(what, value())

    def remove(self, kind: str, name: str) -> None:
        if self.change is not None:
            self.change.parts[*self._record.key, kind, name] = None

    def commit(self) -> Effects[Any]:
        record, change, store = self._record, self.change, self._record.store
        if change is None or store is None:
            return
        if self.stopping:
            self._end_duties(change)
        if self._wiped:  # just after a start, a descendant may be in the store and not yet in the tree
            yield Wait(reading := store.read(functools.partial(_descendants, list(self._wiped))))
            self._wipe([key for key in reading.get() if key not in change.deletes])
        change.reject_if = record.why_unwritable
        yield Wait(committed := store.commit(change))
        committed.get()
        self._mirror(change)

    def commit_in_background(self) -> None:
        assert self.change is not None and self._record.store is not None
        self._record.store.commit_in_background(self.change, f"the start of {self._record}")
        self._mirror(self.change)

    def _mirror(self, change: WriteBatch) -> None:
        record, own = self._record, self._record.key
        for key, data in change.parts.items():
            if key[:2] == own and key[2] in formats.MIRRORED:
                if data is None:
                    record.parts.pop(key[2:], None)
                else:
                    record.parts[key[2:]] = data

    def carry_out(self) -> Effects[Any]:
        for step in self._afterwards:
            try:
                if isinstance(pending := step(), Future) and not pending.done():
                    yield Wait(pending)
            except TutelaError as error:  # the turn stands; what was undeliverable is a dead letter by now
                log.warning("%s could not carry out a directive: %s", self._record, error.message)

    def _emit(self, directive: Emit) -> None:
        record, signal, to = self._record, directive.signal, directive.to
        if (trace := self._call.scope.traceparent) is not None and "traceparent" not in signal.extensions:
            signal = signal.replace(traceparent=trace, tracestate=self._call.scope.tracestate)
        if to is None:
            self.then(self._duties.cell.runtime.bus.publish, signal)
            return
        directory = record.directory
        key = (directory.definition(to[0]).name, to[1]) if isinstance(to, tuple) else self._relative(to)
        if key is None or self.change is None:
            self.then(self._send, signal, to)
            return
        if (receiver := directory.running(key)) is not None and key != record.key:
            backpressure.make_room(receiver._cell, signal)  # a stored signal is never dropped, so its sender must wait
        name = formats.ordered_name()
        self.put(formats.INBOX, name, lambda: formats.write_delivery(signal), f"signal {signal.type!r}", key)
        if isinstance(to, str) and self._tags.get(to):  # its child does not exist until this turn is carried out
            self.then(directory.deliver_stored, key)
        else:
            self.change.on_commit.append(lambda: directory.deliver(key, Delivery(signal, (formats.INBOX, name))))

    def _relative(self, to: str) -> Key | None:
        record = self._record
        if to == "self":
            return record.key
        if to == "parent":
            return None if record.parent is None else record.parent._record.key
        return (name, record.child_id(to)) if (name := self._agent_tagged(to)) else None

    def _send(self, signal: Signal, to: Any) -> None:
        record, cell = self._record, self._duties.cell
        receiver: AgentRef[Any] | None
        try:
            if isinstance(to, tuple):
                receiver = record.directory.ref(record.directory.definition(to[0]), to[1])
            else:
                receiver = {"self": cell.ref, "parent": record.parent}.get(to) or record.children.get(to)  # type: ignore[assignment]
            if receiver is None:
                raise ConfigurationError("it has no parent" if to == "parent" else f"it has no child tagged {to!r}")
        except TutelaError as error:
            cell.runtime.bus.report("tutela.dead_letter", actor=str(to), message=signal, reason=error.message)
            raise
        ActorRef.tell(receiver, Inside(signal) if receiver.agent._dedupe else signal)

    def _count_pending(self) -> None:
        self._pending += 1
        if self._pending + len(self._duties.cell.tasks or ()) > MAX_PENDING:
            raise MailboxFullError(f"{self._record} cannot have more than {MAX_PENDING:,} timers and tasks pending")

    def _run_task(self, directive: RunTask) -> None:
        self._count_pending()
        name, scope, target = formats.ordered_name(), self._call.scope, directive.instruction

        def stored() -> object:
            written = recall.write_target(self._record.agent, target)
            trace = {"traceparent": scope.traceparent, "tracestate": scope.tracestate}
            return {"target": written, "reply": directive.reply, "attempts": 1, **trace}

        self.put(formats.TASK, name, stored, f"task {target.name!r}")
        self.then(self._duties.run_task, name, target, directive.reply, scope)

    def _agent_tagged(self, tag: str) -> str | None:
        if tag in self._tags:
            return self._tags[tag]
        child = self._record.children.get(tag)
        return None if child is None else child.agent.name

    def _spawn(self, directive: SpawnAgent) -> None:
        record, tag = self._record, directive.tag
        agent = record.directory.definition(directive.agent)
        if (present := self._agent_tagged(tag)) is not None:
            if present != agent.name:
                raise ConfigurationError(f"{record} already has a {present!r} tagged {tag!r}")
            return
        child_set_of(self._duties.cell).check_depth(1)  # its timers are a level further down
        child = Record(record.directory, agent, identifier("a child's id", record.child_id(tag)), None)
        state = agent._shape.first(directive.state)
        self._tags[tag] = agent.name
        if self.change is not None:
            self.change.deletes.append(child.key)  # whatever an earlier child of that tag left
            self.change.state_rows[child.key] = formats.write_state(child, state)
            self.put(formats.CHILD, tag, lambda: {"agent": agent.name})
        self.then(functools.partial(self._duties.start_child, announce=True), agent, tag, state)

    def _stop_child(self, tag: str) -> None:
        if (name := self._agent_tagged(tag)) is None:
            return
        self._tags[tag] = None
        child = self._record.children.get(tag)
        if self.change is not None:
            self._wipe([(name, self._record.child_id(tag))] if child is None else child._record.family_keys())
            self.remove(formats.CHILD, tag)
        self.then(self._duties.stop_child, tag)

    def _wipe(self, keys: list[Key]) -> None:
        change, directory = self.change, self._record.directory
        assert change is not None
        change.deletes += keys
        self._wiped += tuple(keys)
        change.state_rows = {key: body for key, body in change.state_rows.items() if key not in keys}
        change.parts = {key: data for key, data in change.parts.items() if key[:2] not in keys}
        change.on_commit.append(functools.partial(directory.mark_erased, keys))

    def erase(self) -> None:
        """Remove the agent and its descendants from the store, and stop."""
        self.stopping = True
        if self.change is not None:
            self._wipe(self._record.family_keys())
            if (parent := self._record.parent) is not None:
                self.change.parts[*parent._record.key, formats.CHILD, self._record.tag] = None

    def _schedule(self, directive: Schedule) -> None:
        self._count_pending()
        due = self._duties.cell.runtime.clock.time() + directive.delay
        if directive.delay == math.inf:
            return
        signal = fresh(directive.signal, datetime.fromtimestamp(due, UTC))
        if not directive.durable:
            self.then(self._duties.send_later, directive.delay, signal)
            return
        name = formats.ordered_name()
        self.put(formats.TIMER, name, lambda: {"due": due, "signal": formats.write_signal(signal)}, "a timer's signal")
        self.then(self._duties.arm_durable, name, due, signal)

    def _suspend(self, request: ApprovalRequest) -> None:
        data = {**plain(request), "agent": self._record.agent.name, "agent_id": self._record.id}
        self._emit(Emit(Signal("tutela.approval.requested", data)))
        if request.timeout is not None and self._record.agent._accepts("tutela.approval.timed_out"):
            self._schedule(Schedule(request.timeout, Signal("tutela.approval.timed_out", data), durable=True))

    def _register_job(self, spec: Cron | Every) -> None:
        try:
            job = self._duties.new_job(spec, DYNAMIC, None)
        except Exception as error:
            raise ConfigurationError(f"job {spec.job_id!r} has no next tick: {summary(error)}") from error
        self.put(formats.JOB, spec.job_id, lambda: formats.write_job(spec), f"job {spec.job_id!r}")
        self.put(formats.MARK, formats.mark_name(DYNAMIC, spec.job_id), lambda: job.last)
        self.then(self._duties.stop_job, DYNAMIC, spec.job_id)
        self.then(self._duties.start_job, job)

    def _cancel_job(self, directive: CronCancel) -> None:
        if directive.scope == DYNAMIC:
            self.remove(formats.JOB, directive.job_id)
            self.remove(formats.MARK, formats.mark_name(DYNAMIC, directive.job_id))
        self.then(self._duties.stop_job, directive.scope, directive.job_id)

    def _end_duties(self, change: WriteBatch) -> None:
        record = self._record
        if record.parent is not None and record.key not in change.deletes:
            self.erase()  # a child's record lasts no longer than the child
        elif record.key not in change.deletes:
            self._wipe(record.family_keys()[1:])
            staged = [key[2:] for key in change.parts if key[:2] == record.key]
            for kind, name in (*record.parts, *staged):
                if kind in formats.DUTIES:
                    self.remove(kind, name)


def _descendants(keys: list[Key], database: Database) -> list[Key]:
    children = []
    for agent, agent_id in keys:
        for tag, data in database.parts((agent, agent_id), formats.CHILD).items():
            with contextlib.suppress(TutelaError, KeyError, TypeError):  # an unreadable record can be removed too
                children.append((PLAIN.decode(data)["agent"], f"{agent}/{agent_id}/{tag}"))
    return children and children + _descendants(children, database)
