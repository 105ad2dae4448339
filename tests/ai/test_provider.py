"""Pydantic AI's real OpenAI client, against the mock."""

import logging
import sqlite3

import pytest
from opentelemetry import trace
from opentelemetry.sdk.trace import TracerProvider
from opentelemetry.sdk.trace.export import SimpleSpanProcessor
from opentelemetry.sdk.trace.export.in_memory_span_exporter import InMemorySpanExporter
from pydantic_ai import Agent
from pydantic_ai.capabilities import Instrumentation
from pydantic_ai.exceptions import ModelHTTPError, ModelRequestRejectedError
from pydantic_ai.models.fallback import FallbackModel

from tests.ai import actions
from tests.ai.provider import API_KEY, Call, Status, model_at
from tests.waiting import WAIT_LIMIT, until
from tests.web.serving import serving
from tutela import ActionError, Instance, Signal, WorkflowContext, workflow
from tutela.ai import Durability, Orchestrator, tool


def agent_at(provider, *tools, **options):
    return Agent(model_at(provider.url), name="helper", tools=tools, capabilities=[Durability()], **options)


def test_text_reaches_the_stream_while_the_model_is_still_writing(instance, provider):
    provider.answer_in_turn(["Hel", "lo", provider.stall])
    run = instance.start(Orchestrator(agent_at(provider)), {"prompt": "hi"})
    entries = iter(run.stream())
    assert [next(entries).data, next(entries).data, run.status] == ["Hel", "lo", "running"]
    run.cancel()


def test_a_429_is_retried_after_its_retry_after_also_through_a_restart(reopen, provider, clock):
    provider.answer_in_turn(Status(429, retry_after=40), ["hello"])
    support = Orchestrator(agent_at(provider))
    run, began = reopen(support).start(support, {"prompt": "hi"}, id="r"), clock.time()
    due = until(lambda: next((step.retry_at for step in run.snapshot().steps.values()), None))
    assert due.timestamp() - began == 40
    run = reopen(Orchestrator(agent_at(provider)), down=39).find_run("r")
    assert (run.status, len(provider.requests)) == ("running", 1)
    clock.advance(1)
    assert (run.result(WAIT_LIMIT), len(provider.requests)) == ("hello", 2)


@pytest.mark.parametrize(("status", "requests"), [(400, 1), (401, 1), (404, 1), (500, 4), (503, 4)])
def test_only_a_status_that_may_pass_is_retried(instance, provider, status, requests):
    provider.answer = lambda request: Status(status)
    with pytest.raises(ActionError, match=f"status_code: {status}"):
        instance.run(Orchestrator(agent_at(provider)), {"prompt": "hi"})
    assert len(provider.requests) == requests


def test_a_stalled_stream_is_ended_by_the_timeout_and_its_text_can_be_told_apart(instance, provider, journal):
    look = Call("search", {"journal": str(journal), "query": "q"})
    provider.answer_in_turn(["Looking. ", look], ["Lost", provider.stall], ["Found."])
    support = Orchestrator(agent_at(provider, tool(actions.search)), timeout=2)
    run = instance.start(support, {"prompt": "hi"})
    assert run.result(WAIT_LIMIT) == "Found."
    assert [(entry.step, entry.attempt, entry.data) for entry in run.stream()] == [
        ("helper:request:1", 1, "Looking. "),
        ("helper:request:2", 1, "Lost"),
        ("helper:request:2", 2, "Found."),
    ]


