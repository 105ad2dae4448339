"""A store of each format ever released opens, and all its work goes on."""

import shutil
from decimal import Decimal
from pathlib import Path

import pytest

from tests.durable import make_fixture
from tutela import Signal
from tutela.storage.schema import MIGRATIONS
from tutela.testing import ManualClock


@pytest.mark.parametrize("number", [*range(1, len(MIGRATIONS) + 1), "written now"])
def test_a_store_of_format(number, tmp_path):
    path, clock = tmp_path / "bank.db", ManualClock(make_fixture.START)
    if number == "written now":
        make_fixture.write(path)
    else:
        shutil.copy(Path(__file__).with_name(f"format-{number}.db"), path)
    check_that_the_work_goes_on(path, clock)
    if number != 1:
        with make_fixture.open_bank(path, clock) as bank:
            assert bank.agent(make_fixture.ledger).state().heard == [*make_fixture.ENTRIES, ("bell.closing", None)]
            assert [(each.agent, each.signal.data) for each in bank.dead_letters()] == [("courier", {"n": 3})]
            make_fixture.steps_run.clear()
            (run := bank.find_run("transfer-1")).send(Signal("cleared", {"n": 4}))
            assert (run.result(timeout=30)[1:], make_fixture.steps_run) == (("first", {"n": 4}), [])
        check_that_the_tasks_go_on(path, clock)


def check_that_the_tasks_go_on(path, clock):
    with make_fixture.open_bank(path, clock) as bank:
        assert bank.queue("letters").paused
        assert bank.queue("letters").retry_failed() == 1
        bank.queue("letters").resume()
        clock.advance(0)
        first, second = ((Decimal("1.10"), attempt) for attempt in (1, 2))
        assert {seen.unique: seen.result or seen.status for seen in (task.snapshot() for task in bank.tasks())} == {
            **dict.fromkeys(["done", "held", "debounced"], first),
            **dict.fromkeys(["backing off", "failed"], second),
            "expiring": "expired",
        }


def check_that_the_work_goes_on(path, clock):
    make_fixture.steps_run.clear()
    clock.jump(25 * 3600)
    with make_fixture.open_bank(path, clock) as bank:
        clock.advance(11 * 3600)
        account, card = bank.agents()
        state = account.ask(Signal("open", id="first"))  # a repeat, so it changes nothing
        assert state.balance == Decimal("1.10")
        assert sorted(state.heard) == [
            ("bell.cron", {"n": 1}),
            ("bell.declared", None),
            ("bell.every", None),
            ("bell.task", {"result": 42}),
            ("bell.timer", {"n": 2}),
        ]
        assert card.state().heard == [("bell.issued", None)]

        [run] = bank.runs(status="suspended")
        [request] = run.snapshot().requests
        run.respond(request.id, "approved")
        assert (run.id, run.result(timeout=30)["pay"], make_fixture.steps_run) == ("loan-1", {"paid": 99}, ["pay"])
