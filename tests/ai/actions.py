"""Actions to use as tools. Their workers need not import Pydantic AI, since this module does not."""

import os
import time

from tutela import action


def note(journal, line):
    with open(journal, "a") as file:
        file.write(f"{line}\n")


@action(retries=3, backoff=0)
def search(journal: str, query: str) -> list[str]:
    """Search the help pages."""
    note(journal, f"search {query}")
    return [f"about {query}"]


@action(retries=3, backoff=0)
def refund(journal: str, amount: int = 500) -> str:
    """Pay an amount back."""
    note(journal, f"refund {amount}")
    return f"refunded {amount}"


@refund.undo
def charge_again(params, result):
    note(params["journal"], f"undo {result}")


@action(timeout=0.3, retries=0)
def spin(journal: str) -> None:
    note(journal, os.getpid())
    while True:
        time.sleep(1)


@action(retries=0)
def crash() -> None:
    os._exit(3)


@action(retries=0)
def fail() -> None:
    raise ValueError("no such order")
