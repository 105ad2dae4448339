"""Sending the spans that actions make from a worker to the host's exporters.

OpenTelemetry's API cannot accept a finished span with its ids, so this needs the host's provider to be the SDK's. With
any other provider, a worker still gets the trace context.
"""

from __future__ import annotations

import contextlib
import sys
from collections.abc import Mapping
from typing import TYPE_CHECKING, Any, NamedTuple, Protocol

from tutela.core import tracing
from tutela.core.codec import PLAIN
from tutela.exec import protocol
from tutela.process import compat

if TYPE_CHECKING:
    from opentelemetry.sdk.trace import ReadableSpan
    from opentelemetry.trace import SpanContext


SDK = "opentelemetry.sdk.trace"


class FrameSender(Protocol):
    """A worker's channel to its host."""

    open: bool

    def send(self, kind: int, number: int, body: bytes) -> None: ...


class Trace(NamedTuple):
    """The trace context that an attempt takes to its worker, and what the host can do with spans."""

    traceparent: str | None = None
    tracestate: str | None = None
    host_traces: bool = False
    host_exports: bool = False


def host_exports() -> bool:
    """In the host: return True if its tracer provider can accept the spans of workers."""
    if SDK not in sys.modules or not tracing.active():
        return False
    provider = sys.modules["opentelemetry.trace"].get_tracer_provider()
    return isinstance(provider, sys.modules[SDK].TracerProvider) and compat.span_receiver(provider) is not None


def join_trace(trace: Trace, channel: FrameSender) -> contextlib.AbstractContextManager[None]:
    """In a worker: return a context manager that makes the attempt's span the parent of the action's spans."""
    if trace.host_exports and not tracing.active():
        _send_spans_through(channel)
    if trace.host_traces or tracing.active():
        return tracing.under(trace.traceparent, trace.tracestate)
    return contextlib.nullcontext()


def export(body: bytes) -> None:
    """In the host: rebuild a worker's span, and pass it to the provider's processors."""
    from opentelemetry import trace
    from opentelemetry.sdk.trace import Event, ReadableSpan
    from opentelemetry.sdk.util.instrumentation import InstrumentationScope

    name, ids, parent, kind, times, attributes, events, links, (code, description), scope = PLAIN.decode(body)
    provider: Any = trace.get_tracer_provider()
    span = ReadableSpan(
        name,
        _span_context(ids),
        parent and _span_context(parent),
        provider.resource,
        attributes,
        [Event(*event) for event in events],
        [trace.Link(_span_context(linked), about) for linked, about in links],
        trace.SpanKind(kind),
        status=trace.Status(trace.StatusCode(code), description),
        start_time=times[0],
        end_time=times[1],
        instrumentation_scope=scope and InstrumentationScope(*scope),
    )
    if (receive := compat.span_receiver(provider)) is not None:
        receive(span)


def _send_spans_through(channel: FrameSender) -> None:
    """In a worker: install a provider that sends each finished span to the host."""
    from opentelemetry.sdk.resources import Resource
    from opentelemetry.sdk.trace import SpanProcessor, TracerProvider

    class ToHost(SpanProcessor):
        def on_end(self, span: ReadableSpan) -> None:
            if channel.open:
                channel.send(protocol.SPAN, 0, PLAIN.encode(_fields_of(span)))

    provider = TracerProvider(resource=Resource.get_empty(), shutdown_on_exit=False)
    provider.add_span_processor(ToHost())
    compat.install_tracer_provider(provider)


def _fields_of(span: ReadableSpan) -> list[Any]:
    scope = span.instrumentation_scope
    return [
        _plain(span.name),
        _ids_of(span.context),
        _ids_of(span.parent),
        span.kind.value,
        [span.start_time, span.end_time],
        _plain(span.attributes or {}),
        [[_plain(event.name), _plain(event.attributes), event.timestamp] for event in span.events],
        [[_ids_of(link.context), _plain(link.attributes)] for link in span.links],
        [span.status.status_code.value, _plain(span.status.description)],
        scope and [scope.name, scope.version, scope.schema_url],
    ]


def _plain(value: Any) -> Any:
    """Convert a value to exact built-in types. The SDK accepts subclasses, such as an enum or a NumPy float."""
    if isinstance(value, Mapping):
        return {_plain(key): _plain(item) for key, item in value.items()}
    if isinstance(value, list | tuple):
        return tuple(map(_plain, value))
    if isinstance(value, str):
        return str.__str__(value)
    exact = next((kind for kind in (bool, int, float, bytes) if isinstance(value, kind)), str)
    return None if value is None else exact(value)


def _ids_of(context: SpanContext | None) -> list[Any] | None:
    if context is None:
        return None
    return [
        context.trace_id,
        context.span_id,
        context.is_remote,
        int(context.trace_flags),
        [*context.trace_state.items()],
    ]


def _span_context(ids: list[Any]) -> SpanContext:
    from opentelemetry.trace import SpanContext, TraceFlags, TraceState

    trace_id, span_id, is_remote, flags, state = ids
    return SpanContext(trace_id, span_id, is_remote, TraceFlags(flags), TraceState(state))
