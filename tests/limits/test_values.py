import functools
import struct

import pytest

from tests.limits.cap import MORE_MEMORY
from tutela import Agent, ConfigurationError, Cron, Every, InvalidInputError, Signal
from tutela.core import checks, codec, signal
from tutela.core.codec import PLAIN
from tutela.core.patterns import Pattern
from tutela.schedules import dialect

MEBIBYTE = "x" * 2**20


def wrapped(levels, wrap=lambda inner: [inner], core=1):
    return functools.reduce(lambda inner, _: wrap(inner), range(levels), core)


def test_the_cap_holds():
    with pytest.raises(MemoryError):
        bytes(2 * MORE_MEMORY)


@pytest.mark.parametrize(
    "make",
    [
        lambda: bytes(codec.MAX_BYTES + 1),
        lambda: [MEBIBYTE] * 10_000,
        lambda: [{"row": number, "text": MEBIBYTE} for number in range(10_000)],
        lambda: [(MEBIBYTE, [])] * 10_000,
        lambda: [bytearray(2**20)] * 10_000,
        lambda: [[0] * 50_000] * 50_000,
        lambda: wrapped(150, lambda inner: [inner, inner]),
    ],
    ids=["bytes", "one text", "rows", "tuples", "leaves", "one row", "doubling"],
)
def test_a_value_that_is_too_large_is_refused_before_it_is_packed(make):
    with pytest.raises(InvalidInputError, match=r"takes more than .* the limit is 256 MiB"):
        PLAIN.encode(make())


def test_a_part_that_is_used_twice_is_held_to_the_depth_limit_in_each_place():
    part = wrapped(codec.MAX_DEPTH - 2, core=MEBIBYTE)
    assert PLAIN.decode(PLAIN.encode([part, [part]])) == [part, [part]]
    with pytest.raises(InvalidInputError, match="200 levels"):
        PLAIN.encode([part, [[part]]])


def test_a_value_far_too_deep():
    with pytest.raises(InvalidInputError, match="200 levels"):
        PLAIN.encode(wrapped(20_000))


@pytest.mark.parametrize(
    "make",
    [
        lambda: b"\x91" * 2**20,
        lambda: b"\xdd\xff\xff\xff\xff",
        lambda: (b"\xdd" + struct.pack(">I", 2**20)) * 1000 + bytes(2**20),
        lambda: bytes(codec.MAX_BYTES + 1),
    ],
    ids=["deep", "one array that lies", "many that lie", "large"],
)
def test_stored_bytes_cannot_ask_for_more_memory_than_they_fill(make):
    with pytest.raises(InvalidInputError, match="cannot be decoded") as caught:
        PLAIN.decode(make())
    assert "MemoryError" not in caught.value.message


@pytest.mark.parametrize(
    ("make", "limit", "error"),
    [
        (Agent, checks.MAX_NAME_LENGTH, ConfigurationError),
        (Pattern, checks.MAX_NAME_LENGTH, ConfigurationError),
        (Signal, checks.MAX_NAME_LENGTH, InvalidInputError),
        (lambda text: Signal("a", id=text), signal.MAX_ATTRIBUTE_LENGTH, InvalidInputError),
        (lambda text: Signal("a", region=text), signal.MAX_ATTRIBUTE_LENGTH, InvalidInputError),
        (lambda text: Cron(text[:-8] + " * * * *", "a"), dialect.MAX_LENGTH, ConfigurationError),
    ],
    ids=["name", "pattern", "type", "id", "extension", "cron"],
)
def test_text_is_taken_up_to_its_limit(make, limit, error):
    make("0" * limit)
    for length in (limit + 1, 2**22):
        with pytest.raises(error, match=f"{limit}|{limit:,}") as caught:
            make("0" * length)
        assert len(caught.value.message) < 300


def test_the_depth_of_an_event():
    def event(levels):
        return '{"type": "a", "data": ' + "[" * (levels - 1) + "]" * (levels - 1) + "}"

    assert Signal.from_json(event(codec.MAX_DEPTH)).data
    for levels in (codec.MAX_DEPTH + 1, 10**6):
        with pytest.raises(InvalidInputError, match="200 levels"):
            Signal.from_json(event(levels))


def test_the_digits_of_a_number_in_json():
    with pytest.raises(InvalidInputError, match="4300"):
        Signal.from_json('{"type": "a", "data": ' + "9" * 10**6 + "}")


def test_the_worst_pattern_against_the_longest_types():
    pattern = Pattern("**.a." * 199 + "b")
    assert not any(pattern.matches("a." * 490 + str(number)) for number in range(200))


@pytest.mark.parametrize("interval", [0.0009, 1001 * 365 * 86_400])
def test_the_rate_of_a_job(interval):
    with pytest.raises(ConfigurationError, match="from a millisecond to a thousand years"):
        Every(interval, "tick")
