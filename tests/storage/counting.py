"""An agent that counts its turns, for tests of the store beneath it."""

import contextlib

from tests.waiting import WAIT_LIMIT, until
from tutela import Agent, Context, Signal, StorageError

tally = Agent("tally")


@tally.on("add", timeout=0)
def count(ctx: Context, note: str = ""):
    return {"count": ctx.state.get("count", 0) + 1, "note": note}


def add(shop, agent_id="default", note="", timeout=WAIT_LIMIT):
    return shop.agent(tally, agent_id).ask(Signal("add", {"note": note}), timeout=timeout)["count"]


def add_when_possible(shop, agent_id="default"):
    def attempt():
        with contextlib.suppress(StorageError):
            return add(shop, agent_id)

    return until(attempt)
