"""The agents and workflows that the web tests serve."""

import time
from typing import Any, Literal

from pydantic import BaseModel, Field, SecretStr

from tutela import Actor, Agent, Await, Context, Cron, Dataflow, Human, Step, Workflow, action

MARKUP = "<img src=x onerror=alert(1)></pre><script>alert(2)</script>"
SECRET = "s3cret-ambient-value"


class Tally(BaseModel):
    count: int = 0


counter = Agent("counter", Tally)


@counter.on("add", timeout=0)
def add(ctx: Context[Tally], by: int = 1) -> Tally:
    return Tally(count=ctx.state.count + by)


@counter.on("fail", timeout=0)
def fail(message: str = "no luck") -> None:
    raise ValueError(message)


@counter.on("hang", timeout=60)
def hang() -> None:
    time.sleep(60)


@counter.on("overrun", timeout=0.05)
def overrun() -> None:
    time.sleep(60)


class Notes(BaseModel):
    data: Any = None
    event: dict[str, Any] = {}
    password: SecretStr = SecretStr(SECRET)


notes = Agent("notes", Notes, schedules=[Cron("0 6 * * *", "note", job_id="daily", timezone="Asia/Tokyo")])


@notes.on("note", timeout=0)
def note(ctx: Context[Notes]) -> Notes:
    event = ctx.signal.to_dict()
    return Notes(data=ctx.signal.data, event={name: event[name] for name in event if not name.startswith("data_")})


@action(timeout=0)
def double(number: int) -> int:
    return 2 * number


@action(timeout=0)
def invert(double: int) -> float:
    return 1 / double


sums = Dataflow("sums", {"double": double, "invert": Step(invert, after=["double"])})


class Address(BaseModel):
    city: str


class Decision(BaseModel):
    amount: int = Field(gt=0, multiple_of=5)
    by: Literal["card", "voucher"] = "card"
    urgent: bool = False
    note: str | None = None
    tags: list[str] = []
    address: Address | None = None


class Claim(BaseModel):
    question: str = "Pay?"
    key: str = SECRET


@action(timeout=0)
def use_key(ctx: Context, question: str) -> dict[str, int]:
    return {"length": len(ctx.ambient["key"])}


refund = Workflow(
    "refund",
    initial="check",
    nodes={"check": use_key, "gate": Human(lambda claim: claim["question"], response_schema=Decision, timeout=3600)},
    transitions={("check", "ok"): "gate", ("gate", "approved"): "done", ("gate", "*"): "failed"},
    schema=Claim,
    ambient=["key"],
)
desk = Agent("desk", strategy=refund)

parcel = Workflow("parcel", initial="wait", nodes={"wait": Await("arrived")}, transitions={("wait", "ok"): "done"})


class Fragile(Actor):
    def on_receive(self, message):
        raise RuntimeError(message)


DEFINITIONS = [counter, notes, desk, sums, refund, parcel]
