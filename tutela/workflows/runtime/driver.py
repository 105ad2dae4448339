"""The run driver: an agent whose state is a run.

Everything here runs in that agent's turn, except `_summon`. A turn applies the time, its signal and the reports
that have come, commits what changed, and only then launches. If the commit fails, the run in memory is dropped and
read again from the store, and the reports are applied again.
"""

from __future__ import annotations

import os
from collections.abc import Callable, Sequence
from typing import TYPE_CHECKING, Any, cast

from tutela.actors import lifecycle
from tutela.actors.cell import ActorTraits, Cell
from tutela.actors.messages import Request
from tutela.agents import formats, ownership, sleeping
from tutela.agents.approval import Suspend
from tutela.agents.host import RETRY_STORE_AFTER, AgentHost, TurnCall, as_dead_letter
from tutela.agents.letters import Command, Delivery, Query, Summons
from tutela.agents.plan import Plan
from tutela.agents.record import ASLEEP, Record
from tutela.core import tracing
from tutela.core.errors import ConfigurationError, RunEndedError, StorageError, TutelaError
from tutela.core.log import log
from tutela.core.signal import Signal
from tutela.core.storable import plain
from tutela.core.text import summary
from tutela.exec.call import TOP, Effects, Wait
from tutela.exec.engine import Engine
from tutela.exec.failures import as_error
from tutela.storage.batch import StoredEntity
from tutela.workflows.definitions.base import BaseWorkflow
from tutela.workflows.engine import recovery, serialization, signals
from tutela.workflows.engine.commands import CancelStep, StartStep
from tutela.workflows.engine.node import WorkflowNode
from tutela.workflows.engine.results import StepResult
from tutela.workflows.engine.run_state import RunState
from tutela.workflows.runtime import events, queries
from tutela.workflows.runtime.launching import StepRetry
from tutela.workflows.runtime.queries import PendingQuery
from tutela.workflows.runtime.ref import RunRef, Start
from tutela.workflows.runtime.spans import Spans, begin_trace
from tutela.workflows.runtime.step_runner import Crew
from tutela.workflows.status import ENDED, UNFINISHED

if TYPE_CHECKING:
    from tutela.workflows.runs import Runs

_LOOK = object()
"""A letter that only makes the run take a turn."""
_are_launches = {StartStep}.issuperset


def _as_dead_letter(cell: Cell, message: Any) -> object:
    shown, record = as_dead_letter(cell, message), cell.spec.args[0]
    if not isinstance(shown, Signal):
        return shown
    strategy = record.agent.strategy._node if isinstance(record.agent.strategy, BaseWorkflow) else None
    return signals.without_ambient(shown, strategy, getattr(record.state, "workflow", None))


