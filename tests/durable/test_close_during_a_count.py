"""A worker that is kept for an attempt while the attempt is counted is not left behind by a close."""

import gc
import threading

import psutil

from tests.waiting import WAIT_LIMIT
from tutela import Instance, Workflow, action
from tutela.actors.future import Future
from tutela.durable.attempts import StoredAttempts


@action
def ship() -> None: ...


def test_a_close_before_the_count_is_stored_frees_the_workers_descriptors(tmp_path, monkeypatch):
    counting = threading.Event()
    monkeypatch.setattr(StoredAttempts, "count", lambda self: counting.set() or Future())
    flow = Workflow("order", initial="ship", nodes={"ship": ship}, transitions={("ship", "ok"): "done"})
    gc.collect()
    before = psutil.Process().num_fds()
    shop = Instance("shop", storage=tmp_path / "shop.db")
    shop.start(flow)
    assert counting.wait(WAIT_LIMIT)
    shop.close(0)
    assert psutil.Process().num_fds() <= before
