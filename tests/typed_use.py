"""What a user's editor infers. mypy reads this; nothing runs it."""

from typing import Any, assert_type

from pydantic import BaseModel

import tutela
from tutela import Actor, ActorRef, Agent, AgentRef, Context, Future, Instance, Run, RunSnapshot, Signal, Task, Workflow


class Tally(BaseModel):
    count: int = 0


class Cache(Actor): ...


counter = Agent("counter", Tally)


@tutela.action(timeout=10)
def shipping(weight_kg: float) -> Tally:
    return Tally()


@tutela.action
async def fetch(path: str) -> bytes:
    return b""


@counter.on("add")
def add(ctx: Context[Tally]) -> None:
    assert_type(ctx.state, Tally)


async def use(shop: Instance, flow: Workflow, counted: Run[Tally]) -> None:
    assert_type(shipping(2.5), Tally)
    assert_type(tutela.run(shipping, {"weight_kg": 2.5}), Tally)
    assert_type(shop.run(fetch), bytes)
    assert_type(tutela.submit(fetch), Task[bytes])
    assert_type(await shop.submit(shipping), Tally)
    assert_type(shop.spawn(Cache), ActorRef[Cache])

    ref = assert_type(shop.agent(counter), AgentRef[Tally])
    assert_type(ref.ask(Signal("add")), Tally)
    assert_type(ref.ask(Signal("add"), block=False), Future[Tally])
    assert_type(await ref.state(block=False), Tally)

    run = assert_type(await shop.start(flow, block=False), Run)
    assert_type(run.wait(), RunSnapshot)
    assert_type(run.result(), Any)
    assert_type(counted.result(), Tally)
    assert_type(await counted, Tally)

    # Strict mypy reports an ignore that is not needed, so each of these must be an error.
    shipping("heavy")  # type: ignore[arg-type]
    tutela.run(shipping, retry=3)  # type: ignore[call-overload]
    ref.tell("add")  # type: ignore[arg-type]
