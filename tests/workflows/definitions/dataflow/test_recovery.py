"""A host that is killed in the middle of a graph, and the one that takes over."""

import contextlib
import json
import subprocess
import sys

import pytest

from tests.waiting import WAIT_LIMIT, until
from tests.workflows.definitions.dataflow.stage import gives, sees
from tests.workflows.parts import statuses
from tutela import Await, Dataflow, Instance, Signal, Step
from tutela.testing import ManualClock

HOST = """
import json, os, sys, time
from tutela import ActionError, Context, Dataflow, Instance, Step, action

storage, story, life = sys.argv[1:]

def note(name, ctx, hangs):
    with open("journal", "a") as journal:
        journal.write(f"{name} {ctx.idempotency_key}\\n")
    if hangs and life == "first":
        time.sleep(100)

def step(name, after=(), *, hangs=False, undo_hangs=False, fails=False, retries=1):
    @action(name=name, retries=retries)
    def work(ctx: Context, **seen):
        note(name, ctx, hangs)
        if fails:
            raise ActionError("declined", retry=False)
        return sorted(seen)

    @work.undo
    def undo(params, result, ctx: Context):
        note(f"undo-{name}", ctx, undo_hangs)

    return Step(work, after=after)

cut = story != "unwinding"
order = Dataflow("order", {
    "validate": step("validate"),
    "price": step("price", ["validate"], undo_hangs=not cut),
    "charge": step("charge", ["price"], hangs=cut, retries=int(story != "no attempt left")),
    "reserve": step("reserve", ["price"], hangs=cut),
    "queued": step("queued", ["price"]),
    "notify": step("notify", ["charge", "reserve", "queued"], fails=not cut),
}, saga=True, max_concurrency=2)

with Instance("shop", storage=storage, agents=[order]) as shop:
    run = shop.start(order, {"n": 1}, id="r") if life == "first" else shop.find_run("r")
    print(json.dumps(run.wait(60).to_dict()))
"""


@pytest.fixture
def crash(tmp_path):
    """Kills a host once the named steps have begun. Returns the next host's last snapshot, and each step's keys."""
    (tmp_path / "host.py").write_text(HOST)
    (journal := tmp_path / "journal").touch()

    def keys():
        found = {}
        for line in journal.read_text().splitlines():
            found.setdefault(line.split()[0], []).append(line.split()[1])
        return found

    def crash(storage, story, *begun):
        command = [sys.executable, "host.py", str(storage), story]
        with subprocess.Popen([*command, "first"], cwd=tmp_path) as host, contextlib.ExitStack() as stack:
            stack.callback(host.kill)
            until(lambda: keys().keys() >= set(begun), 3 * WAIT_LIMIT)
        printed = subprocess.check_output([*command, "second"], cwd=tmp_path, timeout=3 * WAIT_LIMIT)
        return json.loads(printed), keys()

    return crash


def test_finished_steps_never_run_again_and_those_cut_off_keep_their_keys(crash, storage_url):
    snapshot, keys = crash(storage_url, "running", "charge", "reserve")
    assert snapshot["result"] == {"notify": ["charge", "n", "price", "queued", "reserve", "validate"]}
    counts = {name: len(used) for name, used in keys.items()}
    assert counts == {"validate": 1, "price": 1, "charge": 2, "reserve": 2, "queued": 1, "notify": 1}
    assert len({key for used in keys.values() for key in used}) == 6


def test_a_step_cut_off_with_no_attempt_left_fails_the_saga(crash):
    snapshot, keys = crash("db", "no attempt left", "charge", "reserve")
    assert (snapshot["status"], snapshot["error"]["type"], len(keys["charge"])) == ("failure", "WorkerCrashedError", 1)
    assert [name for name in keys if name.startswith("undo")] == ["undo-reserve", "undo-price", "undo-validate"]


def test_an_unwind_carries_on(crash):
    snapshot, keys = crash("db", "unwinding", "undo-price")
    assert (snapshot["status"], snapshot["error"]["message"]) == ("failure", "declined")
    assert [name for name, used in keys.items() if len(used) > 1] == ["undo-price"]
    assert (len(keys), list(keys)[-1]) == (11, "undo-validate")


@pytest.fixture
def reopen(tmp_path):
    """Leaves a run of one graph waiting in a store, and opens that with another."""

    @contextlib.contextmanager
    def reopen(old, new, inputs=({},), later=0):
        with Instance("shop", storage=tmp_path / "db", clock=ManualClock(0)) as shop:
            run = shop.start(old, id="r")
            for each in inputs:
                run.feed(each)
            assert run.wait(WAIT_LIMIT).status == "waiting"
        with Instance("shop", storage=tmp_path / "db", agents=[new], clock=ManualClock(later)) as shop:
            yield shop.find_run("r")

    return reopen


def test_overlapping_inputs_keep_their_own_facts(reopen):
    workflow = Dataflow("d", {"a": sees, "paid": Await("payment"), "ship": Step(sees, after=["a", "paid"])})
    with reopen(workflow, workflow, [{"n": 1}, {"n": 2}]) as run:
        for number in (1, 2):
            run.send(Signal("payment", number))
            assert run.wait(WAIT_LIMIT).result == {"ship": {"n": number, "a": {"n": number}, "paid": number}}


def test_a_deadline_that_passed_meanwhile_unwinds_the_saga(reopen, stage):
    workflow = Dataflow("d", {"a": stage.step("a"), "paid": Await("payment")}, saga=True, deadline=60)
    with reopen(workflow, workflow, later=61) as run:
        assert statuses(run.wait(WAIT_LIMIT)) == {"a": "compensated", "paid": "timed_out"}


def test_a_finished_step_that_has_gained_a_parent_does_not_run_again(reopen, stage):
    a, paid = stage.step("a"), Await("payment")
    new = Dataflow("d", {"added": stage.step("added"), "a": Step(a, after=["added"]), "paid": paid})
    with reopen(Dataflow("d", {"a": a, "paid": paid, "removed": gives()}), new) as run:
        run.send(Signal("payment", 5))
        assert (run.result(WAIT_LIMIT), stage.ran) == ({"a": "a", "paid": 5}, ["a", "added"])


def test_a_run_is_blocked_while_the_step_it_waits_at_is_gone(reopen):
    with reopen(Dataflow("d", {"paid": Await("payment")}), Dataflow("d", {"other": gives()})) as run:
        assert run.status == "blocked" and "'paid'" in run.snapshot().error.message
