"""Starts and cancels the tasks of one run's steps, collects their reports, and keeps the run's timer.

A task adds its report on whichever thread finished it. Everything else runs in the run's turn.
"""

from __future__ import annotations

import math
import time
from collections import deque
from collections.abc import Callable, Sequence

from tutela.actors.delayed import Delayed
from tutela.actors.future import Future
from tutela.agents.background import BackgroundWork
from tutela.agents.planner import DirectivePlanner
from tutela.core.errors import InvalidOutputError, TaskCancelledError
from tutela.durable import attempts
from tutela.durable.attempts import Attempts
from tutela.durable.transaction import Transaction
from tutela.exec.call import TOP, Call, CallScope, CancellableWait, Effects
from tutela.exec.failures import as_error
from tutela.workflows.definitions.nodes.tasks import ActionNode, DelegateNode
from tutela.workflows.engine.commands import CancelStep, StartStep
from tutela.workflows.engine.results import StepResult, TaskId
from tutela.workflows.engine.run_state import RunState
from tutela.workflows.functions.step_nodes import InPlaceNode
from tutela.workflows.runtime.function_runner import FunctionRunner, SessionReport
from tutela.workflows.runtime.spans import Spans
from tutela.workflows.runtime.step_tasks import AttemptsReport, StepReport, StepTask, action_of, counts_in_child

_ANSWER_WITHIN = 0.02
"""Seconds for which the commit of a step's result may wait for its function to ask for the next step."""


