"""Cases in which the CloudEvents standard differs from Python's own parsers and writers."""

import itertools
import json
from datetime import UTC, datetime, timedelta, timezone

import pytest

from tutela import InvalidInputError, Signal


@pytest.mark.parametrize(
    ("members", "complaint"),
    [
        ('"data": NaN', "not a finite number"),
        ('"data": [1e999]', "not a finite number"),
        ('"count": 2147483648', "32 bits"),
        ('"region": "a\\nb"', "control characters"),
        ('"subject": "\\ud83f\\udffe"', "noncharacters"),
        ('"time": "0001-01-01T00:00:00+01:00"', "'time'"),
    ],
)
def test_what_the_standard_rules_out_is_refused(members, complaint):
    with pytest.raises(InvalidInputError, match=complaint):
        Signal.from_json(f'{{"type": "a", {members}}}')


def test_what_it_allows_is_taken():
    signal = Signal.from_json('{"type": "a", "time": "2016-12-31T23:59:60Z", "low": -2147483648, "empty": ""}')
    assert signal.time == datetime(2016, 12, 31, 23, 59, 59, 999_999, UTC)
    assert signal.extensions == {"low": -(2**31), "empty": ""}


def test_an_offset_is_never_written_with_seconds():
    moment = datetime(2030, 1, 1, 12, tzinfo=timezone(timedelta(seconds=30)))
    assert json.loads(Signal("a", time=moment).to_json())["time"] == "2030-01-01T11:59:30Z"


def test_data_of_another_content_type_is_written_only_as_text_or_bytes():
    assert '"data": {}' in Signal("a", {}, datacontenttype="application/ld+JSON; charset=utf-8").to_json()
    assert '"data": "<a/>"' in Signal("a", "<a/>", datacontenttype="application/xml").to_json()
    with pytest.raises(InvalidInputError, match="text or bytes"):
        Signal("a", {}, datacontenttype="application/xml").to_json()


def test_an_iterator_is_not_used_up():
    numbers = itertools.islice(itertools.count(), 3)
    with pytest.raises(InvalidInputError, match="iterator"):
        Signal("a", {"numbers": numbers}).to_json()
    assert list(numbers) == [0, 1, 2]
