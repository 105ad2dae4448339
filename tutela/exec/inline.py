"""One attempt of an action that runs in its caller's process, where nothing can kill it."""

from __future__ import annotations

import contextvars
from types import CoroutineType
from typing import Any

from tutela.actors.thread_context import thread
from tutela.core import tracing
from tutela.exec import failures
from tutela.exec.action import Action
from tutela.exec.call import Call, make_scope
from tutela.exec.context import AttemptContext, CallInputs
from tutela.exec.coroutines import CoroutineRunner
from tutela.exec.inline_loop import InlineLoop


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
    _, _, depth, level, traceparent, tracestate, parent, _, _ = scope
    inner = make_scope((call.engine.runtime, limit, depth + 1, level, traceparent, tracestate, parent, call, attempt))
    if (context_name := action._spec.signature.context_name) is not None:
        context = AttemptContext(inputs, action._spec.info, params, attempt, key, scope.traceparent, limit)
        context.scope = inner
        arguments = {**arguments, context_name: context}
    this_thread = thread.context
    outer = this_thread.scope
    this_thread.scope = inner
    call.inline = True
    # The action sees its caller's context variables, and what it sets ends with it.
    variables = contextvars.copy_context()
    try:
        if traceparent is not None and tracing.active():
            with tracing.under(traceparent, tracestate):
                variables = contextvars.copy_context()
        output = variables.run(action._spec.body, **arguments)
        return variables.run(_awaited, call, output) if type(output) is CoroutineType else output
    except (Exception, SystemExit) as raised:
        error = failures.as_error(f"action {action.name!r}", raised)
        raise error from error.__cause__
    finally:
        this_thread.scope, call.inline = outer, False


def _awaited(call: Call, output: Any) -> Any:
    """Run the coroutine that an inline action returned on the instance's loop."""
    runner = call.effect = CoroutineRunner(call.name, output)
    call.pass_on_cancel()
    try:
        return call.engine.runtime.service(InlineLoop).run(runner)
    finally:
        call.effect = None
