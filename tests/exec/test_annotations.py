"""What a type checker accepts is accepted, and arrives as it was given."""

from __future__ import annotations

import collections
import dataclasses
import datetime
import enum
import functools
import http
import io
import multiprocessing.queues  # noqa: F401
import typing  # noqa: F401
from collections import abc  # noqa: F401
from typing import TYPE_CHECKING, Annotated, NamedTuple, NotRequired, Protocol, TypedDict, TypeVar  # noqa: F401

import pydantic
import pytest

import tutela
from tutela import InvalidInputError

if TYPE_CHECKING:
    import decimal
    from fractions import Fraction

    from tutela import Context


class Priced(Protocol):
    def price(self) -> int: ...


class Order(TypedDict):
    count: int
    item: NotRequired[Priced]
    parts: NotRequired[list[Order]]
    share: NotRequired[Fraction]


@dataclasses.dataclass
class Line:
    item: Priced | None = None
    share: Fraction | None = None


class Pair(NamedTuple):
    left: int
    right: int


class Colour(enum.StrEnum):
    RED = "red"


class Tags(list):
    pass


class Safe(str):
    pass


Item = TypeVar("Item", bound=Priced)

KEPT = [
    ("abc.Iterable[int]", [1, 2]),
    ("abc.Iterable[int]", (1, 2)),
    ("abc.Iterable[int]", range(10**12)),
    ("typing.Iterable[str]", {"a": 1}),
    ("abc.Collection[int]", {1}),
    ("abc.Sequence[str]", "abc"),
    ("abc.Sequence[int]", collections.deque([1])),
    ("abc.Set[int]", {1}),
    ("abc.Mapping[str, int]", collections.ChainMap({"a": 1})),
    ("abc.Mapping[str, abc.Iterable[int]]", collections.OrderedDict(a=[1])),
    ("list[abc.Iterable[int]] | None", [(1,)]),
    ("Annotated[abc.Sequence[int], pydantic.Field(min_length=1)]", (1,)),
    ("dict[str, int]", collections.Counter("aab")),
    ("dict[str, list[int]]", collections.defaultdict(list, a=[1])),
    ("dict[str, str]", {Colour.RED: Colour.RED}),
    ("dict", collections.OrderedDict(a=1)),
    ("list[str]", Tags(["a"])),
    ("list[tuple[int, int]]", [Pair(1, 2)]),
    ("set[str]", {Colour.RED}),
    ("int", http.HTTPStatus.OK),
    ("str", Colour.RED),
    ("str | None", Safe("<b>")),
    ("typing.LiteralString", "a"),
    ("datetime.date", datetime.datetime(2030, 1, 1, 12)),
    ("Order", {"count": 1, "parts": [{"count": 2}], "note": "of a subtype"}),
    ("Priced", 1),
    ("list[Priced]", [1]),
    ("type[Priced]", int),
    ("Item", 1),
    ("Line", Line()),
    ("Fraction | None", 1),
    ("dict[str, decimal.Decimal]", {"a": 1}),
    ("typing.Literal[decimal.ROUND_UP]", "ROUND_UP"),
    ("typing.Self", 1),
]


def echo_of(annotation):
    def echo(value):
        return value

    echo.__annotations__ = {"value": annotation, "return": annotation}
    return echo


@pytest.mark.parametrize(("annotation", "value"), KEPT, ids=[each for each, _ in KEPT])
def test_a_value_arrives_as_it_was_given(shop, timeout, annotation, value):
    back = shop.run(echo_of(annotation), {"value": value}, timeout=timeout)
    assert (type(back), repr(back)) == (type(value), repr(value))


@pytest.mark.parametrize(
    ("annotation", "value", "converted"),
    [
        ("abc.Iterable[int]", ("1",), (1,)),
        ("abc.Set[int]", [1], frozenset({1})),
        ("dict[str, int]", collections.OrderedDict(a="1"), collections.OrderedDict(a=1)),
        ("tuple[int, int]", Pair("1", 2), Pair(1, 2)),
        ("Order", {"count": "1"}, {"count": 1}),
        ("datetime.date", "2030-01-01", datetime.date(2030, 1, 1)),
        ("Annotated[str, pydantic.AfterValidator(str.upper)]", Safe("a"), "A"),
    ],
)
def test_conversion_still_applies(shop, annotation, value, converted):
    assert repr(shop.run(echo_of(annotation), {"value": value}, timeout=0)) == repr(converted)


@pytest.mark.parametrize(
    ("annotation", "value"),
    [
        *[("abc.Iterable[int]", each) for each in (["a"], 5, "12")],
        *[("Order", {}), ("Line", 1), ("list[Fraction]", 1), ("multiprocessing.queues.Queue[int]", 1)],
    ],
)
def test_what_can_be_checked_still_is(shop, annotation, value):
    with pytest.raises(InvalidInputError):
        shop.run(echo_of(annotation), {"value": value}, timeout=0)


def test_a_stream_is_not_consumed(shop):
    for annotation, value in [("abc.Iterator[int]", iter([1])), ("typing.TextIO", io.StringIO("a"))]:
        assert shop.run(echo_of(annotation), {"value": value}, timeout=0) is value
        assert len(list(value)) == 1


def test_a_context_that_is_imported_only_for_the_type_checker(shop):
    def attempt(ctx: Context[Fraction], share: Fraction | decimal.Decimal) -> int:
        return ctx.attempt

    assert shop.run(attempt, {"share": 1}) == 1


@tutela.action
def early(late: Late) -> int:
    return late.count


class Late(pydantic.BaseModel):
    count: int


def test_a_type_that_is_defined_after_the_action(shop):
    assert shop.run(early, {"late": {"count": "2"}}, timeout=0) == 2


def by_position(function):
    return functools.wraps(function)(lambda *args, **kwargs: function("db", *args, **kwargs))


def by_keyword(function):
    return functools.wraps(function)(lambda *args, loud=False, **kwargs: function(*args, db="db", **kwargs))


def spelled_out(function):
    return functools.wraps(function)(lambda count: function("db", count))


@pytest.mark.parametrize("decorator", [by_position, by_keyword, spelled_out])
def test_a_decorator_that_supplies_an_argument(shop, timeout, decorator):
    @decorator
    def query(db: Priced, count: int):
        return db, count

    assert shop.run(query, {"count": "2"}, timeout=timeout) == ("db", 2)
    with pytest.raises(InvalidInputError) as raised:
        shop.run(query, timeout=timeout)
    assert raised.value.details["fields"] == {"count": "Field required"}


def test_a_parameter_that_a_decorator_adds(shop):
    assert shop.run(by_keyword(lambda db: db), {"loud": True}) == "db"
