"""A run, and the rules that every node shares: admitting, finishing, ending early and unwinding. There is no I/O here.

It changes in place, so that a step costs the same in a long run as in a short one; `advance` on a definition copies it
first. What it wants done gathers in `orders` and `events`, and what must be stored in `changed`.

- A visit finishes once, and only after every visit under it has.
- A finished visit is passed to its parent from a queue, so no chain of steps deepens the stack.
- Nothing starts under a visit that is ending, except an undo.
"""

from __future__ import annotations

import heapq
import math
from collections import deque
from collections.abc import Callable
from typing import TYPE_CHECKING, Any, TypeVar

from tutela.core.errors import InvalidInputError, RunBlockedError, TaskCancelledError, TutelaError
from tutela.core.storable import encode_for_store
from tutela.exec.failures import as_error
from tutela.workflows.engine import saga
from tutela.workflows.engine.commands import CancelStep, StartStep, StepResult
from tutela.workflows.engine.step_run import StepRun
from tutela.workflows.snapshot import StepSnapshot, history_of
from tutela.workflows.status import CANCELLED, FAILURE, PENDING, RUNNING, SUCCESS, TIMED_OUT

if TYPE_CHECKING:
    from tutela.workflows.definitions.base import BaseWorkflow

T = TypeVar("T")

KEPT_HISTORY = 1000
"""Steps of earlier inputs that `history` still shows."""

_NO_SCOPE: dict[str, Any] = {}
_END_EVENTS = {SUCCESS: "succeeded", FAILURE: "failed", CANCELLED: "cancelled", TIMED_OUT: "timed_out"}


class ConcurrencyLimit:
    """Lets a limited number of steps run at once."""

    def __init__(self, limit: float) -> None:
        self.free = limit
        self.queue: deque[StepRun] = deque()


