"""The run driver: an agent whose state is a run.

Everything here runs in that agent's turn, except `_receive_report`. A turn applies the time, its signal and the reports
that have come, commits what changed, and only then launches. If the commit fails, the run in memory is dropped and
read again from the store, and the reports are applied again.
"""

from __future__ import annotations

import math
import uuid
from collections import deque
from collections.abc import Callable
from typing import TYPE_CHECKING, Any, NamedTuple

from tutela.actors import lifecycle
from tutela.actors.delayed import Delayed
from tutela.actors.future import Future
from tutela.agents import formats, sleeping
from tutela.agents.approval import Suspend
from tutela.agents.host import RETRY_STORE_AFTER, AgentHost, TurnCall
from tutela.agents.letters import Command
from tutela.agents.plan import Plan
from tutela.agents.record import ASLEEP, Record
from tutela.agents.ref import AgentRef
from tutela.core.codec import PLAIN
from tutela.core.errors import ConfigurationError, InvalidOutputError, RunBlockedError, StorageError, TutelaError
from tutela.core.log import log
from tutela.core.plain import plain
from tutela.core.signal import Signal
from tutela.exec.call import TOP, Call, Frame, Steps
from tutela.storage.records import Body, Stored
from tutela.workflows import launching, recovery, signals
from tutela.workflows.flow import Flow
from tutela.workflows.orders import Abort, Launch, Report
from tutela.workflows.run_state import RunState
from tutela.workflows.snapshot import describe
from tutela.workflows.status import ENDED, SUCCESS, UNFINISHED

if TYPE_CHECKING:
    from tutela.workflows.runs import Runs

_LOOK = object()
"""A letter that only makes the run take a turn."""


class Start(NamedTuple):
    flow: Flow
    given: tuple[dict[str, Any], dict[str, Any]] | None
    """The context and the ambient values."""
    mode: str = "auto"
    deadline: float | None = None
    options: Any = None
    values: Any = None
    frame: Frame = TOP


class Watch(NamedTuple):
    """Settles `future` with `read(run)` after the first turn that leaves `until(run)` true."""

    until: Callable[[RunState], bool]
    read: Callable[[RunState], Any]
    future: Future[Any]


class RunRef(AgentRef[Any]):
    def state(self) -> Any:
        """The result of the latest input that succeeded."""
        return self._watch(lambda _: True, lambda run: plain(_result_of(run))).get()

    def snapshot(self) -> Any:
        return self._watch(lambda _: True, describe).get()

    def _watch(self, until: Callable[[RunState], bool], read: Callable[[RunState], Any]) -> Future[Any]:
        cell = self._cell
        future: Future[Any] = Future(cell)
        lifecycle.on_burial(cell, future, lambda: future._settle(None, cell.dead_error()))
        future.add_done_callback(lambda _: lifecycle.cancel_on_burial(cell, future))
        if not future.done():
            cell.enqueue(Watch(until, read, future))
        return future