class StepRunner:
    __slots__ = (
        *("calls", "_background", "_wake", "_reports", "_timer", "_unlaunched"),
        *("_functions", "_answered", "_asked_at", "_has_answer_alarm"),
    )

    def __init__(self, background: BackgroundWork, wake: Callable[[], None]) -> None:
        """`wake` makes the run take a turn. It is called on any thread."""
        self.calls: dict[TaskId, Call] = {}
        """Each task's call, until its result has been committed."""
        self._background = background
        self._wake = wake
        self._reports: deque[StepReport] = deque()
        self._timer: tuple[float, Delayed] | None = None
        self._unlaunched: dict[TaskId, Attempts] = {}
        """For each task that a commit is counting and that has not been launched, its record without that count."""
        self._functions: FunctionRunner | None = None
        self._answered: Future[None] | None = None
        """Unsettled while a turn waits for a function's answer. That turn then takes every report."""
        self._asked_at, self._has_answer_alarm = 0.0, False

    def is_busy(self) -> bool:
        """Return True while a task runs, or has a report that the run has not committed."""
        return bool(self.calls or self._reports) or (self._functions is not None and self._functions.is_busy())

    def unload_functions(self) -> None:
        """End the executions of the run's functions, because its steps are about to be replaced or given away."""
        if self._functions is not None:
            self._functions.unload_all()

    def consult_functions(self, run: RunState) -> Effects[bool]:
        """Ask the functions what follows this turn's results, and wait a moment. Return True if any was asked.

        One commit then holds both a step's result and the start of the next, which halves the cost of a step.
        """
        if self._functions is None or not (resting := self._functions.resting_with_news(run)):
            return False
        self._asked_at = time.monotonic()
        answered = self._answered = Future()
        self._functions.tell(resting)
        if not self._has_answer_alarm:  # One alarm serves many steps, since setting one wakes the clock's thread.
            self._check_answer_in(_ANSWER_WITHIN)
        yield CancellableWait(answered)
        return True

    def take_reports(self) -> list[StepReport]:
        """Return the reports that have come, in order."""
        taken = []
        for _ in range(len(self._reports)):
            taken.append(self._reports.popleft())
        return taken

    def take_plain_reports(self) -> list[StepReport] | None:
        """Return the reports if each is a result with no directives. Otherwise take none, and return None."""
        taken = self.take_reports()
        for report in taken:
            if type(report) is not StepResult or report.directives:
                self.put_back(taken)
                return None
        return taken

    def put_back(self, reports: list[StepReport]) -> None:
        """Keep reports for the next turn, because this one did not commit them."""
        self._reports.extendleft(reversed(reports))

    def acknowledge(self, reports: list[StepReport]) -> None:
        """Let go of reports that have been committed.

        Call this after `carry_out`. An attempt begins as soon as its count is acknowledged, so cancels must come first.
        """
        for report in reports:
            if type(report) is AttemptsReport:
                report.saved.try_set(None)
            elif type(report) is StepResult:
                self.calls.pop(report.task, None)

    def apply(self, run: RunState, report: StepReport) -> None:
        """Give a report to the run's rules."""
        if isinstance(report, StepResult):
            is_harmless = not report.directives and (run.changed is None or report.value is None)
            run.take_result(report if is_harmless else self._checked(run, report))
        elif isinstance(report, AttemptsReport):
            run.record_attempts(report.task, report.attempts)
        else:  # After a restart, the attempt of an in-place step may be the first thing that needs a function.
            self._function_runner().apply(run, report)

    def count_launches(self, run: RunState, scope: CallScope) -> None:
        """Before a commit, count the attempts that will begin as soon as it is done. That saves each a commit."""
        engine, unlaunched, self._unlaunched = self._background.registry.engine, self._unlaunched, {}
        for command in run.commands:
            if type(command) is not StartStep or command.task not in run.tasks:
                continue
            task, node = command.task, command.step.node
            if (earlier := unlaunched.get(task)) is not None and command.earlier == earlier.begin():
                command.earlier = earlier  # A commit that seemed to fail has counted an attempt that never began.
                run.record_attempts(task, earlier)
            if not isinstance(
                node, ActionNode
            ):  # A delegate's child is started in this turn. Only its action can wait.
                begins_at_once = not (isinstance(node, DelegateNode) and counts_in_child(self._background, node))
            elif type(node) is InPlaceNode:
                begins_at_once = not command.earlier.begun
            else:
                action, options = action_of(run, node, task)
                begins_at_once = attempts.may_count_at_launch(
                    engine, command.earlier, action, options, scope.worker_level
                )
            if begins_at_once:
                command.counted, self._unlaunched[task] = True, command.earlier
                run.record_attempts(task, command.earlier.begin())

    def carry_out(self, run: RunState, commands: Sequence[object], scope: CallScope, spans: Spans | None) -> None:
        """Start and cancel steps as the committed turn ordered, then set the timer for the run's next deadline."""
        background, has_cancels = self._background, CancelStep in map(type, commands)
        cancelled = {command.task for command in commands if type(command) is CancelStep} if has_cancels else ()
        for command in commands:
            if type(command) is CancelStep and (call := self.calls.get(command.task)) is not None:
                call.cancel(f" with run {run.id!r}") if command.kill else call.drain()
            elif type(command) is CancelStep and command.task in run.tasks:
                if run.steps[command.task.step_id].node.task_is_child:  # The turn that ends the step stops the child.
                    self._report(StepResult(command.task, error=TaskCancelledError("its child agent was stopped")))
            elif type(command) is not StartStep or command.task not in run.tasks:
                continue
            elif command.task in cancelled and not command.follows_lost_attempt:  # One turn readied and cancelled it.
                self._report(AttemptsReport(command.task, command.earlier, Future()))
                self._report(StepResult(command.task, error=TaskCancelledError("it did not start")))
            else:
                own_scope = spans.scope_of(run, command.step, scope) if spans else scope
                task, in_turn = (
                    StepTask(background, run, command, self._report),
                    type(command.step.node) is DelegateNode,
                )
                self.calls[command.task] = attempts.launch(
                    background.registry.engine, background.entity, task, own_scope, command.task in cancelled, in_turn
                )
        self._unlaunched.clear()
        if run.woken or self._functions is not None:
            self._function_runner().carry_out(run, lambda step: spans.scope_of(run, step, scope) if spans else scope)
        if run.alarms or self._timer is not None:
            self._set_timer(run.next_due())

    def _check_answer_in(self, seconds: float) -> None:
        self._has_answer_alarm = True
        self._background.registry.runtime.real_clock.call_later(seconds, self._check_answer)

    def _check_answer(self) -> None:
        """On the clock's thread: end the wait for an answer that is late."""
        self._has_answer_alarm = False  # This comes first, so that a wait which begins now sets an alarm of its own.
        if (answered := self._answered) is not None and not answered.done():
            if (left := self._asked_at + _ANSWER_WITHIN - time.monotonic()) > 0:
                self._check_answer_in(left)
            else:
                answered.try_set(None)

    def _function_runner(self) -> FunctionRunner:
        """Return the runner of functions, which most runs never need."""
        self._functions = self._functions or FunctionRunner(self._background, self._report)
        return self._functions

    def _checked(self, run: RunState, result: StepResult) -> StepResult:
        """Turn a result that the turn could not commit into a failure of its step, so that the turn itself stands."""
        background = self._background
        try:
            run.storable("a step's output", result.value, InvalidOutputError)
            if result.directives:
                trial = Transaction(background.registry, background.entity)
                planner = DirectivePlanner(trial, background, TOP)
                for directive in result.directives:
                    planner.add(directive)
                if trial.stopping and background.catalog.is_run(background.spec.name):
                    raise InvalidOutputError("a step cannot Stop its run; return an outcome that ends it")
        except Exception as error:
            return StepResult(result.task, error=as_error("a step's directive", error))
        return result

    def _set_timer(self, due: float) -> None:
        if self._timer is not None and self._timer[0] != due:
            self._timer[1].cancel()
            self._timer = None
        if self._timer is None and due != math.inf:
            cell = self._background.entity.cell
            self._timer = due, Delayed(cell, "deadline", due, self._on_timer, by_wall_clock=True)

    def _on_timer(self) -> None:
        # The timer is forgotten before the turn, which must set it again if the wall clock has stepped back by then.
        self._background.entity.cell.notify(lambda: setattr(self, "_timer", None))
        self._wake()

    def _report(self, report: StepReport) -> None:
        self._reports.append(report)
        if self._answered is None or type(report) is not SessionReport or not self._answered.try_set(None):
            self._wake()
