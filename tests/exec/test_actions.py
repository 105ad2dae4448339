"""Signatures as schemas. Annotations here are strings, as in many users' modules."""

from __future__ import annotations

import dataclasses
import enum
import functools
import json
import math
import os
from datetime import timedelta
from types import MappingProxyType
from typing import Annotated

import numpy as np
import pytest
from pydantic import BaseModel, ConfigDict, Field

import tutela
from tests.waiting import Heard
from tutela import (
    ConfigurationError,
    Context,
    Instance,
    Instruction,
    InvalidInputError,
    InvalidOutputError,
    Result,
    action,
)


class Quote(BaseModel):
    cost: float


class Parcel(BaseModel):
    weight_kg: float = Field(alias="weightKg")


@action(timeout=10, retries=3)
def shipping(weight_kg: float, destination: str = "US") -> Quote:
    """Price a parcel."""
    return Quote(cost=2.5 * weight_kg)


def test_run_and_plain_call(shop, timeout):
    assert shop.run(shipping, {"weight_kg": "2.5"}, timeout=timeout) == shipping(2.5) == Quote(cost=6.25)


def test_the_module_level_calls_use_the_enclosing_instance(instance):
    finished = Heard(instance, "tutela.action.finished")
    assert tutela.run(shipping, {"weight_kg": 1}, timeout=0) == Quote(cost=2.5)
    assert tutela.submit(lambda: 1, timeout=0).result() == 1
    assert [finished.next().data["action"] for _ in range(2)] == ["shipping", "<lambda>"]


def test_only_timeout_zero_runs_in_the_caller(shop, timeout):
    assert (shop.run(lambda: os.getpid(), timeout=timeout) == os.getpid()) is (timeout == 0)


@pytest.mark.parametrize("params", [[("weight_kg", 2)], MappingProxyType({"weight_kg": 2}), Parcel(weightKg=2)])
def test_forms_of_params(shop, params):
    assert shop.run(shipping, params).cost == 5


@pytest.mark.parametrize("bad", [5, "ab", [1, 2]])
def test_params_and_context_of_no_known_form(shop, bad):
    with pytest.raises(InvalidInputError, match="params must be a mapping"):
        shop.run(shipping, bad)
    with pytest.raises(InvalidInputError, match="context must be a mapping"):
        shop.run(shipping, {"weight_kg": 1}, context=bad)


def test_bad_input_names_each_field_before_any_process_starts(instance):
    with pytest.raises(InvalidInputError) as caught:
        instance.run(shipping, {"destination": 5})
    assert caught.value.details["fields"].keys() == {"weight_kg", "destination"}
    assert not any(node.pid for node in instance.tree().children[0].walk())


def test_an_unknown_parameter_gets_a_suggestion(shop):
    with pytest.raises(InvalidInputError) as caught:
        shop.run(shipping, {"weight_kg": 1, "destinaton": "FR"})
    assert caught.value.message == "action 'shipping' takes no parameter 'destinaton'; did you mean 'destination'?"


def test_messages_repeat_no_payload_or_secret(shop):
    def login(password: int, cookie: int, target: int, body: int, user: Quote, count: int): ...

    params = {"password": "hunter2", "cookie": "hunter2", "target": "db://u:hunter2@h", "body": "hunter2" * 999}
    with pytest.raises(InvalidInputError) as caught:
        shop.run(login, {**params, "user": {"token": "hunter2"}, "count": "many"})
    assert "hunter2" not in json.dumps(caught.value.to_dict())
    assert caught.value.__cause__ is None and caught.value.__suppress_context__
    assert "got 'many'" in caught.value.details["fields"]["count"]


def test_output_is_validated_inside_a_result_too(shop, timeout):
    def quote(cost, wrapped=False) -> Quote | Result[Quote]:
        return Result({"cost": cost}, outcome="cheap") if wrapped else {"cost": cost}

    assert shop.run(quote, {"cost": "1"}, timeout=timeout) == Quote(cost=1)
    assert shop.run(quote, {"cost": 1, "wrapped": True}, timeout=timeout) == Result(Quote(cost=1), outcome="cheap")
    with pytest.raises(InvalidOutputError) as caught:
        shop.run(quote, {"cost": "free"}, timeout=timeout)
    assert list(caught.value.details["fields"]) == ["cost"] and caught.value.details["attempts"] == 1


def test_local_nested_and_frozen_classes(shop, timeout):
    class Size(enum.Enum):
        SMALL = "s"

    class Line(BaseModel):
        model_config = ConfigDict(frozen=True)
        size: Size = Field(alias="Size")

    class Order(BaseModel):
        lines: list[Line]

    def first(order: Order) -> Line:
        return order.lines[0]

    line = shop.run(first, {"order": {"lines": [{"Size": "s"}]}}, timeout=timeout)
    assert type(line) is Line and line.size is Size.SMALL


@dataclasses.dataclass
class Batch:
    rows: np.ndarray


def test_a_dataclass_that_holds_an_array(shop, timeout):
    def double(batch: Batch) -> Batch:
        return Batch(batch.rows * 2)

    assert shop.run(double, {"batch": {"rows": np.arange(3)}}, timeout=timeout).rows.tolist() == [0, 2, 4]


@action
def page(size: int = Field(10, gt=0, alias="pageSize"), tags: list[str] = Field(default_factory=list)):  # noqa: B008
    return size, tags


