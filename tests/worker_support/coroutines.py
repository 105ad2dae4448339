"""`async def` actions that several test files use."""

import asyncio
import os

from tests.worker_support import actions

FOREVER = actions.FOREVER


async def pid():
    return os.getpid()


async def double(n: int) -> int:
    await asyncio.sleep(0)
    return 2 * n


async def hang(marks):
    marks.add("running")
    try:
        await asyncio.sleep(FOREVER)
    finally:
        await asyncio.sleep(0)
        marks.add("tidied")


async def hold(marks):
    marks.add("holding")
    while "release" not in marks.all():
        await asyncio.sleep(0.01)
    return os.getpid()
