"""The queue under test. It has every kind of limit, and default retries, backoff and timeouts."""

from __future__ import annotations

import asyncio
import contextlib
import os
import time
from collections.abc import Iterator
from pathlib import Path
from typing import Any

from chaos import ledger
from chaos.attempt_notes import QUEUE_BUDGET, attempt
from chaos.releases import RELEASE
from tutela import ActionError, Context, Queue, Rate

CONCURRENCY, KEY_CONCURRENCY, RATE = 3, 1, Rate(15, per=1)
KEYS = [f"k{number}" for number in range(4)]

jobs = Queue("jobs", concurrency=CONCURRENCY, key_concurrency=KEY_CONCURRENCY, rate=RATE)


@contextlib.contextmanager
def _attempt(ctx: Context[Any], mark: str, key: str, **facts: Any) -> Iterator[None]:
    with attempt(ctx, mark, f"queued {ctx.idempotency_key}", QUEUE_BUDGET, key=key, **facts):
        yield


@jobs.action
def plain(ctx: Context[Any], mark: str, key: str, seconds: float) -> str:
    with _attempt(ctx, mark, key):
        time.sleep(seconds)
    return mark


@jobs.action
async def awaiting(ctx: Context[Any], mark: str, key: str, seconds: float) -> str:
    with _attempt(ctx, mark, key, shares_worker=True):
        await asyncio.sleep(seconds)
    return mark


@jobs.action
def flaky(ctx: Context[Any], mark: str, key: str, seconds: float) -> str:
    with _attempt(ctx, mark, key):
        time.sleep(seconds)
        if ctx.attempt == 1:
            raise ActionError("planned")
    return mark


ACTIONS = {"plain": plain, "awaiting": awaiting, "flaky": flaky}

if RELEASE >= 2:

    @jobs.action
    def added(ctx: Context[Any], mark: str, key: str, seconds: float) -> str:
        """Only the second release has this action, so after a rollback its tasks must wait."""
        with _attempt(ctx, mark, key):
            time.sleep(seconds)
        return mark

    ACTIONS["added"] = added


@jobs.action
async def probe(audit: str, key: str, timeout: float) -> bool:
    """Hold a slot until all the queue's slots have been held at once. Return False if that does not happen."""
    folder = Path(os.environ[ledger.PIPE]).with_name(f"probe {audit}")
    folder.mkdir(exist_ok=True)
    (folder / key).touch()
    give_up = time.monotonic() + timeout
    while len(os.listdir(folder)) < CONCURRENCY:
        if time.monotonic() > give_up:
            return False
        await asyncio.sleep(0.02)
    return True
