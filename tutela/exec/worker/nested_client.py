"""A worker's side of the calls that its action makes. Any of its threads may call; the reader thread answers."""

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
from tutela.exec.options import Options, Settings
from tutela.process.pickling import TO_HOST, unsendable
from tutela.supervision.supervisor import Root

if TYPE_CHECKING:
    from tutela.exec.targets import Runnable
    from tutela.exec.worker.channel import Channel


class _Forwarded(Effect):
    def __init__(self, link: NestedCallClient, body: bytes, parent: int) -> None:
        self._link = link
        self._body = body
        self._number = protocol.call_number(parent, next(link.numbers))
        self.answer: tuple[int, bytes] | None = None

    def begin(self, call: Call) -> None:
        self.call = call
        self._link.waiting.setdefault(call.scope.parent_attempt, {})[self._number] = self
        self._link.channel.send(protocol.CALL, self._number, self._body)

    def cancel(self, grace: float) -> None:
        self._link.channel.send(protocol.CANCEL_CALL, self._number, PLAIN.encode(grace))


def unsendable_call(codec: Codec, action: Runnable, params: dict[str, Any], error: CodecError) -> Exception:
    """If the fault is in the params, the path starts from them."""
    try:
        codec.encode(params, "params")
    except CodecError as in_params:
        error = in_params
    return unsendable(InvalidInputError, f"the input of action {action.name!r}", error)


def sendable_action(action: Action[..., Any]) -> object:
    """A plain function goes up without its wrapper, which the host would take for a new action each time."""
    function = action._spec.function
    try:
        return function if not action._spec.options and as_action(function) is action else action
    except ConfigurationError:  # its annotations name locals of the host's
        return action


class NestedCallClient:
    def __init__(self, channel: Channel) -> None:
        self.channel = channel
        self.running: CallScope | None = None
        """What the running action passes on. None between tasks."""
        self.on_loop: ContextVar[CallScope | None] = ContextVar("tutela.frame", default=None)
        """The same, where many actions run at once."""
        self.numbers = itertools.count(1)
        self.waiting: dict[int, dict[int, _Forwarded]] = {}
        """By the job that made the call, then by its own number."""

    def route_calls_to_host(self, defaults: Callable[[], Settings], listen: Callable[[], object]) -> None:
        """Have `tutela.run` in this process come here. Threads start at the first call, so most workers have one."""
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
        if (scope := self.running or self.on_loop.get()) is None:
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
        plain_scene = list(inputs._replace(values=dict(inputs.values), ambient=dict(inputs.ambient)))
        try:
            target = sendable_action(action) if isinstance(action, Action) else action
            scope = call.scope
            request = [target, params, plain_scene, dict(options), limit, scope.depth, direct, call.shielded]
            forwarded = _Forwarded(
                self, TO_HOST.encode([*request, scope.traceparent, scope.tracestate]), scope.parent_attempt
            )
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
        if (forwarded := self.waiting.get(protocol.parent_of(number), {}).pop(number, None)) is not None:
            forwarded.answer = kind, body
            forwarded.call.wake()

    def end_task(self) -> None:
        self.running = None
        if self.waiting:
            self.end_waits(0)

    def end_waits(self, job: int) -> None:
        """The host ends the job's children; this ends the waits for them."""
        waiting = self.waiting.pop(job, {})
        for number in list(waiting):
            if (forwarded := waiting.pop(number, None)) is not None:
                forwarded.call.cancelled = " with its parent"
                forwarded.call.wake()
