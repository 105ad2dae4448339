import collections
import dataclasses
import datetime as dt
import enum
import pickle
import threading
import tracemalloc
from typing import Generic, TypeVar

import numpy as np
import pandas as pd
import pydantic
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from tests.core.test_codec import seeded, values, with_types
from tutela import InvalidInputError
from tutela.core import codec, fast_paths
from tutela.process.buffers import ALIGNMENT, joined, pieces_of
from tutela.process.pickling import TO_HOST, TO_WORKER

T = TypeVar("T")
MANY = 100
"""Enough items that a value is not packed as a small one, and that its models get a reducer of their own."""


class Size(enum.IntEnum):
    SMALL = 1


class Name(str):
    pass


@dataclasses.dataclass
class Point:
    x: object


class Item(pydantic.BaseModel):
    id: int
    note: str = ""
    other: object = None


class Open(pydantic.BaseModel, extra="allow"):
    id: int


class Private(pydantic.BaseModel):
    id: int
    _seen: int = 3


class Frozen(pydantic.BaseModel, frozen=True):
    id: int


class Page(pydantic.BaseModel, Generic[T]):
    id: T


class Forgetful(Item):
    def __getstate__(self):
        return Item(id=0).__getstate__()


class Holder:
    def __init__(self, data):
        self.data = data

    def __reduce_ex__(self, protocol):
        return Holder, (pickle.PickleBuffer(self.data),)


def round_trip(value):
    """Send a value as a large frame is: in pieces, into memory that the receiver gives up."""
    return TO_HOST.decode(joined(pieces_of(TO_WORKER.encode_parts(value, snapshot=False))))


def padded(value, filler=0):
    return [value, *[filler] * MANY]


@settings(seeded, max_examples=80)
@given(values, st.sampled_from([0, Size.SMALL, "x" * 3000]))
def test_any_plain_value_keeps_its_types_by_every_route(value, filler):
    for sent in (value, padded(value, filler)):
        assert with_types(round_trip(sent)) == with_types(sent)
        assert with_types(TO_WORKER.decode(TO_HOST.encode(sent))) == with_types(sent)


@pytest.mark.parametrize(
    "odd",
    [
        *(bytearray(b"a"), bytearray(2**19), np.float64(1), np.bytes_(b"a"), Size.SMALL, Name("a"), 2**200, -0.0),
        *(collections.OrderedDict(a=1), collections.Counter("aa"), Point((1,)), ..., {Name("k"): 1}, {Size.SMALL: 1}),
        *(vars(Point(bytearray(b"a"))), "\ud800" * 2**17, dt.datetime(2030, 1, 1, fold=1, tzinfo=dt.UTC)),
    ],
    ids=lambda odd: type(odd).__name__,
)
def test_one_odd_part_among_many_keeps_its_type(odd):
    for value in ([{"a": [0]} for _ in range(MANY)] + [{"a": [odd]}], odd):
        back = round_trip(value)
        assert with_types(back) == with_types(value)
    assert type(back) is type(odd)


@pytest.mark.parametrize("make", [list, dict, set, bytearray, lambda: Item(id=1), lambda: Point(1), lambda: ([],)])
@pytest.mark.parametrize("count", [1, MANY])
def test_a_mutable_part_that_occurs_twice_arrives_as_two(make, count):
    part = make()
    others = [make() for _ in range(count)]
    first, *_, last = round_trip([part, *others, part])
    assert first == last == part and first is not last
    first, [*_, last] = round_trip([part, [*others, part]])
    assert first == last == part and first is not last


def test_a_long_list_that_occurs_twice_arrives_as_two():
    items = [Item(id=number) for number in range(MANY)]
    back = round_trip({"argument": items, "params": {"items": list(items)}})
    assert back["argument"] == back["params"]["items"] == items
    assert back["argument"][0] is not back["params"]["items"][0]


