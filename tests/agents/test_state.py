import dataclasses
import threading

import numpy as np
import pytest
from pydantic import BaseModel, ConfigDict, Field, RootModel, model_validator
from pydantic.alias_generators import to_camel

from tutela import (
    Agent,
    Context,
    DeletePath,
    Instruction,
    InvalidInputError,
    InvalidOutputError,
    ReplaceState,
    Result,
    SetState,
    Signal,
    Stop,
)


class Address(BaseModel):
    city: str = "Oslo"
    street: str = "Storgata"


@dataclasses.dataclass
class Point:
    x: int = 0
    y: int = 0


class Profile(BaseModel):
    visits: int = Field(0, ge=0)
    tags: list[str] = []
    scores: dict[str, dict[str, int]] = {}
    home: Address = Address()
    former: list[Address] = []
    spot: Point = Point()


START = Profile(visits=1, tags=["a"], scores={"m": {"x": 1}}, home=Address(city="Rome"), spot=Point(1, 2))


@pytest.fixture
def after(shop, name):
    """The state after a turn whose action returns `output`."""

    def turn(output, model=Profile, state=START, timeout=0):
        agent = Agent(f"{name}-{Signal('id').id}", model)
        agent.on("go", lambda: output, timeout=timeout)
        return shop.agent(agent, state=state).ask(Signal("go"))

    return turn


@pytest.mark.parametrize(
    ("output", "changes"),
    [
        (None, {}),
        (Result(), {}),
        ({"visits": "2", "tags": ["b"]}, {"visits": 2, "tags": ["b"]}),
        ({"scores": {"m": {"y": 2}}}, {"scores": {"m": {"x": 1, "y": 2}}}),
        ({"home": {"street": "Appia"}}, {"home": Address(city="Rome", street="Appia")}),
        ({"spot": {"y": 5}}, {"spot": Point(1, 5)}),
        (Profile(visits=0), {"visits": 0}),
        (Profile(home=Address(street="Appia")), {"home": Address(city="Rome", street="Appia")}),
        (Result({"visits": 2}, SetState({"visits": 3}), SetState({"tags": []})), {"visits": 3, "tags": []}),
        (Result(None, DeletePath("scores", "m", "x"), DeletePath("visits")), {"scores": {"m": {}}, "visits": 0}),
        (Result(None, DeletePath("home", "city"), DeletePath("spot", "x")), {"home": Address(), "spot": Point(0, 2)}),
        (Result(None, DeletePath("nothing"), DeletePath("visits", "deeper")), {}),
    ],
)
def test_what_an_action_returns_is_merged(after, timeout, output, changes):
    assert after(output, timeout=timeout).model_dump() == START.model_copy(update=changes).model_dump()


def test_replace_state_comes_after_the_merge(after):
    state = after(Result({"visits": 9}, ReplaceState({"tags": ["z"]}), SetState({"scores": {"n": {}}})))
    assert state.model_dump() == Profile(tags=["z"], scores={"n": {}}).model_dump()


@pytest.mark.parametrize(
    ("output", "complaint"),
    [
        ({"visits": -1}, "visits: .*greater than"),
        ({"vists": 1}, "no field 'vists'; did you mean 'visits'"),
        ({"home": {"town": "x"}}, r"no field 'home\.town'"),
        ({"former": [{"town": "x"}]}, r"no field 'former\.0\.town'"),
        ({"spot": {"z": 1}}, r"no field 'spot\.z'"),
        (Address(city="x"), "no field 'city'"),
        (5, "a mapping or a model"),
        (Stop(), "bare directive"),
        ({"visits": threading.Lock()}, "cannot hold"),
    ],
)
def test_what_the_state_refuses(after, output, complaint):
    with pytest.raises(InvalidOutputError, match=complaint):
        after(output)


def test_extras_where_the_model_allows_them(after):
    class Open(BaseModel, extra="allow"):
        n: int = 0

    assert after({"more": {"b": 2}}, Open, {"more": {"a": 1}}).model_dump() == {"n": 0, "more": {"a": 1, "b": 2}}


