import datetime as dt
import enum
import os
import subprocess
import sys
import threading
from collections import OrderedDict
from decimal import Decimal
from pathlib import Path, PureWindowsPath
from zoneinfo import ZoneInfo

import msgpack
import numpy as np
import pytest
from hypothesis import HealthCheck, given, settings
from hypothesis import strategies as st

from tutela import InvalidInputError
from tutela.core import codec
from tutela.core.codec import PLAIN

seeded = settings(derandomize=True, deadline=None, database=None, suppress_health_check=list(HealthCheck))

texts = st.text(st.sampled_from("a/|\x00é\ud800\udfff\ud83d\ude00😀"), max_size=6)
zones = st.sampled_from([None, dt.UTC, dt.timezone(-dt.timedelta(hours=3, minutes=30)), ZoneInfo("Europe/Berlin")])
scalars = st.one_of(
    st.none(),
    st.booleans(),
    st.integers(),
    st.integers(-(2**200), 2**200),
    st.floats(allow_nan=False),
    st.complex_numbers(allow_nan=False),
    texts,
    texts.map(Path),
    st.binary(max_size=8),
    st.decimals(allow_nan=False),
    st.uuids(),
    st.dates(),
    st.datetimes(dt.datetime(2, 1, 1), dt.datetime(9998, 1, 1), timezones=zones),
    st.times(timezones=zones),
    st.timedeltas(),
)
keys = scalars | st.tuples(scalars, scalars) | st.frozensets(scalars, max_size=2)
values = st.recursive(
    scalars,
    lambda inner: st.one_of(
        st.lists(inner, max_size=4),
        st.lists(inner, max_size=4).map(tuple),
        st.sets(keys, max_size=3),
        st.dictionaries(keys, inner, max_size=3),
    ),
    max_leaves=10,
)


def with_types(value):
    """Return a form of the value that is equal only to one with the same types at every level."""
    if isinstance(value, dict):
        return dict, [(with_types(key), with_types(item)) for key, item in value.items()]
    if isinstance(value, list | tuple):
        return type(value), [with_types(item) for item in value]
    if isinstance(value, set | frozenset):
        return type(value), sorted(repr(with_types(item)) for item in value)
    return type(value), repr(value)


def round_trip(value):
    return PLAIN.decode(PLAIN.encode(value))


@settings(seeded, max_examples=200)
@given(values)
def test_any_plain_value_comes_back_equal_and_of_the_same_type(value):
    back = round_trip(value)
    assert back == value
    assert with_types(back) == with_types(value)


@pytest.mark.parametrize(
    "value",
    [
        *({7: "x"}, (3, 4), (), set(), [()], {(): ()}, {(2**64,): 1}, {2**64: 1}),
        *(2**63, 2**64 - 1, 2**64, -(2**63), -(2**63) - 1, -0.0, float("nan")),
        *(Decimal("1.10"), Decimal("NaN"), bytearray(b"a"), PureWindowsPath("C:/a"), {"\x00\udc80": "\ud800"}),
        dt.datetime(2030, 10, 27, 2, 30, fold=1, tzinfo=ZoneInfo("Europe/Berlin")),
    ],
    ids=ascii,
)
def test_edge_values(value):
    assert with_types(round_trip(value)) == with_types(value)


@settings(seeded, max_examples=60)
@given(values, st.data())
def test_cut_off_bytes_are_refused(value, data):
    whole = PLAIN.encode(value)
    with pytest.raises(InvalidInputError, match="cannot be decoded"):
        PLAIN.decode(whole[: data.draw(st.integers(0, len(whole) - 1))])


def test_a_naive_time_reads_the_same_under_another_zone():
    program = "import sys; from tutela.core.codec import PLAIN; print(PLAIN.decode(sys.stdin.buffer.read()))"
    printed = subprocess.check_output(
        [sys.executable, "-c", program],
        input=PLAIN.encode(dt.datetime(2030, 1, 2, 3, 4)),
        env={**os.environ, "TZ": "Asia/Kolkata"},
    )
    assert printed.strip() == b"2030-01-02 03:04:00"


@pytest.mark.parametrize(
    "value",
    [threading.Lock(), np.arange(3), np.float64(1), np.int64(1), OrderedDict(), enum.IntEnum("Size", "S").S],
    ids=lambda value: type(value).__name__,
)
def test_what_is_not_plain_is_refused_by_path(value):
    with pytest.raises(InvalidInputError, match=type(value).__name__) as caught:
        PLAIN.encode({"a": [0, (value,)]}, "state")
    assert caught.value.details["path"] == "state['a'][1][0]"


def test_plain_bytes_are_never_unpickled():
    import pickle

    with pytest.raises(InvalidInputError, match="not accepted"):
        PLAIN.decode(msgpack.packb(msgpack.ExtType(127, pickle.dumps([1]))))


@pytest.mark.parametrize("wrap", [lambda inner: [inner], lambda inner: (inner,), lambda inner: {(1,): inner}])
def test_the_depth_limit(wrap):
    value = wrap(1) if wrap(1) != {(1,): 1} else [1]
    for _ in range(199):
        value = wrap(value)
    assert round_trip(value) == value
    with pytest.raises(InvalidInputError, match="200 levels"):
        PLAIN.encode(wrap(value))


def test_a_value_that_contains_itself():
    loop = []
    loop += [loop, loop]
    with pytest.raises(InvalidInputError, match="contains itself"):
        PLAIN.encode(loop)


@pytest.mark.parametrize("item", [0, [0]], ids=["flat", "nested"])
@pytest.mark.parametrize("copies", [3, 100])
def test_the_size_limit_counts_keys_before_packing(monkeypatch, item, copies):
    monkeypatch.setattr("tutela.core.codec.MAX_BYTES", 100_000)
    with pytest.raises(InvalidInputError, match="more than 100,000 bytes"):
        PLAIN.encode([{"k" * 50_000: item}] * copies)


def test_the_size_limit(monkeypatch):
    monkeypatch.setattr(codec, "MAX_BYTES", 2**20)
    with pytest.raises(InvalidInputError, match="limit is 1 MiB"):
        PLAIN.encode(bytes(2**20))
    assert round_trip("still usable") == "still usable"


@pytest.mark.parametrize("odd", [bytearray(b"a"), (1,), {(1, 2): 3}, {Decimal(1): 2}, 2**64], ids=ascii)
def test_one_odd_part_deep_in_native_containers_keeps_its_type(odd):
    value = {"a": [1, {"b": [odd]}]}
    assert with_types(round_trip(value)) == with_types(value)


@pytest.mark.parametrize("odd", [msgpack.ExtType(127, b""), {enum.StrEnum("Size", "S").S: 1}], ids=["extension", "key"])
def test_what_only_looks_native_is_refused(odd):
    with pytest.raises(InvalidInputError, match="not plain data"):
        PLAIN.encode({"a": [odd]})
