"""The order workflow that `tutela demo` runs. Workers can import this module, so its actions are pickled by name."""

from __future__ import annotations

import os
import time

from tutela.exec.action import action
from tutela.instance import Instance
from tutela.workflows.definitions.dataflow import Dataflow, Step

ORDER = {"order_id": "ord-1042", "quantities": {"teapot": 1, "cup": 4}}
_PRICES = {"teapot": 3200, "cup": 650}
_WARM_UP_ROUNDS = 50


@action(timeout=0)  # It runs inline, so it finishes before even a short deadline.
def validate(quantities: dict[str, int]) -> dict[str, int]:
    return {"cents": sum(_PRICES[article] * count for article, count in quantities.items())}


@action
def charge(order_id: str, validate: dict[str, int]) -> dict[str, str | int]:
    time.sleep(0.25)
    return {"receipt": f"rcpt-{order_id}", "cents": validate["cents"]}


@action
def reserve(quantities: dict[str, int]) -> dict[str, int]:
    time.sleep(0.15)
    return {"articles": sum(quantities.values())}


@action
def notify(charge: dict[str, str | int], reserve: dict[str, int]) -> str:
    time.sleep(0.1)
    return f"{reserve['articles']} articles are on their way, receipt {charge['receipt']}"


@validate.undo
def withdraw(params: object, result: object) -> None:
    time.sleep(0.05)


@charge.undo
def refund(params: object, result: object) -> None:
    time.sleep(0.1)


@reserve.undo
def release(params: object, result: object) -> None:
    time.sleep(0.1)


PLAN = Dataflow(
    "order",
    {
        "validate": validate,
        "charge": Step(charge, after=["validate"]),
        "reserve": Step(reserve, after=["validate"]),
        "notify": Step(notify, after=["charge", "reserve"]),
    },
    saga=True,
)


@action
def _occupy_worker() -> int:
    time.sleep(0.02)
    return os.getpid()


def warm_up(shop: Instance) -> None:
    """Start a worker for each of the two parallel steps, so that the deadline is spent on the plan alone."""
    for _ in range(_WARM_UP_ROUNDS):
        tasks = [shop.submit(_occupy_worker), shop.submit(_occupy_worker)]
        if len({task.result() for task in tasks}) == 2:
            return
