import dataclasses
import itertools
import json
import pickle
from decimal import Decimal

import numpy as np
import pykka
import pytest
from pydantic import BaseModel, SecretStr

import tutela
from tutela import ActionError

ERRORS = [getattr(tutela, name) for name in tutela.__all__]
ERRORS = [kind for kind in ERRORS if isinstance(kind, type) and issubclass(kind, Exception)]
ERRORS.remove(tutela.DefinitionWarning)
ERRORS.remove(tutela.Snooze)  # It is built from a duration.


def test_a_snooze_pickles_with_its_wait():
    snooze = pickle.loads(pickle.dumps(tutela.Snooze(5)))
    assert (type(snooze), snooze.retry_after) == (tutela.Snooze, 5)


@pytest.mark.parametrize("kind", ERRORS)
def test_every_error_has_one_shape_and_pickles(kind):
    error = pickle.loads(pickle.dumps(kind("it broke", {"n": 1})))
    assert type(error) is kind and isinstance(error, tutela.TutelaError)
    assert str(error) == error.message == "it broke"
    assert error.to_dict() == {"type": kind.__name__, "message": "it broke", "details": {"n": 1}}


def test_errors_are_also_the_classes_that_callers_already_catch():
    assert issubclass(tutela.Timeout, pykka.Timeout)
    assert issubclass(tutela.ActorDeadError, pykka.ActorDeadError)
    assert issubclass(tutela.ActionTimeoutError, TimeoutError)


class Login(BaseModel):
    password: SecretStr


@dataclasses.dataclass
class Point:
    x: int


class Unprintable:
    def __str__(self):
        raise RuntimeError


def as_json(value):
    return json.loads(json.dumps(ActionError("", {"it": value}).to_dict(), allow_nan=False))["details"]["it"]


def test_details_always_become_json():
    loop = []
    loop += [loop, loop]
    shared = [1]
    assert as_json(loop) == ["...", "..."]
    assert as_json([shared, shared]) == [[1], [1]]
    assert as_json({7: (Decimal("1.10"), b"hi", float("nan"))}) == {"7": ["1.10", "aGk=", "nan"]}
    assert as_json([Point(1), "\x00\ud800"]) == [{"x": 1}, "\x00\ud800"]
    assert as_json([np.int64(3), np.array([0.5])]) == [3, [0.5]]
    assert as_json(Unprintable()) == "<Unprintable>"
    assert int(as_json(10**5000), 16) == 10**5000
    assert as_json(ActionError("inner"))["message"] == "inner"
    assert "hunter2" not in str(as_json(Login(password="hunter2")))


def test_an_iterator_in_the_details_is_not_used_up():
    numbers = itertools.islice(itertools.count(), 5)
    as_json(numbers)
    assert next(numbers) == 0
