"""Whatever pydantic can round-trip comes back from the store, wherever it was put."""

import dataclasses
import enum
import random
import re
from collections import deque
from datetime import datetime
from decimal import Decimal
from fractions import Fraction
from ipaddress import IPv4Address
from typing import Annotated, Any, Literal, NamedTuple
from zoneinfo import ZoneInfo

import numpy
import pydantic
import pytest
from pydantic import BaseModel, Field, SecretStr, TypeAdapter, create_model
from typing_extensions import TypedDict

from tutela import (
    Agent,
    ConfigurationError,
    Context,
    Human,
    Instance,
    Instruction,
    InvalidInputError,
    InvalidOutputError,
    Result,
    RunTask,
    Schedule,
    Signal,
    Workflow,
    action,
)
from tutela.agents.serialization import read_state, write_state
from tutela.core.codec import PLAIN
from tutela.core.storable import plain
from tutela.core.typed_values import from_stored, to_stored


class Kind(enum.Enum):
    CARD = "card"
    BANK = "bank"


class Card(BaseModel):
    kind: Literal[Kind.CARD] = Kind.CARD


class Bank(BaseModel):
    kind: Literal[Kind.BANK] = Kind.BANK


class Money:
    def __init__(self, cents):
        self.cents = cents

    def __eq__(self, other):
        return type(other) is Money and other.cents == self.cents

    def __repr__(self):
        return f"Money({self.cents})"


class Frozen(BaseModel, frozen=True):
    n: int


class Crossed(BaseModel):
    a: int = Field(alias="b")
    b: int = Field(alias="a")


class AsText(BaseModel):
    x: int

    @pydantic.model_serializer
    def write(self):
        return f"x={self.x}"

    @pydantic.model_validator(mode="before")
    @classmethod
    def read(cls, text):
        return {"x": text[2:]} if isinstance(text, str) else text


@dataclasses.dataclass
class Spot:
    kind: Literal[Kind.BANK]
    blob: pydantic.Base64Bytes


class Pair(NamedTuple):
    kind: Literal[Kind.CARD]
    n: int


class Entry(TypedDict):
    kind: Literal[Kind.CARD]


def as_money(value):
    return value if isinstance(value, Money) else Money(value)