def test_with_no_model_the_state_is_a_dict(after):
    state = after(Result({"a": {7: 2}}, DeletePath("p", "absent")), None, {"a": {"b": 1}, "p": Address()})
    assert state == {"a": {"b": 1, 7: 2}, "p": Address()}


@pytest.mark.parametrize("extra", ["ignore", "allow", "forbid"])
@pytest.mark.parametrize("key", ["by_day", "byDay"])
def test_a_frozen_model_with_aliases(after, extra, key):
    class Counts(BaseModel):
        model_config = ConfigDict(alias_generator=to_camel, frozen=True, extra=extra)
        by_day: dict[str, int]

    assert after({key: {"tue": 2}}, Counts, {"byDay": {"mon": 1}}).model_dump() == {"by_day": {"mon": 1, "tue": 2}}


def test_root_models_as_fields(after):
    Names, Counts = RootModel[list[str]], RootModel[dict[str, int]]

    class Roots(BaseModel):
        names: Names
        counts: Counts

    for output in ({"names": ["b"], "counts": {"b": 2}}, {"names": Names(["b"]), "counts": Counts({"b": 2})}):
        state = after(output, Roots, {"names": ["a"], "counts": {"a": 1}})
        assert state.model_dump() == {"names": ["b"], "counts": {"a": 1, "b": 2}}
        assert vars(state.names) == {"root": ["b"]}


def test_a_strict_model(after):
    class Strict(BaseModel, strict=True):
        home: Address = Address()

    assert after({"home": {"city": "Rome"}}, Strict, None).home == Address(city="Rome")


def test_arrays_in_the_state(after, timeout):
    class Weights(BaseModel, arbitrary_types_allowed=True):
        rows: np.ndarray = Field(default_factory=lambda: np.zeros(2))

    assert after(Weights(rows=np.ones(2)), Weights, None, timeout).rows.tolist() == [1, 1]


def test_the_changed_state_can_be_returned_and_is_validated(shop, name, timeout):
    agent = Agent(name, Profile)

    @agent.on("edit", timeout=timeout)
    def edit(ctx: Context[Profile], street):
        ctx.state.visits += 1
        ctx.state.tags.append("new")
        ctx.state.home.street = street
        return ctx.state

    ref = shop.agent(agent)
    state = ref.ask(Signal("edit", {"street": "Appia"}))
    assert (state.visits, state.tags, state.home.street) == (1, ["new"], "Appia")
    with pytest.raises(InvalidOutputError, match="street"):
        ref.ask(Signal("edit", {"street": 5}))


def test_nothing_outside_a_turn_can_alter_the_state(shop, name, timeout):
    first, data = {"items": [[1]]}, {"more": [[2]]}
    agent = Agent(name, routes={"keep": Instruction(lambda more: {"more": more}, timeout=timeout)})

    @agent.on("meddle", timeout=timeout)
    def meddle(ctx: Context):
        ctx.state["items"][0].append("action")

    ref = shop.agent(agent, state=first)
    first["items"][0].append("first state")
    ref.ask(Signal("keep", data))["items"][0].append("reply")
    data["more"][0].append("sender")
    ref.state()["items"][0].append("reader")
    ref.snapshot().state["items"][0].append("snapshot")
    assert ref.ask(Signal("meddle")) == {"items": [[1]], "more": [[2]]}


def test_a_validator_that_edits_and_then_refuses_leaves_no_trace(shop, name):
    class Stamped(BaseModel):
        n: int = 0
        home: Address = Address()

        @model_validator(mode="after")
        def stamp(self):
            self.home.street = f"number {self.n}"
            assert self.n < 10
            return self

    ref = shop.agent(Agent(name, Stamped, routes={"go": Instruction(lambda: {"n": 10}, timeout=0)}))
    with pytest.raises(InvalidOutputError):
        ref.ask(Signal("go"))
    assert ref.state().home.street == "number 0"


def test_a_first_state_is_validated_and_only_for_a_new_agent(shop, name):
    agent = Agent(name, Profile)
    with pytest.raises(InvalidInputError, match="visits"):
        shop.agent(agent, state={"visits": -1})
    ref = shop.agent(agent, state={"visits": 5})
    assert shop.agent(agent, state={"visits": 6}) == ref and ref.state().visits == 5
