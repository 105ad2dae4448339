"""The state of a run, and the rules that all nodes share for starting, finishing and ending steps.

The state changes in place, so that a step costs the same in a long run as in a short one. It does no I/O: the driver
reads what to do from `commands` and `events`, and what to store from `changed`. Only the run's own turn changes it.

- A step finishes once, and only after every step below it has.
- A finished step reaches its parent through a queue, so a long sequence of steps does not deepen the stack.
- Nothing starts below a step that is ending, except an undo.
"""

from __future__ import annotations

import heapq
import math
from collections import deque
from collections.abc import Callable, Mapping
from typing import Any, TypeVar

from tutela.agents.approval import ApprovalRequest
from tutela.core.errors import InvalidInputError, RunBlockedError, TaskCancelledError, TutelaError
from tutela.core.storable import encode_for_store
from tutela.durable.attempts import FIRST_ATTEMPT, NO_ATTEMPTS, Attempts
from tutela.exec.failures import as_error
from tutela.exec.result import Directive
from tutela.workflows.engine import inputs, reuse, saga, waits
from tutela.workflows.engine.commands import CancelStep, StartStep
from tutela.workflows.engine.history import StepSnapshot
from tutela.workflows.engine.node import FUNCTION, Node, WorkflowNode
from tutela.workflows.engine.parts import STEP_PART
from tutela.workflows.engine.results import StepResult, TaskId, make_task_id
from tutela.workflows.engine.step_run import ConcurrencyLimit, StepRun
from tutela.workflows.status import CANCELLED, FAILURE, PENDING, RUNNING, SUCCESS, TIMED_OUT

T = TypeVar("T")

KEPT_HISTORY = 1000
"""How many steps of earlier inputs a snapshot's `history` still shows."""

_NO_SCOPE: dict[str, Any] = {}


