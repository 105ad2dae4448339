"""The nodes of the steps that only a function has."""

from __future__ import annotations

import functools
from collections.abc import Callable, Mapping
from typing import Any

from tutela.core.errors import TutelaError, error_from_dict
from tutela.exec.context import Context
from tutela.exec.failures import as_error
from tutela.exec.options import Options
from tutela.exec.targets import Action
from tutela.workflows.definitions.nodes.tasks import ActionNode
from tutela.workflows.definitions.nodes.waits import AwaitNode, SleepNode
from tutela.workflows.engine.node import Node, RunControl
from tutela.workflows.engine.step_run import StepRun
from tutela.workflows.functions import messages
from tutela.workflows.functions.body import Body
from tutela.workflows.functions.messages import Ask
from tutela.workflows.functions.targets import StepCall
from tutela.workflows.status import FAILURE, SUCCESS


class TimerNode(SleepNode):
    """One of asyncio's timers, such as that of `asyncio.timeout`."""

    kind = label = messages.TIMER


class PatchNode(Node):
    """Stores the answer of a `patched`."""

    kind = label = messages.PATCH

    def __init__(self, answer: bool) -> None:
        self._answer = answer

    def enter(self, run: RunControl, step: StepRun) -> None:
        run.finish(step, SUCCESS, self._answer)


class RefusedNode(Node):
    """Fails at once, because what the function asked for could not be made a step."""

    kind = messages.REFUSED

    def __init__(self, error: TutelaError) -> None:
        self._error = error

    def enter(self, run: RunControl, step: StepRun) -> None:
        run.finish(step, FAILURE, error=self._error)


class InPlaceNode(ActionNode):
    """Runs a closure of the function. Its action only gives the pipeline a name and a `Context`."""

    kind = messages.IN_PLACE

    def __init__(self, name: str, options: Options) -> None:
        super().__init__(_stand_in(name), None, None)
        self.options = dict(options)


def _in_place(context: Context) -> Any:
    raise AssertionError("an in-place step's attempt goes to its function")


@functools.lru_cache(maxsize=1024)
def _stand_in(name: str) -> Action[..., Any]:
    return Action(_in_place, {}, name, "")


def place(ask: Ask, unpack: Callable[[Any], list[Any]], body: Body) -> tuple[Node, Mapping[str, Any]]:
    """Return the node for a step that a function asks for, and the context that the step sees."""
    try:
        match ask.kind:
            case messages.CALL:
                target, *given = unpack(ask.payload)
                return StepCall(body.globals[target] if isinstance(target, str) else target, *given).place(ask.name)
            case messages.IN_PLACE:
                return InPlaceNode(ask.name, *unpack(ask.payload)), {}
            case messages.SLEEP:
                return SleepNode(ask.payload), {}
            case messages.TIMER:
                return TimerNode(ask.payload), {}
            case messages.RECEIVE:
                return AwaitNode(ask.name, ask.payload), {}
            case messages.PATCH:
                return PatchNode(True), {}
        return RefusedNode(error_from_dict(ask.payload)), {}
    except Exception as error:
        return RefusedNode(as_error(f"loading step {ask.name!r}", error)), {}
