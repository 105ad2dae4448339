"""An attempt that ends with its host has been used, and is compensated. A copy of the store stands for the crash."""

import contextlib
import sqlite3

import pytest

from tests.waiting import WAIT_LIMIT
from tutela import (
    Agent,
    Context,
    DeadlineError,
    Instance,
    Instruction,
    Result,
    RunTask,
    Signal,
    WorkerCrashedError,
    Workflow,
    action,
)
from tutela.testing import ManualClock


class Payments:
    """Its charge fails, except after the crash. The store is copied as it stands during one attempt."""

    def __init__(self, folder, *, retries, crash_in, can_void=True):
        self.before, self.after, self.log = folder / "before.db", folder / "after.db", []
        self.clock, self.crashed = ManualClock(), False

        @action(timeout=0, retries=retries, backoff=0)
        def charge(ctx: Context):
            self.log.append(ctx.attempt)
            if self.crashed:
                return "paid"
            if ctx.attempt == crash_in:
                with (
                    contextlib.closing(sqlite3.connect(self.before)) as source,
                    contextlib.closing(sqlite3.connect(self.after)) as copy,
                ):
                    source.backup(copy)
                    with copy:  # else the next instance would wait for this living process's lease to run out
                        copy.execute("UPDATE tutela_leases SET expires = 0")
            raise ConnectionError

        @charge.on_error(timeout=0)
        def void(params, error):
            self.log.append(error.type)
            if self.crashed and not can_void:
                raise ConnectionError

        self.flow = Workflow("pay", initial="charge", nodes={"charge": charge}, transitions={("charge", "ok"): "done"})
        self.till = Agent("till", routes={"charge": charge})
        self.till.on("pay", timeout=0)(lambda: Result(None, RunTask(Instruction(charge), "charged")))

        @self.till.on("charged", timeout=0)
        def charged(ctx: Context):
            return ctx.signal.data

    @contextlib.contextmanager
    def recovered(self, begin, *, down_for=0):
        with Instance("pay", storage=self.before, clock=self.clock) as shop:
            begin(shop)
            self.clock.advance(0)
        self.clock.advance(down_for)
        self.crashed, self.log = True, []
        with Instance("pay", storage=self.after, clock=self.clock, agents=[self.flow, self.till]) as shop:
            yield shop

    def result_after_crash(self, *, down_for=0):
        with self.recovered(lambda shop: shop.start(self.flow, {}, id="r", deadline=60), down_for=down_for) as shop:
            return shop.find_run("r").result(WAIT_LIMIT)


@pytest.mark.parametrize("crash_in", [1, 2, 3])
def test_a_step_is_compensated_and_goes_on_with_its_next_attempt(tmp_path, crash_in):
    payments = Payments(tmp_path, retries=3, crash_in=crash_in)
    assert payments.result_after_crash() == {"charge": "paid"}
    assert payments.log == ["WorkerCrashedError", crash_in + 1]


@pytest.mark.parametrize("retries", [0, 1])
def test_a_crash_in_the_last_attempt_fails_the_step(tmp_path, retries):
    payments = Payments(tmp_path, retries=retries, crash_in=retries + 1)
    with pytest.raises(WorkerCrashedError, match="no attempt left") as failed:
        payments.result_after_crash()
    assert failed.value.details == {"action": "charge", "attempts": retries + 1, "compensated": True}
    assert payments.log == ["WorkerCrashedError"]


def test_no_attempt_follows_a_compensation_that_failed(tmp_path):
    payments = Payments(tmp_path, retries=3, crash_in=1, can_void=False)
    with pytest.raises(WorkerCrashedError) as failed:
        payments.result_after_crash()
    assert (failed.value.details["compensated"], payments.log) == (False, ["WorkerCrashedError"])


@pytest.mark.parametrize("retries", [0, 1])
def test_a_step_whose_deadline_passed_meanwhile_is_only_compensated(tmp_path, retries):
    payments = Payments(tmp_path, retries=retries, crash_in=1)
    with pytest.raises(DeadlineError):
        payments.result_after_crash(down_for=61)
    assert payments.log == ["WorkerCrashedError"]


def test_an_agents_task_is_compensated_before_it_runs_again(tmp_path):
    payments = Payments(tmp_path, retries=1, crash_in=1)
    with payments.recovered(lambda shop: shop.agent(payments.till).ask(Signal("pay"))) as shop:
        payments.clock.advance(0)
        assert shop.agent(payments.till).state() == {"result": "paid"}
    assert payments.log == ["WorkerCrashedError", 2]


@pytest.mark.parametrize("crash_in", [2, 3])
def test_an_agents_task_keeps_the_count_of_its_retries(tmp_path, crash_in):
    payments = Payments(tmp_path, retries=3, crash_in=crash_in)
    with payments.recovered(lambda shop: shop.agent(payments.till).ask(Signal("pay"))):
        payments.clock.advance(0)
    assert payments.log == ["WorkerCrashedError", crash_in + 1]


def test_a_crash_in_the_last_attempt_of_an_agents_task_replies_with_an_error(tmp_path):
    payments = Payments(tmp_path, retries=3, crash_in=4)
    with payments.recovered(lambda shop: shop.agent(payments.till).ask(Signal("pay"))) as shop:
        payments.clock.advance(0)
        assert "no attempt left" in shop.agent(payments.till).state()["error"]["message"]
    assert payments.log == ["WorkerCrashedError"]