def test_field_defaults_and_aliases(shop, timeout):
    assert shop.run(page, timeout=timeout) == (10, [])
    assert shop.run(page, {"pageSize": 3}, timeout=timeout) == shop.run(page, {"size": 3}, timeout=timeout) == (3, [])
    with pytest.raises(InvalidInputError, match="greater than 0"):
        shop.run(page, {"size": 0})


def test_a_plain_call_applies_field_defaults():
    assert (page(), page(2), page(tags=["a"])) == ((10, []), (2, []), (10, ["a"]))
    with pytest.raises(TypeError, match="needs a value for 'n'"):
        action(lambda n=Field(gt=0): n)()  # noqa: B008


def test_schema():
    def search(ctx: Context, text: str, limit: Annotated[int, Field(alias="max", description="At most")] = 5): ...

    parameters = action(search).schema()["parameters"]
    assert parameters["required"] == ["text"] and parameters["properties"].keys() == {"text", "max"}
    assert parameters["properties"]["max"].items() >= {"default": 5, "description": "At most"}.items()
    assert json.loads(json.dumps(shipping.schema())).items() >= {"name": "shipping"}.items()
    assert shipping.schema()["description"] == "Price a parcel."


def test_keyword_arguments(shop, timeout):
    def gather(ctx: Context, first: int, **rest: int):
        return first, rest

    assert shop.run(gather, {"first": 1, "b": "2"}, timeout=timeout) == (1, {"b": 2})
    with pytest.raises(InvalidInputError, match="b: Input should be a valid integer"):
        shop.run(gather, {"first": 1, "b": "two"})
    with pytest.raises(InvalidInputError, match="no parameter 'ctx'"):
        shop.run(gather, {"first": 1, "ctx": 2})


@dataclasses.dataclass
class Tariff:
    rate: int

    def price(self, weight: int) -> Quote:
        return Quote(cost=self.rate * weight)

    __call__ = price


def logged(function):
    @functools.wraps(function)
    def wrapper(*args, **kwargs):
        return function(*args, **kwargs)

    return wrapper


@logged
def wrapped_price(weight: int) -> Quote:
    return Quote(cost=3 * weight)


@pytest.mark.parametrize(
    "target", [Tariff(3).price, Tariff(3), functools.partial(Tariff.price, Tariff(3)), wrapped_price]
)
def test_other_callables(shop, timeout, target):
    assert shop.run(target, {"weight": "2"}, timeout=timeout) == Quote(cost=6)


def test_context(shop, timeout):
    @action(description="Looks around.")
    def read_context(ctx: Context, n: int):
        return ctx.values, tuple(ctx.action), ctx.params, ctx.attempt, ctx.state, ctx.signal, ctx.remaining()

    *seen, remaining = shop.run(read_context, {"n": "1"}, context=[("tenant", "acme")], timeout=timeout)
    assert seen == [{"tenant": "acme"}, ("read_context", "Looks around."), {"n": "1"}, 1, None, None]
    assert 0 < remaining <= (timeout or math.inf)


def budget(ctx: Context) -> float:
    return ctx.remaining()


def test_a_setting_comes_from_the_call_the_definition_the_instance_then_the_default(shop):
    defined = action(timeout=timedelta(seconds=200))(budget)
    assert 0 < shop.run(budget) <= 30
    assert 100 < shop.run(defined) <= 200
    assert 100 < shop.run(defined, timeout=None) <= 200
    assert 200 < shop.run(Instruction(defined, timeout=300)) <= 300
    assert 300 < shop.run(Instruction(defined, timeout=300), timeout=np.int64(400)) <= 400
    assert shop.run(defined, timeout=math.inf) == math.inf
    with Instance("all-inline", default_timeout=0) as inline:
        assert inline.run(lambda: os.getpid()) == os.getpid()


def test_an_instruction_is_a_call_as_a_value(shop):
    def read_context(ctx: Context, a: int, b: int):
        return a, b, ctx.values

    call = Instruction(read_context, {"a": 1, "b": 2}, {"x": 1})
    assert shop.run(call) == (1, 2, {"x": 1})
    assert shop.run(call, {"b": 3}, context={"y": 2}) == (1, 3, {"x": 1, "y": 2})


@pytest.mark.parametrize(
    "options",
    [
        *({"timeout": -1}, {"timeout": math.nan}, {"timeout": "5"}, {"timeout": True}, {"grace": timedelta(-1)}),
        *({"deadline": -1}, {"retries": -1}, {"retries": 1.5}, {"backoff": -1}, {"retry_if": 1}, {"compensate": 0}),
        {"timout": 1},
    ],
    ids=str,
)
def test_a_bad_option_is_refused_where_it_is_written(shop, options):
    for write in (action, *(functools.partial(each, budget) for each in (Instruction, shop.run, shop.submit))):
        with pytest.raises(ConfigurationError, match=next(iter(options))):
            write(**options)


def by_position(a, /): ...
def generator():
    yield


def unresolved(a: "two words"): ...  # noqa: F722


@pytest.mark.parametrize(
    ("function", "complaint"),
    [
        (5, "must be a function"),
        (Quote, "the class Quote"),
        (by_position, "by name"),
        (generator, "generator"),
        (unresolved, "not a type"),
        (Tariff.price, "bound method"),
    ],
)
def test_a_bad_action_is_refused_where_it_is_written(function, complaint):
    with pytest.raises(ConfigurationError, match=complaint):
        action(function)
