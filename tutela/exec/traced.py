"""Steps as a span."""

from __future__ import annotations

from typing import Any

from tutela.core import tracing
from tutela.exec.call import Call, Steps


class CallSpan(tracing.Span):
    """Until it ends, it is the parent of whatever the call does."""

    def __init__(self, call: Call, name: str, **attributes: Any) -> None:
        self._call, self._outer = call, call.frame
        super().__init__(name, call.frame.traceparent, call.frame.tracestate, attributes)
        if self.traceparent is not None:
            call.frame = call.frame.within(self.traceparent, self.tracestate)

    def end(self, error: BaseException | None = None) -> None:
        self._call.frame = self._outer
        super().end(error)


def traced(call: Call, steps: Steps, name: str, **attributes: Any) -> Steps:
    """The same steps, in a span. Only for use when tracing is active."""
    span = CallSpan(call, name, **attributes)
    try:
        value = yield from steps
    except BaseException as error:
        span.end(error)
        raise
    span.end()
    return value
