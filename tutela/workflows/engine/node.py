"""The interface between the engine and the nodes of a definition.

A node holds the behaviour of one kind of step. All runs share it, so it never changes: whatever it must remember goes
on the `StepRun`. The engine calls the methods of `Node`, and a node answers by calling those of `RunControl`.
"""

from __future__ import annotations

import functools
from collections.abc import Collection, Iterable, Mapping
from typing import TYPE_CHECKING, Any, Protocol, TypeVar

if TYPE_CHECKING:
    from tutela.agents.approval import ApprovalRequest
    from tutela.core.errors import TutelaError
    from tutela.exec.result import Directive
    from tutela.exec.targets import Instruction, Params
    from tutela.workflows.engine.results import StepResult, TaskId
    from tutela.workflows.engine.step_run import ConcurrencyLimit, StepRun

T = TypeVar("T")

FUNCTION = "function"
"""The kind of a workflow that is a function."""


class RunControl(Protocol):
    """The part of a run that a node may use. `RunState` implements it, and documents each member."""

    id: str
    trace_id: str
    nonce: str
    traceparent: str | None
    tracestate: str | None
    tasks: set[TaskId]
    now: float
    deadline: float
    productions: int
    wants_events: bool
    limit: ConcurrencyLimit | None
    held: list[StepRun]
    commands: list[Directive]

    def storable(self, what: str, value: T, failure: type[TutelaError] = ...) -> T: ...
    def record_event(self, event: str, **data: Any) -> None: ...
    def new_step(self, parent: StepRun, name: str) -> StepRun: ...
    def admit(self, step: StepRun) -> None: ...
    def start(self, step: StepRun) -> None: ...
    def request_launch(self, step: StepRun, params: dict[str, Any]) -> None: ...
    def has_task(self, step: StepRun) -> bool: ...
    def take_result(self, result: StepResult) -> None: ...
    def set_alarm(self, step: StepRun, due: float) -> None: ...
    def open_request(self, step: StepRun, request: ApprovalRequest) -> None: ...
    def expire_request(self, step: StepRun) -> None: ...
    def await_signal(self, step: StepRun, signal_type: str, timeout: float) -> None: ...
    def end(self, step: StepRun, status: str, error: TutelaError | None = ..., *, kill: bool = ...) -> None: ...
    def finish(
        self, step: StepRun, status: str, output: Any = ..., outcome: str = ..., error: TutelaError | None = ...
    ) -> None: ...


