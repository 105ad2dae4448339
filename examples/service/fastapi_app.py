"""In this folder: uvicorn fastapi_app:app --workers 4, then open http://127.0.0.1:8000/docs"""

import asyncio
import contextlib
from collections.abc import AsyncIterator
from typing import Annotated, Any

from fastapi import Body, FastAPI, Header, HTTPException, Request
from fastapi.responses import JSONResponse
from orders import Cart, Order, Sales, cart, checkout, open_shop, quote, sales

from tutela import Instance, Run, RunSnapshot, Signal, TutelaError

STATUSES = {"InvalidInputError": 422, "RequestClosedError": 409, "MailboxFullError": 429, "StorageError": 503}

shop: Instance


@contextlib.asynccontextmanager
async def lifespan(_: FastAPI) -> AsyncIterator[None]:
    global shop
    async with await asyncio.to_thread(open_shop) as shop:
        yield


app = FastAPI(title="Orders", lifespan=lifespan)


@app.exception_handler(TutelaError)
async def explain(_: Request, error: TutelaError) -> JSONResponse:
    return JSONResponse({"type": error.type, "message": error.message}, STATUSES.get(error.type, 500))


@app.post("/carts/{cart_id}/items/{sku}")
async def add_item(cart_id: str, sku: str, idempotency_key: Annotated[str | None, Header()] = None) -> Cart:
    signal = Signal("cart.add", {"sku": sku}, id=idempotency_key)
    return await shop.agent(cart, cart_id).ask(signal, block=False)


@app.get("/carts/{cart_id}")
async def get_cart(cart_id: str) -> Cart:
    return await shop.agent(cart, cart_id).state(block=False)


@app.get("/sales")
async def get_sales() -> Sales:
    return await shop.agent(sales).state(block=False)


@app.put("/orders/{order_id}")
async def place_order(order_id: str, order: Order) -> dict[str, Any]:
    run = await shop.start(checkout, order, id=order_id, block=False)  # the same id gives the same run
    return summary(await run.wait(block=False))


@app.post("/orders/{order_id}/approvals/{request_id}")
async def answer(order_id: str, request_id: str, response: Annotated[str, Body(embed=True)]) -> dict[str, Any]:
    run: Run | None = await shop.find_run(order_id, block=False)
    if run is None:
        raise HTTPException(404, "no such order")
    await run.respond(request_id, response, block=False)
    return summary(await run.wait(block=False))


@app.get("/quote")
async def get_quote(request: Request, carrier_seconds: float = 0.1) -> dict[str, int]:
    # FastAPI does not cancel a handler whose client has gone, so watch for that.
    quoted = asyncio.ensure_future(shop.submit(quote, {"carrier_seconds": carrier_seconds}))
    gone = asyncio.ensure_future(disconnection(request))
    await asyncio.wait([quoted, gone], return_when=asyncio.FIRST_COMPLETED)
    gone.cancel()
    if quoted.cancel():
        raise HTTPException(499, "the client has gone")
    return quoted.result()


async def disconnection(request: Request) -> None:
    while (await request.receive())["type"] != "http.disconnect":
        pass


def summary(snapshot: RunSnapshot) -> dict[str, Any]:
    return {"status": snapshot.status, "approvals": [request.id for request in snapshot.requests]}
