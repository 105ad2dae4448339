"""Generated functions, values and errors give the same outcome in a plain call, inline and in a worker."""

import random
import re

import pytest

from tutela import ActionError

PRELUDE = """
import collections, dataclasses, datetime, decimal, enum, fractions, functools, pathlib, typing, uuid
from collections import abc

class Size(enum.Enum):
    SMALL, LARGE = (1, "s"), (9, "l")
    def __init__(self, seats, code):
        self.seats, self.code = seats, code
class Level(enum.IntEnum):
    LOW = 1
class Pair(typing.NamedTuple):
    left: object
    right: object
@dataclasses.dataclass(frozen=True, slots=True)
class Box:
    item: object
class Scaled:
    def __repr__(self):
        return f"Scaled({rate}, {table})"
class Built(Exception):
    def __init__(self, value):
        super().__init__(f"built from {value!r}")
        self.value = value
class Keyed(LookupError):
    def __init__(self, *, value):
        self.value = value
class Disk(OSError):
    def __init__(self, value):
        super().__init__(28, "full", "/disk")
        self.value = value
def passed_on(function):
    return functools.wraps(function)(lambda *args, **kwargs: function(*args, **kwargs))
rate, table = 1, []
"""
LEAVES = {
    "int": ["0", "-7", "2**70", "Level.LOW"],
    "float": ["1.5", "-0.0", "float('inf')", "float('nan')"],
    "str": ["''", "'a\\0b'", "'\\u00e9'"],
    "bytes": ["b''", "b'\\xff'"],
    "None": ["None"],
    "Size": ["Size.SMALL", "Size.LARGE"],
    "Scaled": ["Scaled()"],
    "decimal.Decimal": ["decimal.Decimal('1.10')"],
    "datetime.date": ["datetime.date(2030, 1, 1)", "datetime.datetime(2030, 1, 1, 5)"],
    "pathlib.PurePath": ["pathlib.PurePosixPath('a/b')"],
    "object": ["fractions.Fraction(1, 3)", "uuid.UUID(int=5)", "range(3)", "Built(1)", "1j"],
}
CONTAINERS = [
    ("list[{0}]", "[{0}, {1}]"),
    ("tuple[{0}, ...]", "({0}, {1})"),
    ("tuple[{0}, {0}]", "Pair({0}, {1})"),
    ("dict[str, {0}]", "{{'b': {0}, 'a': {1}}}"),
    ("dict[str, {0}]", "collections.OrderedDict(b={0}, a={1})"),
    ("abc.Mapping[int, {0}]", "collections.defaultdict(list, {{1: {0}, 2: {1}}})"),
    ("abc.Iterable[{0}]", "[{0}, {1}]"),
    ("abc.Sequence[{0}]", "collections.deque([{0}, {1}], 5)"),
    ("typing.Optional[{0}]", "{0}"),
    ("Box", "Box([{0}, {1}])"),
]
BODIES = [
    *("return value", "return repr(value)", "return [value, rate, table]", "return Box(value), Size.LARGE.seats"),
    *("return len(value)", "return value + 1", "return value['a']", "return [*value, *value]"),
    *("raise Built(value)", "raise Keyed(value=value)", "raise Disk(value)", "raise KeyError(value, rate)"),
    *("raise ExceptionGroup('all', [Built(value), Disk(1)])", "raise ValueError('outer') from Keyed(value=value)"),
]
DECORATORS = ["", "", "@passed_on", "@passed_on\n@passed_on"]
CHANGES = ["", "rate += 1", "table.append(rate)", "table[:] = []"]


def typed_values(choose, depth):
    """Return an annotation, and a function that writes expressions of that type."""
    if depth == 0:
        hint = choose(list(LEAVES))
        return hint, lambda: choose(LEAVES[hint])
    (hint, form), (inner, write) = choose(CONTAINERS), typed_values(choose, depth - 1)
    return hint.format(inner), lambda: form.format(write(), write())


def described(error):
    if error is None or type(error).__name__ == "WorkerTraceback":
        return None
    members = [described(each) for each in getattr(error, "exceptions", ())]
    return type(error), str(error), repr(vars(error)), members, described(error.__cause__)


def outcome(function, *args, **kwargs):
    try:
        result = function(*args, **kwargs)
    except Exception as error:
        return described(error.__cause__ if isinstance(error, ActionError) else error)
    return type(result), re.sub("0x[0-9a-f]+", "", repr(result))


@pytest.mark.parametrize("seed", range(4))
def test_the_outcome_is_that_of_a_plain_call(shop, seed):
    choose, script = random.Random(seed).choice, {"__name__": "__main__"}
    exec(PRELUDE, script)
    for _ in range(30):
        hint, write = typed_values(choose, choose(range(4)))
        source = f"{choose(DECORATORS)}\ndef generated(value: {hint}):\n    {choose(BODIES)}"
        exec(source, script)
        for _ in range(2):
            exec(choose(CHANGES), script)
            function, value = script["generated"], eval(expression := write(), script)
            expected = outcome(function, value)
            for timeout in (0, 30):
                got = outcome(shop.run, function, {"value": value}, timeout=timeout, retries=0)
                assert got == expected, f"{source}\nvalue = {expression}, timeout = {timeout}"
