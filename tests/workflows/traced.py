"""Runs a workflow across a restart under the OpenTelemetry SDK, and prints its spans. A provider cannot be unset."""

import json
import sys

from opentelemetry import trace
from opentelemetry.sdk.trace import TracerProvider
from opentelemetry.sdk.trace.export import SimpleSpanProcessor
from opentelemetry.sdk.trace.export.in_memory_span_exporter import InMemorySpanExporter

from tests.workflows.parts import Ledger, fails, line
from tutela import FanOut, Human, Instance

exporter, provider = InMemorySpanExporter(), TracerProvider()
provider.add_span_processor(SimpleSpanProcessor(exporter))
trace.set_tracer_provider(provider)

nodes = {"fan": FanOut({"a": Ledger().step("charge")}, timeout=0), "gate": Human("Go?"), "check": fails}
workflow = line(nodes, "order", saga=True, ambient=["token"])

with (
    Instance(storage=sys.argv[1], default_timeout=0) as shop,
    trace.get_tracer("test").start_as_current_span("request"),
):
    (request,) = shop.start(workflow, {"token": "hunter2"}, id="r").wait().requests
with Instance(storage=sys.argv[1], agents=[workflow], default_timeout=0) as shop:
    run = shop.find_run("r")
    run.respond(request, "approved")
    trace_id = run.wait().trace_id

spans = [json.loads(span.to_json()) for span in exporter.get_finished_spans()]
print(json.dumps([trace_id, spans]))
