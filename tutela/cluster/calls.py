"""Running a cluster client's actions on the nodes. Each call goes to the node whose workers have the least to do."""

from __future__ import annotations

import time
from typing import TYPE_CHECKING, Any

from tutela.actors.future import Future
from tutela.cluster.protocol import CALL, RemoteCall
from tutela.cluster.router import NodeLost, Request
from tutela.core.codec import CodecError
from tutela.core.errors import WorkerCrashedError
from tutela.core.ids import new_id
from tutela.exec.action import Action
from tutela.exec.call import TOP, Call, CallScope, Effect, Effects
from tutela.exec.context import CallInputs
from tutela.exec.options import Options
from tutela.exec.streams import AS_LABELLED, Item
from tutela.exec.targets import Runnable, WorkflowTarget
from tutela.exec.worker.nested_client import sendable_action, unsendable_call
from tutela.process.pickling import TO_HOST, TO_WORKER

if TYPE_CHECKING:
    from tutela.cluster.client_role import ClientRole
    from tutela.cluster.transport import Transport


class RemoteCalls:
    """The `CallForwarder` of a cluster's client."""

    def __init__(self, client: ClientRole) -> None:
        self._client = client

    def scope(self) -> CallScope:
        return TOP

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
        """Run an action on a node. Losing the node uses up one attempt, and the call is then sent to another."""
        if isinstance(action, WorkflowTarget):
            self._client.check_given(action)
            return (yield from call.engine.workflows().perform(action, call, params, inputs, options, limit))
        assert isinstance(action, Action)
        settings = action._spec.settings(call.engine.defaults, options)
        limit = min(limit, time.monotonic() + settings.deadline)
        inputs = inputs._replace(values=dict(inputs.values), ambient=dict(inputs.ambient), key=inputs.key or new_id())
        trace = call.scope.traceparent, call.scope.tracestate
        while call.cancelled is None:
            try:
                message = RemoteCall(sendable_action(action), params, list(inputs), dict(options), direct, *trace)
                body = TO_WORKER.encode(list(message))
            except CodecError as error:
                raise unsendable_call(TO_WORKER, action, params, error) from None
            request = Request(CALL, ("", ""), body, Future(), lambda body: [TO_HOST.decode(body)], limit)
            request.take_item = lambda body: call.write(AS_LABELLED, Item.unpack(body))
            yield _RemoteWait(self._client.transport, request)
            try:
                if (answer := request.reply.get()) is not None:
                    return answer[0]
            except NodeLost:
                inputs = inputs._replace(attempts_used=inputs.attempts_used + 1)
                if inputs.attempts_used > settings.retries and call.cancelled is None:
                    raise WorkerCrashedError(
                        f"the node that ran action {action.name!r} was lost, and the action has no attempt left",
                        {"action": action.name, "attempts": inputs.attempts_used},
                    ) from None
        raise call.cancellation()


class _RemoteWait(Effect):
    """Sends a request to a node, and waits for its reply."""

    def __init__(self, transport: Transport, request: Request) -> None:
        self._transport = transport
        self._request = request

    def begin(self, call: Call) -> None:
        self._transport.send(self._request)
        self._request.reply.add_done_callback(lambda _: call.wake())

    def cancel(self, grace: float) -> None:
        self._transport.cancel(self._request, grace)