class RunHost(AgentHost):
    _ref_class = RunRef
    resumed_statuses = UNFINISHED

    def __init__(self, record: Record) -> None:
        super().__init__(record)
        self.frame = TOP
        self._runs: Runs = self.cell.runtime.engine.runs
        self._strategy = record.agent.strategy if isinstance(record.agent.strategy, Flow) else None
        self._flow = self._strategy
        self._calls: dict[int, Call] = {}
        self._reports: deque[Report] = deque()
        self._summoned = False
        self._alarm: tuple[float, Delayed] | None = None
        if record.watches is None:
            record.watches = []

    def on_start(self) -> None:
        run = self.record.state
        if run is not ASLEEP and run.inputs:  # restarted: the tasks died with the last incarnation
            self._flow = run.flow
            self.record.state = recovery.read(run.id, recovery.header_of(run), list(recovery.all_parts(run)))
            self._take_up(self.record.state)
            self._summon()
        super().on_start()

    def first_state(self) -> RunState:
        run = RunState(self.record.id)
        run.changed = None if self.record.store is None else {}
        if self._strategy is not None:
            self._start(run, Start(self._strategy, None))
        return run

    def read_state(self, stored: Stored) -> RunState:
        if stored.body is None:
            return self.first_state()
        try:
            run = read_run(self.record.id, stored)
        except Exception as error:
            raise formats.unreadable(self.record, error) from error
        self._take_up(run)
        return run

    def thawed(self, call: TurnCall) -> None:
        if call.letter is Command.THAW:
            self._summon()

    def take_signal(self, call: TurnCall, signal: Signal) -> Steps:
        def apply(run: RunState) -> None:
            if run.flow is None:
                raise run.blocked or ConfigurationError(f"run {run.id!r} has no workflow that this instance knows")
            if not self.is_stale(call.letter) and not (seen := self.repeat_key(call, signal)) in self.record.seen:  # noqa: E713
                signals.apply(run, signal, self._runs.replacement, open_ended=self._strategy is not None)
                self._flow = run.flow
                remembered.append(seen)

        remembered: list[str] = []
        run = yield from self._take_turn(call, apply, remembered)
        return None if self._strategy is None else _result_of(run)

    def obey(self, call: TurnCall, command: Any) -> Steps:
        if type(command) is Command:
            return (yield from super().obey(call, command))
        if command is _LOOK:
            self._summoned = False
        elif type(command) is Watch:
            self.record.watches = [*(w for w in self.record.watches or () if not w.future.done()), command]
        elif self.record.store is not None and self.record.state is not ASLEEP and self.record.state.flow is None:
            self.record.state = ASLEEP  # the definition that it lacked may be this one
        try:
            yield from self._take_turn(call, lambda run: self._start(run, command) if type(command) is Start else None)
        except StorageError as error:
            if type(command) is not Watch:
                raise
            command.future._settle(None, error)
        return None

    def publish(self, run: RunState, event: str, data: dict[str, Any]) -> None:
        about = {"run_id": run.id, "workflow": run.flow_name, "trace_id": run.trace_id}
        if event == "timed_out":
            told = "run %r of %r timed out after %.3f seconds; its deadline was %g seconds, and its trace is %s"
            log.warning(told, run.id, run.flow_name, data["elapsed"], data["deadline"] or 0, run.trace_id)
        elif event == "compensation_failed":
            log.error("run %r could not undo step %r: %s", run.id, data["step"], data["error"]["message"])
        self.cell.runtime.bus.report(f"tutela.run.{event}", **{**data, **about})

    def _take_up(self, run: RunState) -> None:
        run.changed = None if self.record.store is None else {}
        known = self._flow if self._flow is not None and self._flow.name == run.flow_name else None
        recovery.attach(run, known or self._runs.known.get(run.flow_name) or self._strategy, self._calls)
        self._calls = {number: call for number, call in self._calls.items() if number in run.tasks}
        self._trace(run)
        run.interrupted = run.flow is not None
        if run.blocked is not None:
            log.warning("%s", run.blocked.message)
            self.publish(run, "blocked", {"reason": run.blocked.details["reason"]})

    def _start(self, run: RunState, start: Start) -> None:
        if run.flow_name:  # the same id gives the same run
            return
        flow, trace = start.flow, start.frame.traceparent
        self.frame, self._flow = start.frame, flow
        run.nonce = uuid.uuid4().hex
        run.trace_id = trace[3:35] if isinstance(trace, str) and len(trace) >= 55 else run.nonce
        run.mode, run.options, run.values = start.mode, start.options or {}, start.values or {}
        deadlines = (start.deadline, flow.deadline, self._runs.default_deadline)
        run.deadline = next(deadline for deadline in deadlines if deadline is not None)
        signals.adopt(run, flow)
        self._trace(run)
        if start.given is not None:
            signals.feed(run, *start.given)

    def _trace(self, run: RunState) -> None:
        if self.frame.traceparent is None:
            self.frame = self.frame._replace(traceparent=f"00-{run.trace_id}-{run.nonce[:16]}-01")

    def _take_turn(self, call: TurnCall, apply: Callable[[RunState], None], seen: list[str] | None = None) -> Steps:
        record, runtime = self.record, self.cell.runtime
        if record.store is not None:
            yield from sleeping.thaw(self, call)
        run: RunState = record.state
        count, mode, refusal = run.count, run.mode, None
        run.reporting = runtime.bus.listening
        if run.interrupted:
            run.interrupted = False
            recovery.go_on(run, runtime.clock.time())
        run.pass_time(runtime.clock.time())
        reports = [self._reports.popleft() for _ in range(len(self._reports))]
        for report in reports:
            run.take_report(self._vetted(call, report) if report.directives or record.store is not None else report)
        run.settle()
        try:
            apply(run)
        except TutelaError as error:
            refusal = error
        run.settle()
        orders, events, run.orders, run.events = run.orders, run.events, [], []
        others = [order for order in orders if type(order) is not Launch and type(order) is not Abort]
        if others or seen or (record.store is not None and not isinstance(refusal, RunBlockedError)):
            plan = self.plan_for(call)
            if seen and seen[0]:
                self.remember(plan, seen[0])
            yield from self._commit(
                run, plan, others, reports, changed=count != run.count or mode != run.mode or run.cancelled
            )
            call.stopping = plan.stopping
            yield from plan.carry_out()
        for report in reports:
            self._calls.pop(report.number, None)
        self._carry_out(run, orders, events)
        if refusal is not None:
            raise refusal
        return run

    def _vetted(self, call: Call, report: Report) -> Report:
        """An output or a directive that the turn could not commit fails its step, and not the turn."""
        if report.error is not None or report.number < 0:
            return report
        try:
            self.record.state.storable("a step's output", report.value, InvalidOutputError)
            if report.directives:
                trial = Plan(self.duties, call)
                for directive in report.directives:
                    trial.add(directive)
        except TutelaError as error:
            return Report(report.number, error=error)
        return report

    def _commit(
        self, run: RunState, plan: Plan, directives: list[Any], reports: list[Report], *, changed: bool
    ) -> Steps:
        record = self.record
        for directive in directives:
            try:
                if type(directive) is Suspend:
                    plan.then(self.publish, run, "suspended", plain(directive.request))
                else:
                    plan.add(directive)
            except TutelaError as error:  # what a trial allowed a moment ago, such as room in a mailbox
                log.warning("run %r could not carry out %s: %s", run.id, type(directive).__name__, error.message)
        if plan.change is None or not (changed or run.changed or plan.change.parts or plan.change.wipes):
            return
        try:
            assert run.changed is not None
            for (kind, number), part in run.changed.items():
                data = part.to_record() if kind == "visit" and part is not None else part
                encoded = None if part is None else formats.encode(f"run {run.id!r}", data)
                plan.change.parts[*record.key, kind, recovery.part_name(number)] = encoded
            run.changed = {}
            header = formats.encode(f"run {run.id!r}", recovery.header_of(run))
            plan.change.bodies[record.key] = Body(1, header, run.status)
            yield from plan.commit()
        except TutelaError:
            record.state, record.repairs = ASLEEP, None  # the store is the truth, whichever way the commit went
            self._reports.extendleft(reversed(reports))
            self.cell.runtime.real_clock.call_later(RETRY_STORE_AFTER, self._summon)
            raise

    def _carry_out(self, run: RunState, orders: list[Any], events: list[tuple[str, dict[str, Any]]]) -> None:
        for event, data in events:
            self.publish(run, event, data)
        if self.cell.actor is self:
            for order in orders:
                if type(order) is Launch and order.number in run.tasks:
                    self._calls[order.number] = launching.launch(self, run, order, self._receive_report)
                elif type(order) is Abort and (call := self._calls.get(order.number)) is not None:
                    call.cancel(f" with run {run.id!r}") if order.kill else call.wind_down()
            self._set_alarm(run.next_due())
        if watches := self.record.watches:
            for watch in [watch for watch in watches if watch.future.done() or watch.until(run)]:
                watches.remove(watch)
                try:
                    watch.future._settle(watch.read(run))
                except Exception as error:
                    watch.future._settle(None, error)
        if self._strategy is None:
            self._runs.keep(self.cell, finished=not run.inputs and (run.status in ENDED or not run.flow_name))

    def _set_alarm(self, due: float) -> None:
        if self._alarm is not None and self._alarm[0] != due:
            self._alarm[1].cancel()
            self._alarm = None
        if self._alarm is None and due != math.inf:
            self._alarm = due, Delayed(self.cell, "deadline", due, self._ring, by_wall_clock=True)

    def _ring(self) -> None:
        self.cell.notify(lambda: setattr(self, "_alarm", None))  # the wall clock may step back before the turn
        self._summon()

    def _receive_report(self, report: Report) -> None:
        self._reports.append(report)
        self._summon()

    def _summon(self) -> None:
        if not self._summoned and self.cell.actor is self:
            self._summoned = True
            self.cell.enqueue(_LOOK)


def read_run(run_id: str, stored: Stored) -> RunState:
    assert stored.body is not None
    parts = [
        (kind, int(name), PLAIN.decode(data))
        for (kind, name), data in stored.parts.items()
        if kind in recovery.PART_KINDS
    ]
    return recovery.read(run_id, PLAIN.decode(stored.body.state), parts)


def _result_of(run: RunState) -> Any:
    return run.latest.output if run.latest is not None and run.latest.status == SUCCESS else {}


Flow._host_class = RunHost
