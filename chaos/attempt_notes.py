"""The notes by which actions and hosts enter attempts, and the failure of a piece of work, in the ledger.

A piece of work is known by its `owner`, which is a run's id or a signal's mark, and its `name` within that.
"""

from __future__ import annotations

import contextlib
import os
import time
from collections.abc import Iterator
from typing import Any

from chaos.ledger import note
from tutela import Context

DEFAULT_BUDGET, QUEUE_BUDGET = 2, 11
"""The attempts that the manual promises with default options. They are written out, so that a changed default shows."""


@contextlib.contextmanager
def attempt(ctx: Context[Any], owner: str, name: str, budget: int = DEFAULT_BUDGET, **facts: Any) -> Iterator[None]:
    """Enter the start of an attempt, and its end unless its process is killed."""
    which = {"owner": owner, "name": name, "number": ctx.attempt, "pid": os.getpid()}
    note("attempt", **which, budget=budget, time=time.time(), **facts)
    try:
        yield
    finally:
        note("attempt ended", **which, time=time.time())


def note_failure(owner: str, name: str, error: dict[str, Any], budget: int = DEFAULT_BUDGET) -> None:
    """Enter that Tutela has given a piece of work up. `error` is from `to_dict`."""
    note("failed", owner=owner, name=name, budget=budget, error=error["type"], text=error["message"][:300])
