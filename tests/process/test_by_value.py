"""What a script defines works in a worker as it does in the script, and never goes stale in silence."""

import functools
import sys

from tests.worker_support.marks import output_of
from tutela.process.pickling.snapshot import MAX_WATCHED_BYTES

DEFINITIONS = """
import abc, contextlib, contextvars, dataclasses, datetime, enum, functools, logging, struct, typing, tutela
from concurrent.futures.thread import _global_shutdown_lock as imported_lock

class Plan(enum.Enum):
    SMALL = (1, 5)
    LARGE = (10, 40)
    BIG = (10, 40)
    def __init__(self, seats, price):
        self.seats, self.price = seats, price
class Status(int, enum.Enum):
    def __new__(cls, code, label):
        member = int.__new__(cls, code)
        member._value_, member.label = label.lower(), label
        return member
    OK = 200, "Fine"
class Access(enum.Flag):
    NONE = 0
    READ = enum.auto()
    WRITE = enum.auto()
    RUN = enum.auto()
    BOTH = READ | WRITE
class Word(enum.StrEnum):
    name = enum.auto()
    def loud(self):
        return self.upper()
@dataclasses.dataclass
class Size:
    legs: int
class Animal(Size, enum.Enum):
    DOG = 4
class Day(datetime.date, enum.Enum):
    FIRST = 2030, 1, 1

@functools.singledispatch
def show(value):
    return "thing"
@show.register
def _(value: list):
    return [show(each) for each in value]

@functools.total_ordering
@dataclasses.dataclass(frozen=True)
class Box(abc.ABC):
    side: int
    tags: list = dataclasses.field(default_factory=list)
    def __lt__(self, other):
        return self.side < other.side
    @functools.cached_property
    def volume(self):
        return self.side ** 3
    @functools.singledispatchmethod
    def fit(self, other):
        return "no"
    @fit.register
    def _(self, other: int):
        return other < self.side
    @functools.lru_cache
    def cached():
        return 1
    small = functools.partialmethod(lambda self, limit: self.side < limit, 5)
@dataclasses.dataclass(slots=True)
class Point:
    x: int = 0
class Row(typing.TypedDict):
    id: int

@contextlib.contextmanager
def opened():
    yield "open"

tenant = contextvars.ContextVar("tenant", default="nobody")
log = logging.LoggerAdapter(logging.getLogger("shop"), {"a": 1})
UserId = typing.NewType("UserId", int)
P = typing.ParamSpec("P")
HEADER = struct.Struct(">H")

def use(plan: Plan, access: Access, box: Box, user: UserId, row: Row):
    with opened() as state, imported_lock:
        before = tenant.get()
        tenant.reset(tenant.set("acme"))
    return [
        plan, plan.price, Plan.BIG is Plan.LARGE, Plan((1, 5)).seats, list(Plan), Status("fine").label, Status.OK + 1,
        access, ~access, Access.BOTH, Access.NONE, Word("name").loud(), Animal.DOG.legs, Day.FIRST.year,
        show([1, [2]]), box.volume, box.fit(1), box.fit(""), box >= Box(1), box.small(), Box.cached(), Point(2),
        dataclasses.fields(box)[0].default is dataclasses.MISSING, dataclasses.replace(box, side=1),
        state, before, log.extra, UserId(user), P.__name__, HEADER.pack(1), Row(**row),
    ]

params = {"plan": Plan.LARGE, "access": Access.READ | Access.RUN, "box": Box(3), "user": 1, "row": {"id": 1}}
for _ in range(2):
    got = tutela.run(use, params)
    assert got == use(**params), got
print("same")
"""


def test_a_scripts_definitions(python):
    assert output_of(python(script=DEFINITIONS)) == "same\n"


def test_a_change_inside_a_captured_value_is_sent(single):
    prices = {"tea": [1]}

    def price():
        return prices["tea"][0]

    for amount in (1, 2, True):
        prices["tea"][0] = amount
        assert repr(single.run(price)) == repr(amount)


def test_the_object_of_a_method_or_a_partial_is_sent_again(single):
    class Till:
        rate = 1

        def total(self):
            return self.rate * self.amount

    till = Till()
    for target in (till.total, functools.partial(Till.total, till)):
        for Till.rate, till.amount in ((1, 2), (1, 3), (2, 3)):
            assert single.run(target) == till.total()


def test_the_class_of_a_parameter_follows_the_host(single):
    rate, extras = 2, []

    class Parcel:
        def cost(self):
            return rate + sum(extras) + getattr(self, "fee", 0)

    def cost(parcel):
        return parcel.cost()

    assert single.run(cost, {"parcel": Parcel()}) == 2
    rate = 5
    assert single.run(cost, {"parcel": Parcel()}) == 5
    extras.append(10)
    assert single.run(cost, {"parcel": Parcel()}) == 15
    Parcel.fee = 100
    assert single.run(cost, {"parcel": Parcel()}) == 115


def test_a_variable_that_is_changed_back(single):
    rate = 2

    class Parcel:
        def cost(self):
            return rate

    def own():
        return Parcel().cost()

    assert single.run(own) == 2
    rate = 5
    assert single.run(lambda parcel: parcel.cost(), {"parcel": Parcel()}) == 5
    rate = 2
    assert single.run(own) == 2


def test_a_value_too_large_to_compare_is_reported(single, caplog):
    large_table = [bytes(MAX_WATCHED_BYTES)]
    assert single.run(lambda: len(large_table)) == 1
    assert "'large_table' is copied to workers" in caplog.text


DEFERRED = """
import dataclasses, functools, typing, tutela
if typing.TYPE_CHECKING:
    from decimal import Decimal

@dataclasses.dataclass
class Line:
    count: int
    price: Decimal | None = None
class Row(typing.TypedDict):
    count: int
    price: typing.NotRequired[Decimal]
def logged(function):
    return functools.wraps(function)(lambda *args, **kwargs: function(*args, **kwargs))
@logged
def helper(amount: Decimal) -> int:
    return int(amount)
@logged
def total(line: Line, row: Row, extra: list[Decimal], count: int) -> Decimal:
    return helper(line.count + row["count"] + count) + len(extra)
def decide(error: Decimal): ...

tutela.Agent("a", on_error=decide)
print(tutela.run(total, {"line": Line(1), "row": {"count": "2"}, "extra": [1], "count": "3"}))
"""


def test_annotations_that_exist_only_for_a_type_checker(python):
    future = "from __future__ import annotations" if sys.version_info < (3, 14) else ""
    assert output_of(python(script=future + DEFERRED)) == "7\n"