class RunState:
    def __init__(self, run_id: str) -> None:
        self.id = run_id
        self.flow: BaseWorkflow | None = None
        self.flow_name = ""
        self.version = 1
        self.step_names: list[str] = []
        self.nonce = ""
        """Makes its idempotency keys and request ids unlike those of an earlier run with the same id."""
        self.trace_id = ""
        self.traceparent: str | None = None
        self.tracestate: str | None = None
        self.mode = "auto"
        self.deadline = math.inf
        self.options: dict[str, Any] = {}
        self.values: dict[str, Any] = {}
        self.cancelled = False
        self.blocked: TutelaError | None = None
        self.interrupted = False
        """It has been read back, and what was cut off has not been started again yet."""
        self.count = 0
        """Numbers visits and early signals, and orders finishes."""
        self.stored_gist: object = None
        """What its header said at the last commit."""
        self.productions = 0
        self.now = 0.0

        self.visits: dict[int, StepRun] = {}
        self.inputs: dict[int, StepRun] = {}
        """The root of each input that is still going through."""
        self.latest: StepRun | None = None
        """The finished root with the latest input. Earlier ones are dropped."""
        self.earlier: deque[StepSnapshot] = deque(maxlen=KEPT_HISTORY)
        self.early: dict[str, deque[tuple[int, Any]]] = {}
        self.tasks: set[int] = set()
        self.requests: dict[int, StepRun] = {}
        self.waiters: dict[str, dict[int, StepRun]] = {}
        self.held: list[StepRun] = []
        self.gate: ConcurrencyLimit | None = None
        self.alarms: list[tuple[float, int]] = []
        self._agenda: deque[StepRun] = deque()

        self.orders: list[Any] = []
        self.events: list[tuple[str, dict[str, Any]]] = []
        self.reporting = False
        self.moved: list[StepRun] | None = None
        """The visits that have started or finished in this turn. None unless spans are wanted."""
        self.changed: dict[tuple[str, int], Any] | None = None
        """By kind of part and number; None for one to remove. The dict itself is None where nothing is stored."""

    @property
    def status(self) -> str:
        if self.blocked is not None:
            return "blocked"
        if not self.inputs:
            return CANCELLED if self.cancelled and not self.latest else self.latest.status if self.latest else "idle"
        if self.tasks:
            return "compensating" if next(iter(self.tasks)) < 0 and max(self.tasks) < 0 else RUNNING
        return "paused" if self.held else "suspended" if self.requests else "waiting"

    def next_number(self) -> int:
        self.count += 1
        return self.count

    def touch(self, visit: StepRun) -> None:
        if self.changed is not None:
            self.changed["visit", visit.id] = visit

    def storable(self, what: str, value: T, failure: type[TutelaError] = InvalidInputError) -> T:
        """Refuses a value that would fail the commit."""
        if self.changed is not None:
            encode_for_store(what, value, "value", failure)
        return value

    def report(self, event: str, **data: Any) -> None:
        self.events.append((event, data))

    # Starting.

    def feed(self, context: dict[str, Any], ambient: dict[str, Any]) -> None:
        assert self.flow is not None
        root = StepRun(self.next_number(), None, "")
        root.node, root.kind, root.input, root.own_ambient = self.flow, self.flow._kind, context, ambient
        self.visits[root.id] = self.inputs[root.id] = root
        if self.reporting:
            self.report("started", input=root.id)
        self.start(root)

    def new_visit(self, parent: StepRun, name: str) -> StepRun:
        node = parent.node._child(name)
        assert node is not None
        self.count += 1
        visit = self.visits[self.count] = StepRun(self.count, parent, name)
        visit.node, visit.kind, visit.action = node, node._kind, node._label
        parent.adopt(visit)
        parent.unfinished += 1
        visit.scope = parent.node._scope_for(parent, name)
        return visit

    def admit(self, visit: StepRun, *, released: bool = False) -> None:
        """Start a step that is ready, unless step mode holds it or its gate is full."""
        parent = visit.parent
        assert parent is not None
        gate = parent.node._gate_for(self, parent) if visit.node._occupies else None
        if self.mode == "step" and parent.parent is None and not released:
            self.held.append(visit)
        elif gate is not None and gate.free <= 0:
            gate.queue.append(visit)
        else:
            if gate is not None:
                gate.free -= 1
                visit.gate = gate
            self.start(visit)
            return
        self.touch(visit)

    def release(self) -> None:
        held, self.held = self.held, []
        for visit in held:
            if visit.status == PENDING:
                self.admit(visit, released=True)

    def start(self, visit: StepRun) -> None:
        visit.status, visit.started = RUNNING, self.now
        self.touch(visit)
        if self.moved is not None:
            self.moved.append(visit)
        if self.reporting and visit.parent is not None:
            self.report("step_started", step=visit.path, input=visit.root.id)
        self.guard(visit, visit.node._enter, self, visit)

    def launch(self, visit: StepRun, params: dict[str, Any]) -> None:
        visit.attempts += 1
        self.tasks.add(visit.id)
        self.orders.append(StartStep(visit, params))
        self.touch(visit)

    def set_alarm(self, visit: StepRun, due: float) -> None:
        if due != math.inf:
            if len(self.alarms) > 2 * len(self.visits) + 64:  # those of finished visits would pile up
                self.alarms = sorted(alarm for alarm in self.alarms if self._is_set(*alarm))
            visit.due = due
            heapq.heappush(self.alarms, (due, visit.id))

    def guard(self, visit: StepRun, step: Callable[..., None], *args: Any) -> None:
        """A node that raises, as it does for a function of the user's, fails its own visit."""
        try:
            step(*args)
        except KeyboardInterrupt:
            raise
        except BaseException as raised:
            self.end(visit, FAILURE, as_error(f"step {visit.path or self.flow_name!r}", raised))

    # Finishing.

    def take_report(self, report: StepResult) -> None:
        if report.number not in self.tasks:  # from a graph that has been replaced, or taken already
            return
        self.tasks.remove(report.number)
        if not self.tasks:
            self.tasks.clear()  # a set keeps its widest table, which `status` would scan in every turn
        visit = self.visits[abs(report.number)]
        if report.number < 0:
            saga.undone(self, visit, report.error)
        elif report.error is None:
            visit.returned = self.next_number()
            self.guard(visit, visit.node._returned, self, visit, report)
        elif visit.ending is not None and isinstance(report.error, TaskCancelledError):
            self.finish(visit, visit.ending)
        else:
            self.finish(visit, FAILURE, error=report.error)

    def finish(
        self, visit: StepRun, status: str, output: Any = None, outcome: str = "ok", error: TutelaError | None = None
    ) -> None:
        self.count += 1
        visit.status, visit.finished, visit.order, visit.work = status, self.now, self.count, None
        visit.scope = _NO_SCOPE  # so that a finished step is one object for the garbage collector to visit
        if status == SUCCESS:
            visit.output, visit.outcome = output, outcome
        elif error is not None:
            visit.error, visit.outcome = error, "error"
        if visit.request is not None:
            self.requests.pop(visit.id, None)
        elif visit.awaits is not None:
            self.waiters.get(visit.awaits, {}).pop(visit.id, None)
        self.touch(visit)
        if self.moved is not None:
            self.moved.append(visit)
        self._agenda.append(visit)

    def end(self, visit: StepRun, status: str, error: TutelaError | None = None, *, kill: bool = True) -> None:
        """End a visit early: stop what runs under it, wait for that, unwind if it is a saga, then finish."""
        below = TIMED_OUT if status == TIMED_OUT else CANCELLED
        for each in [each for each in visit.walk() if not each.order]:
            if each.ending is None:
                each.ending, each.error = (status, error) if each is visit else (below, None)
                self.touch(each)
            if each.id in self.tasks:
                self.orders.append(CancelStep(each.id, kill=kill))
            elif not each.unfinished:
                self.drained(each)
        if self.held:
            self.held = [each for each in self.held if not each.order]

    def drained(self, visit: StepRun) -> None:
        """An ending visit has nothing left running under it."""
        assert visit.ending is not None
        if visit.to_undo is None and not (visit.node._unwinds and saga.unwind(self, visit)):
            self.finish(visit, visit.ending, error=visit.error)

    def settle(self) -> None:
        """Pass on all that has finished, until the run waits for something outside."""
        agenda = self._agenda
        while agenda:
            visit = agenda.popleft()
            if (parent := visit.parent) is None:
                self._retire(visit)
                continue
            if self.reporting:
                error = visit.error and visit.error.to_dict()
                details = {"status": visit.status, "outcome": visit.outcome, "error": error}
                self.report("step_finished", step=visit.path, input=visit.root.id, **details)
            parent.unfinished -= 1
            if parent.ending is None:
                self.guard(parent, parent.node._step_done, self, parent, visit)
            elif not parent.unfinished:
                self.drained(parent)
            if (gate := visit.gate) is not None:
                self._free_slot(gate)

    def next_due(self) -> float:
        while self.alarms and not self._is_set(*self.alarms[0]):
            heapq.heappop(self.alarms)
        return self.alarms[0][0] if self.alarms else math.inf

    def pass_time(self, now: float) -> None:
        """Before anything else is applied, so that no step starts and no answer counts after its time is up."""
        self.now = now
        while self.alarms and self.next_due() <= now + 1e-6:
            visit = self.visits[heapq.heappop(self.alarms)[1]]
            visit.node._expire(self, visit)
            self.settle()

    def block(self, reason: str) -> None:
        """From here on it can be described, and nothing in it changes."""
        message = f"run {self.id!r} of {self.flow_name!r} is blocked: {reason}"
        self.blocked = RunBlockedError(message, {"run_id": self.id, "reason": reason})
        self.flow, self.interrupted = None, False
        self.orders = [CancelStep(number, kill=True) for number in self.tasks]
        for each in (self.tasks, self.events, self.alarms, self._agenda):
            each.clear()
        self.report("blocked", reason=reason)

    def reset(self) -> None:
        """Forget every input."""
        for root in filter(None, (self.latest, *self.inputs.values())):
            self.drop(root)
        if self.changed is not None:
            self.changed.update({("early", number): None for early in self.early.values() for number, _ in early})
        for each in (self.inputs, self.earlier, self.early, self.tasks, self.requests, self.waiters, self.held):
            each.clear()
        self.latest, self.gate, self.productions, self.cancelled = None, None, 0, False

    def drop(self, root: StepRun) -> None:
        for visit in root.walk():
            del self.visits[visit.id]
            visit.parent = None  # so that it is freed now, and not by the cycle collector
            if self.changed is not None:
                self.changed["visit", visit.id] = None

    def _is_set(self, due: float, number: int) -> bool:
        visit = self.visits.get(number)
        return visit is not None and not visit.order and visit.ending is None

    def _free_slot(self, gate: ConcurrencyLimit) -> None:
        gate.free += 1
        while gate.queue and gate.free > 0:
            if (visit := gate.queue.popleft()).status == PENDING:
                self.admit(visit, released=True)

    def _retire(self, root: StepRun) -> None:
        del self.inputs[root.id]
        if self.reporting or root.status in (TIMED_OUT, FAILURE):  # also for those who listen only for failures
            started = root.started or 0
            limits = {"deadline": root.due and round(root.due - started, 6), "elapsed": self.now - started}
            self.report(_END_EVENTS[root.status], input=root.id, error=root.error and root.error.to_dict(), **limits)
        older = self.latest
        if older is not None and older.id > root.id:
            older = root
        else:
            self.latest = root
        if older is not None:
            self.earlier.extend(history_of(older))
            self.drop(older)
