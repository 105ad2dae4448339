"""Code with an earlier and a later model of one state, taking turns on the same record."""

import dataclasses
import uuid

import pytest
from pydantic import BaseModel, Field, create_model
from typing_extensions import TypedDict

from tutela import Agent, Context, ReplaceState, Result, Signal, StorageError


def models(extra, **added):
    """Return a state's model, with the `added` fields in each of its parts."""
    config = {"extra": extra}
    item = create_model("Item", __config__=config, name=(str, ""), **added)
    hints = {name: hint for name, (hint, _) in added.items()}
    spot = dataclasses.make_dataclass("Spot", [("x", int), *hints.items()])
    entry = TypedDict("Entry", {"x": int, **hints})
    parts = {"best": item, "items": list[item], "by_name": dict[str, item], "spot": spot, "entries": list[entry]}
    return create_model("Cart", __config__=config, n=(int, 0), **parts, **added)


def later_state():
    return {
        "note": "top",
        "best": {"name": "a", "note": "best"},
        "items": [{"name": "a", "note": "first"}, {"name": "b", "note": "second"}],
        "by_name": {"a": {"name": "a", "note": "by name"}},
        "spot": {"x": 1, "note": "spot"},
        "entries": [{"x": 1, "note": "entry"}],
    }


@pytest.mark.parametrize("extra", ["ignore", "forbid"])
def test_old_code_keeps_the_fields_that_it_does_not_know(reopen, extra, timeout):
    old, new = Agent("cart", models(extra)), Agent("cart", models(extra, note=(str, "")))

    @old.on("edit", timeout=timeout)
    def edit(ctx: Context):
        ctx.state.items[0].name = "changed"
        return {
            "items": [{"name": "new"}, *reversed(ctx.state.items)],
            "best": {"name": "z"},
            "by_name": {"a": {"name": "z"}},
            "spot": {"x": 2},
        }

    old.on("count", lambda: {"n": 1}, timeout=0)

    @old.on("replace", timeout=0)
    def replace(ctx: Context):
        return Result(None, ReplaceState(ctx.state.model_dump()))

    reopen().agent(new, state=later_state())
    ref = reopen().agent(old)
    for each in ("edit", "count", "replace"):
        assert "note" not in repr(seen := ref.ask(Signal(each))) + seen.model_dump_json()
    assert reopen().agent(new).state().model_dump() == {
        **later_state(),
        "n": 1,
        "best": {"name": "z", "note": "best"},
        "items": [{"name": "new", "note": ""}, {"name": "b", "note": "second"}, {"name": "changed", "note": "first"}],
        "by_name": {"a": {"name": "z", "note": "by name"}},
        "spot": {"x": 2, "note": "spot"},
    }


def test_a_nested_rename_is_refused(reopen):
    def agent(**fields):
        return Agent("cart", create_model("Cart", items=(list[create_model("Item", **fields)], [])))

    reopen().agent(agent(price=(int, 0)), state={"items": [{"price": 1}]})
    with pytest.raises(StorageError, match=r"no field 'items\.0\.price', and the record lacks 'items\.0\.cents'"):
        reopen().agent(agent(cents=(int, 0)))


@pytest.mark.parametrize("options", [{}, {"version": 2, "migrate": lambda _, data: data}], ids=["same", "migrated"])
def test_a_new_default_factory_gives_one_value(reopen, options):
    class Item(BaseModel):
        key: uuid.UUID = Field(default_factory=uuid.uuid4)

    class Cart(Item):
        items: list[Item]

    reopen().agent(Agent("cart"), state={"items": [{}, {}]})
    agent = Agent("cart", Cart, **options)
    first = (ref := reopen().agent(agent)).state()
    assert ref.hibernate()
    assert first == ref.state() == reopen().agent(agent).state()
