"""The node of a workflow function. Its children are made as the function asks for them, and are its replay log.

The function itself is no step and has no attempts. The runtime executes it whenever it has something to decide, and
gives what it asks for to the methods here.
"""

from __future__ import annotations

import math
from collections.abc import Callable, Collection, Iterable, Mapping
from typing import Any, NamedTuple

from tutela.core import checks
from tutela.core.errors import InvalidOutputError, TaskCancelledError, TutelaError, WorkflowFailedError
from tutela.exec.targets import Action, Params, as_mapping
from tutela.workflows.definitions.nodes.workflow import BaseWorkflowNode, WorkflowOptions
from tutela.workflows.engine import reuse
from tutela.workflows.engine.node import FUNCTION, Node, RunControl
from tutela.workflows.engine.run_state import RunState
from tutela.workflows.engine.step_run import StepRun
from tutela.workflows.functions import messages
from tutela.workflows.functions.body import Body
from tutela.workflows.functions.messages import Ask, Begin, Event, Record, StepKey
from tutela.workflows.functions.step_nodes import PatchNode
from tutela.workflows.status import CANCELLED, FAILURE, SUCCESS

_NOT_HELD = (messages.IN_PLACE, messages.PATCH, messages.TIMER, messages.REFUSED)
"""The kinds of step that step mode lets pass, since they are part of the function's own logic."""


class _Wanted(NamedTuple):
    """A step that has been asked for, and not yet made."""

    ask: Ask
    placed: tuple[Node, Mapping[str, Any]]
    earlier: tuple[StepRun, bool] | None
    """In a retry: the step that it repeats, and whether that one's result stands."""


class Calls:
    """The `node_state` of a function's step."""

    __slots__ = ("finished", "open", "wanted", "crashes")

    def __init__(self, step: StepRun) -> None:
        self.finished = step.finished_children()
        self.open = {key_of(child): child for child in step.children or () if not child.is_finished}
        self.wanted: dict[StepKey, _Wanted] = {}
        self.crashes = 0
        """How many executions in a row have been lost with their workers."""


def key_of(child: StepRun) -> StepKey:
    return child.name, child.occurrence


def event_of(child: StepRun) -> list[Any]:
    """Return the fields of a finished step's `Event`."""
    error = child.error
    if error is None and child.status != SUCCESS:
        error = TaskCancelledError(f"step {child.name!r} was cancelled")
    was_suspended = child.request is not None and child.kind == "action"
    stored_error = None if error is None else error.to_dict()
    return [*Event(*key_of(child), child.output, child.outcome, stored_error, child.finished or 0, was_suspended)]