class RunHost(AgentHost):
    __tutela_traits__ = ActorTraits(kind="agent", ref_class=RunRef, as_dead_letter=_as_dead_letter)
    resumed_statuses = UNFINISHED

    def __init__(self, record: Record) -> None:
        super().__init__(record)
        self._frame = TOP
        self._spans: Spans | None = None
        self._runs = cast("Runs", self.cell.runtime.service(Engine).workflows())
        self._strategy = record.agent.strategy if isinstance(record.agent.strategy, BaseWorkflow) else None
        self._flow: WorkflowNode | None = None if self._strategy is None else self._strategy._node
        self._crew = Crew(self, self._summon)
        self._deferred: list[Delivery] = []
        """Stored signals that came while the run was blocked."""
        self._summoned = self._retrying = False
        self._tried: WorkflowNode | None = None
        """The definition that the stored run was last fitted to."""

    def on_start(self) -> None:
        run = self.record.state
        if run is not ASLEEP and run.workflow_name:  # restarted: the tasks died with the last incarnation
            self._flow = run.workflow
            if self.record.store is not None:
                self.record.state = ASLEEP
            elif run.inputs:
                self.record.state = serialization.read(
                    run.id, serialization.header_of(run), list(serialization.all_parts(run))
                )
                self._take_up(self.record.state)
            self._summon()
        super().on_start()

    def on_receive(self, message: Any) -> object:
        if message is _LOOK and self.record.store is None and self._take_quick_turn():
            return None
        return super().on_receive(message)

    def first_state(self) -> RunState:
        run = RunState(self.record.id)
        run.changed = None if self.record.store is None else {}
        if self._strategy is not None:
            self._start(run, Start(self._strategy, None))
        return run

    def read_state(self, stored: StoredEntity) -> RunState:
        if stored.row is None:
            return self.first_state()
        try:
            run = serialization.read_stored(self.record.id, stored)
        except Exception as error:
            raise formats.unreadable(self.record, error) from error
        self._take_up(run)
        return run

    def thawed(self, call: TurnCall) -> None:
        if call.letter is Command.THAW:
            self._summon()

    def let_go(self) -> None:
        self._crew = Crew(self, self._summon)  # a report that is still to come goes to the old one
        watches, self.record.watches = self.record.watches, None
        for watch in watches or ():  # the next owner answers them
            self.cell.enqueue(Request(watch.query, watch.reply))

    def is_busy(self) -> bool:
        return self._crew.is_busy()

    def suits_this_process(self) -> Effects[Any]:
        record = self.record
        assert record.store is not None
        yield Wait(reading := record.store.read(lambda database: database.state_row(record.key)))
        if not recovery.has_definition(reading.get(), self._definition):
            return False
        return record.directory.belongs_here(record.key) is not False

    def obey_from_afar(self, call: TurnCall, command: object) -> Effects[Any]:
        """A run that its owner has not started is asked for, since only this process may have the definition."""
        record, store = self.record, self.record.store
        assert store is not None
        if command is _LOOK:
            self._summoned = False
        elif type(command) is Start:
            yield Wait(started := store.read(lambda database: database.has(record.key)))
            if not started.get():
                yield Wait(record.directory.post.summon(record, Summons(None, store.membership.fence)))
                yield from ownership.try_again_soon(self, call)

    def write_answer(self, state: Any) -> Any:
        return plain(state)

    def read_answer(self, answer: Any) -> Any:
        return answer

    def take_signal(self, call: TurnCall, signal: Signal) -> Effects[Any]:
        def apply(run: RunState) -> None:
            if run.blocked is not None and type(call.letter) is Delivery:
                self._deferred.append(call.letter)
            if run.workflow is None:
                raise _why_unable(run)
            if not self.is_stale(call.letter) and (seen := self.repeat_key(call, signal)) not in self.record.seen:
                signals.apply(
                    run,
                    signal,
                    lambda given: self._runs.replacement(given)._node,
                    open_ended=self._strategy is not None,
                )
                self._flow = run.workflow
                if seen:
                    remembered.append(seen)

        remembered: list[str] = []
        run = yield from self._take_turn(call, apply, remembered)
        return self._answer(run)

    def obey(self, call: TurnCall, command: Any) -> Effects[Any]:
        def apply(run: RunState) -> None:
            if type(command) is Start:
                self._start(run, command)
            elif type(command) is Query and not run.workflow_name:
                raise _why_unable(run)

        if type(command) is Command or (type(command) is Query and command.name == "jobs"):
            return (yield from super().obey(call, command))
        if command is _LOOK:
            self._summoned = False
        try:
            yield from self._take_turn(call, apply)
        except StorageError as error:
            if command is not _LOOK:
                raise
            self.record.directory.complain(f"run {self.record.id!r} cannot go on: {error.message}")
        if type(command) is Query and call.reply is not None:
            reply, call.reply = call.reply, None
            if waiting := queries.answer([PendingQuery(command, reply)], self.record.state):
                self.record.watches = [*(self.record.watches or ()), *waiting]
                lifecycle.on_terminated(self.cell, PendingQuery, lambda: self._fail_watches(self.cell.dead_error()))
        return None

    def _answer(self, run: RunState) -> Any:
        """To a signal, an agent answers with its state, and a run with the number of its unfinished inputs."""
        return len(run.inputs) if self._strategy is None else queries.state_of(run)

    def _definition(self, name: str) -> WorkflowNode | None:
        """The one that it has been running with, else the instance's."""
        own = self._flow if self._flow is not None and self._flow.name == name else None
        known = self._runs.known.get(name) or self._strategy
        return own or (None if known is None else known._node)

    def _take_up(self, run: RunState) -> None:
        run.changed = None if self.record.store is None else {}
        self._tried = self._definition(run.workflow_name)
        recovery.attach(run, self._tried, self._crew.calls)
        self._crew.calls = {number: call for number, call in self._crew.calls.items() if number in run.tasks}
        self._frame = self._frame.within(run.traceparent, run.tracestate)
        run.needs_resume = run.workflow is not None
        if run.blocked is not None:
            self._runs.wake_when_defined(run.workflow_name, self.cell, self._summon)
        else:
            self.cell.mailbox.extendleft(reversed(self._deferred))
            self._deferred = []

    def _start(self, run: RunState, start: Start) -> None:
        if run.workflow_name:  # the same id gives the same run
            return
        flow, self._flow = start.flow, start.flow._node
        run.nonce = os.urandom(16).hex()
        run.mode, run.options, run.values = start.mode, start.options or {}, start.values or {}
        deadlines = (start.deadline, flow.deadline, self._runs.default_deadline)
        run.deadline = next(deadline for deadline in deadlines if deadline is not None)
        signals.set_workflow(run, flow._node)
        begin_trace(run, start.scope)
        self._frame = start.scope.within(run.traceparent, run.tracestate)
        if start.given is not None:
            signals.feed(run, *start.given)

    def _take_turn(self, call: TurnCall, apply: Callable[[RunState], None], seen: Sequence[str] = ()) -> Effects[Any]:
        record = self.record
        if record.store is not None:
            yield from self._load(call)
        run: RunState = record.state
        before = run.seq, run.mode, run.cancelled
        reports = self._crew.take_reports()
        refusal = self._decide(call, run, reports, apply)
        plan = None
        directives = [order for order in run.commands if type(order) is not StartStep and type(order) is not CancelStep]
        if run.blocked is None and (directives or seen or record.store is not None):
            plan = self._plan(call, run, directives, seen, refusal)
            changed = before != (run.seq, run.mode, run.cancelled)
            if not (yield from self._commit(run, plan, reports, changed=changed)):
                plan, refusal = None, run.blocked
        orders, happened, run.commands, run.events = run.commands, run.events, [], []
        if run.to_trace is not None:
            self._spans = self._spans or Spans(self.cell)
            self._spans.follow(run)
        for event, data in happened:
            events.publish(self.cell.runtime.bus, run, event, data, open_ended=self._strategy is not None)
        if plan is not None:
            call.stopping = plan.stopping
            yield from plan.carry_out()
        self._go_on(run, orders, reports)
        self._show_status(run)
        if refusal is not None:
            raise refusal
        return run

    def _take_quick_turn(self) -> bool:
        """One with nothing to store, publish or wait for needs no call, which saves a sixth of a step's cost.

        False leaves the rest to a whole turn.
        """
        self._summoned = False
        run = self.record.state
        if tracing.active() or run.wants_events or (reports := self._crew.take_plain_reports()) is None:
            return False
        inputs = len(run.inputs)
        self._decide(None, run, reports, None)
        if run.events or not _are_launches(map(type, run.commands)):
            self._crew.forget(reports)
            return False
        orders, run.commands = run.commands, []
        self._go_on(run, orders, reports)
        if not (reports and run.tasks and len(run.inputs) == inputs):  # else it was at work, and still is
            self._show_status(run)
        return True

    def _go_on(self, run: RunState, orders: list[Any], reports: list[StepResult | StepRetry]) -> None:
        if self.cell.actor is self:
            self._crew.carry_out(run, orders, self._frame, self._spans)
        self._crew.forget(reports)

    def _show_status(self, run: RunState) -> None:
        """To those who wait on it, and in the tree."""
        record = self.record
        if record.watches:
            record.watches = queries.answer(record.watches, run)
        if self._strategy is None:
            self._runs.keep(self.cell, is_over=not run.inputs and (run.status in ENDED or not run.workflow_name))

    def _load(self, call: TurnCall) -> Effects[Any]:
        run = self.record.state
        lacks_definition = run is not ASLEEP and run.workflow is None and run.workflow_name
        if lacks_definition and self._definition(run.workflow_name) is not self._tried:
            self.record.state = ASLEEP  # the definition that it lacked may be back
        try:
            yield from sleeping.thaw(self, call)
        except StorageError as error:
            self._outlast(error)
            raise

    def _decide(
        self,
        call: TurnCall | None,
        run: RunState,
        reports: list[StepResult | StepRetry],
        apply: Callable[[RunState], None] | None,
    ) -> TutelaError | None:
        """The part of a turn with no I/O. Returns why the letter was refused, if it was."""
        runtime, refusal = self.cell.runtime, None
        run.wants_events, run.to_trace = runtime.bus.listening, [] if tracing.active() else None
        try:
            if run.needs_resume:
                run.needs_resume = False
                recovery.resume(run, runtime.clock.time())
            run.pass_time(runtime.clock.time())
            for report in reports:
                self._crew.apply(call, run, report)
            run.settle()
            if apply is not None:
                try:
                    apply(run)
                except Exception as error:
                    refusal = as_error(f"what was sent to run {run.id!r}", error)
                run.settle()
        except BaseException as error:  # half a turn cannot be committed, and those who wait must hear of it
            log.exception("run %r met an unexpected error", run.id)
            self._block(run, f"its turn raised {summary(error)}")
        return refusal

    def _block(self, run: RunState, reason: str) -> None:
        self._tried = self._definition(run.workflow_name)
        run.block(reason)

    def _plan(
        self, call: TurnCall, run: RunState, directives: list[Any], seen: Sequence[str], refusal: TutelaError | None
    ) -> Plan:
        plan = self.plan_for(call, self._answer(run), refusal)
        for name in seen:
            self.remember(plan, name)
        for directive in directives:
            try:
                if type(directive) is Suspend:
                    plan.then(events.publish, self.cell.runtime.bus, run, "suspended", plain(directive.request))
                else:
                    plan.add(directive)
            except TutelaError as error:  # what a trial allowed a moment ago, such as room in a mailbox
                log.warning("run %r could not carry out %s: %s", run.id, type(directive).__name__, error.message)
        return plan

    def _commit(
        self, run: RunState, plan: Plan, reports: list[StepResult | StepRetry], *, changed: bool
    ) -> Effects[Any]:
        """False if the run cannot be written at all, and has been blocked."""
        record, change = self.record, plan.change
        if change is None or not (changed or run.changed or change.parts or change.deletes):
            return True
        try:
            if run.workflow is not None:
                serialization.write_changes(run, record.key, change)
        except Exception as error:
            self._block(run, summary(error))
            return False
        try:
            yield from plan.commit()
        except StorageError as error:
            record.state = ASLEEP  # the store is the truth, whichever way the commit went
            self._crew.put_back(reports)
            self._outlast(error)
            raise
        return True

    def _outlast(self, error: StorageError) -> None:
        """Look again in a while; or, if the store will never serve this run, tell those who wait."""
        store = self.record.store
        if store is None or store.lost is not None or self.record.erased or "agent" in error.details:
            self._fail_watches(error)
        elif not self._retrying:
            self._retrying = True
            self.cell.runtime.real_clock.call_later(RETRY_STORE_AFTER, self._retry)

    def _retry(self) -> None:
        self._retrying = False
        self._summon()

    def _fail_watches(self, error: TutelaError) -> None:
        watches, self.record.watches = self.record.watches, None
        for watch in watches or ():
            watch.reply.try_set(None, error)

    def _summon(self) -> None:
        if not self._summoned and self.cell.actor is self:
            self._summoned = True
            self.cell.enqueue(_LOOK)


def _why_unable(run: RunState) -> TutelaError:
    if not run.workflow_name:
        return RunEndedError(f"there is no run {run.id!r}: it was deleted, or never started", {"run_id": run.id})
    return run.blocked or ConfigurationError(f"this instance was given no workflow named {run.workflow_name!r}")
