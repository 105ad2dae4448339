"""Where calls enter the pipeline. `calls` is a dict used as a set: any thread adds and removes, with no lock."""

from __future__ import annotations

import time
from collections.abc import Callable, Mapping
from typing import TYPE_CHECKING, Any, Protocol

from tutela.actors.future import Future
from tutela.actors.runtime import Runtime
from tutela.actors.thread_context import thread
from tutela.core import tracing
from tutela.core.errors import MailboxFullError, TutelaError
from tutela.exec import options as settings
from tutela.exec.call import TOP, Call, CallScope, Effects
from tutela.exec.context import CallInputs
from tutela.exec.options import Options, Settings
from tutela.exec.pipeline import perform
from tutela.exec.targets import Params, Runnable, Target, WorkflowTarget, as_mapping, as_target
from tutela.exec.task import Task

if TYPE_CHECKING:
    from tutela.exec.pool.pool import Pool

MAX_TASKS = 1_000_000

_EMPTY_SCENE = CallInputs()


class CallForwarder(Protocol):
    def scope(self) -> CallScope: ...

    def forward(
        self,
        call: Call,
        action: Runnable,
        params: dict[str, Any],
        inputs: CallInputs,
        options: Options,
        limit: float,
        *,
        direct: bool,
    ) -> Effects[Any]: ...


class WorkflowRunner(Protocol):
    """Runs a workflow as one call."""

    def perform(
        self,
        workflow: WorkflowTarget,
        call: Call,
        params: dict[str, Any],
        inputs: CallInputs,
        options: Options,
        limit: float,
    ) -> Effects[Any]: ...


class Engine:
    pool: Pool
    workflows: Callable[[], WorkflowRunner]
    """Returns the part that runs workflows, which the instance builds at its first use."""

    def __init__(self, runtime: Runtime, defaults: Settings) -> None:
        self.runtime = runtime
        self.defaults = defaults
        self.calls: dict[Call, None] = {}
        self.attempts_metric = 0
        """How many have begun, for the dashboard and the metrics."""
        self.forwarder: CallForwarder | None = None
        """What runs the calls that are not inline: a worker's host, or a cluster's nodes."""

    def run(self, target: Target, params: Params, context: Params, options: Mapping[str, Any]) -> Any:
        runnable = as_target(target)
        call = self.new_call(runnable.name)
        return call.finish_here(_enter(call, runnable, params, context, options and settings.checked(options)))

    def submit(self, target: Target, params: Params, context: Params, options: Mapping[str, Any]) -> Task[Any]:
        runnable = as_target(target)
        if len(self.calls) >= MAX_TASKS:
            raise MailboxFullError(f"instance {self.runtime.name!r} already has {MAX_TASKS:,} unfinished tasks")
        call = self.new_call(runnable.name)
        call.must_switch = True
        options = options and settings.checked(options)
        try:
            return Task(call, call.start(_enter(call, runnable, params, context, options)))
        except TutelaError as error:  # bad input is the task's outcome, as it is when it fails validation
            failed: Future[Any] = Future()
            failed.try_set(None, error)
            return Task(call, failed)

    def new_call(self, name: str) -> Call:
        if self.runtime.closed:
            self.runtime.check_open()
        this_thread = thread.context
        scope: CallScope = this_thread.scope or (TOP if self.forwarder is None else self.forwarder.scope())
        if tracing.active() and (current := tracing.current())[0] is not None:
            scope = scope.within(*current)
        return Call(self, scope, this_thread.cell, name)  # type: ignore[arg-type]  # a cast would cost a call

    def activity(self) -> int | None:
        return None if self.calls else 0

    def cancel_all(self, why: str, grace: float) -> None:
        for call in list(self.calls):
            call.cancel(why, grace)

    def wait_for_calls(self, until: float) -> None:
        for call in list(self.calls):
            if call.future is not None and not call.inline:
                call.future.wait(max(0, until - time.monotonic()))


def _enter(call: Call, target: Runnable, params: Params, context: Params, options: Options) -> Effects[Any]:
    inputs = _EMPTY_SCENE if context is None else CallInputs(dict(as_mapping("context", context)))
    return perform(call, target, dict(as_mapping("params", params)), inputs, options, call.scope.deadline, direct=True)