LEAVES = [
    (int, 2**70),
    (Decimal, Decimal("1.10")),
    (Kind, Kind.BANK),
    (Literal[Kind.CARD, Kind.BANK], Kind.BANK),
    (Card | Bank, Bank()),
    (Annotated[Card | Bank, Field(discriminator="kind")], Bank()),
    (ZoneInfo, ZoneInfo("Europe/Oslo")),
    (datetime, datetime(2030, 1, 1, tzinfo=ZoneInfo("Asia/Tokyo"))),
    (pydantic.Json[list[int]], "[1, 2]"),
    (pydantic.Json, '"12"'),
    (pydantic.Base64Bytes, b"WVdKalpBPT0="),  # Its content is valid base64 too.
    (pydantic.Base64Str, "aGk="),
    (SecretStr, SecretStr("made-up")),
    (pydantic.Secret[int], pydantic.Secret[int](7)),
    (pydantic.AnyUrl, pydantic.AnyUrl("https://example.com/a")),
    (pydantic.ImportString, "math.sqrt"),
    (IPv4Address, IPv4Address("127.0.0.1")),
    (Fraction, Fraction(1, 3)),
    (deque[int], deque([1])),
    (frozenset[Frozen], frozenset({Frozen(n=1)})),
    (dict[Kind, int], {Kind.CARD: 1}),
    (Annotated[Money, pydantic.PlainValidator(as_money), pydantic.PlainSerializer(lambda m: m.cents)], 5),
    (Annotated[float, pydantic.AfterValidator(abs), pydantic.PlainSerializer(round)], 1.25),
    (Annotated[int, pydantic.AfterValidator(lambda n: n * 2), pydantic.PlainSerializer(lambda n: n // 2)], 4),
    (pydantic.RootModel[pydantic.Base64Bytes], pydantic.RootModel[pydantic.Base64Bytes](b"aGk=")),
    (pydantic.RootModel[dict[str, pydantic.Base64Bytes]], {"k": b"WVdKalpBPT0="}),
    (re.Pattern[bytes], re.compile(b"(?i)a")),
    (AsText, AsText(x=3)),
    (Spot, TypeAdapter(Spot).validate_python({"kind": Kind.BANK, "blob": b"aGk="})),
    (Pair, Pair(Kind.CARD, 1)),
    (Entry, {"kind": Kind.CARD}),
]


def generated_type(rng, depth):
    """Return an annotation and an input for it."""
    if depth == 0 or rng.random() < 0.4:
        return rng.choice(LEAVES)
    hint, given = generated_type(rng, depth - 1)
    return rng.choice(
        [
            lambda: (list[hint], [given, given]),
            lambda: (dict[str, hint], {"k": given}),
            lambda: (tuple[int, hint], (1, given)),
            lambda: (hint | None, given),
            lambda: generated_model(rng, depth - 1),
        ]
    )()


def generated_model(rng, depth=2):
    parts = {f"field_{at}": generated_type(rng, depth) for at in range(rng.randint(1, 3))}
    config = {"strict": rng.random() < 0.4, "extra": rng.choice(["ignore", "forbid", "allow"])}
    if rng.random() < 0.4:
        config["alias_generator"] = str.upper
    fields = {name: (hint, ...) for name, (hint, _) in parts.items()}
    model = create_model("Generated", __config__=config, count=(int, 0), **fields)
    return model, model.model_validate({name: given for name, (_, given) in parts.items()}, by_name=True, strict=False)


@pytest.mark.parametrize("seed", range(80))
def test_a_generated_model_comes_back_as_a_state_a_param_and_a_value(seed):
    model, value = generated_model(random.Random(seed))
    spec = Agent("generated", model)._spec
    state = spec.schema.merged(spec.schema.first(value), {"count": 0})
    state = spec.schema.merged(state, state)
    assert repr(read_state(spec, "a", write_state(spec, "a", state), {})) == repr(value)

    def take(given: model): ...

    stored = PLAIN.decode(PLAIN.encode(plain({"given": value})))
    signature = action(take)._spec.signature
    assert repr(signature.bind(stored, strict=False)["given"]) == repr(value)
    assert repr(signature.bind(signature.restored_params(stored), strict=True)["given"]) == repr(value)
    assert repr(from_stored(PLAIN.decode(PLAIN.encode(to_stored(value, model, "it"))), model, "it")) == repr(value)


@pytest.mark.parametrize(("hint", "given"), [*LEAVES, (Crossed, Crossed(a=1, b=2))], ids=lambda _: "")
def test_a_value_comes_back_as_its_annotated_type(hint, given):
    value = TypeAdapter(hint).validate_python(given)
    back = from_stored(PLAIN.decode(PLAIN.encode(to_stored(value, hint, "it"))), hint, "it")
    assert (back, type(back)) == (value, type(value))


def test_a_pattern_keeps_its_flags():
    back = from_stored(to_stored(re.compile("a  # (", re.I | re.X), re.Pattern, "it"), re.Pattern, "it")
    assert back.fullmatch("A")


def test_a_value_that_would_not_come_back_is_refused():
    class Gold(Card): ...

    with pytest.raises(InvalidOutputError, match=r"the result cannot be stored: value\[0\] is a Gold"):
        to_stored([Gold()], list[Card], "the result")
    with pytest.raises(InvalidOutputError, match="Money is not plain data"):
        to_stored(Money(1), Any, "the result")


def test_crossed_aliases_do_not_swap_fields(reopen):
    agent = Agent("crossed", Crossed, routes={"go": Instruction(lambda: {"a": 2}, timeout=0)})
    reopen().agent(agent, state=Crossed(a=1, b=2)).ask(Signal("go"))
    assert reopen().agent(agent).state() == Crossed(a=1, b=2)


def test_a_field_that_can_never_be_stored_is_refused_before_any_turn(tmp_path, shop):
    class Weights(BaseModel, arbitrary_types_allowed=True):
        rows: numpy.ndarray = Field(default_factory=lambda: numpy.zeros(2))

    class Unused(BaseModel, arbitrary_types_allowed=True):
        rows: numpy.ndarray | None = None

    assert shop.agent(Agent("weights", Weights)).state().rows.size == 2
    with Instance("stored", storage=tmp_path / "s.db") as stored:
        assert stored.agent(Agent("unused", Unused)).state() == Unused()
        with pytest.raises(ConfigurationError, match="field 'rows' is a ndarray"):
            stored.agent(Agent("weights", Weights))


class Order(BaseModel, strict=True):
    method: Card | Bank
    kind: Kind
    blob: pydantic.Base64Bytes
    zone: ZoneInfo
    token: SecretStr


ORDER = Order(method=Bank(), kind=Kind.CARD, blob=b"aGk=", zone=ZoneInfo("UTC"), token=SecretStr("made-up-token"))


@action(timeout=0)
def is_the_order(order: Order):
    return {"same": order == ORDER}


def test_a_timers_data_comes_back_through_a_restart(reopen):
    agent = Agent("later", routes={"check": is_the_order})
    agent.on("go", lambda: Result(None, Schedule(5, Signal("check", {"order": ORDER}), durable=True)), timeout=0)
    reopen(agent).agent(agent).ask(Signal("go"))
    assert reopen(agent, down=10).agent(agent).state() == {"same": True}


def test_a_tasks_params_come_back():
    from tutela.agents.task_targets import read_target, write_target

    spec = Agent("tasks", routes={"check": is_the_order})._spec
    task = RunTask(Instruction(is_the_order, {"order": ORDER}), "done").instruction
    stored = PLAIN.decode(PLAIN.encode(write_target(spec, task)))
    assert read_target(None, spec, stored).params == {"order": ORDER}


def test_strict_params_still_refuse_what_is_not_their_plain_form(shop, name):
    def take(n: pydantic.StrictInt, order: Order): ...

    ref = shop.agent(Agent(name, routes={"take": Instruction(take, timeout=0)}))
    ref.ask(Signal("take", {"n": 1, "order": plain(ORDER)}))
    with pytest.raises(InvalidInputError, match="n: "):
        ref.ask(Signal("take", {"n": "1", "order": plain(ORDER)}))


def test_a_secret_is_masked_in_a_run_and_reaches_its_steps_after_a_restart(reopen, timeout):
    def make() -> Order:
        return ORDER

    def use(make: Order, word: SecretStr, text: str, bare, ctx: Context):
        return [make == ORDER, word.get_secret_value() == text == bare == ctx.ambient["key"] == "made-up-word"]

    flow = Workflow(
        "secrets",
        initial="make",
        ambient=["key"],
        nodes={
            "make": Instruction(make, timeout=timeout),
            "gate": Human(lambda context: f"Use {context['word']}?"),
            "use": Instruction(use, timeout=timeout),
        },
        transitions={("make", "ok"): "gate", ("gate", "*"): "use", ("use", "ok"): "done"},
    )
    shop, events = reopen(flow), []
    shop.subscribe("**", events.append)
    run = shop.start(flow, dict.fromkeys(["word", "text", "bare", "key"], SecretStr("made-up-word")), id="r")
    waiting = run.wait(15)
    run = reopen(flow).find_run("r")
    run.respond(waiting.requests[0].id, "approved")
    assert run.result(15)["use"] == [True, True]
    shown = [waiting, waiting.to_dict(), run.snapshot().to_dict(), run.result(), [each.to_json() for each in events]]
    assert "**********" in str(shown) and "made-up" not in str(shown)


def test_an_error_does_not_quote_a_secret_that_a_step_refused(shop):
    def use(word: int): ...

    flow = Workflow("f", initial="use", nodes={"use": Instruction(use, timeout=0)}, transitions={("use", "ok"): "done"})
    seen = shop.start(flow, {"word": SecretStr("made-up-word")}).wait(15)
    assert seen.status == "failure" and "made-up" not in str(seen.to_dict())
