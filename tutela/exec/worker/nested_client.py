"""The worker's side of the calls that an action makes. `pool/nested_server.py` is the host's side.

Any thread of the worker may make a call. The channel's reader thread delivers the answers.
"""

from __future__ import annotations

import itertools
import os
import threading
from collections.abc import Callable
from contextvars import ContextVar
from typing import TYPE_CHECKING, Any

from tutela.actors import current
from tutela.actors.runtime import Runtime
from tutela.core.codec import PLAIN, Codec, CodecError
from tutela.core.errors import ConfigurationError, InvalidInputError
from tutela.exec import failures, protocol
from tutela.exec.action import Action, as_action
from tutela.exec.call import Call, CallScope, Effect, Effects
from tutela.exec.context import CallInputs
from tutela.exec.engine import Engine
from tutela.exec.messages import NestedCall
from tutela.exec.options import Options, Settings
from tutela.exec.streams import AS_LABELLED, Item
from tutela.process.pickling import TO_HOST, unsendable
from tutela.supervision.supervisor import Root

if TYPE_CHECKING:
    from tutela.exec.targets import Runnable
    from tutela.exec.worker.channel import Channel


class _ForwardedCall(Effect):
    """Sends a nested call to the host, and waits for its answer."""

    def __init__(self, client: NestedCallClient, body: bytes, parent: int) -> None:
        self._client = client
        self._body = body
        self._number = protocol.call_number(parent, next(client.numbers))
        self.answer: tuple[int, bytes] | None = None

    def begin(self, call: Call) -> None:
        self.call = call
        self._client.waiting.setdefault(call.scope.parent_attempt, {})[self._number] = self
        self._client.channel.send(protocol.CALL, self._number, self._body)

    def cancel(self, grace: float) -> None:
        self._client.channel.send(protocol.CANCEL_CALL, self._number, PLAIN.encode(grace))


def unsendable_call(codec: Codec, action: Runnable, params: dict[str, Any], error: CodecError) -> Exception:
    """Return the error for a call that cannot be encoded. If the fault is in the params, its path starts from them."""
    try:
        codec.encode(params, "params")
    except CodecError as in_params:
        error = in_params
    return unsendable(InvalidInputError, f"the input of action {action.name!r}", error)


def sendable_action(action: Action[..., Any]) -> object:
    """Return a plain function without its wrapper, which the receiver would take for a new action each time."""
    function = action._spec.function
    try:
        return function if not action._spec.options and as_action(function) is action else action
    except ConfigurationError:  # Its annotations name local variables that exist only in the host.
        return action


class NestedCallClient:
    """The `CallForwarder` of a worker or an actor's process."""

    def __init__(self, channel: Channel) -> None:
        self.channel = channel
        self.running: CallScope | None = None
        """The scope that nested calls inherit from the running action. It is None between attempts."""
        self.running_async: ContextVar[CallScope | None] = ContextVar("tutela.scope", default=None)
        """The same in an async worker, where many actions run at once."""
        self.numbers = itertools.count(1)
        self.waiting: dict[int, dict[int, _ForwardedCall]] = {}
        """The unanswered calls, by the number of the attempt that made each, and then by its own."""

    def route_calls_to_host(self, defaults: Callable[[], Settings], listen: Callable[[], object]) -> None:
        """Make `tutela.run` in this process use this client.

        The runtime and its threads start at the first call, so most workers keep a single thread.
        """
        starting, started = threading.Lock(), list[Runtime]()

        def runtime() -> Runtime:
            self.scope()
            with starting:
                if not started:
                    started.append(Runtime("worker"))
                    Root(started[0])
                    engine = Engine(started[0], defaults())
                    engine.forwarder = self
                    started[0].provide(Engine, engine)
                    listen()
            return started[0]

        current.linked_to_host = runtime
        os.register_at_fork(after_in_child=lambda: setattr(current, "linked_to_host", None))

    def scope(self) -> CallScope:
        if (scope := self.running or self.running_async.get()) is None:
            raise ConfigurationError(
                "an action was run while a worker was importing its module, after its task had ended, or by a thread "
                "that an `async def` action started without asyncio.to_thread; "
                "move such a call into a function, or under `if __name__ == '__main__':`"
            )
        return scope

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
    ) -> Effects[Any]:
        plain_inputs = list(inputs._replace(values=dict(inputs.values), ambient=dict(inputs.ambient)))
        scope = call.scope
        try:
            request = NestedCall(
                target=sendable_action(action) if isinstance(action, Action) else action,
                params=params,
                inputs=plain_inputs,
                options=dict(options),
                deadline=limit,
                depth=scope.depth,
                direct=direct,
                shielded=call.shielded,
                traceparent=scope.traceparent,
                tracestate=scope.tracestate,
            )
            forwarded = _ForwardedCall(self, TO_HOST.encode(list(request)), scope.parent_attempt)
        except CodecError as error:
            raise unsendable_call(TO_HOST, action, params, error) from None
        if call.cancelled is None or call.shielded:
            yield forwarded
        if forwarded.answer is None:
            raise call.cancellation()
        kind, body = forwarded.answer
        if kind == protocol.ANSWER_ERROR:
            raise failures.unpack(TO_HOST, body)
        return TO_HOST.decode(body)

    def answer(self, kind: int, number: int, body: bytes) -> None:
        """Wake the call that this frame from the host answers, or give it an item that it has streamed."""
        waiting = self.waiting.get(protocol.parent_of(number), {})
        if kind == protocol.NESTED_ITEM:
            if (forwarded := waiting.get(number)) is not None:
                forwarded.call.write(AS_LABELLED, Item.unpack(body))
        elif (forwarded := waiting.pop(number, None)) is not None:
            forwarded.answer = kind, body
            forwarded.call.wake()

    def write(self, attempt: int, item: Item) -> None:
        """Send the host what an attempt has streamed. The host ignores it if the attempt has ended."""
        if not self.channel.open:
            raise ConfigurationError("a process that an action has forked cannot stream or report progress")
        self.channel.send(protocol.PROGRESS if item.is_progress else protocol.ENTRY, attempt, item.data)

    def end_task(self) -> None:
        """In a sync worker: forget the attempt that has just ended."""
        self.running = None
        if self.waiting:
            self.end_waits(0)

    def end_waits(self, attempt: int) -> None:
        """Wake, as cancelled, the calls that an ended attempt left waiting. The host cancels the calls themselves."""
        waiting = self.waiting.pop(attempt, {})
        for number in list(waiting):
            if (forwarded := waiting.pop(number, None)) is not None:
                forwarded.call.cancelled = " with its parent"
                forwarded.call.wake()
