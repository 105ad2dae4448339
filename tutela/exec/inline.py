"""One attempt of an action that runs in its caller's process, where nothing can kill it."""

from __future__ import annotations

from types import CoroutineType
from typing import Any

from tutela.actors.thread_context import thread
from tutela.core import tracing
from tutela.exec import failures
from tutela.exec.action import Action
from tutela.exec.call import Call, make_scope
from tutela.exec.context import AttemptContext, CallInputs
from tutela.exec.coroutines import CoroutineRunner


def attempt_inline(
    call: Call,
    action: Action[..., Any],
    arguments: dict[str, Any],
    params: dict[str, Any],
    inputs: CallInputs,
    attempt: int,
    key: str,
    limit: float,
) -> Any:
    """Run an action on this thread, with a scope that the calls it makes will inherit."""
    scope = call.scope
    if (context_name := action._spec.signature.context_name) is not None:
        context = AttemptContext(inputs, action._spec.info, params, attempt, key, scope.traceparent, limit)
        arguments = {**arguments, context_name: context}
    this_thread = thread.context
    outer = this_thread.scope
    _, _, depth, level, traceparent, tracestate, parent = scope
    this_thread.scope = make_scope((call.engine.runtime, limit, depth + 1, level, traceparent, tracestate, parent))
    call.inline = True
    try:
        if traceparent is not None and tracing.active():
            with tracing.under(traceparent, tracestate):
                return _awaited(call, action._spec.function(**arguments))
        output = action._spec.function(**arguments)
        return _awaited(call, output) if type(output) is CoroutineType else output
    except (Exception, SystemExit) as raised:
        error = failures.as_error(f"action {action.name!r}", raised)
        raise error from error.__cause__
    finally:
        this_thread.scope, call.inline = outer, False


def _awaited(call: Call, output: Any) -> Any:
    """Return an inline action's output, first running it to its end if it is a coroutine."""
    if type(output) is not CoroutineType:
        return output
    runner = call.effect = CoroutineRunner(call.name, output)
    call.pass_on_cancel()
    try:
        return runner.run()
    finally:
        call.effect = None
