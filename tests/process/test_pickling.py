"""What travels by name, and what by value."""

import copyreg
import dataclasses
import enum
import functools
import importlib
import importlib.util
import sys
import threading
from typing import Generic, NamedTuple, TypeVar

import pydantic
import pytest

import tutela
from tests.worker_support import actions
from tests.worker_support.marks import output_of
from tutela import ActionError, ConfigurationError

T = TypeVar("T")
WHERE = "as imported"


def read_where():
    return WHERE


class Page(pydantic.BaseModel, Generic[T]):
    items: list[T]


def test_an_importable_action_goes_by_name(pool, monkeypatch):
    monkeypatch.setitem(globals(), "WHERE", "as patched")
    assert pool.run(read_where) == pool.run(tutela.action(read_where)) == "as imported"


def test_a_closure_goes_by_value_once_for_each_worker(single):
    calls = []

    def count():
        calls.append(None)
        return len(calls)

    assert [single.run(count) for _ in range(3)] == [1, 2, 3]
    assert calls == []


def test_a_variable_that_is_bound_anew_is_sent_again(single):
    def scale(n):
        return n * factor

    with pytest.raises(ActionError, match="NameError"):
        single.run(scale, {"n": 1})
    for factor in (2, 3):
        assert single.run(scale, {"n": 5}) == 5 * factor


def test_partials_methods_and_callable_objects(pool):
    class Adder:
        def __init__(self, base):
            self.base = base

        def __call__(self, n: int):
            return self.base + n

        def less(self, n: int):
            return self.base - n

    assert pool.run(Adder(40), {"n": 2}) == pool.run(Adder(44).less, {"n": 2}) == 42
    assert pool.run(functools.partial(actions.echo, value=42)) == 42


def test_classes_defined_in_a_function_come_back_as_themselves(single):
    lock = threading.Lock()  # pydantic keeps this function's locals with the model

    class Colour(enum.Enum):
        RED = "red"

    class Paint(pydantic.BaseModel):
        colour: Colour

        @pydantic.field_validator("colour")
        @classmethod
        def check(cls, colour):
            return colour

    @dataclasses.dataclass
    class Tin:
        paint: Paint

    class Pair(NamedTuple):
        left: int

    def build(paint: Paint):
        assert type(paint) is Paint and paint.colour is Colour.RED
        return [Colour.RED, Paint(colour="red"), Tin(paint), Pair(1), Page[Paint](items=[paint]), Page[int](items=[1])]

    expected = build(Paint(colour="red"))
    for _ in range(2):
        for back in (
            single.run(actions.echo, {"value": expected}),
            single.run(build, {"paint": {"colour": "red"}}),
            single.run(lambda: tutela.run(build, {"paint": Paint(colour="red")})),
        ):
            assert back == expected
            assert list(map(type, back)) == list(map(type, expected))
    assert not lock.locked()


def test_an_exception_class_defined_in_a_function(pool):
    class Declined(Exception):
        pass

    def charge():
        raise Declined("no funds")

    with pytest.raises(ActionError) as raised:
        pool.run(charge)
    assert type(raised.value.__cause__) is Declined


def test_a_captured_value_that_cannot_travel_is_named(pool):
    lock = threading.Lock()

    def locked():
        return lock.locked()

    with pytest.raises(ConfigurationError, match="locked's variable 'lock' is a lock"):
        pool.run(locked)


def test_a_reducer_registered_later_is_used(pool):
    class Handle:
        pass

    pool.run(actions.echo, {"value": range(3)})
    copyreg.pickle(Handle, lambda _: (str, ("reduced",)))
    assert pool.run(actions.echo, {"value": Handle()}) == "reduced"


PLUGIN = """
import pydantic, tutela
class Reply(pydantic.BaseModel):
    text: str
def word():
    return {word!r}
@tutela.action
def act() -> Reply:
    return Reply(text=word())
"""


@pytest.mark.parametrize("registered", [True, False])
def test_a_module_loaded_from_outside_the_path_goes_by_value(pool, tmp_path, monkeypatch, registered):
    (tmp_path / "plugin.py").write_text(PLUGIN.format(word="hello"))
    spec = importlib.util.spec_from_file_location(f"plugin_{registered}", tmp_path / "plugin.py")
    plugin = importlib.util.module_from_spec(spec)
    if registered:
        monkeypatch.setitem(sys.modules, spec.name, plugin)
    spec.loader.exec_module(plugin)
    assert pool.run(plugin.act) == plugin.Reply(text="hello")


def test_a_reloaded_module_runs_its_new_code(single, tmp_path, monkeypatch):
    monkeypatch.syspath_prepend(tmp_path)
    (tmp_path / "reloaded.py").write_text(PLUGIN.format(word="old"))
    module = importlib.import_module("reloaded")
    old = single.run(module.act)
    assert single.run(actions.echo, {"value": old}).text == "old"
    (tmp_path / "reloaded.py").write_text(PLUGIN.format(word="brand new"))
    importlib.reload(module)
    assert single.run(module.act) == module.Reply(text="brand new")
    assert single.run(actions.echo, {"value": old}) == old
    del sys.modules["reloaded"]


def test_a_scripts_string_annotations_cached_functions_and_aliases(python):
    script = """
        from __future__ import annotations
        import functools, typing, pydantic, tutela
        from typing_extensions import TypeAliasType
        Count = TypeAliasType("Count", int)
        class Order(pydantic.BaseModel):
            n: int
        @functools.cache
        def fibonacci(n):
            return n if n < 2 else fibonacci(n - 1) + fibonacci(n - 2)
        def plain(order: Order, ctx: tutela.Context) -> typing.Optional[Count]:
            return fibonacci(order.n)
        decorated = tutela.action(plain)
        def parent():
            params = {"order": {"n": 50}}
            return {tutela.run(child, params, timeout=limit) for child in (plain, decorated) for limit in (0, 20)}
        print(tutela.run(parent))
    """
    assert output_of(python(script=script)) == "{12586269025}\n"
