"""A large state is stored in parts, of which a turn writes only those that it changed."""

import dataclasses
import gc
import random
from collections import deque
from datetime import UTC, datetime
from decimal import Decimal
from typing import Annotated, Any

import pytest
from pydantic import AfterValidator, BaseModel, Field, PrivateAttr, model_validator

from tutela import Agent, Context, InvalidOutputError, ReplaceState, Result, Signal, StorageError, TutelaError
from tutela.agents.serialization import read_state
from tutela.agents.state_parts import StateWriter
from tutela.core.changes import are_unchanged
from tutela.core.codec import PLAIN
from tutela.core.values import detached
from tutela.storage.batch import WriteBatch


@dataclasses.dataclass
class Spot:
    xs: list[int]


class Message(BaseModel):
    text: str
    tags: list[str] = []
    spot: Spot | None = None
    note: Any = 1
    _seen: list[int] = PrivateAttr(default_factory=list)


class Line(BaseModel):
    text: str
    tags: list[str] = []
    spot: Spot | None = None
    note: Any = 1


class Chat(BaseModel):
    count: int = 0
    messages: list[Line] = []
    by_id: dict[int, Line] = {}
    essay: str = ""


class Checked(Chat):
    messages: list[Line] = Field(min_length=1)

    @model_validator(mode="after")
    def has_many(self):
        assert len(self.messages) > 50
        return self


def line(number):
    return Line(text=f"{number} " * 40, tags=["a"], spot=Spot([number]) if number % 3 else None)


def large(model=Chat, size=300):
    return model(messages=[*map(line, range(size))], by_id={n: line(n) for n in range(40)}, essay="e" * 5000)


def edit(state, seed):
    """Change a state in place, in one of many ways."""
    rng = random.Random(seed)
    items = state.messages
    at = rng.randrange(len(items))
    rng.choice(
        [
            lambda: setattr(state, "count", seed),
            lambda: setattr(state, "essay", "e" * rng.randrange(9000)),
            lambda: items.append(line(seed)),
            lambda: items.insert(at, line(seed)),
            lambda: items.pop(at),
            lambda: (items.pop(0), items.append(line(seed))),
            lambda: items.reverse(),
            lambda: items[at].tags.append("new"),
            lambda: items[at].spot and items[at].spot.xs.append(seed),
            lambda: setattr(items[at], "note", rng.choice([1.0, True, Decimal("1.0"), Decimal(1), {"a": [1]}])),
            lambda: state.by_id.update({seed + 100: line(seed)}),
            lambda: state.by_id[seed % 40].tags.append("new"),
        ]
    )()


def chat(model=Chat, timeout=0):
    agent = Agent("chat", model)

    @agent.on("edit", timeout=timeout)
    def change(ctx: Context, seed: int, fail: bool = False):
        edit(ctx.state, seed)
        if fail:
            ctx.state.count = "not a number"
        return ctx.state

    return agent


@pytest.mark.parametrize("model", [Chat, Checked])
def test_the_stored_parts_follow_every_edit_whichever_commits_fail(model):
    spec, rng, key = Agent("chat", model)._spec, random.Random(1), ("chat", "c")
    writer, state, parts = StateWriter(spec, key, {}), large(model, 150), {}
    for seed in range(60):
        edit(expected := state.model_copy(deep=True), seed)
        following = spec.schema.merged(state, expected)
        writer.stage(batch := WriteBatch(), following, "")
        fate = rng.choice(["confirmed"] * 4 + ["lost", "written but reported as failed"])
        if fate != "lost":
            parts = {
                name: data for name, data in {**parts, **{k[2:]: v for k, v in batch.parts.items()}}.items() if data
            }
            assert repr(read_state(spec, "c", batch.state_rows[key], parts)) == repr(expected)
            assert all(name.encode() in batch.state_rows[key].state for _, name in parts)
        if fate == "confirmed":
            writer.committed()
            state = following


def test_edits_outlive_restarts_and_a_failed_turn_leaves_no_trace(reopen, timeout):
    agent, expected = chat(timeout=timeout), large(size=100)
    ref = reopen().agent(agent, state=expected)
    for seed in range(6):
        with pytest.raises(TutelaError):
            ref.ask(Signal("edit", {"seed": seed + 50, "fail": True}))
        edit(expected, seed)
        reply = ref.ask(Signal("edit", {"seed": seed}))
        assert reply == expected
        reply.messages[1].tags.append("the caller's own")
        if seed % 5 == 0:
            ref = reopen().agent(agent)
    assert ref.hibernate()
    assert repr(ref.state()) == repr(expected)


def test_a_turn_writes_only_what_it_changed_and_deleting_leaves_nothing(reopen, sql):
    agent = Agent("chat", Chat)
    agent.on("count", lambda: {"count": 1}, timeout=0)
    agent.on("clear", lambda: Result(None, ReplaceState({})), timeout=0)

    @agent.on("add", timeout=0)
    def add(ctx: Context):
        return {"messages": [*ctx.state.messages, line(0)]}

    def parts_after(signal_type):
        ref.ask(Signal(signal_type))
        return set(sql("SELECT name FROM tutela_parts WHERE kind = 'state'"))

    ref = reopen().agent(agent, state=large(size=1000))
    first = parts_after("count")
    assert len(first) > 8 and parts_after("count") == first
    assert len(parts_after("add") - first) <= 2
    assert parts_after("clear") == set()
    assert reopen().agent(agent).state() == Chat()