def test_an_array_that_is_an_argument_and_a_param_arrives_as_two():
    array = np.arange(100_001.0)
    arguments, trace, [params] = round_trip([{"a": array}, None, [{"a": array}]])
    arguments["a"] += 1
    assert trace is None and np.array_equal(params["a"], array) and np.array_equal(arguments["a"], array + 1)
    assert arguments["a"].flags.aligned and params["a"].flags.aligned


@pytest.mark.parametrize("kind", [Item, Open, Private, Frozen, Page[int], Forgetful, pydantic.RootModel[int]])
def test_models_arrive_as_pickle_would_bring_them(kind):
    extras = [{}, {"note": "a"}, {"other": Item(id=1)}]
    root = issubclass(kind, pydantic.RootModel)
    models = [kind(number) if root else kind(id=number, **extras[number % 3]) for number in range(MANY)]
    expected = [kind.__new__(kind) for _ in models]
    for copy, model in zip(expected, models, strict=True):
        copy.__setstate__(model.__getstate__())
    back = round_trip(models)
    assert back == expected and {type(model) for model in back} == {kind}
    assert [model.model_fields_set for model in back] == [model.model_fields_set for model in expected]
    assert len({id(model.model_fields_set) for model in back}) == MANY


def test_models_may_refer_to_each_other():
    parents = [Item(id=number) for number in range(MANY)]
    for parent in parents:
        parent.other = Item(id=-1, other=parent)
    assert all(parent.other.other is parent and parent.note == "" for parent in round_trip(parents))


def frozen_array():
    array = np.arange(10**5)
    array.flags.writeable = False
    return array


@pytest.mark.parametrize(
    "make",
    [
        lambda: np.arange(600_001.0),
        lambda: np.arange(70_001, dtype="u1"),
        lambda: np.asfortranarray(np.arange(90_000).reshape(300, 300)),
        lambda: np.arange(200_000)[::2],
        lambda: np.arange(50_000).astype("datetime64[s]"),
        lambda: np.zeros(20_000, [("a", "u1"), ("b", ">f8")]),
        lambda: np.zeros(0),
        frozen_array,
    ],
)
@pytest.mark.parametrize("copies", [1, 6])
def test_arrays_arrive_as_pickle_would_bring_them(make, copies):
    arrays = [make() for _ in range(copies)]
    expected = pickle.loads(pickle.dumps(arrays[0], 5))
    for back in (*round_trip(arrays), *TO_HOST.decode(TO_WORKER.encode(arrays))):
        assert back.dtype == expected.dtype and np.array_equal(back, expected) and back.flags.aligned
        assert (back.flags.writeable, back.strides) == (expected.flags.writeable, expected.strides)
        assert not any(np.shares_memory(back, each) for each in arrays)


def test_a_data_frame_arrives_whole_and_can_be_changed():
    frame = pd.DataFrame({"a": np.arange(40_000), "b": np.arange(40_000) / 2, "c": "text"})
    back = round_trip(frame)
    pd.testing.assert_frame_equal(back, frame)
    back.loc[0, "a"] = 7
    assert (back.a[0], frame.a[0]) == (7, 0)


@pytest.mark.parametrize("kind", [bytes, bytearray])
def test_a_class_that_offers_its_buffer_gets_the_same_type_back(kind):
    assert type(round_trip(Holder(kind(2**19))).data) is kind


def test_a_small_array_does_not_keep_its_whole_message_in_memory():
    message = joined(pieces_of(TO_WORKER.encode_parts([np.ones(10**4), np.ones(10**6)], snapshot=False)))
    small, large = TO_HOST.decode(message)
    assert not np.shares_memory(small, np.frombuffer(message, "u1"))
    assert small.sum() == 10**4 and large.sum() == 10**6 and large.ctypes.data % min(ALIGNMENT, 16) == 0


