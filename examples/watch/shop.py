"""A small shop with made-up customers, to watch in the dashboard: `tutela serve examples/watch/shop.py`.

Things go wrong on purpose. The price feed crashes and is restarted, some cards are declined and their orders undone,
and now and then a thumbnail hangs until its worker is killed.
"""

import hashlib
import logging
import math
import random
import time
from typing import Any, Literal, NamedTuple

from pydantic import BaseModel, Field

from tutela import (
    ActionError,
    Actor,
    Agent,
    Child,
    Context,
    Cron,
    Dataflow,
    Emit,
    Every,
    Human,
    Instance,
    Result,
    Signal,
    Step,
    Supervisor,
    Workflow,
    action,
)

PRICES = {"kettle": 39, "lamp": 64, "rug": 120}


# Agents.


class Shelf(BaseModel):
    left: int = 500
    sold: int = 0


stock = Agent("stock", Shelf)


@stock.on("stock.sell", timeout=0)
def sell(ctx: Context[Shelf], count: int = 1) -> Shelf:
    return Shelf(left=(ctx.state.left - count) % 500, sold=ctx.state.sold + count)


class Gallery(BaseModel):
    made: int = 0
    latest: str = ""


thumbnails = Agent("thumbnails", Gallery)


@thumbnails.on("photo.uploaded", timeout=2, retries=0)
def resize(ctx: Context[Gallery], corrupt: bool = False) -> Gallery:
    if corrupt:
        time.sleep(600)
    digest = hashlib.pbkdf2_hmac("sha256", b"pixels", random.randbytes(8), 150_000)
    return Gallery(made=ctx.state.made + 1, latest=f"{digest.hex()[:8]}.webp")


class Visits(BaseModel):
    visitors: int = 0


traffic = Agent("traffic", Visits, schedules=[Every(0.5, "visit"), Cron("0 * * * *", "reset")])


@traffic.on("visit", timeout=0)
def visit(ctx: Context[Visits]) -> Result[Visits]:
    visitors = round(20 + 10 * math.sin(time.time() / 7) + random.uniform(-4, 4))
    sales = [Emit(Signal("stock.sell"), to=(stock, item)) for item in random.choices(list(PRICES), k=visitors)]
    photo = Emit(Signal("photo.uploaded", {"corrupt": random.random() < 0.03}), to=(thumbnails, "catalogue"))
    return Result(Visits(visitors=ctx.state.visitors + visitors), photo, *sales)


@traffic.on("reset", timeout=0)
def reset() -> Visits:
    return Visits(visitors=0)


# A dataflow that is a saga.


class Order(BaseModel):
    item: Literal["kettle", "lamp", "rug"]
    count: int = Field(1, ge=1, le=20)
    declined: bool = Field(False, description="Have the card declined, and see the saga unwind.")


def price(item: str, count: int) -> dict[str, int]:
    return {"total": PRICES[item] * count}


@action
def reserve(item: str, count: int) -> dict[str, str]:
    time.sleep(0.4)
    return {"reservation": f"{count} x {item}"}


@reserve.undo
def put_back(params: dict[str, object], result: dict[str, str]) -> None:
    time.sleep(0.5)


def charge(price: dict[str, int], declined: bool) -> dict[str, int]:
    time.sleep(1.5)
    if declined:
        raise ActionError(f"the card was declined for {price['total']} EUR", retry=False)
    return {"paid": price["total"]}


def ship() -> dict[str, str]:
    time.sleep(2)
    return {"parcel": f"PX{random.randrange(10**6):06}"}


def invoice(charge: dict[str, int]) -> dict[str, int]:
    return {"amount": charge["paid"]}


order = Dataflow(
    "order",
    {
        "price": price,
        "reserve": Step(reserve, after=["price"]),
        "charge": Step(charge, after=["price"]),
        "ship": Step(ship, after=["reserve", "charge"]),
        "invoice": Step(invoice, after=["charge"]),
    },
    schema=Order,
    saga=True,
)


# A state machine that asks a person.


class Claim(BaseModel):
    item: str
    paid: int = Field(gt=0)


class Decision(BaseModel):
    amount: float = Field(gt=0, description="In euros.")
    pay_by: Literal["card", "voucher"] = "card"
    note: str = ""
    tell_the_customer: bool = True


def check(paid: int) -> Result[None]:
    return Result(None, outcome="small" if paid < 50 else "large")


def pay_back(paid: int, review: dict[str, Any] | None = None) -> dict[str, object]:
    return {"refunded": paid if review is None else review["data"]["amount"]}


refund = Workflow(
    "refund",
    initial="check",
    nodes={
        "check": check,
        "review": Human(
            lambda claim: f"Refund {claim['paid']} EUR for a {claim['item']}?",
            description="Claims of 50 EUR or more need a second look.",
            response_schema=Decision,
            context_keys=["item", "paid"],
            timeout=8 * 3600,
        ),
        "pay_back": pay_back,
    },
    transitions={
        ("check", "small"): "pay_back",
        ("check", "large"): "review",
        ("review", "approved"): "pay_back",
        ("review", "*"): "failed",
        ("pay_back", "ok"): "done",
    },
    schema=Claim,
)


# Plain actors, under a supervisor.


class ReadPrices:
    pass


class NextOrder(NamedTuple):
    number: int


class PriceFeed(Actor):
    def on_start(self) -> None:
        self.schedule(random.uniform(6, 14), ReadPrices())

    def on_receive(self, message: ReadPrices) -> None:
        raise ConnectionResetError("the exchange closed the connection")


class Checkout(Actor):
    def __init__(self, shop: Instance) -> None:
        super().__init__()
        self.shop = shop

    def on_start(self) -> None:
        self.schedule(0, NextOrder(1001))

    def on_receive(self, message: NextOrder) -> None:
        number = message.number
        basket = {"item": random.choice(list(PRICES)), "count": random.randint(1, 3), "declined": number % 4 == 2}
        self.shop.start(order, basket, id=f"order-{number}")
        self.schedule(4, NextOrder(number + 1))


def on_serve(shop: Instance) -> None:
    for name in ("tutela", "pykka"):  # the failures are meant, and would scroll the address off the terminal
        logging.getLogger(name).setLevel(logging.CRITICAL)
    children = [Child(Checkout, args=(shop,), name="checkout"), Child(PriceFeed, name="price-feed")]
    shop.spawn(Supervisor(children, name="front"))
    shop.start(order, {"item": "lamp", "count": 2}, id="step-through-me", mode="step")
    shop.start(refund, {"item": "rug", "paid": 120}, id="refund-17")
