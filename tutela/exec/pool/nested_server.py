"""The host's side of a call that an action makes.

The host runs its pipeline, so a child's compensation still runs when its parent's worker is killed.
"""

from __future__ import annotations

from collections.abc import Callable
from typing import TYPE_CHECKING, Any

from tutela.core.codec import PLAIN, CodecError
from tutela.core.errors import InvalidInputError, InvalidOutputError, TaskCancelledError
from tutela.exec import failures, protocol
from tutela.exec.call import Call, CallScope, Effects, SwitchToDispatcher
from tutela.exec.context import CallInputs
from tutela.exec.pipeline import perform
from tutela.exec.pool.attempt import Attempt
from tutela.exec.targets import as_target
from tutela.process.pickling import TO_WORKER, unsendable

if TYPE_CHECKING:
    from tutela.exec.pool.pool import Pool
    from tutela.exec.pool.worker_handle import Worker


def start(
    pool: Pool, worker: Worker, parent: Attempt | None, number: int, body: bytes, review: Callable[[Worker], None]
) -> None:
    """On the pool's thread."""
    if parent is None:
        refusal = TaskCancelledError("an action that has ended, or is being stopped, cannot start another")
        worker.send(protocol.ANSWER_ERROR, number, failures.pack(TO_WORKER, refusal))
        return
    children = parent.children = parent.children or {}

    def answer(kind: int, encoded: bytes) -> None:
        del children[number]
        if not parent.over and worker in pool.busy:
            worker.send(kind, number, encoded)
            review(worker)

    call = children[number] = Call(pool.engine, parent.call.scope, None, "nested call")
    call.start(serve(call, body)).add_done_callback(lambda done: pool.command(lambda: answer(*done.get())))


def cancel(parent: Attempt | None, number: int, body: bytes) -> None:
    if parent is not None and parent.children and (call := parent.children.get(number)) is not None:
        call.cancel("", PLAIN.decode(body))


def serve(call: Call, body: bytes) -> Effects[Any]:
    yield SwitchToDispatcher()  # off the pool's thread, before anything is unpickled
    try:
        try:
            target, params, inputs, options, limit, depth, direct, call.shielded, *trace = TO_WORKER.decode(body)
        except CodecError as error:
            raise unsendable(InvalidInputError, "a nested call", error) from error
        action, parent = as_target(target), call.scope
        call.scope = CallScope(None, limit, parent.depth + depth, parent.worker_level + 1, *trace)
        output = yield from perform(call, action, params, CallInputs(*inputs), options, limit, direct=direct)
        try:
            return protocol.ANSWER_VALUE, TO_WORKER.encode(output, "result")
        except CodecError as error:
            raise unsendable(InvalidOutputError, f"the result of action {action.name!r}", error) from None
    except Exception as raised:
        failure = failures.as_error(f"action {call.name!r}", raised)
        return protocol.ANSWER_ERROR, failures.pack(TO_WORKER, failure)
