"""In this folder: gunicorn flask_app:app --preload --workers 2"""

from typing import Any

from flask import Flask, current_app
from orders import cart, quote

from tutela import Signal

app = Flask(__name__)  # gunicorn.conf.py gives it an instance in each server process


@app.post("/carts/<cart_id>/items/<sku>")
def add_item(cart_id: str, sku: str) -> dict[str, Any]:
    ref = current_app.extensions["shop"].agent(cart, cart_id)
    return dict(ref.ask(Signal("cart.add", {"sku": sku})))


@app.get("/quote")
def get_quote() -> dict[str, int]:
    return dict(current_app.extensions["shop"].run(quote))
