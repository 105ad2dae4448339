"""OpenTelemetry spans. Nothing here imports OpenTelemetry until the program has set a tracer provider.

Work moves between threads and processes, so a span's parent is never taken from the thread's current span. The parent
is passed along as W3C trace context: a `traceparent` and a `tracestate`.
"""

from __future__ import annotations

import contextlib
import functools
import sys
from collections.abc import Iterator, Mapping
from typing import TYPE_CHECKING, Any

from tutela.core.errors import TutelaError
from tutela.core.text import shorten, summary

if TYPE_CHECKING:
    from opentelemetry.context import Context
    from opentelemetry.trace import Tracer, TracerProvider
    from opentelemetry.trace.propagation.tracecontext import TraceContextTextMapPropagator

    from tutela.core.signal import Signal

_modules = sys.modules


def active() -> bool:
    """Return True if the program has set a tracer provider.

    Every call and turn asks this. Reading OpenTelemetry's private name first costs a tenth as much as
    `get_tracer_provider`.
    """
    if "opentelemetry.trace" not in _modules:
        return False
    api = _modules["opentelemetry.trace"]
    # The module lacks `get_tracer_provider` while it is still being imported.
    if getattr(api, "_TRACER_PROVIDER", True) is None or not hasattr(api, "get_tracer_provider"):
        return False
    return type(api.get_tracer_provider()) not in (api.ProxyTracerProvider, api.NoOpTracerProvider)


class Span:
    """A span that starts when it is built, and that any thread may end. Build one only while tracing is `active`."""

    def __init__(self, name: str, traceparent: object, tracestate: object, attributes: Mapping[str, Any]) -> None:
        from opentelemetry import trace

        named = {f"tutela.{key}": _exportable(value) for key, value in attributes.items() if value is not None}
        tracer = _tracer(trace.get_tracer_provider())
        self._span = tracer.start_span(_exportable(name), _context(traceparent, tracestate), attributes=named)
        self.traceparent, self.tracestate = _headers(trace.set_span_in_context(self._span))

    def end(self, error: BaseException | None = None) -> None:
        """End the span. With an `error`, record the exception and mark the span as failed."""
        from opentelemetry.trace import StatusCode

        if error is not None:
            ours = isinstance(error, TutelaError)
            kind, message = type(error).__name__, _exportable(shorten(str(error), 1000) if ours else summary(error))
            event = {"exception.type": _qualified(type(error)), "exception.message": message}
            if isinstance(error, TutelaError) and isinstance(where := error.details.get("traceback"), str):
                event["exception.stacktrace"] = _exportable(where)
            self._span.set_status(StatusCode.ERROR, message)
            self._span.set_attribute("error.type", kind)
            self._span.add_event("exception", event)
        self._span.end()


def current() -> tuple[str | None, str | None]:
    """Return the `traceparent` and `tracestate` of the caller's current span. Both are None if it has none."""
    return _headers(None)


def stamped(signal: Signal) -> Signal:
    """Return the signal with the trace context of the caller's current span, unless it already has its own."""
    if "traceparent" in signal.extensions:
        return signal
    traceparent, tracestate = current()
    return signal if traceparent is None else signal.replace(traceparent=traceparent, tracestate=tracestate)


@contextlib.contextmanager
def under(traceparent: object, tracestate: object) -> Iterator[None]:
    """Make the given span the current one, so that spans started by the user's code are its children."""
    from opentelemetry import context, trace

    token = context.attach(trace.set_span_in_context(trace.get_current_span(_context(traceparent, tracestate))))
    try:
        yield
    finally:
        context.detach(token)


def _context(traceparent: object, tracestate: object) -> Context:
    """Parse W3C trace context. It may come from anyone's signal, so a malformed value just starts a new trace."""
    given = {"traceparent": traceparent, "tracestate": tracestate}
    return _w3c().extract({name: value for name, value in given.items() if isinstance(value, str)})


def _headers(context: Context | None) -> tuple[str | None, str | None]:
    headers: dict[str, str] = {}
    _w3c().inject(headers, context)
    return headers.get("traceparent"), headers.get("tracestate")


def _qualified(kind: type) -> str:
    """Return a class's full name, as OpenTelemetry's conventions ask. A built-in one has no module in its name."""
    return kind.__qualname__ if kind.__module__ == "builtins" else f"{kind.__module__}.{kind.__qualname__}"


def _exportable(value: Any) -> Any:
    """Escape lone surrogates in text, because one would fail the export of a whole batch of spans."""
    return value.encode(errors="backslashreplace").decode() if isinstance(value, str) else value


@functools.cache
def _w3c() -> TraceContextTextMapPropagator:
    from opentelemetry.trace.propagation.tracecontext import TraceContextTextMapPropagator

    return TraceContextTextMapPropagator()


@functools.lru_cache(maxsize=1)
def _tracer(provider: TracerProvider) -> Tracer:
    return provider.get_tracer("tutela")
