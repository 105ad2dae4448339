"""The stream of events."""

import contextlib
import itertools
import json
import weakref

import pytest
from cloudevents.core.formats.json import JSONFormat

from tests.waiting import until
from tests.web.serving import listening, ok, problem, raw_request, send
from tutela import Signal
from tutela.inspection.subscription import BACKLOG, GAP
from tutela.web import stream


def test_matching_signals_arrive_in_order_as_cloudevents(api, shop):
    with listening(api, "shop.*") as events:
        shop.publish(Signal("other.thing"))
        for number in range(600):
            shop.publish(Signal("shop.sold", {"number": number, "text": "a\n\ndata: b\ud800"}))
        heard = list(itertools.islice(events, 600))
    assert [event["data"]["number"] for event in heard] == list(range(600))
    assert JSONFormat().read(None, json.dumps(heard[0])).get_data()["text"] == "a\n\ndata: b\ud800"
    until(lambda: not shop._runtime.bus.listening)
    assert "pattern" in problem(api.get("/events?pattern=a..b"), 400)["detail"]


def test_a_stream_ends_with_its_instance(api, shop):
    with listening(api, "tutela.action.*") as events:
        ok(send(api, "counter/c", "add"))
        assert next(events)["type"] == "tutela.action.started"
        shop.close()
        assert {event["type"] for event in events} <= {"tutela.action.finished"}


class Payload(dict):
    __hash__ = object.__hash__


@pytest.mark.capped
def test_a_stalled_reader_holds_a_bounded_backlog_and_is_taken_off_the_bus(api, shop):
    held, bus = weakref.WeakValueDictionary(), shop._runtime.bus
    numbers, padding = itertools.count(), "x" * 2000

    def publish_many():
        for _ in range(BACKLOG):
            payload = held[next(numbers)] = Payload(padding=padding)
            shop.publish(Signal("shop.sold", payload))

    with raw_request(api, "GET /events") as stalled:
        assert stalled.recv(12) == b"HTTP/1.1 200"
        for _ in range(4):  # several times what the sockets' buffers take
            publish_many()
        until(lambda: publish_many() or not bus.listening)
        assert len(held) <= BACKLOG + 256
        assert ok(send(api, "counter/c", "add")) == {"count": 1}
    until(lambda: not held)


def test_a_reader_that_catches_up_is_told_of_the_gap_and_goes_on(api, shop):
    with listening(api) as events:
        until(
            lambda: (
                [shop.publish(Signal("flood", "x" * 500)) for _ in range(BACKLOG)] and not shop._runtime.bus.listening
            )
        )
        assert next(event for event in events if event["type"] != "flood")["type"] == GAP
        shop.publish(Signal("after"))
        assert next(event for event in events if event["type"] not in ("flood", GAP))["type"] == "after"


@pytest.mark.capped
def test_the_number_of_streams_is_bounded(api, monkeypatch):
    monkeypatch.setattr(stream, "MAX_STREAMS", 2)
    with contextlib.ExitStack() as stack:
        for _ in range(2):
            stack.enter_context(listening(api))
        problem(api.get("/events"), 429)

    def is_let_in():
        with api.stream("GET", "/events") as response:
            return response.status_code == 200

    until(is_let_in)
