"""The tasks and the alarm that one host has going. Any thread adds to `_reports`; the rest is the run's turn's."""

from __future__ import annotations

import math
from collections import deque
from collections.abc import Callable
from typing import TYPE_CHECKING, Any

from tutela.actors.delayed import Delayed
from tutela.agents.agent import RUNS_AGENT
from tutela.agents.plan import Plan
from tutela.core.errors import InvalidOutputError, TaskCancelledError
from tutela.exec.call import Call, CallScope
from tutela.exec.failures import as_error
from tutela.workflows.engine.commands import CancelStep, StartStep
from tutela.workflows.engine.results import StepResult, TaskId
from tutela.workflows.engine.run_state import RunState
from tutela.workflows.runtime import launching
from tutela.workflows.runtime.launching import StepRetry

if TYPE_CHECKING:
    from tutela.workflows.runtime.driver import RunHost
    from tutela.workflows.runtime.spans import Spans


class Crew:
    def __init__(self, host: RunHost, summon: Callable[[], None]) -> None:
        self.calls: dict[TaskId, Call] = {}
        """By task, until its report has been committed."""
        self._host = host
        self._summon = summon
        self._reports: deque[StepResult | StepRetry] = deque()
        self._alarm: tuple[float, Delayed] | None = None

    def is_busy(self) -> bool:
        return bool(self.calls or self._reports)

    def take_reports(self) -> list[StepResult | StepRetry]:
        taken = []
        for _ in range(len(self._reports)):
            taken.append(self._reports.popleft())
        return taken

    def take_plain_reports(self) -> list[StepResult | StepRetry] | None:
        """None, and nothing is taken, if any needs a whole turn."""
        taken = self.take_reports()
        for report in taken:
            if type(report) is not StepResult or report.directives:
                self.put_back(taken)
                return None
        return taken

    def put_back(self, reports: list[StepResult | StepRetry]) -> None:
        self._reports.extendleft(reversed(reports))

    def forget(self, reports: list[StepResult | StepRetry]) -> None:
        """Once they are committed, and the turn's aborts carried out: a retry that is let go here begins at once."""
        for report in reports:
            if type(report) is StepRetry:
                report.counted.try_set(None)
            else:
                self.calls.pop(report.task, None)

    def apply(self, turn: Call | None, run: RunState, report: StepResult | StepRetry) -> None:
        if not isinstance(report, StepRetry):
            is_harmless = not report.directives and (run.changed is None or report.value is None)
            run.take_result(report if is_harmless else self._vetted(turn, run, report))
        else:
            run.record_attempt(report.task, report.attempt)

    def _vetted(self, turn: Call | None, run: RunState, report: StepResult) -> StepResult:
        """An output or a directive that the turn could not commit fails its step, and not the turn."""
        try:
            run.storable("a step's output", report.value, InvalidOutputError)
            if report.directives:
                assert turn is not None
                trial = Plan(self._host.duties, turn)
                for directive in report.directives:
                    trial.add(directive)
                if trial.stopping and self._host.record.agent.name == RUNS_AGENT:
                    raise InvalidOutputError("a step cannot Stop its run; return an outcome that ends it")
        except Exception as error:
            return StepResult(report.task, error=as_error("a step's directive", error))
        return report

    def carry_out(self, run: RunState, orders: list[Any], scope: CallScope, spans: Spans | None) -> None:
        """And set the alarm for what falls due next."""
        aborted = (
            {order.task for order in orders if type(order) is CancelStep} if CancelStep in map(type, orders) else ()
        )
        for order in orders:
            if type(order) is CancelStep and (call := self.calls.get(order.task)) is not None:
                call.cancel(f" with run {run.id!r}") if order.kill else call.drain()
            elif type(order) is not StartStep or order.task not in run.tasks:
                continue
            elif order.task in aborted and not order.follows_lost_attempt:  # in the very turn that made it ready
                self._receive(StepResult(order.task, error=TaskCancelledError("it did not start")))
            else:
                own, only_clean_up = spans.frame_for(run, order, scope) if spans else scope, order.task in aborted
                self.calls[order.task] = launching.launch(self._host, run, order, own, self._receive, only_clean_up)
        if run.alarms or self._alarm is not None:
            self._set_alarm(run.next_due())

    def _set_alarm(self, due: float) -> None:
        if self._alarm is not None and self._alarm[0] != due:
            self._alarm[1].cancel()
            self._alarm = None
        if self._alarm is None and due != math.inf:
            self._alarm = due, Delayed(self._host.cell, "deadline", due, self._ring, by_wall_clock=True)

    def _ring(self) -> None:
        self._host.cell.notify(lambda: setattr(self, "_alarm", None))  # the wall clock may step back before the turn
        self._summon()

    def _receive(self, report: StepResult | StepRetry) -> None:
        self._reports.append(report)
        self._summon()
