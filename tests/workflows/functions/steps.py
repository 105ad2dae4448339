"""Actions that the tests' workflows share. Workers import them from here."""

import asyncio
import time

from pydantic import BaseModel

from tutela import Context, action


class Receipt(BaseModel):
    id: str
    cents: int


def write(path, line):
    with open(path, "a") as file:
        file.write(f"{line}\n")


@action
def note(path: str, word: str) -> str:
    write(path, word)
    return word


@action
def charge(path: str, cents: int) -> Receipt:
    write(path, f"charge:{cents}")
    return Receipt(id=f"r{cents}", cents=cents)


@charge.undo
def refund(params, receipt):
    write(params["path"], f"refund:{receipt.id}")


@action(retries=0)
def fail(path: str, word: str = "fail") -> None:
    write(path, word)
    raise KeyError(word)


@action(timeout=30)
async def after(seconds: float, word: str) -> str:
    await asyncio.sleep(seconds)
    return word


@action
def attempt_and_key(ctx: Context) -> tuple[int, str]:
    return ctx.attempt, ctx.idempotency_key


def until(condition, seconds=20):
    """Wait for something that no event announces."""
    give_up = time.monotonic() + seconds
    while not (found := condition()):
        assert time.monotonic() < give_up
        time.sleep(0.01)
    return found