class FunctionNode(BaseWorkflowNode):
    kind = FUNCTION
    awaits_any_signal = True

    def __init__(
        self, function: Callable[..., Any], name: str, timeout: float, max_steps: int, options: WorkflowOptions
    ) -> None:
        super().__init__(name, options)
        self.nodes = {}
        self.max_steps = checks.whole_number("max_steps", max_steps, minimum=1)
        self.body = Body(function, self.name, timeout)
        self.action: Action[..., Any] = Action(self.body, {}, self.name, "")

    def graph(self) -> tuple[dict[str, str], list[tuple[str, str, str]]]:
        return {}, []

    def parse_input(
        self, params: Params, inherited: Mapping[str, Any] | None = None
    ) -> tuple[dict[str, Any], dict[str, Any]]:
        given = dict(as_mapping(f"the input of workflow {self.name!r}", params))
        context, ambient = super().parse_input(params, inherited)
        names = self.body.signature.names
        if self.schema is None:  # The signature gets the values as they were passed, and not their plain form.
            context = {key: given[key] for key in context}
        context.update({key: value for key, value in ambient.items() if key in names})
        stored = self.body.stored_input(context, strict=inherited is None and self.schema is None)
        return {key: value for key, value in stored.items() if key not in ambient}, ambient

    def restored_output(self, output: Any) -> Any:
        return self.body.signature.restored_output(output)

    def enter(self, run: RunControl, step: StepRun) -> None:
        levels, around = 0, step.parent
        while around is not None:
            levels, around = levels + 1, around.parent
        checks.nesting(f"workflow {self.name!r}", levels)  # No definition shows how deeply functions call each other.
        super().enter(run, step)

    def rebuild(self, step: StepRun) -> None:
        step.node_state = Calls(step)

    def resume(self, run: RunState, step: StepRun) -> None:  # type: ignore[override]
        if not step.is_at_rest:
            run.wake_function(step)

    def scope_for(self, step: StepRun, name: str) -> Mapping[str, Any]:
        return {}

    def child_finished(self, run: RunState, step: StepRun, child: StepRun) -> None:  # type: ignore[override]
        step.node_state.finished.append(child)
        del step.node_state.open[key_of(child)]
        run.wake_function(step)

    def handled_children(self, earlier: StepRun) -> Collection[int]:
        """A setback was handled if the function started a step after it, and did not then fail because of it."""
        children, blamed = earlier.children or (), earlier.failed_by or ()
        if earlier.status == SUCCESS:
            return {child.id for child in children}
        latest = max((child.id for child in children), default=0)
        return {child.id for child in children if child.finish_seq < latest and child.id not in blamed}

    # The runtime calls these.

    def begin_message(self, run: RunState, step: StepRun, wanted: Collection[int] | None = None) -> Begin:
        """Return the input of an execution. With `wanted`, it only replays, and asks again for those steps."""
        if wanted is None:  # What an earlier execution asked for and did not get, this one asks for again.
            step.node_state.wanted, step.unmatched = {}, None
        records = [
            [*Record(*key_of(c), c.fingerprint, c.is_finished, c.kind == messages.PATCH, c.id in (wanted or ()))]
            for c in step.children or ()
        ]
        names = self.body.signature.names
        given = {**step.input, **{key: value for key, value in step.ambient.items() if key in names}}
        events = [event_of(child) for child in step.finished_children()]
        return Begin(
            run.id,
            f"{run.nonce}-{step.id}",
            given,
            step.started or 0,
            records,
            events,
            self.body.shared_actions(),
            wanted is not None,
        )

    def take_asks(
        self, run: RunState, step: StepRun, asks: Iterable[tuple[Ask, tuple[Node, Mapping[str, Any]]]]
    ) -> None:
        """Note the steps that the function asks for. `start_wanted` starts them."""
        for ask, placed in asks:
            earlier = reuse.take_match(run, step, (ask.name, ask.fingerprint)) if step.repeats else None
            if step.repeats and ask.kind == messages.PATCH and earlier is None:
                placed = PatchNode(not reuse.has_standing_left(step)), {}
            step.node_state.wanted[ask.name, ask.occurrence] = _Wanted(ask, placed, earlier)

    def cancel(self, run: RunState, step: StepRun, key: StepKey) -> None:
        step.node_state.wanted.pop(key, None)
        if (child := step.node_state.open.get(key)) is not None:
            run.end(child, CANCELLED)

    def fire(self, run: RunState, step: StepRun, key: StepKey) -> None:
        if (timer := step.node_state.open.get(key)) is not None and not timer.is_finished:
            timer.node.expire(run, timer)

    def start_wanted(self, run: RunState, step: StepRun, *, has_seen_all: bool) -> None:
        """Start the steps that the function has asked for.

        A retry first gives back the results that stand, one at a time and in the order of the earlier try. Races are
        then won by the same steps, and their losers never start.
        """
        wanted: dict[StepKey, _Wanted] = step.node_state.wanted
        if step.repeats and not has_seen_all:
            return
        for key in sorted(wanted, key=lambda key: _place_in_retry(wanted[key])) if step.repeats else list(wanted):
            if len(step.children or ()) >= self.max_steps:
                run.end(step, FAILURE, self._too_many_steps(key[0]))
                return
            ask, placed, earlier = wanted.pop(key)
            child = step.node_state.open[key] = run.new_placed_step(step, ask.name, placed)
            child.fingerprint = ask.fingerprint
            if ask.occurrence:
                child.occurrence = ask.occurrence
            if earlier is not None:
                reuse.link(child, *earlier)
            run.admit(child, released=ask.kind in _NOT_HELD)
            if child.reused:
                return

    def returned(self, run: RunState, step: StepRun, output: Any, outcome: str) -> None:
        """Finish with the function's result, once the steps that it left running have been cancelled."""
        try:
            run.storable(f"the result of workflow {self.name!r}", output, InvalidOutputError)
        except TutelaError as error:
            self.raised(run, step, error, ())
            return
        step.output, step.outcome = output, outcome
        run.end(step, SUCCESS)

    def raised(self, run: RunState, step: StepRun, error: TutelaError, causes: Collection[StepKey]) -> None:
        """Fail with the function's error. `causes` are the steps whose errors led to it."""
        if causes:
            step.failed_by = [child.id for child in step.children or () if key_of(child) in causes]
        run.end(step, FAILURE, error)

    def _too_many_steps(self, name: str) -> WorkflowFailedError:
        return WorkflowFailedError(
            f"workflow {self.name!r} has taken its max_steps of {self.max_steps:,} steps, and asked for {name!r}; "
            "raise max_steps and retry the run, or split the work among several runs",
            {"workflow": self.name, "max_steps": self.max_steps},
        )


def _place_in_retry(wanted: _Wanted) -> float:
    """Sort the steps whose results stand by when they finished, and the others after them."""
    return wanted.earlier[0].finish_seq if wanted.earlier is not None and wanted.earlier[1] else math.inf
