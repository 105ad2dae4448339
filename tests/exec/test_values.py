"""Values and exceptions on their way to a worker and back."""

import datetime as dt
import json
import logging
import os
import threading
from collections import Counter
from decimal import Decimal
from pathlib import Path
from uuid import UUID

import numpy as np
import pytest
from pydantic import BaseModel

from tutela import ActionError, Context, InvalidInputError, InvalidOutputError, TutelaError


def echo(value):
    return value


@pytest.mark.parametrize(
    "value",
    [
        *({7: "x"}, (3, 4), {1}, 2**64, Decimal("1.10"), UUID(int=1), Path("a"), dt.datetime(2030, 1, 2), b"\x00"),
        *({"\x00\ud800": "\x00\udfff"}, Counter("aab"), range(3), np.float32(1.5), np.eye(2, dtype="i2")),
    ],
    ids=lambda value: type(value).__name__,
)
def test_values_come_back_unchanged(shop, value):
    back = shop.run(echo, {"value": value})
    assert type(back) is type(value) and repr(back) == repr(value)


def test_an_array_arrives_writable(shop):
    def bump(rows: np.ndarray) -> np.ndarray:
        rows += 1
        return rows

    back = shop.run(bump, {"rows": np.zeros(2)})
    assert back.flags.writeable and back.tolist() == [1, 1]


class Holder(BaseModel):
    item: object


def test_a_lock_in_params_or_context_is_refused_by_path(shop):
    def read_context(ctx: Context, value=None): ...

    locked = {"a": [Holder(item=threading.Lock())]}
    for arguments, path in [
        ({"target": echo, "params": {"value": locked}}, "params['value']['a'][0].item"),
        ({"target": read_context, "context": locked}, "context['a'][0].item"),
    ]:
        with pytest.raises(InvalidInputError, match="lock") as caught:
            shop.run(**arguments, retries=3)
        assert list(caught.value.details["fields"]) == [path] and caught.value.details["attempts"] == 1


def test_a_lock_in_the_result_is_refused_by_path(shop):
    with pytest.raises(InvalidOutputError) as caught:
        shop.run(lambda: {"a": [{"b": threading.Lock()}]}, retries=3)
    assert (caught.value.details["path"], caught.value.details["attempts"]) == ("result['a'][0]['b']", 1)


def test_large_results(shop):
    def zeros(mebibytes: int):
        return os.getpid(), bytes(mebibytes * 2**20)

    pid, data = shop.run(zeros, {"mebibytes": 150})
    assert len(data) == data.count(0) == 150 * 2**20
    del data
    with pytest.raises(InvalidOutputError, match="256 MiB"):
        shop.run(zeros, {"mebibytes": 257})
    assert shop.run(zeros, {"mebibytes": 0}) == (pid, b"")


class TwoArguments(Exception):
    def __init__(self, code, reason):
        super().__init__(f"{code} {reason}")


class HoldsLock(Exception):
    def __init__(self, code, reason):
        super().__init__(f"{code} {reason}")
        self.lock = threading.Lock()


class Declined(TutelaError):
    def __init__(self, card):
        super().__init__("declined", {"card": card})


def lookup():
    return {}["missing"]


def test_the_cause_is_the_original_with_its_traceback(shop, timeout):
    with pytest.raises(ActionError, match="action 'lookup' raised KeyError") as caught:
        shop.run(lookup, timeout=timeout)
    assert type(caught.value.__cause__) is KeyError and caught.value.__cause__.args == ("missing",)
    assert 'return {}["missing"]' in caught.value.details["traceback"]


@pytest.mark.parametrize("kind", [TwoArguments, HoldsLock])
def test_an_exception_that_pickle_cannot_rebuild(shop, kind):
    def fetch():
        raise kind(503, "busy")

    with pytest.raises(ActionError, match=f"{kind.__name__}: 503 busy") as caught:
        shop.run(fetch)
    cause = caught.value.__cause__
    assert (type(cause).__name__, str(cause)) == (kind.__name__, "503 busy")
    assert "in fetch" in str(cause.__cause__)


@pytest.mark.parametrize("raised", [SystemExit(3), StopIteration(), TimeoutError("socket")], ids=repr)
def test_unusual_exceptions_are_action_errors(shop, timeout, raised):
    def fail():
        raise raised

    with pytest.raises(ActionError, match=type(raised).__name__):
        shop.run(fail, timeout=timeout)


def test_a_tutela_error_passes_through(shop, timeout):
    def pay():
        raise Declined("visa")

    with pytest.raises(Declined) as caught:
        shop.run(pay, timeout=timeout, retries=3)
    assert caught.value.details == {"card": "visa", "action": "pay", "attempts": 1}


def test_an_error_whose_details_cannot_be_sent(shop):
    def fail():
        deep = []
        for _ in range(300):
            deep = [deep]
        raise ActionError("odd", {"lock": threading.Lock(), "deep": deep}, retry=False)

    with pytest.raises(ActionError, match="odd") as caught:
        shop.run(fail)
    assert "lock" in caught.value.details["lock"] and caught.value.details["attempts"] == 1


def test_nul_and_surrogates_in_a_message_survive_json_and_logging(shop, timeout, caplog):
    def fail():
        raise ValueError("a\x00b\ud800")

    with pytest.raises(ActionError) as caught:
        shop.run(fail, timeout=timeout)
    assert json.loads(json.dumps(caught.value.to_dict()).encode())["message"].endswith("a\x00b\ud800")
    logging.getLogger("tutela").error("%s", caught.value)
    assert rb"a\x00b\ud800" in caplog.text.encode()
