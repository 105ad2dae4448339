"""The host's side of the calls that an action makes. `worker/nested_client.py` is the worker's side.

The host runs the call's pipeline, so a child's compensation still runs when its parent's worker is killed. The pool's
thread owns each attempt's `children`.
"""

from __future__ import annotations

from tutela.actors.future import Future
from tutela.core.codec import PLAIN, CodecError
from tutela.core.errors import InvalidInputError, InvalidOutputError, TaskCancelledError
from tutela.exec import failures, protocol
from tutela.exec.call import Call, CallScope, Effects, SwitchToDispatcher
from tutela.exec.context import CallInputs
from tutela.exec.messages import HostRequest, NestedCall
from tutela.exec.pipeline import perform
from tutela.exec.pool.attempt import Attempt
from tutela.exec.streams import Sink
from tutela.exec.targets import as_target
from tutela.process.pickling import TO_WORKER, unsendable


def start(parent: Attempt, number: int, body: bytes, sink: Sink) -> Future[tuple[int, bytes]]:
    """Start a nested call as a child of an attempt. The future gets the kind and body of the answer's frame."""
    children = parent.children = parent.children or {}
    call = children[number] = Call(parent.call.engine, parent.call.scope, None, "nested call")
    call.sink = sink
    return call.start(serve(call, body))


def refusal() -> bytes:
    """Return the body of the ANSWER_ERROR for a call whose parent is no longer running."""
    error = TaskCancelledError("an action that has ended, or is being stopped, cannot start another")
    return failures.pack(TO_WORKER, error)


def cancel_all(parent: Attempt) -> None:
    """Cancel the nested calls of an attempt that is being stopped. They get the same grace."""
    for child in (parent.children or {}).values():
        child.cancel(" with its parent", parent.grace)


def cancel(parent: Attempt | None, number: int, body: bytes) -> None:
    """Handle a CANCEL_CALL frame, whose body is the grace."""
    if parent is not None and parent.children and (call := parent.children.get(number)) is not None:
        call.cancel("", PLAIN.decode(body))


def serve(call: Call, body: bytes) -> Effects[tuple[int, bytes]]:
    """Run an encoded `NestedCall`, and return the kind and body of the answer's frame."""
    yield SwitchToDispatcher()  # Unpickling may run user code, which must stay off the pool's thread.
    try:
        try:
            request = NestedCall._make(TO_WORKER.decode(body))
        except CodecError as error:
            raise unsendable(InvalidInputError, "a nested call", error) from error
        if isinstance(request.target, HostRequest):
            return protocol.ANSWER_VALUE, TO_WORKER.encode((yield from request.target.serve(call)), "result")
        action, parent, limit = as_target(request.target), call.scope, request.deadline
        call.shielded = request.shielded
        call.scope = CallScope(
            deadline=limit,
            depth=parent.depth + request.depth,
            worker_level=parent.worker_level + 1,
            traceparent=request.traceparent,
            tracestate=request.tracestate,
        )
        inputs = CallInputs._make(request.inputs)
        output = yield from perform(call, action, request.params, inputs, request.options, limit, direct=request.direct)
        try:
            return protocol.ANSWER_VALUE, TO_WORKER.encode(output, "result")
        except CodecError as error:
            raise unsendable(InvalidOutputError, f"the result of action {action.name!r}", error) from None
    except Exception as raised:
        failure = failures.as_error(f"action {call.name!r}", raised)
        return protocol.ANSWER_ERROR, failures.pack(TO_WORKER, failure)
