"""An instance does not survive a fork, so each server process opens its own after it."""

from typing import Any


def post_worker_init(worker: Any) -> None:
    from orders import open_shop

    worker.wsgi.extensions["shop"] = open_shop()


def worker_exit(_: Any, worker: Any) -> None:
    if shop := getattr(getattr(worker, "wsgi", None), "extensions", {}).get("shop"):
        shop.close()
