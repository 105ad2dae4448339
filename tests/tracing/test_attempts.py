"""Attempts, compensations and the spans of actions, as the real SDK exports them."""

import asyncio
import enum
import os
import subprocess
import sys
import time

import pytest
from opentelemetry import trace
from opentelemetry.trace import StatusCode

import tutela
from tutela.core import tracing

TRACEPARENT = "00-0af7651916cd43dd8448eb211c80319c-b7ad6b7169203331-01"


def span(name, **options):
    return trace.get_tracer("actions", "1.2").start_as_current_span(name, **options)


def query():
    with span("query"):
        return os.getpid()


async def query_async():
    with span("query"):
        await asyncio.sleep(0.01)


@pytest.mark.parametrize("timeout", [0, 30])
@pytest.mark.parametrize("action", [query, query_async])
def test_an_attempt_continues_the_callers_span_and_its_own_spans_join(shop, spans, tracer, action, timeout):
    with tracer.start_as_current_span("request"):
        shop.run(action, timeout=timeout)
        task = shop.submit(action, timeout=timeout)
    task.result()
    attempt = f"request > attempt {action.__name__}"
    assert spans.paths() == ["request", attempt, attempt, f"{attempt} > query", f"{attempt} > query"]


def test_each_attempt_and_compensation_is_a_span_with_its_error(shop, spans, tracer):
    @tutela.action(retries=2)
    def charge(ctx: tutela.Context):
        if ctx.attempt == 1:
            raise ConnectionError("declined \ud800")
        if ctx.attempt == 2:
            os._exit(1)

    @charge.on_error
    def void(params, error): ...

    with tracer.start_as_current_span("request"):
        shop.run(charge)
    assert spans.paths() == [
        "request",
        *["request > attempt charge"] * 3,
        *["request > compensate charge"] * 2,
        *["request > compensate charge > attempt void"] * 2,
    ]
    attempts = spans.named("attempt charge")
    assert [(each.attributes["tutela.attempt"], each.attributes.get("error.type")) for each in attempts] == [
        (1, "ActionError"),
        (2, "WorkerCrashedError"),
        (3, None),
    ]
    assert [each.status.status_code for each in attempts] == [StatusCode.ERROR, StatusCode.ERROR, StatusCode.UNSET]
    assert attempts[0].events[0].attributes["exception.type"] == "tutela.core.errors.ActionError"
    assert "declined \\ud800" in attempts[0].status.description
    assert "raise ConnectionError" in attempts[0].events[0].attributes["exception.stacktrace"]


def test_spans_that_ended_before_a_kill_are_kept(shop, spans):
    def hang():
        query()
        time.sleep(600)

    with pytest.raises(tutela.ActionTimeoutError):
        shop.run(hang, timeout=0.5)
    assert spans.paths() == ["attempt hang", "attempt hang > query"]


def test_nested_calls_go_under_the_span_that_is_current_in_the_worker(shop, spans):
    async def parent():
        with span("fan out"):
            await tutela.submit(query)

    shop.run(parent)
    assert spans.paths()[-1] == "attempt parent > fan out > attempt query > query"


def test_actions_that_share_a_worker_keep_their_own_traces(shop, spans):
    for task in [shop.submit(query_async) for _ in range(20)]:
        task.result()
    attempts = {(each.context.trace_id, each.context.span_id) for each in spans.named("attempt query_async")}
    assert len({trace_id for trace_id, _ in attempts}) == 20
    assert {(each.context.trace_id, each.parent.span_id) for each in spans.named("query")} == attempts


class Colour(enum.StrEnum):
    RED = "red"


def test_a_workers_span_arrives_whole(shop, spans):
    def describe():
        link = trace.Link(trace.get_current_span().get_span_context(), {"why": "cause"})
        with span("rich", kind=trace.SpanKind.CLIENT, links=[link], attributes={"n": [1, 2], "c": Colour.RED}) as rich:
            rich.add_event("row", {"found": True})
            rich.set_status(StatusCode.ERROR, "none left")

    shop.run(describe)
    (rich,), (attempt,) = spans.named("rich"), spans.named("attempt describe")
    assert (rich.kind, dict(rich.attributes)) == (trace.SpanKind.CLIENT, {"n": (1, 2), "c": "red"})
    assert [(event.name, dict(event.attributes)) for event in rich.events] == [("row", {"found": True})]
    assert [(link.context.span_id, link.attributes["why"]) for link in rich.links] == [
        (attempt.context.span_id, "cause")
    ]
    assert (rich.status.description, rich.instrumentation_scope.version) == ("none left", "1.2")
    assert rich.resource.attributes["service.name"] == "shop"
    assert attempt.start_time < rich.start_time < rich.end_time < attempt.end_time
    assert '"rich"' in rich.to_json()


def test_a_tracer_that_an_action_captured_travels(shop, spans, tracer):
    def captured():
        tracer.start_span("inside").end()

    shop.run(captured)
    assert spans.paths() == ["attempt captured", "attempt captured > inside"]


def test_tracestate_travels(shop, spans):
    with tracing.under(TRACEPARENT, "vendor=7"):
        assert shop.run(lambda: tutela.run(tracing.current))[1] == "vendor=7"
    assert {each.context.trace_state.to_header() for each in spans.get_finished_spans()} == {"vendor=7"}


def test_a_trace_that_is_not_sampled_stays_so(shop, spans):
    with tracing.under(TRACEPARENT[:-1] + "0", None):
        shop.run(query)
    assert not spans.get_finished_spans()


def test_nothing_is_imported_until_a_provider_is_set():
    script = """if True:
        import sys, tutela
        from tutela.core import tracing
        def look():
            return [name for name in sys.modules if name.startswith("opentelemetry")]
        assert tutela.run(look) == look() == []
        from opentelemetry import trace
        assert not tracing.active() and tutela.run(look) == []
        trace.set_tracer_provider(trace.NoOpTracerProvider())
        assert not tracing.active()
    """
    subprocess.run([sys.executable, "-c", script], check=True)
