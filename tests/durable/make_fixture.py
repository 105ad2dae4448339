"""Usage: python -m tests.durable.make_fixture. Writes format-N.db here, a store of the current format.

Once a format is released its file never changes: test_formats.py shows that every later version still opens it.
"""

import contextlib
import os
import sqlite3
import tempfile
from decimal import Decimal
from pathlib import Path

from pydantic import BaseModel

from tutela import (
    Agent,
    Context,
    Cron,
    Emit,
    Every,
    Human,
    Instance,
    Instruction,
    Queue,
    Rate,
    Result,
    RunTask,
    Schedule,
    Signal,
    SpawnAgent,
    Workflow,
    WorkflowContext,
    action,
    workflow,
)
from tutela.storage.schema import MIGRATIONS
from tutela.testing import ManualClock

START = "2030-01-01T00:00:00Z"


class Account(BaseModel):
    balance: Decimal = Decimal(0)
    heard: list[tuple[str, dict | None]] = []


account = Agent("account", Account, schedules=[Cron("@daily", "bell.declared", catch_up=True)], dedupe=10)
card = Agent("card", Account)


@action(timeout=0, retries=3, backoff=3600)
def check_credit(ctx: Context, limit: int):
    if ctx.attempt == 1:  # which leaves it pending, since the clock stands still
        raise ConnectionError("the bureau is closed")
    return limit * 2


@account.on("open", timeout=0)
def open_account(ctx: Context[Account]):
    return Result(
        {"balance": ctx.state.balance + Decimal("1.10")},
        Cron("0 6 * * *", Signal("bell.cron", {"n": 1}), timezone="America/New_York"),
        Every(10 * 3600, "bell.every"),
        Schedule(60, Signal("bell.timer", {"n": 2}), durable=True),
        RunTask(Instruction(check_credit, {"limit": 21}), reply="bell.task"),
        SpawnAgent(card, "visa"),
        Emit("bell.issued", to="visa"),
    )


@account.on("bell.*", timeout=0)
@card.on("bell.*", timeout=0)
def hear(ctx: Context[Account]):
    return {"heard": [*ctx.state.heard, (ctx.signal.type, ctx.signal.data)]}


ledger = Agent("ledger", Account, routes={"bell.*": Instruction(hear, timeout=0)})
ENTRIES = [(f"entry {number}", {"cents": number}) for number in range(1000)]
"""Enough to be stored in parts, which format 2 added."""

steps_run = []


@action(timeout=0)
def assess(amount: int):
    steps_run.append("assess")
    return {"offer": amount - 1}


@action(timeout=0)
def pay(assess: dict):
    steps_run.append("pay")
    return {"paid": assess["offer"]}


loan = Workflow(
    "loan",
    initial="assess",
    nodes={"assess": assess, "gate": Human("Lend?"), "pay": pay},
    transitions={("assess", "ok"): "gate", ("gate", "approved"): "pay", ("pay", "ok"): "done", ("*", "*"): "failed"},
)


letters = Queue("letters", key_rate=Rate(1, per=3600), timeout=0, backoff=30)


@letters.action
def send_letter(ctx: Context, amount: Decimal, fail_until: int = 0) -> tuple[Decimal, int]:
    if ctx.attempt < fail_until:
        raise ConnectionError("the post office is closed")
    return amount, ctx.attempt


def enqueue_letters(bank):
    """Leave a task in each state. `unique` names them."""
    letter = send_letter.bind(Decimal("1.10"))
    bank.enqueue(letter, unique="done", key="ada").result(timeout=30)
    bank.enqueue(letter, unique="held", key="ada", priority=2)
    bank.enqueue(letter, {"fail_until": 2}, unique="backing off")
    bank.enqueue(letter, {"fail_until": 2}, unique="failed", retries=0)
    bank.enqueue(letter, unique="debounced", debounce=60)
    bank.enqueue(letter, unique="expiring", delay=120, expires=60)


@workflow(timeout=0)
async def transfer(flow: WorkflowContext, amount: int):
    assessed = await flow.run(assess, {"amount": amount})
    reference = await flow.record(lambda: "first")
    return assessed, reference, await flow.receive("cleared")


courier = Agent("courier")
courier.on("send", lambda: Result(None, Emit(Signal("lost", {"n": 3}), to="self")), timeout=0)


def open_bank(path, clock):
    return Instance("bank", storage=path, agents=[account, card, loan, transfer], queues=[letters], clock=clock)


def write(target):
    with tempfile.TemporaryDirectory() as folder:
        clock, path = ManualClock(START), Path(folder, "bank.db")
        with contextlib.closing(open_bank(path, clock)) as bank:
            bank.agent(account, "a1").ask(Signal("open", id="first"))
            bank.agent(ledger, state={"heard": ENTRIES}).ask(Signal("bell.closing"))
            assert bank.start(loan, {"amount": 100}, id="loan-1").wait(timeout=30).status == "suspended"
            assert bank.start(transfer, {"amount": 50}, id="transfer-1").wait(timeout=30).status == "waiting"
            bank.agent(courier).ask(Signal("send"))
            enqueue_letters(bank)
            clock.advance(0)
            bank.queue(letters).pause()
            bank.close(0)
        target.unlink(missing_ok=True)
        with contextlib.closing(sqlite3.connect(path)) as database:
            database.execute("PRAGMA page_size = 1024")
            database.execute("VACUUM INTO ?", [str(target)])
    # Stored tracebacks name the checkout. A stand-in of the same length leaves every record well formed.
    checkout = os.fsencode(Path(__file__).parents[2])
    target.write_bytes(target.read_bytes().replace(checkout, b"_" * len(checkout)))


if __name__ == "__main__":
    write(Path(__file__).with_name(f"format-{len(MIGRATIONS)}.db"))
