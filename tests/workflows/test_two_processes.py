"""Runs on a store that two processes share."""

import time

import pytest

from tests.waiting import WAIT_LIMIT, until
from tests.workflows.parts import gives, line
from tests.workflows.peer import WORKFLOWS, serving
from tutela import Instance, InvalidInputError, RequestClosedError, Signal

pytestmark = pytest.mark.system


def opened(name, url):
    return Instance("shop", storage=url, agents=[WORKFLOWS[name]])


def owner_of(shop, run_id):
    key = "tutela.run", run_id
    return shop._services.store.read(lambda database: database.claim([], [key])).get().get(key)


def test_a_blocked_run_moves_unasked_to_a_process_that_joins(storage_url):
    with opened("paid", storage_url) as shop:
        shop.start(WORKFLOWS["paid"], id="r")
    with serving("settled", storage_url) as peer:
        assert peer("status", "r") == "blocked"
        with opened("paid", storage_url) as shop:
            until(lambda: owner_of(shop, "r") == shop._services.store.membership.fence)
            assert peer("status", "r") == "waiting"


def test_a_process_does_not_keep_a_run_that_it_took_over_and_cannot_run(storage_url):
    with serving("paid", storage_url), opened("settled", storage_url) as shop:
        for run_id in "abc":  # Whichever process claims a run first, it must end up with the one that fits.
            with serving("paid", storage_url) as leaving:
                assert leaving("start", run_id) == "waiting"
            until(lambda: owner_of(shop, run_id) not in (None, shop._services.store.membership.fence))  # noqa: B023
            (run := shop.find_run(run_id)).send(Signal("paid", 1))
            assert run.result(WAIT_LIMIT) == {"wait": 1}


def test_an_id_is_refused_while_another_process_has_its_run(storage_url):
    with serving("paid", storage_url) as peer, opened("paid", storage_url) as shop:
        peer("start", "r")
        with pytest.raises(InvalidInputError, match=r"'other'.*'line'"):
            shop.start(line({"a": gives()}, "other"), id="r")
        assert shop.start(WORKFLOWS["paid"], id="r").status == "waiting"


def test_an_approval_and_its_expiry_have_one_winner(storage_url):
    with serving("gate", storage_url) as peer, opened("gate", storage_url) as shop:
        outcomes = set()
        for number, early in enumerate((0.3, 0.3, 0.05, 0.02, 0.01, 0.005, 0, -0.05)):
            peer("start", number)
            run = shop.find_run(str(number))
            if not (requests := run.snapshot().requests):
                continue
            time.sleep(max(0, requests[0].expires_at.timestamp() - early - time.time()))
            try:
                run.respond(requests[0], "approved", by="ann")
                told = "approved", "ann"
            except RequestClosedError:
                told = "timeout", None
            run.result(WAIT_LIMIT)
            gate, after = run.snapshot().history
            assert ((gate.outcome, gate.answered_by), after.name) == (told, "after")
            outcomes.add(gate.outcome)
        assert outcomes == {"approved", "timeout"}
