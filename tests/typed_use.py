"""What a user's editor infers. mypy reads this; nothing runs it."""

import sqlite3
from typing import Any, assert_type

import psycopg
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


mail = tutela.Queue("mail")


@mail.action(timeout=20)
def welcome(ctx: Context, user_id: int) -> str:
    return ""


@mail.action
async def bounce(address: str) -> int:
    return 0


async def use_queues(shop: Instance, plain: sqlite3.Connection, awaited: psycopg.AsyncConnection[object]) -> None:
    assert_type(welcome.bind(user_id=7), tutela.Instruction[str])
    assert_type(shop.run(shipping.bind(2.5)), Tally)
    assert_type(tutela.submit(fetch.bind("/")), Task[bytes])
    assert_type(shop.enqueue(welcome.bind(7), delay=60, retries=2), tutela.QueuedTask[str])
    assert_type(await tutela.enqueue(bounce, {"address": ""}), int)
    assert_type(await shop.enqueue(bounce.bind(""), block=False), tutela.QueuedTask[int])
    assert_type(shop.enqueue(bounce.bind(""), connection=plain).result(), int)
    assert_type(await shop.enqueue(bounce.bind(""), connection=awaited), tutela.QueuedTask[int])
    welcome.bind(user_id="7")  # type: ignore[call-overload]
    bounce.bind(adress="")  # type: ignore[call-overload]


@tutela.workflow(saga=True)
async def order(flow: tutela.WorkflowContext, weight: float) -> Tally:
    assert_type(await flow.run(bounce, {"address": ""}, retries=2), int)
    assert_type(await flow.run(welcome.bind(7)), str)
    assert_type(await flow.run(tutela.Human("Ship?")), Any)
    assert_type(await flow.record(lambda: 1.5), float)
    assert_type(await flow.patched("free"), bool)
    return assert_type(await flow.run(shipping, {"weight": weight}), Tally)


@tutela.workflow
async def outer(flow: tutela.WorkflowContext) -> str:
    return str(assert_type(await flow.run(order, {"weight": 1}), Tally))


async def use_functions(shop: Instance) -> None:
    run = assert_type(shop.start(order, {"weight": 1}), Run[Tally])
    assert_type(run.fork("shipping").result(), Tally)
    assert_type(await shop.start(outer, block=False), Run[str])
    assert_type(shop.run(outer), str)
    assert_type(tutela.submit(order, {"weight": 1}), Task[Tally])