class RunState:
    """One run: a tree of steps for each input, with indexes of what those steps wait for."""

    def __init__(self, run_id: str) -> None:
        self.id = run_id
        self.workflow: WorkflowNode | None = None  # None until it starts, and while no definition fits it
        self.workflow_name = ""
        self.first_workflow = ""  # the name that it was started under, once its graph has been replaced
        self.version = 1
        self.step_names: list[str] = []
        self.nonce = ""  # keeps its idempotency keys and request ids apart from an earlier run's with the same id
        self.trace_id = ""
        self.traceparent: str | None = None
        self.tracestate: str | None = None
        self.mode = "auto"
        self.deadline = math.inf  # seconds, for each input
        self.options: dict[str, Any] = {}  # the caller's options, for each action
        self.values: dict[str, Any] = {}  # the caller's context values, for each action
        self.cancelled = False
        self.blocked: TutelaError | None = None
        self.needs_resume = False  # it was read from the store, and its lost tasks have not been started again
        self.seq = 0  # the last sequence number; these identify steps and buffered signals, and order finishes
        self.last_header: object = None  # the changeable fields of the stored header, as last committed
        self.productions = 0
        self.now = 0.0
        self.created = 0.0, 0  # the time and sequence number of its start, by which runs in memory are listed

        self.steps: dict[int, StepRun] = {}
        self.inputs: dict[int, StepRun] = {}  # the root of each unfinished input
        self.latest: StepRun | None = None  # the finished root that was fed last; earlier ones are dropped
        self.earlier: deque[StepSnapshot] = deque(maxlen=KEPT_HISTORY)  # the history of the dropped roots
        self.buffered_signals: dict[str, deque[tuple[int, Any]]] = {}  # by type, those that came before their step
        self.tasks: set[TaskId] = set()  # launched, with no result yet
        self.requests: dict[int, StepRun] = {}  # the steps with an open approval request
        self.waiters: dict[str, dict[int, StepRun]] = {}  # by type of signal, oldest first
        self.failed_undos: set[int] = set()  # the ids of the steps whose undo failed
        self.held: list[StepRun] = []  # ready, but held by step mode
        self.limit: ConcurrencyLimit | None = None  # shared by all inputs
        self.alarms: list[tuple[float, int]] = []  # a heap of (due, step id)
        self.deciding: dict[int, StepRun] = {}  # the functions that have yet to say what follows their latest step
        self._just_finished: deque[StepRun] = deque()

        self.commands: list[Directive] = []
        self.events: list[tuple[str, dict[str, Any]]] = []
        self.woken: dict[int, StepRun] = {}  # the functions that have news from this turn
        self.to_block: str | None = None  # why the driver must block the run, once this turn is committed
        self.wants_events = False  # when False, only the events that are also logged are recorded
        self.to_trace: list[StepRun] | None = None  # started or finished in this turn; None unless tracing is on
        self.changed: dict[tuple[str, int], Any] | None = None
        """The parts to write, by kind and number, with None for a part to delete. None if the run is not stored."""

    @property
    def status(self) -> str:
        """The value of the run's `RunStatus`."""
        if self.blocked is not None:
            return "blocked"
        if not self.inputs:
            return self.latest.status if self.latest else CANCELLED if self.cancelled else "idle"
        if self.deciding:
            return RUNNING
        if self.tasks:
            only_undos = next(iter(self.tasks)).undo and all(task.undo for task in self.tasks)
            return "compensating" if only_undos else RUNNING
        return "paused" if self.held else "suspended" if self.requests else "waiting"

    def roots(self) -> list[StepRun]:
        """Return the root of the latest finished input, if there is one, and those of the unfinished inputs."""
        return [root for root in (self.latest, *self.inputs.values()) if root is not None]

    def next_seq(self) -> int:
        self.seq += 1
        return self.seq

    def mark_changed(self, step: StepRun) -> None:
        """Include the step in the next commit."""
        if self.changed is not None:
            self.changed[STEP_PART, step.id] = step

    def storable(self, what: str, value: T, failure: type[TutelaError] = InvalidInputError) -> T:
        """Return the value, or raise `failure` if it cannot be stored, so that it does not fail the whole commit."""
        if self.changed is not None:
            encode_for_store(what, value, "value", failure)
        return value

    def record_event(self, event: str, **data: Any) -> None:
        """Add an event for the driver to publish after the commit."""
        self.events.append((event, data))

    # Starting steps.

    def feed(
        self, context: dict[str, Any], ambient: dict[str, Any], signal: dict[str, Any] | None = None, repeats: int = 0
    ) -> None:
        """Start a root step for a new input, or for a retry of the root whose id is `repeats`."""
        assert self.workflow is not None
        root = StepRun(self.next_seq(), None, "")
        root.node, root.kind, root.input, root.own_ambient = self.workflow, self.workflow.kind, context, ambient
        if signal is not None or repeats:
            root.signal, root.repeats = signal, repeats
        self.steps[root.id] = self.inputs[root.id] = root
        if self.wants_events:
            self.record_event("started", input=root.id)
        self.start(root)

    def new_step(self, parent: StepRun, name: str) -> StepRun:
        """Add a pending child to `parent`. The caller must then admit, start or finish it."""
        node = parent.node.child(name)
        assert node is not None
        self.seq += 1
        step = self.steps[self.seq] = StepRun(self.seq, parent, name)
        step.node, step.kind, step.action = node, node.kind, node.label
        parent.add_child(step)
        parent.unfinished += 1
        step.scope = parent.node.scope_for(parent, name)
        if parent.repeats:
            reuse.match(self, parent, step)
        return step

    def new_placed_step(self, parent: StepRun, name: str, placed: tuple[Node, Mapping[str, Any]]) -> StepRun:
        """Like `new_step`, for a child whose node and context its parent's function has chosen."""
        self.seq += 1
        step = self.steps[self.seq] = StepRun(self.seq, parent, name)
        node, step.scope = step.placed = placed
        step.node, step.kind, step.action = node, node.kind, node.label
        parent.add_child(step)
        parent.unfinished += 1
        return step

    def wake_function(self, step: StepRun) -> None:
        """Have the driver execute a step's function, which has something to decide."""
        self.deciding[step.id] = self.woken[step.id] = step

    def admit(self, step: StepRun, *, released: bool = False) -> None:
        """Start a step that is ready, unless step mode holds it or it must queue for a slot."""
        parent = step.parent
        assert parent is not None
        limit = parent.node.limit_for(self, parent) if step.node.takes_slot and not step.stands else None
        if self.mode == "step" and parent.parent is None and not released and not step.stands:
            self.held.append(step)
        elif limit is not None and limit.free <= 0:
            limit.queue.append(step)
        else:
            if limit is not None:
                limit.free -= 1
                step.limit = limit
            self.start(step)
            return
        self.mark_changed(step)

    def release(self) -> None:
        """Admit the steps that step mode holds."""
        held, self.held = self.held, []
        for step in held:
            if step.status == PENDING:
                self.admit(step, released=True)

    def start(self, step: StepRun) -> None:
        """Start a step at once, whatever the mode and the limit."""
        if step.stands:
            reuse.take_over(self, step)
            return
        step.status, step.started = RUNNING, self.now
        self.mark_changed(step)
        if self.to_trace is not None:
            self.to_trace.append(step)
        if self.wants_events and step.parent is not None:
            self.record_event("step_started", step=step.path, input=step.root.id)
        self.guard(step, step.node.enter, self, step)

    def guard(self, step: StepRun, method: Callable[..., None], *args: Any) -> None:
        """Call a node's method, and fail the step if it raises. Nodes call users' code, which may raise anything."""
        try:
            method(*args)
        except KeyboardInterrupt:
            raise
        except BaseException as raised:
            self.end(step, FAILURE, as_error(f"step {step.path or self.workflow_name!r}", raised))

    # Tasks.

    def request_launch(self, step: StepRun, params: dict[str, Any], undo: bool = False) -> None:
        """Tell the driver to start the step's task, or its undo. In memory, a first attempt is counted at once."""
        task = make_task_id((step.id, undo))
        earlier = step.undo_attempts if undo else step.attempts
        counted = earlier is None and self.changed is None
        self.tasks.add(task)
        self.commands.append(StartStep(task, step, params, earlier or NO_ATTEMPTS, counted))
        if earlier is None:
            self.record_attempts(task, FIRST_ATTEMPT if counted else NO_ATTEMPTS)

    def record_attempts(self, task: TaskId, attempts: Attempts) -> None:
        """Keep the record that `durable/attempts.py` made, unless the run no longer waits for the task."""
        if task in self.tasks:
            step = self.steps[task.step_id]
            if task.undo:
                step.undo_attempts = attempts
            else:
                step.attempts = attempts
            if self.changed is not None:
                self.changed[STEP_PART, step.id] = step

    def has_task(self, step: StepRun) -> bool:
        """Return True if the step's own task, as opposed to its undo, is under way."""
        return make_task_id((step.id, False)) in self.tasks

    def take_result(self, result: StepResult) -> None:
        """Apply a task's result. One that was applied already, or is from a replaced graph, is ignored."""
        task = result.task
        if task not in self.tasks:
            return
        self.tasks.remove(task)
        if not self.tasks:
            self.tasks.clear()  # This shrinks the set's table, which `status` would otherwise scan in every turn.
        step = self.steps[task.step_id]
        if task.undo:
            saga.undo_finished(self, step, result.error)
        elif result.error is None:
            step.success_seq = self.seq = self.seq + 1
            self.guard(step, step.node.task_returned, self, step, result)
        elif step.ending is not None and isinstance(result.error, TaskCancelledError):
            self.finish(step, step.ending)
        else:
            self.finish(step, FAILURE, error=result.error)

    # Waiting for answers, signals and time.

    def open_request(self, step: StepRun, request: ApprovalRequest) -> None:
        """Suspend the step until the request is answered or expires."""
        waits.open_request(self, step, request)

    def expire_request(self, step: StepRun) -> None:
        """Finish the step with its request's timeout outcome."""
        waits.expire_request(self, step)

    def await_signal(self, step: StepRun, signal_type: str, timeout: float) -> None:
        """Finish the step with the data of the oldest buffered signal of that type, or else of the next to arrive."""
        waits.await_signal(self, step, signal_type, timeout)

    def set_alarm(self, step: StepRun, due: float) -> None:
        """Call the node's `expire` at the wall-clock time `due`, unless the step is finished or ending by then."""
        if due != math.inf:
            if len(self.alarms) > 2 * len(self.steps) + 64:  # Drop the alarms of finished steps, which would pile up.
                self.alarms = sorted(alarm for alarm in self.alarms if self._wants_alarm(alarm[1]))
            step.due = due
            heapq.heappush(self.alarms, (due, step.id))

    def next_due(self) -> float:
        """Return the time of the next alarm, or infinity."""
        while self.alarms and not self._wants_alarm(self.alarms[0][1]):
            heapq.heappop(self.alarms)
        return self.alarms[0][0] if self.alarms else math.inf

    def pass_time(self, now: float) -> None:
        """Set the time and handle the due alarms. A turn does this first, so that no late step or answer counts."""
        self.now = now
        while self.alarms and self.next_due() <= now + 1e-6:
            step = self.steps[heapq.heappop(self.alarms)[1]]
            step.node.expire(self, step)
            self.settle()

    # Finishing steps.

    def finish(
        self, step: StepRun, status: str, output: Any = None, outcome: str = "ok", error: TutelaError | None = None
    ) -> None:
        """Finish a step that has nothing running below it. Its parent hears of that in `settle`."""
        self.seq += 1
        step.status, step.finished, step.finish_seq, step.node_state = status, self.now, self.seq, None
        step.scope = _NO_SCOPE  # A finished step is then only one object for the garbage collector to scan.
        if status == SUCCESS:
            step.output, step.outcome = output, outcome
        elif error is not None:
            step.error, step.outcome = error, "error"
        if step.request is not None:
            self.requests.pop(step.id, None)
        elif step.awaits is not None:
            self.waiters.get(step.awaits, {}).pop(step.id, None)
        self.mark_changed(step)
        if self.to_trace is not None:
            self.to_trace.append(step)
        self._just_finished.append(step)

    def end(self, step: StepRun, status: str, error: TutelaError | None = None, *, kill: bool = True) -> None:
        """End a step early: stop what runs below it, wait for that, unwind if it is a saga, and then finish it."""
        status_below = TIMED_OUT if status == TIMED_OUT else CANCELLED
        for each in [each for each in step.walk() if not each.is_finished]:
            if each.ending is None:
                each.ending, each.error = (status, error) if each is step else (status_below, None)
                self.mark_changed(each)
            if each.kind == FUNCTION:
                self.deciding.pop(each.id, None)
                self.woken[each.id] = each
            if self.has_task(each):
                self.commands.append(CancelStep(TaskId(each.id), kill=kill))
            elif not each.unfinished:
                self.complete_ending(each)
        if self.held:
            self.held = [each for each in self.held if not each.is_finished]

    def complete_ending(self, step: StepRun) -> None:
        """Finish an ending step that has nothing left running below it. A saga first starts to unwind."""
        assert step.ending is not None
        unwinds = (step.node.is_saga and step.ending != SUCCESS) or step.undos_to_retry is not None
        if step.to_undo is None and not (unwinds and saga.start_unwinding(self, step)):
            self.finish(step, step.ending, step.output, step.outcome or "ok", step.error)
            step.node.ended(self, step)

    def settle(self) -> None:
        """Tell each parent of its finished children, until the run can only wait for something outside."""
        finished = self._just_finished
        while finished:
            step = finished.popleft()
            if (parent := step.parent) is None:
                inputs.finish(self, step)
                continue
            if self.wants_events and not step.reused:
                error = step.error and step.error.to_dict()
                details = {"status": step.status, "outcome": step.outcome, "error": error}
                self.record_event("step_finished", step=step.path, input=step.root.id, **details)
            parent.unfinished -= 1
            if parent.ending is None:
                self.guard(parent, parent.node.child_finished, self, parent, step)
            elif not parent.unfinished:
                self.complete_ending(parent)
            if (limit := step.limit) is not None:
                self._free_slot(limit)

    # The whole run.

    def block(self, reason: str) -> None:
        """Kill the run's tasks and freeze it. It can still be described, and nothing more is stored."""
        message = f"run {self.id!r} of {self.workflow_name!r} is blocked: {reason}"
        self.blocked = RunBlockedError(message, {"run_id": self.id, "reason": reason})
        self.workflow, self.needs_resume = None, False
        self.commands = [CancelStep(task, kill=True) for task in self.tasks]
        for each in (self.tasks, self.deciding, self.events, self.alarms, self._just_finished):
            each.clear()
        self.record_event("blocked", reason=reason)

    def _wants_alarm(self, step_id: int) -> bool:
        step = self.steps.get(step_id)
        return step is not None and not step.finish_seq and step.ending is None

    def _free_slot(self, limit: ConcurrencyLimit) -> None:
        limit.free += 1
        while limit.queue and limit.free > 0:
            if (step := limit.queue.popleft()).status == PENDING:
                self.admit(step, released=True)
