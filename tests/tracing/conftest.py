import pytest
from opentelemetry import trace
from opentelemetry.sdk.resources import Resource
from opentelemetry.sdk.trace import TracerProvider
from opentelemetry.sdk.trace.export import SimpleSpanProcessor
from opentelemetry.sdk.trace.export.in_memory_span_exporter import InMemorySpanExporter

from tutela import Instance


class Spans(InMemorySpanExporter):
    def named(self, name):
        return [span for span in self.get_finished_spans() if span.name == name]

    def paths(self):
        """Each span as the names from its root down to it. All must be in one trace."""
        spans = {span.context.span_id: span for span in self.get_finished_spans()}
        assert len({span.context.trace_id for span in spans.values()}) == 1

        def path(span):
            parent = span.parent and spans.get(span.parent.span_id)
            return f"{path(parent)} > {span.name}" if parent else span.name

        return sorted(map(path, spans.values()))


@pytest.fixture(scope="package")
def provider():
    """`set_tracer_provider` cannot be undone, and other tests must run without one."""
    provider = TracerProvider(resource=Resource({"service.name": "shop"}), shutdown_on_exit=False)
    provider.spans = Spans()
    provider.add_span_processor(SimpleSpanProcessor(provider.spans))
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(trace, "_TRACER_PROVIDER", provider)
        yield provider


@pytest.fixture
def spans(provider):
    provider.spans.clear()
    return provider.spans


@pytest.fixture
def tracer(provider):
    return provider.get_tracer("tests")


@pytest.fixture(scope="package")
def shop(provider):
    opened = Instance("traced", default_backoff=0, default_retries=0)
    yield opened
    opened.close(2)