def test_a_function_catches_the_same_error_on_replay(tmp_path, provider):
    provider.answer_in_turn(Status(400, "too long"))
    agent, caught = agent_at(provider), []

    @workflow(timeout=0)
    async def ask(flow: WorkflowContext) -> None:
        try:
            await agent.run("hi")
        except ModelHTTPError as error:
            caught.append((isinstance(error, ModelRequestRejectedError), error.status_code, error.body["message"]))
        await flow.receive("go")

    with Instance(storage=tmp_path / "store.db") as shop:
        shop.start(ask, id="r").wait(WAIT_LIMIT)
    with Instance(storage=tmp_path / "store.db", agents=[ask]) as shop:
        shop.find_run("r").send(Signal("go"))
        shop.find_run("r").result(WAIT_LIMIT)
    assert len(caught) > 1 and set(caught) == {(True, 400, "too long")}


def test_an_approval_waits_through_a_restart_and_a_deploy(reopen, provider, journal):
    calls = [Call("refund", {"journal": str(journal)}), Call("search", {"journal": str(journal), "query": "q"})]
    provider.answer_in_turn(calls, ["Refunded."], ["Welcome."])

    def deployed(limit, *more, **options):
        refund = tool(actions.refund, approval=lambda amount: amount > limit)
        return Orchestrator(agent_at(provider, *more, refund, tool(actions.search), **options))

    old = deployed(100, instructions="Be brief.")
    run = reopen(old).start(old, {"prompt": "refund me", "conversation": "c"}, id="r")
    until(lambda: run.status == "suspended")
    assert reopen(old, down=86_400).find_run("r").status == "suspended"
    new = deployed(1000, tool(actions.fail), instructions="Be kind.")
    shop = reopen(new)
    run = shop.find_run("r")
    run.respond(run.snapshot().requests[0].id, "approved")
    assert run.result(WAIT_LIMIT) == "Refunded."
    assert shop.start(new, {"prompt": "thanks", "conversation": "c"}).result(WAIT_LIMIT) == "Welcome."
    sent = provider.requests[-1]["messages"]  # The mock refuses a transcript in which a call lacks its result.
    assert [each["role"] for each in sent] == ["system", "user", "assistant", "tool", "tool", "assistant", "user"]
    assert (sent[0]["content"], sent[3]["content"]) == ("Be kind.", "refunded 500")
    assert journal.read_text().splitlines() == ["search q", "refund 500"]


def test_no_key_reaches_the_store_a_log_a_span_an_event_or_a_page(tmp_path, provider, caplog, monkeypatch):
    exporter, tracing, events = InMemorySpanExporter(), TracerProvider(shutdown_on_exit=False), []
    tracing.add_span_processor(SimpleSpanProcessor(exporter))
    monkeypatch.setattr(trace, "_TRACER_PROVIDER", tracing)
    caplog.set_level(logging.DEBUG, "tutela")
    quoted = f"Incorrect API key provided: {API_KEY}"
    provider.answer_in_turn(Status(503, quoted), Status(401, quoted), Status(401, quoted), ["hello"])
    fallback = FallbackModel(model_at(provider.url), model_at(provider.url, "other"))
    agents = (
        Agent(model_at(provider.url), name="refused", capabilities=[Instrumentation(), Durability()]),
        Agent(fallback, name="fell_back", capabilities=[Durability()]),
    )
    with Instance(storage=tmp_path / "store.db", default_backoff=0) as shop, serving(shop) as api:
        shop.subscribe("**", events.append)
        for agent in agents:
            run = shop.start(Orchestrator(agent), {"prompt": "hi", "conversation": "c"}, id=agent.name)
            run.wait(WAIT_LIMIT)
        assert run.result() == "hello"
        pages = "".join(api.get(path).text for path in ("/runs/refused", "/runs/fell_back", "/failures", "/runs"))
    dump = "".join(sqlite3.connect(tmp_path / "store.db").iterdump())
    spans = "".join(span.to_json() for span in exporter.get_finished_spans())
    for text in (pages, caplog.text, spans, "".join(str(event.data) for event in events)):
        assert "Incorrect API key" in text and API_KEY not in text
    assert b"Incorrect API key".hex().upper() in dump
    assert all(secret.encode().hex().upper() not in dump for secret in (API_KEY, "private-cookie"))
