"""Stored runs beside other versions of their code."""

import pytest

from tests.waiting import WAIT_LIMIT
from tests.workflows.parts import Ledger, gives, line, statuses
from tutela import Await, ConfigurationError, Dataflow, Human, InvalidInputError, Map, Step, Workflow


@pytest.fixture
def file(tmp_path):
    return tmp_path / "shop.db"


def versions():
    return [line({"gate": Human("Go?"), "ship": gives(n)}, version=n) for n in (1, 2)]


@pytest.mark.parametrize("order", [1, -1])
def test_each_run_goes_on_under_its_own_version(open_shop, file, order):
    shop = open_shop(file)
    for workflow in versions():
        shop.start(workflow, id=str(workflow.version))
    shop = open_shop(file, *versions()[::order])
    for run in shop.runs():
        run.respond(run.wait().requests[0], "approved")
    assert {run.id: run.result()["ship"] for run in shop.runs()} == {"1": 1, "2": 2}
    assert shop._services.entities.workflows.by_name["line"].version == 2


def test_two_definitions_of_one_version_are_refused_but_start_may_redefine(open_shop):
    one, other = line({"a": gives(1)}), line({"a": gives(2)})
    with pytest.raises(ConfigurationError, match="two different workflows named 'line'"):
        open_shop(None, one, other)
    assert open_shop(None, one, one).start(other).result() == {"a": 2}


def test_an_id_that_another_workflow_holds_is_refused(shop):
    shop.start(line({"a": gives()}, "charge"), id="17")
    with pytest.raises(InvalidInputError, match=r"'refund'.*'17'.*'charge'"):
        shop.start(line({"a": gives()}, "refund"), id="17")


def ship(price):
    return price


def flow(**steps):
    return Dataflow("line", steps)


GATE = Human("Go?")


@pytest.mark.parametrize(
    ("old", "new", "reason"),
    [
        (line({"g": Human("?", allowed_responses=["yes"])}), line({"g": GATE}), "may end with 'yes'"),
        (line({"g": Await("paid")}), line({"g": Await("settled")}), "waits for 'paid'"),
        (line({"g": GATE}), line({"price": gives(), "g": GATE, "ship": ship}), "output of step 'price'"),
        (line({"g": GATE}), line({"xs": gives(), "g": GATE, "m": Map(gives(), "xs")}), "output of step 'xs'"),
        (
            line({"in": line({"g": GATE})}),
            line({"in": line({"price": gives(), "g": GATE, "ship": ship})}),
            "'in.ship' needs the output of step 'in.price'",
        ),
        (
            flow(ship=line({"g": GATE})),
            flow(price=gives(), ship=Step(line({"g": GATE, "s": ship}), after=["price"])),
            "output of step 'price'",
        ),
    ],
)
def test_a_run_that_new_code_would_wreck_is_blocked_at_start_up(open_shop, file, old, new, reason):
    open_shop(file).start(old, {}, id="r").wait()
    (run,) = open_shop(file, new).runs("blocked")
    assert reason in run.snapshot().error.message
    assert open_shop(file, old).runs("blocked") == []


@pytest.mark.parametrize(
    ("new", "given"),
    [
        (line({"price": gives(), "g": GATE, "ship": lambda price=0: price}), {}),
        (line({"price": gives(), "g": GATE, "ship": ship}), {"price": 1}),
        (line({"g": GATE, "price": gives(), "ship": ship}), {}),
        (line({"g": Human("?", allowed_responses=["approved", "rejected", "later"])}), {}),
    ],
)
def test_a_harmless_change_blocks_nothing(open_shop, file, new, given):
    open_shop(file).start(line({"g": GATE}), given, id="r").wait()
    run = open_shop(file, new).find_run("r")
    run.respond(run.wait().requests[0], "approved")
    assert run.wait().status == "success"


def test_a_branch_that_was_not_taken_blocks_nothing(open_shop, file):
    transitions = {("a", "ok"): "g", ("a", "dear"): "price", ("price", "ok"): "g", ("g", "approved"): "done"}
    transitions |= {("g", "rejected"): "ship", ("ship", "ok"): "done"}
    nodes = {"a": gives(), "price": gives(), "g": GATE, "ship": ship}
    workflow = Workflow("w", initial="a", nodes=nodes, transitions=transitions)
    open_shop(file).start(workflow, id="r").wait()
    assert open_shop(file, workflow).find_run("r").status == "suspended"


def test_a_blocked_run_undoes_what_it_can_when_cancelled_and_the_rest_later(open_shop, storage_url):
    ledger = Ledger()
    old = line({"a": ledger.step("a"), "b": ledger.step("b"), "g": GATE}, saga=True)
    open_shop(storage_url).start(old, id="r").wait()
    run = open_shop(storage_url, line({"a": ledger.step("a"), "other": GATE}, saga=True)).find_run("r")
    run.cancel()
    ended = run.wait(WAIT_LIMIT)
    assert (ended.status, ended.undo_failed, ended.requests, ledger) == ("cancelled", True, [], ["a", "b", "undo a"])
    assert statuses(ended).items() >= {"a": "compensated", "b": "compensation_failed", "g": "cancelled"}.items()
    run = open_shop(storage_url, old).find_run("r")
    run.retry_undo()
    assert (run.wait().status, run.undo_failed, ledger[3:]) == ("cancelled", False, ["undo b"])


@pytest.mark.parametrize("saga", [True, False])
def test_a_run_with_no_definition_can_be_cancelled(open_shop, file, saga):
    open_shop(file).start(line({"a": Ledger().step("a"), "g": GATE}, saga=saga), id="r").wait()
    open_shop(file).find_run("r").cancel()
    (run,) = open_shop(file).runs("cancelled")
    assert run.undo_failed is saga
