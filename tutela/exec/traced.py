"""Tracing a call's effects as a span."""

from __future__ import annotations

from typing import Any

from tutela.core import tracing
from tutela.exec.call import Call, Effects


class CallSpan(tracing.Span):
    """A span that is the parent of whatever the call does until the span ends."""

    def __init__(self, call: Call, name: str, **attributes: Any) -> None:
        self._call, self._outer = call, call.scope
        super().__init__(name, call.scope.traceparent, call.scope.tracestate, attributes)
        if self.traceparent is not None:
            call.scope = call.scope.within(self.traceparent, self.tracestate)

    def end(self, error: BaseException | None = None) -> None:
        self._call.scope = self._outer
        super().end(error)


def traced(call: Call, effects: Effects[Any], name: str, **attributes: Any) -> Effects[Any]:
    """Run the effects inside a span. Call this only when tracing is active."""
    span = CallSpan(call, name, **attributes)
    try:
        value = yield from effects
    except BaseException as error:
        span.end(error)
        raise
    span.end()
    return value