@pytest.mark.parametrize("size", [0, 15, 16, 2**16 - 1, 2**16])
def test_the_joined_parts_are_the_bytes_of_the_whole_state(size):
    state = {"list": [0] * size, "tuple": (0,) * size, "dict": dict.fromkeys(range(size))}
    (writer := StateWriter(Agent("chat")._spec, ("chat", "c"), {})).stage(WriteBatch(), state, "")
    assert writer.whole(state) == PLAIN.encode(state)


def test_a_long_deque_and_tuple_come_back(reopen):
    class Window(BaseModel):
        recent: deque[Line]
        first: tuple[Line, ...]

    agent, expected = Agent("window", Window), Window(recent=large().messages, first=large().messages)

    def slide(state):
        state.recent.rotate()
        state.first[5].tags.append("again")
        return state

    @agent.on("slide", timeout=0)
    def on_slide(ctx: Context):
        return slide(ctx.state)

    ref = reopen().agent(agent, state=expected)
    for _ in range(3):
        assert ref.ask(Signal("slide")) == slide(expected)
    assert reopen().agent(agent).state() == expected


def test_a_missing_part_never_gives_a_shorter_state(reopen, sql):
    reopen().agent(chat(), state=large()).ask(Signal("edit", {"seed": 0}))
    reopen.close()
    sql("DELETE FROM tutela_parts WHERE name = (SELECT min(name) FROM tutela_parts WHERE kind = 'state')")
    with pytest.raises(StorageError, match="cannot be read"):
        reopen().agent(chat())


@pytest.mark.parametrize(("note", "words"), [(line(1), "is a Line"), (object(), "not plain data")])
def test_an_item_that_cannot_be_stored_is_refused_by_its_path(reopen, note, words):
    agent = chat()

    @agent.on("add", timeout=0)
    def add(ctx: Context):
        return {"messages": [*ctx.state.messages, Line(text="", note=note)]}

    (ref := reopen().agent(agent, state=large())).ask(Signal("edit", {"seed": 0}))
    size = len(ref.state().messages)
    for _ in range(2):
        with pytest.raises(InvalidOutputError, match=rf"\['messages'\]\[{size}\]\['note'\].*{words}"):
            ref.ask(Signal("add"))


def test_a_validator_that_changes_items_in_place_is_neither_missed_nor_kept_after_a_failure(reopen):
    def tag(item):
        item.tags.append("seen")
        return item

    class Tagged(BaseModel):
        messages: list[Annotated[Line, AfterValidator(tag)]]
        count: int = 0

    agent = Agent("chat", Tagged)
    agent.on("set", lambda count: {"count": count}, timeout=0)
    ref = reopen().agent(agent, state={"messages": large().messages})
    before = ref.ask(Signal("set", {"count": 1}))
    with pytest.raises(InvalidOutputError):
        ref.ask(Signal("set", {"count": "x"}))
    assert ref.state() == before
    after = ref.ask(Signal("set", {"count": 2}))
    assert reopen().agent(agent).state().messages[7].tags == [*after.messages[7].tags, "seen"]


def mutable_parts(value):
    if isinstance(value, BaseModel):
        inner = [value.__dict__, value.__pydantic_fields_set__, value.__pydantic_private__]
    elif isinstance(value, Spot):
        inner = [vars(value)]
    elif isinstance(value, dict | list | set | tuple):
        inner = value.values() if isinstance(value, dict) else value
    else:
        return set()
    return (set() if isinstance(value, tuple) else {id(value)}).union(*map(mutable_parts, inner))


@pytest.mark.parametrize("seed", range(10))
def test_a_copy_of_many_items_is_equal_and_shares_nothing(seed):
    rng = random.Random(seed)
    makers = [line, lambda n: Message(text="m"), lambda n: {n % 3: [n], "k": (n, [n])}, lambda n: [[n], {n}], str]
    makers = rng.sample([*makers, lambda n: {"at": datetime(2030, 1, 1, tzinfo=UTC), "spot": Spot([n])}], seed % 3 + 1)
    items = [rng.choice(makers)(n) for n in range(120)]
    for value in (items, dict(enumerate(items))):
        copied = detached(value)
        assert repr(copied) == repr(value) and copied == value and are_unchanged([value], [copied])
        assert mutable_parts(copied).isdisjoint(mutable_parts(value)) and gc.isenabled()


def test_many_dataclasses_that_contain_themselves_are_copied():
    spots = [Spot([]) for _ in range(40)]
    for spot in spots:
        spot.xs.append(spot)
    assert all(copied.xs[0] is copied is not spot for copied, spot in zip(detached(spots), spots, strict=True))


def test_many_items_that_refer_to_their_list_are_refused_quickly():
    items = []
    items += [{"all": items} for _ in range(200)]
    with pytest.raises(RecursionError):
        detached(items)
    assert gc.isenabled()
