"""The bodies of the frames that ask for an action to be run: a run request to a worker, and a nested call from one.

Each message is a named tuple, and travels as a list of its fields.
"""

from __future__ import annotations

from collections.abc import Mapping
from typing import Any, NamedTuple

from tutela.core import tracing
from tutela.core.codec import CodecError
from tutela.core.errors import InvalidInputError
from tutela.core.signal import Signal, attributes_of
from tutela.exec import spans
from tutela.exec.action import Action
from tutela.exec.call import Call, CallScope, Effects
from tutela.exec.context import ActionInfo, AttemptContext, CallInputs
from tutela.process.buffers import Message
from tutela.process.pickling import TO_HOST, TO_WORKER, unsendable


class HostRequest:
    """The target of a nested call that asks the host for something other than running an action."""

    name: str

    def serve(self, call: Call) -> Effects[Any]:
        """Return the effects with which the host answers."""
        raise NotImplementedError


class RunRequest(NamedTuple):
    """The input of one attempt. An attempt with no trace and no `Context` sends the bare `arguments`, to save time."""

    arguments: dict[str, Any]
    trace: list[Any] | None
    """The fields of a `spans.Trace`."""
    context: list[Any] | None
    """The fields of a `ContextFields`."""


class ContextFields(NamedTuple):
    """What a worker needs to build an action's `Context`.

    A large value may be an argument, a param and the signal's data at once. It travels only as the argument.
    """

    parameter: str
    """The name of the action's parameter that takes the context."""
    action_name: str
    description: str
    attempt: int
    key: str
    params_in_arguments: list[str]
    other_params: dict[str, Any]
    signal: dict[str, Any] | None
    signal_data_is_params: bool
    values: dict[str, Any]
    state: Any
    agent_id: str | None
    ambient: dict[str, Any]


class NestedCall(NamedTuple):
    """A call that an action or a process actor makes, which the host runs for it."""

    target: Any
    params: dict[str, Any]
    inputs: list[Any]
    """The fields of a `CallInputs`."""
    options: Any
    deadline: float
    depth: int
    """How many calls deep the caller is, counted within its own process."""
    direct: bool
    shielded: bool
    traceparent: str | None
    tracestate: str | None


def encode_request(
    action: Action[..., Any],
    arguments: dict[str, Any],
    params: Mapping[str, Any],
    inputs: CallInputs,
    attempt: int,
    key: str,
    scope: CallScope,
    caller_blocks: bool = False,
) -> Message:
    """In the host: encode a `RunRequest`. Raise InvalidInputError, with the value's path, if one cannot be sent.

    A caller that blocks cannot change a large array before it has been sent, which saves a copy.
    """
    parameter = action._spec.signature.context_name
    try:
        if parameter is None and scope.traceparent is None:
            return TO_WORKER.encode_parts(arguments, "params", snapshot=not caller_blocks)
        trace = context = None
        if scope.traceparent:
            trace = [*spans.Trace(scope.traceparent, scope.tracestate, tracing.active(), spans.host_exports())]
        if parameter is not None:
            context = [*_context_fields(parameter, action._spec.info, arguments, params, inputs, attempt, key)]
        try:
            return TO_WORKER.encode_parts([*RunRequest(arguments, trace, context)], snapshot=not caller_blocks)
        except CodecError:  # Encoding the parts one by one gives an error path that the user recognises.
            TO_WORKER.encode(arguments, "params")
            TO_WORKER.encode(dict(inputs.values), "context")
            TO_WORKER.encode(dict(params), "params")
            TO_WORKER.encode(inputs.state, "state")
            raise
    except CodecError as error:
        raise unsendable(InvalidInputError, f"the input of action {action.name!r}", error) from None


def _context_fields(
    parameter: str,
    info: ActionInfo,
    arguments: dict[str, Any],
    params: Mapping[str, Any],
    inputs: CallInputs,
    attempt: int,
    key: str,
) -> ContextFields:
    repeated = [name for name, value in params.items() if type(value) in (str, bytes) and arguments.get(name) is value]
    others = {name: value for name, value in params.items() if name not in repeated}
    signal = None if inputs.signal is None else attributes_of(inputs.signal)
    if data_is_params := signal is not None and signal.get("data") is params:
        del signal["data"]
    return ContextFields(
        parameter,
        info.name,
        info.description,
        attempt,
        key,
        repeated,
        others,
        signal,
        data_is_params,
        dict(inputs.values),
        inputs.state,
        inputs.agent_id,
        dict(inputs.ambient),
    )


def decode_request(body: memoryview) -> tuple[dict[str, Any], spans.Trace | None, AttemptContext | None]:
    """In a worker: return the arguments, the trace context, and the `Context` that was put among the arguments."""
    decoded = TO_HOST.decode(body)
    if type(decoded) is dict:
        return decoded, None, None
    request = RunRequest._make(decoded)
    arguments = request.arguments
    trace = None if request.trace is None else spans.Trace._make(request.trace)
    if request.context is None:
        return arguments, trace, None
    fields = ContextFields._make(request.context)
    params = {**{name: arguments[name] for name in fields.params_in_arguments}, **fields.other_params}
    signal = None
    if fields.signal:
        signal = Signal.from_dict({**fields.signal, "data": params} if fields.signal_data_is_params else fields.signal)
    inputs = CallInputs(fields.values, fields.state, signal, fields.agent_id, fields.ambient)
    info = ActionInfo(fields.action_name, fields.description)
    traceparent = None if trace is None else trace.traceparent
    context = AttemptContext(inputs, info, params, fields.attempt, fields.key, traceparent, 0, fields.state)
    arguments[fields.parameter] = context
    return arguments, trace, context