@pytest.mark.parametrize("make", [lambda: np.zeros(2**20, "u1"), lambda: bytearray(2**20), lambda: bytearray(2**23)])
def test_a_snapshot_does_not_follow_later_changes(make):
    value = make()
    message = TO_WORKER.encode_parts(value, snapshot=True)
    value[0] = 1
    assert TO_HOST.decode(b"".join(pieces_of(message)))[0] == 0


def doubled(wrap, times=60):
    value = wrap([0])
    for _ in range(times):
        value = wrap([value, value])
    return value


@pytest.mark.parametrize(
    "make",
    [
        lambda: doubled(list),
        lambda: doubled(tuple),
        lambda: [(0,) * 10**5] * 10**5,
        lambda: [[0] * 10**5] * 10**5,
        lambda: ["x" * 2**20] * 300,
        lambda: [0, *["x" * 2**20] * 62] * 16,
        lambda: [{key: 0} for key in ["k" * 2**20] * 300],
        lambda: [Point(0), *[b"x" * 2**20] * 300],
        lambda: [np.zeros(2**20, "u1")] * 300,
        lambda: np.zeros(2**28 + 1, "u1"),
        lambda: [np.zeros(2**27, "u1") for _ in range(3)],
        lambda: [np.zeros(2**27 + 1, "u1")] * 2,
        lambda: {"a": bytes(2**28 + 1)},
        lambda: (lambda texts: [texts, texts])(["x" * 2**20] * 200),
    ],
)
def test_what_is_too_large_is_refused_before_it_is_copied(monkeypatch, make):
    monkeypatch.setattr(fast_paths, "enabled", True)
    value = make()
    tracemalloc.start()
    try:
        with pytest.raises(InvalidInputError, match="limit is 256 MiB"):
            TO_WORKER.encode_parts(value, snapshot=True)
        assert tracemalloc.get_traced_memory()[1] < 2**25
    finally:
        tracemalloc.stop()


def test_the_size_limit_counts_the_bytes_that_are_written(monkeypatch):
    monkeypatch.setattr(codec, "MAX_BYTES", 2**20)
    with pytest.raises(InvalidInputError, match="limit is 1 MiB"):
        TO_WORKER.encode([at / 2 for at in range(200_000)])


@pytest.mark.parametrize("leaf", [0, Point(0)])
@pytest.mark.parametrize("wrap", [lambda inner: [inner], lambda inner: (inner,), lambda inner: {"a": inner}])
def test_the_depth_limit(wrap, leaf):
    value = [leaf]
    for _ in range(198):
        value = wrap(value)
    assert round_trip(padded(value)) == padded(value)
    with pytest.raises(InvalidInputError, match="200 levels"):
        TO_WORKER.encode(padded(wrap(value)))


def test_a_long_list_that_contains_itself_is_refused():
    rows = [[] for _ in range(MANY)]
    rows[-1].append(rows)
    with pytest.raises(InvalidInputError, match="contains itself"):
        TO_WORKER.encode(rows)


def test_what_cannot_be_sent_is_named_among_many():
    items = [Item(id=number) for number in range(MANY)]
    items[77].other = threading.Lock()
    with pytest.raises(InvalidInputError, match="cannot be sent") as caught:
        TO_WORKER.encode({"items": items}, "params")
    assert caught.value.details["path"] == "params['items'][77].other"


@pytest.mark.parametrize("value", [padded(1), Point(1), np.arange(10**5)], ids=["marshal", "pickle", "buffers"])
def test_cut_off_bytes_are_refused(value):
    for length in (0, 1, 2, 5, 20):
        with pytest.raises(InvalidInputError, match="cannot be decoded"):
            TO_HOST.decode(TO_WORKER.encode(value)[:length])


@pytest.mark.parametrize("value", [Point(1), np.arange(10**5)], ids=["pickle", "buffers"])
def test_the_plain_codec_never_unpickles_a_message(value):
    with pytest.raises(InvalidInputError, match="cannot be decoded"):
        codec.PLAIN.decode(TO_WORKER.encode(value))
