"""Built-in types skip most of pydantic, and must be validated exactly as pydantic would."""

from typing import Any, Optional

import pytest
from pydantic import TypeAdapter, ValidationError

from tutela.exec import validators

HINTS = [
    *(bool, int, float, str, bytes, type(None), Any, list, dict),
    *(list[int], dict[str, list[float]], dict[int, Any], int | None, Optional[list[str]]),  # noqa: UP045
]
VALUES = [
    *(None, True, 0, 2, 2**70, 1.0, 1.5, float("inf"), "", "1", " 1 ", "yes", b"1", b"\xff", bytearray(b"a")),
    *([], ["1", 2], (1,), {1}, [None], {}, {"1": ["2"]}, {1: 2}, object),
]


def outcome(validate, value):
    try:
        return repr(validate(value))
    except ValidationError as error:
        return error.errors()


@pytest.fixture
def without_pydantic(monkeypatch):
    return lambda: monkeypatch.setattr(validators, "pydantic_adapter", None)


@pytest.mark.parametrize("hint", HINTS, ids=str)
def test_a_value(hint, without_pydantic):
    without_pydantic()
    ours, theirs = validators.for_value(hint), TypeAdapter(hint).validate_python
    assert [outcome(ours, value) for value in VALUES] == [outcome(theirs, value) for value in VALUES]


@pytest.mark.parametrize("hint", HINTS, ids=str)
def test_parameters(hint, without_pydantic):
    shape = "Parameters", {"needed": hint, "spare": hint}, ["spare"]
    theirs = validators.fields_adapter(*shape).validate_python
    without_pydantic()
    ours = validators.for_fields(*shape)
    given = [dict.fromkeys(names, value) for value in VALUES for names in (["needed"], ["spare"], ["needed", "other"])]
    assert [outcome(ours, each) for each in given] == [outcome(theirs, each) for each in given]
