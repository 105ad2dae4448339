"""An order that is paid, waits three days for second thoughts, and ships once a person approves.

    python examples/order/app.py order-17 tea rice
    tutela respond examples/order/app.py order-17 approved --storage orders.db

The first command exits while the run waits, and may be repeated to see where the order stands. With `--wait 1` the
three days take a second. If the customer cancels, or the answer is `rejected`, the saga refunds the payment.
"""

import argparse
import asyncio
import contextlib
from datetime import timedelta

from pydantic import BaseModel

from tutela import ActionError, Context, Human, Instance, Timeout, WorkflowContext, action, workflow

STORE = "orders.db"
CENTS_EACH = 400


class Receipt(BaseModel):
    id: str
    cents: int


@action
def charge(ctx: Context, cents: int) -> Receipt:
    print(f"charged {cents}")  # A payment provider would get the key, and so never charge twice.
    return Receipt(id=ctx.idempotency_key, cents=cents)


@charge.undo
def refund(params: dict[str, int], receipt: Receipt) -> None:
    print(f"refunded {receipt.cents}")


@action
def ship(sku: str) -> str:
    return f"parcel-{sku}"


@workflow(saga=True)
async def order(flow: WorkflowContext, skus: list[str], wait: timedelta = timedelta(days=3)) -> list[str]:
    receipt = await flow.run(charge.bind(CENTS_EACH * len(skus)))
    with contextlib.suppress(Timeout):
        await flow.receive("order.cancelled", timeout=wait)
        raise ActionError("the customer cancelled")
    answer = await flow.run(Human(f"Ship {len(skus)} items, paid with {receipt.cents} cents?"), name="review")
    if answer["response"] != "approved":
        raise ActionError("the order was rejected")
    return await asyncio.gather(*(flow.run(ship.bind(sku)) for sku in skus))


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("id")
    parser.add_argument("skus", nargs="+")
    parser.add_argument("--wait", type=float, default=3 * 86_400, help="seconds in which the customer may cancel")
    given = parser.parse_args()
    with Instance("orders", storage=STORE, agents=[order]) as shop:
        seen = shop.start(order, {"skus": given.skus, "wait": given.wait}, id=given.id).wait()
        print(seen.status, seen.result or seen.error or ", ".join(seen.waiting))


if __name__ == "__main__":
    main()
