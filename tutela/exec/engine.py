"""The entry point of `run` and `submit`.

`Engine.calls` is a dict used as a set. Any thread adds to it and removes from it, with no lock.
"""

from __future__ import annotations

import time
from collections.abc import Callable, Mapping
from typing import Any

from tutela.actors.future import Future
from tutela.actors.runtime import Runtime
from tutela.actors.thread_context import thread
from tutela.core import tracing
from tutela.core.errors import MailboxFullError, TutelaError
from tutela.exec import options as settings
from tutela.exec.call import TOP, Call, CallForwarder, CallScope, Effects, WorkerPool, WorkflowRunner
from tutela.exec.context import CallInputs
from tutela.exec.inline_loop import InlineLoop
from tutela.exec.link import is_resting
from tutela.exec.options import Options, Settings
from tutela.exec.pipeline import perform
from tutela.exec.targets import Params, Runnable, Target, as_mapping, as_target
from tutela.exec.task import Task, TaskOutput

__all__ = ["Engine", "WorkflowRunner"]

MAX_TASKS = 1_000_000

_NO_INPUTS = CallInputs()


class Engine:
    """Starts calls, and holds what the calls of one instance share."""

    pool: WorkerPool
    """Set by the instance. An engine in a child process has none, because it forwards its calls."""
    workflows: Callable[[], WorkflowRunner]
    """Returns the part that runs workflows, which the instance builds at its first use."""

    def __init__(self, runtime: Runtime, defaults: Settings) -> None:
        self.runtime = runtime
        self.defaults = defaults
        runtime.provide(InlineLoop, InlineLoop(runtime.name))
        self.calls: dict[Call, None] = {}
        """The unfinished calls."""
        self.attempts_metric = 0
        """How many attempts this process has begun. Only the dashboard and the metrics read it, never a retry."""
        self.forwarder: CallForwarder | None = None
        """If set, calls that are not inline go to another process through it."""

    def run(self, target: Target, params: Params, context: Params, options: Mapping[str, Any]) -> Any:
        """Run a target on this thread, and return its result."""
        runnable = as_target(target)
        call = self.new_call(runnable.name)
        return call.finish_here(_enter(call, runnable, params, context, options and settings.checked(options)))

    def submit(self, target: Target, params: Params, context: Params, options: Mapping[str, Any]) -> Task[Any]:
        """Start a target in the background, and return its task."""
        runnable = as_target(target)
        if len(self.calls) >= MAX_TASKS:
            raise MailboxFullError(f"instance {self.runtime.name!r} already has {MAX_TASKS:,} unfinished tasks")
        call = self.new_call(runnable.name)
        call.must_switch = True
        output = call.sink = TaskOutput()
        options = options and settings.checked(options)
        try:
            return Task(call, call.start(_enter(call, runnable, params, context, options)), output)
        except TutelaError as error:  # Bad input becomes the task's outcome, as a validation error does.
            failed: Future[Any] = Future()
            failed.try_set(None, error)
            return Task(call, failed, output)

    def new_call(self, name: str) -> Call:
        """Make a call that inherits its scope, span and owner from whatever this thread is running."""
        if self.runtime.closed:
            self.runtime.check_open()
        this_thread = thread.context
        scope: CallScope = this_thread.scope or (TOP if self.forwarder is None else self.forwarder.scope())
        if tracing.active() and (current := tracing.current())[0] is not None:
            scope = scope.within(*current)
        return Call(self, scope, this_thread.cell, name)  # type: ignore[arg-type]  # a cast would cost a call

    def activity(self) -> int | None:
        """Return None while any call is at work, for the runtime's check that the instance is quiet."""
        return 0 if all(map(is_resting, list(self.calls))) else None

    def activity_until(self, moment: float) -> int | None:
        """Like `activity`, but leave out the stored backoffs that last past `moment` on the instance's clock."""
        return 0 if all(call.is_stored_until(moment) for call in list(self.calls)) else None

    def cancel_all(self, why: str, grace: float) -> None:
        for call in list(self.calls):
            call.cancel(why, grace)

    def wait_for_calls(self, until: float) -> None:
        """Wait until the monotonic time `until` for the calls to end. Inline actions are not waited for."""
        for call in list(self.calls):
            if call.future is not None and not call.inline:
                call.future.wait(max(0, until - time.monotonic()))


def _enter(call: Call, target: Runnable, params: Params, context: Params, options: Options) -> Effects[Any]:
    inputs = _NO_INPUTS if context is None else CallInputs(dict(as_mapping("context", context)))
    return perform(call, target, dict(as_mapping("params", params)), inputs, options, call.scope.deadline, direct=True)
