import collections
import enum
from typing import Any

import pytest

import tutela
from tests.core.test_codec import with_types
from tutela.core import fast_paths

Key = enum.StrEnum("Key", "a")
SHAPES = [
    (list, 1),
    (list[float], 1.5),
    (list[str], "a"),
    (list[list[int]], [1]),
    (list[dict], {"a": 1}),
    (list[dict[str, Any]], {"a": [1]}),
    (list[dict[str, int]], {"a": 1}),
]
ODD = [1, True, "1", Key.a, None, (1,), ["1"], {1: 1}, {Key.a: 1}, {"a": "1"}, collections.Counter("a")]


@pytest.mark.parametrize(("hint", "usual"), SHAPES, ids=str)
def test_a_long_list_is_validated_as_it_is_without_the_shortcut(monkeypatch, hint, usual):
    def echo(rows, number):
        return rows

    echo.__annotations__ = {"rows": hint, "number": int, "return": hint}

    def outcome(rows, number, shortcut):
        monkeypatch.setattr(fast_paths, "enabled", shortcut)
        try:
            back = tutela.run(echo, {"rows": rows, "number": number}, timeout=0, retries=0)
        except tutela.InvalidInputError as error:
            return error.message
        return with_types(back), type(back[-1]), back is rows, back[0] is rows[0]

    for last, number in [(usual, "2"), (usual, "x"), *((odd, 2) for odd in ODD)]:
        rows = [usual] * 40 + [last]
        assert outcome(rows, number, True) == outcome(rows, number, False)
