"""The stored form of a task's params and result. The same rules hold with no storage, so tests match production."""

from __future__ import annotations

from collections.abc import Mapping
from typing import Any, NamedTuple

from tutela.core.codec import PLAIN
from tutela.core.errors import InvalidInputError
from tutela.core.storable import encode_for_store, plain
from tutela.core.values import are_scalars
from tutela.exec.action import Action
from tutela.exec.call import CallScope


class Payload(NamedTuple):
    """What a task was enqueued with. It is stored as a list of these, and then whether the params needed no change."""

    params: dict[str, Any]
    context: dict[str, Any]
    traceparent: str | None
    tracestate: str | None


def write_payload(
    action: Action[..., Any], params: dict[str, Any], context: Mapping[str, Any], scope: CallScope
) -> bytes:
    """Validate the params and encode them. Raises InvalidInputError unless the action will accept what comes back."""
    signature, what = action._spec.signature, f"the input of action {action.name!r}"
    signature.bind(params, strict=True)
    stored = params if are_scalars(map(type, params.values())) else plain(params)
    fields = [stored, plain(context) if context else {}, scope.traceparent, scope.tracestate, stored is params]
    try:
        data = PLAIN.encode(fields)
    except InvalidInputError:  # This finds the same fault again, with a path that starts from the caller's own value.
        encode_for_store(what, stored, "params", InvalidInputError)
        encode_for_store(what, fields[1], "context", InvalidInputError)
        data = encode_for_store(what, fields, "params", InvalidInputError)
    if stored is not params:
        signature.bind(signature.restored_params(stored), strict=True)
    return data


def read_payload(data: bytes, action: Action[..., Any] | None) -> Payload:
    """Decode a payload. With no action, the params stay plain data. Fields that a later version added are ignored."""
    params, context, traceparent, tracestate, is_as_given, *_ = PLAIN.decode(data)
    if action is not None and not is_as_given:
        params = action._spec.signature.restored_params(params)
    return Payload(dict(params), dict(context), traceparent, tracestate)


def write_result(action: Action[..., Any], value: object) -> bytes | None:
    """Encode a result, or raise InvalidOutputError. None takes no space."""
    if value is None:
        return None
    stored = plain(value)
    if stored is not value:  # A result that would not come back must fail now, and not when someone asks for it.
        action._spec.signature.restored_output(stored)
    return encode_for_store(f"the result of action {action.name!r}", stored, "result")


def read_result(data: bytes | None, action: Action[..., Any] | None) -> Any:
    """Decode a result, as its annotated type if this process has the action."""
    value = None if data is None else PLAIN.decode(data)
    return value if action is None else action._spec.signature.restored_output(value)
