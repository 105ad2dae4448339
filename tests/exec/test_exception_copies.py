"""An exception comes back from a worker as its own class, with its attributes."""

import dataclasses
import errno
import json
import subprocess
import threading
import urllib.error

import pydantic
import pytest

from tutela import ActionError, TutelaError


class Declined(Exception):
    def __init__(self, code, *, bank):
        super().__init__(f"{bank} declined with {code}")
        self.code, self.bank = code, bank


class Slotted(Exception):
    __slots__ = ("code",)

    def __new__(cls, code, reason):
        return super().__new__(cls)

    def __init__(self, code, reason):
        self.code = code


@dataclasses.dataclass(frozen=True)
class Frozen(Exception):
    code: int


class DiskFull(OSError):
    def __init__(self, path):
        super().__init__(errno.ENOSPC, "full", path)


class BadReducer(Exception):
    def __init__(self, code):
        super().__init__(f"code {code}")
        self.code = code

    def __reduce__(self):
        return BadReducer, ()


class Batch(ExceptionGroup):
    def __new__(cls, errors):
        return super().__new__(cls, "batch", errors)


class Busy(TutelaError):
    pass


def noted(error, **attributes):
    error.add_note("a note")
    vars(error).update(attributes)
    return error


ERRORS = [
    (lambda: Declined(51, bank="Acme"), ["code", "bank", "args"]),
    (lambda: Slotted(1, "why"), ["code"]),
    (lambda: Frozen(3), ["code"]),
    (lambda: DiskFull("/data"), ["errno", "filename", "strerror"]),
    (lambda: BadReducer(4), ["code"]),
    (lambda: noted(json.JSONDecodeError("bad", "{", 1), file="a.json"), ["pos", "file", "__notes__"]),
    (lambda: subprocess.CalledProcessError(returncode=2, cmd="ls", output=b"x"), ["returncode", "cmd", "output"]),
    (lambda: UnicodeDecodeError("utf-8", b"\xff", 0, 1, "bad"), ["object", "start", "reason"]),
    (lambda: urllib.error.HTTPError("/a", 404, "gone", {}, None), ["code", "reason"]),
    (lambda: ImportError("no", name="a", path="b"), ["name", "path"]),
    (lambda: SyntaxError("bad", ("a.py", 1, 2, "x")), ["lineno", "text"]),
    (lambda: SystemExit(3), ["code"]),
    (lambda: Batch([Declined(1, bank="a")]), ["message"]),
    (lambda: pydantic.ValidationError.from_exception_data("T", [{"type": "missing", "input": 1}]), ["title"]),
]


def cause_of(shop, make):
    def fail():
        raise make()

    with pytest.raises(ActionError) as raised:
        shop.run(fail, retries=0)
    return raised.value.__cause__


@pytest.mark.parametrize(("make", "names"), ERRORS, ids=[type(make()).__name__ for make, _ in ERRORS])
def test_whatever_the_constructor(shop, make, names):
    copy, original = cause_of(shop, make), make()
    assert (type(copy), str(copy)) == (type(original), str(original))
    assert [getattr(copy, name) for name in names] == [getattr(original, name) for name in names]


def test_an_attribute_that_cannot_travel_costs_only_itself(shop):
    group = cause_of(shop, lambda: Batch([noted(Declined(51, bank="Acme"), lock=threading.Lock())]))
    [copy] = group.exceptions
    assert (type(group), type(copy), copy.code) == (Batch, Declined, 51)
    with pytest.raises(AttributeError, match="was a lock, which cannot be sent"):
        copy.lock.acquire()


def test_a_message_that_differs_between_processes_does_not_cost_the_class(shop):
    assert type(cause_of(shop, lambda: KeyError(object()))) is KeyError


def test_a_tutela_error_with_details_that_cannot_travel(shop):
    def fail():
        raise Busy("later", {"lock": threading.Lock(), "wait": 3})

    with pytest.raises(Busy) as raised:
        shop.run(fail)
    assert raised.value.details["wait"] == 3


def test_the_chain_of_causes_comes_too(shop):
    def fail():
        raise ValueError("outer") from Declined(51, bank="Acme")

    with pytest.raises(ActionError) as raised:
        shop.run(fail, retries=0)
    assert raised.value.__cause__.__cause__.code == 51


def test_an_exception_as_a_value(shop):
    assert shop.run(lambda error: error, {"error": Declined(51, bank="Acme")}).bank == "Acme"