class Node:
    """The base class of all nodes.

    An exception from `enter`, `resume`, `task_returned` or `child_finished` fails the step.
    """

    kind = ""
    """Stored with each step. A node of another kind does not fit that step after a restart."""
    label = ""
    """Shown as the step's `action` in snapshots."""
    is_saga = False
    """Whether the steps below it are undone when it ends early."""
    takes_slot = True
    """Whether its steps count towards their parent's `max_concurrency`."""
    has_undo = False
    """Whether a saga can undo its steps."""
    has_error_handler = False
    """Whether its task has an `on_error`, which must run after a lost attempt."""
    task_is_child = False
    """Whether its task is a stored child agent, which reports by signal and which no call stands for."""

    def identity(self) -> object:
        """Return plain data that tells this node from another that a function might run under the same name."""
        return [self.kind, self.label]

    def restored_output(self, output: Any) -> Any:
        """Return a step's stored output as the type that the node declares."""
        return output

    def enter(self, run: RunControl, step: StepRun) -> None:
        """Begin the work of a step that has just started."""
        raise NotImplementedError

    def resume(self, run: RunControl, step: StepRun) -> None:
        """Start whatever a running step needs and does not have under way, as after a restart."""

    def expire(self, run: RunControl, step: StepRun) -> None:
        """Handle the alarm that was set for the step, which is now due."""

    def ended(self, run: RunControl, step: StepRun) -> None:
        """Give up what the step holds outside the run, now that `RunControl.end` has finished it. Must not raise."""

    def check_answer(self, step: StepRun, response: str, data: Any) -> Any:
        """Validate the data of an answer to the step's approval request, and return the data to keep."""
        return data

    def misfit(self, step: StepRun) -> str | None:
        """Return the reason why this node would wreck an unfinished step that other code began, if there is one."""
        return None

    @functools.cached_property
    def needs(self) -> frozenset[str]:
        """The keys that its step's context must have, as far as the definition tells."""
        return frozenset()

    # Nodes that launch a task implement these.

    def instruction(self, step: StepRun, *, undo: bool) -> Instruction:
        """Describe the step's task, or its undo, for a test that drives the workflow by hand."""
        raise NotImplementedError

    def task_returned(self, run: RunControl, step: StepRun, result: StepResult) -> None:
        """Handle the result of a task that succeeded."""
        raise NotImplementedError

    def child_reported(self, run: RunControl, step: StepRun, report: Mapping[str, Any]) -> None:
        """Handle a report from the child agent that is the step's task."""

    # Nodes whose steps have children implement these.

    def has_transition(self, name: str, outcome: str) -> bool:
        """Return True if the definition says what follows that very outcome of the child of that name."""
        return False

    def child(self, name: str) -> Node | None:
        """Return the node for the child step of that name, or None if the definition has none."""
        return None

    def children(self) -> Iterable[Node]:
        """Return the child nodes that are known before any run starts."""
        return ()

    def scope_for(self, step: StepRun, name: str) -> Mapping[str, Any]:
        """Return the context that the step's child of that name sees."""
        raise NotImplementedError

    def limit_for(self, run: RunControl, step: StepRun) -> ConcurrencyLimit | None:
        """Return the limit that the step's children share, if there is one."""
        return None

    def child_finished(self, run: RunControl, step: StepRun, child: StepRun) -> None:
        """Decide what follows a finished child. It is not called while the step is ending."""
        raise NotImplementedError

    def has_abandoned(self, step: StepRun, name: str) -> bool:
        """Return True if the step only waits for this child's task to end, so that the child must not suspend."""
        return False

    def handled_children(self, earlier: StepRun) -> Collection[int]:
        """Return the ids of the children whose failure or timeout an earlier try went on from. A retry keeps those."""
        return ()

    def rebuild(self, step: StepRun) -> None:
        """Compute `step.node_state` from the step's input and its children."""

    def unmet_dependencies(self, step: StepRun) -> dict[str, tuple[str, ...]]:
        """Return the names of the children that are not ready, each with the names of those it waits for."""
        return {}

    @functools.cached_property
    def depth(self) -> int:
        """How many levels of nodes are nested below this one."""
        return max((child.depth + 1 for child in self.children()), default=0)

    @functools.cached_property
    def awaited_signals(self) -> frozenset[str]:
        """The types of signal that this node waits for, at any depth."""
        return frozenset().union(*[child.awaited_signals for child in self.children()])

    @functools.cached_property
    def awaits_any_signal(self) -> bool:
        """Whether it has a function in it, whose waits are known only once it runs."""
        return any(child.awaits_any_signal for child in self.children())

    def may_await(self, signal_type: str) -> bool:
        """Return True if a step at any depth may wait for that type of signal."""
        return signal_type in self.awaited_signals or (self.awaits_any_signal and not signal_type.startswith("run."))


class WorkflowNode(Node):
    """The node of a whole workflow, of any shape. Only such a node can be the root of a run."""

    name: str
    version: int
    ambient: tuple[str, ...]
    """The keys of the input that are ambient values."""
    takes_many_inputs = False
    """Whether a run may start idle, be fed further inputs, and have its graph replaced."""

    def step_names(self) -> list[str]:
        """Return the names that a snapshot lists before their steps are reached."""
        raise NotImplementedError

    def parse_input(self, params: Params) -> tuple[dict[str, Any], dict[str, Any]]:
        """Validate an input, and split it into the context and the ambient values."""
        raise NotImplementedError

    def graph(self) -> tuple[dict[str, str], list[tuple[str, str, str]]]:
        """Return the kind of each node by name, and the arrows between them as (source, outcome, target)."""
        raise NotImplementedError
