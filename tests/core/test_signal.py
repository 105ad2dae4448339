import json
import pickle
from datetime import UTC, datetime
from decimal import Decimal

import pytest
from pydantic import BaseModel

from tutela import InvalidInputError, Signal

EVENT = {
    "specversion": "1.0",
    "type": "order.placed",
    "source": "/shop",
    "id": "A-1",
    "subject": "ord_99",
    "time": "2030-04-05T17:31:00Z",
    "datacontenttype": "application/json",
    "dataschema": "urn:shop:order",
    "region": "eu",
    "priority": 5,
    "replayed": False,
    "data": {"items": [1, None], "note": "\x00\ud800"},
}


def test_a_new_signal_is_a_whole_cloud_event():
    before = datetime.now(UTC)
    event = json.loads(Signal("ping").to_json())
    assert event.keys() == {"specversion", "id", "source", "type", "time"}
    assert before.replace(microsecond=0) <= datetime.fromisoformat(event["time"]) <= datetime.now(UTC)
    assert len({Signal("ping").id for _ in range(100)}) == 100


def test_the_json_format_both_ways():
    signal = Signal.from_json(json.dumps(EVENT))
    assert signal.time == datetime(2030, 4, 5, 17, 31, tzinfo=UTC)
    assert signal.extensions == {"region": "eu", "priority": 5, "replayed": False}
    assert json.loads(signal.to_json().encode()) == EVENT
    assert pickle.loads(pickle.dumps(signal)) == signal


@pytest.mark.parametrize("data", [0, False, "", [], {}, "text", b"", b"\x00\xff"])
def test_any_data_survives(data):
    back = Signal.from_json(Signal("a", data).to_json()).data
    assert back == data and type(back) is type(data)


def test_bytes_are_data_base64():
    event = json.loads(Signal("a", b"\xfb\xff").to_json())
    assert event["data_base64"] == "+/8=" and "data" not in event


def test_null_attributes_are_absent_and_no_time_is_invented():
    signal = Signal.from_json('{"type": "a", "subject": null, "region": null}')
    assert (signal.subject, signal.time, signal.extensions) == (None, None, {})


def test_models_and_decimals_in_data():
    class Price(BaseModel):
        amount: Decimal

    assert json.loads(Signal("a", Price(amount="1.10")).to_json())["data"] == {"amount": "1.10"}


@pytest.mark.parametrize("data", [object(), float("nan"), {(1, 2): 3}])
def test_data_that_is_not_json(data):
    with pytest.raises(InvalidInputError, match="signal 'a' is not JSON"):
        Signal("a", data).to_json()


@pytest.mark.parametrize(
    ("text", "complaint"),
    [
        ("{", "not valid JSON"),
        (b"\xff", "not valid JSON"),
        ("[]", "JSON object"),
        ("{}", "needs a 'type'"),
        ('{"type": ""}', "'type'"),
        ('{"type": "a", "id": 7}', "'id'"),
        ('{"type": "a", "id": "a\\u0000"}', "control characters"),
        ('{"type": "a", "id": "\\ud800"}', "lone surrogates"),
        ('{"type": "a", "specversion": "0.3"}', "'specversion'"),
        ('{"type": "a", "time": "2030-01-01T00:00:00"}', "offset"),
        ('{"type": "a", "data": 1, "data_base64": "AA=="}', "not both"),
        ('{"type": "a", "data_base64": "!"}', "base64"),
        ('{"type": "a", "order_id": 1}', "belong in 'data'"),
        ('{"type": "a", "params": {}}', "go in 'data'"),
    ],
)
def test_bad_events(text, complaint):
    with pytest.raises(InvalidInputError, match=complaint):
        Signal.from_json(text)


@pytest.mark.parametrize("extensions", [{1: "a"}, "region", {"id": "a"}])
def test_bad_extensions(extensions):
    with pytest.raises(InvalidInputError, match="extension"):
        Signal("a", extensions=extensions)


def test_replace_leaves_the_original():
    signal = Signal("a", 1, region="eu")
    changed = signal.replace(data=2, extensions={"tier": 1})
    assert (changed.id, changed.data, changed.extensions) == (signal.id, 2, {"region": "eu", "tier": 1})
    assert (signal.data, signal.extensions) == (1, {"region": "eu"})


def test_repr_leaves_out_the_data():
    assert "hunter2" not in repr(Signal("login", {"password": "hunter2"}))
