"""The shop's logic, which uses no web framework: two agents, a job and a workflow with an approval."""

import asyncio
import os
from datetime import datetime

from pydantic import BaseModel, PositiveInt

from tutela import Agent, Context, Cron, Emit, Every, Human, Instance, Result, Signal, Workflow, action

APPROVAL_FROM_CENTS = 100_000
# Every minute, unless a demonstration wants it sooner.
_seconds = os.environ.get("SHOP_REPORT_SECONDS")
REPORTS = Every(float(_seconds), "sales.report") if _seconds else Cron("* * * * *", "sales.report")


class Cart(BaseModel):
    items: dict[str, int] = {}


class Sales(BaseModel):
    orders: int = 0
    cents: int = 0
    reported_at: datetime | None = None


class Order(BaseModel):
    cents: PositiveInt


cart = Agent("cart", Cart, dedupe=1000)  # a client that got no answer may send the same signal again
sales = Agent("sales", Sales, schedules=[REPORTS])


@cart.on("cart.add", timeout=0)  # a cheap update needs no worker
def add(ctx: Context[Cart], sku: str, quantity: PositiveInt = 1) -> Cart:
    return Cart(items={sku: ctx.state.items.get(sku, 0) + quantity})


@sales.on("order.charged", timeout=0)
def count(ctx: Context[Sales], cents: int) -> Sales:
    return Sales(orders=ctx.state.orders + 1, cents=ctx.state.cents + cents)


@sales.on("sales.report", timeout=0)
def report(ctx: Context[Sales]) -> Sales:
    assert ctx.signal is not None
    print(f"report for {ctx.signal.time}: {ctx.state.orders} orders\n", end="", flush=True)
    return Sales(reported_at=ctx.signal.time)


@action(timeout=0)
def screen(cents: int) -> Result[None]:
    return Result(None, outcome="large" if cents >= APPROVAL_FROM_CENTS else "ok")


@action(timeout=10, retries=3)
def charge(ctx: Context, cents: int) -> Result[dict[str, str]]:
    # A payment provider takes the key, so that a second attempt cannot charge twice.
    receipt = {"receipt": ctx.idempotency_key}
    return Result(receipt, Emit(Signal("order.charged", {"cents": cents}), to=("sales", "default")))


@action(timeout=60, retries=0)
async def quote(carrier_seconds: float = 0.1) -> dict[str, int]:
    """Stands for a call to a slow carrier."""
    try:
        print("quote: asking the carrier", flush=True)
        await asyncio.sleep(carrier_seconds)
    except asyncio.CancelledError:
        print("quote: nobody wants it any more", flush=True)
        raise
    return {"cents": 499}


checkout = Workflow(
    "checkout",
    schema=Order,
    initial="screen",
    nodes={"screen": screen, "approve": Human("Accept this large order?", timeout=86_400), "charge": charge},
    transitions={
        ("screen", "ok"): "charge",
        ("screen", "large"): "approve",
        ("approve", "approved"): "charge",
        ("charge", "ok"): "done",
        ("*", "*"): "failed",
    },
)


def open_shop() -> Instance:
    """Open the instance. Every server process uses the same name and the same store."""
    shop = Instance("shop", agents=[cart, sales, checkout], storage=os.environ.get("SHOP_STORAGE", "shop.db"))
    shop.agent(sales)
    return shop
