"""An undo that only waits does not keep a process from giving its run up."""

from tests.waiting import WAIT_LIMIT, until
from tutela import ActionError, Backoff, Dataflow, Instance, Step, action


@action(timeout=0)
def charge() -> None: ...


@charge.undo(timeout=0, backoff=Backoff(3600, cap=3600))
def refund(params, result):
    raise ActionError("the bank is down")


@action(timeout=0, retries=0)
def ship() -> None:
    raise ActionError("out of stock")


def test_the_run_answers_again_after_its_process_has_lost_its_lease(tmp_path):
    order = Dataflow("order", {"charge": charge, "ship": Step(ship, after=["charge"])}, saga=True)
    with Instance("shop", storage=tmp_path / "shop.db", agents=[order]) as shop:
        run, store = shop.start(order, {"n": 1}), shop._services.store
        until(lambda: run.snapshot().steps["charge"].retry_at)
        retry_at = run.snapshot().steps["charge"].retry_at
        fence = store.membership.fence
        store.read(lambda database: database.connection.execute("DELETE FROM tutela_leases")).get()
        until(lambda: store.membership.fence not in (0, fence))
        assert run.snapshot(block=False).get(timeout=WAIT_LIMIT / 3).steps["charge"].retry_at == retry_at
