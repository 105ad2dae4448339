"""One input through a graph."""

import os
import sys

import pytest
from pydantic import BaseModel

from tests.waiting import WAIT_LIMIT, Heard
from tests.workflows.definitions.dataflow.stage import ByHand, fails, gives, inline, sees
from tests.workflows.parts import statuses
from tutela import (
    ActionError,
    Await,
    ConfigurationError,
    Context,
    Dataflow,
    Human,
    InvalidInputError,
    Signal,
    Step,
    WorkflowFailedError,
)


class Price(BaseModel):
    cents: int


def test_steps_run_in_workers_and_take_typed_outputs_by_name(instance):
    def price(count: int) -> Price:
        return Price(cents=50 * count)

    def bill(price: Price, count: int):
        return f"{count} for {price.cents}", os.getpid()

    result = instance.run(Dataflow("d", {"price": price, "bill": Step(bill, after=["price"])}), {"count": "3"})
    assert list(result) == ["bill"]
    assert result["bill"][0] == "3 for 150" and result["bill"][1] != os.getpid()


def test_a_step_sees_the_input_and_its_ancestors_and_nothing_else(instance):
    steps = {"a": gives(1), "other": gives(2), "b": Step(gives(3), after=["a"]), "c": Step(sees, after=["b"])}
    result = instance.run(Dataflow("d", steps, max_concurrency=1), {"given": 0})
    assert result == {"other": 2, "c": {"given": 0, "a": 1, "b": 3}}


def test_naming_a_step_of_another_branch_does_not_reach_its_output(instance):
    peek = inline(lambda other="unseen": other)
    workflow = Dataflow("d", {"other": gives(2), "peek": Step(peek, after=["a"]), "a": gives()}, max_concurrency=1)
    assert instance.run(workflow)["peek"] == "unseen"


def test_an_output_is_merged_into_the_input_of_the_same_name(instance):
    workflow = Dataflow("d", {"user": gives({"address": {"zip": 1}}), "next": Step(sees, after=["user"])})
    result = instance.run(workflow, {"user": {"id": 7, "address": {"city": "Ulm"}}})
    assert result["next"] == {"user": {"id": 7, "address": {"city": "Ulm", "zip": 1}}}


def test_neither_a_step_nor_a_condition_can_change_what_others_see(instance):
    spoil = Step(inline(lambda a: a.clear()), after=["a"], when=lambda context: context["a"].pop())
    workflow = Dataflow("d", {"a": gives([1, 2]), "spoil": spoil, "last": Step(sees, after=["spoil"])})
    assert instance.run(workflow)["last"]["a"] == [1, 2]


def test_a_step_starts_without_waiting_for_other_branches(instance, stage):
    steps = {"slow": stage.step("slow", held=True), "a": stage.step("a"), "b": Step(stage.step("b"), after=["a"])}
    run = instance.start(Dataflow("d", {**steps, "join": Step(stage.step("join"), after=["slow", "b"])}), {})
    stage.wait_for("slow", "b")
    assert run.status == "running" and "slow" in run.snapshot().waiting["join"]
    stage.release()
    assert run.result(WAIT_LIMIT) == {"join": "join"}
    assert stage.ran.count("join") == 1


def test_steps_over_the_limit_queue_and_start_as_slots_free_up(instance, stage):
    run = instance.start(Dataflow("d", {name: stage.step(name, held=True) for name in "abcd"}, max_concurrency=2), {})
    stage.wait_for("a", "b")
    assert (run.snapshot().running, run.snapshot().queued) == (2, 2)
    stage.release("b")
    stage.wait_for("c")
    assert statuses(run.snapshot()) == {"a": "running", "b": "success", "c": "running", "d": "pending"}
    stage.release()
    assert len(run.result(WAIT_LIMIT)) == 4


@pytest.mark.parametrize(("join", "status"), [("all", "skipped"), ("any", "success")])
def test_an_outcome_picks_a_branch_and_a_skip_goes_downstream(instance, join, status):
    steps = {
        "check": gives(outcome="invalid"),
        "ship": Step(gives(), after=["check"]),
        "track": Step(gives(), after=["ship"]),
        "reject": Step(gives(), after=["check"], on="invalid"),
        "close": Step(gives(), after=["track", "reject"], join=join),
    }
    found = statuses(instance.start(Dataflow("d", steps), {}).wait(WAIT_LIMIT))
    assert found == {"check": "success", "ship": "skipped", "track": "skipped", "reject": "success", "close": status}


def test_a_run_that_produces_nothing_fails(instance):
    workflow = Dataflow("d", {"big": Step(gives(1), when=lambda context: context["size"] > 10)})
    assert instance.run(workflow, {"size": 11}) == {"big": 1}
    with pytest.raises(WorkflowFailedError, match="produced nothing"):
        instance.run(workflow, {"size": 1})


def test_a_condition_that_raises_fails_its_step(instance):
    with pytest.raises(ActionError, match="the `when` of step 'a'") as caught:
        instance.run(Dataflow("d", {"a": Step(gives(), when=lambda context: context["absent"])}))
    assert isinstance(caught.value.__cause__, KeyError)


def test_an_error_step_gets_the_error_and_handles_it(instance):
    steps = {"charge": fails(), "ship": Step(gives(), after="charge"), "alert": Step(sees, after="charge", on="error")}
    snapshot = instance.start(Dataflow("d", steps), {}).wait(WAIT_LIMIT)
    assert (snapshot.status, snapshot.error) == ("success", None)
    assert snapshot.result["alert"]["error"]["message"] == "declined"
    assert statuses(snapshot) == {"charge": "failure", "ship": "skipped", "alert": "success"}


def test_a_step_followed_only_by_error_steps_is_a_last_step(instance):
    workflow = Dataflow("d", {"charge": gives(1), "alert": Step(sees, after=["charge"], on="error")})
    assert instance.run(workflow) == {"charge": 1}


def test_a_failure_that_nothing_handled_fails_the_run_once_other_branches_are_done(instance):
    alert = Step(sees, after=["charge"], on="error", when=lambda context: context["error"]["message"] == "fraud")
    steps = {"charge": fails(), "alert": alert, "a": gives(), "b": Step(gives(), after=["a"])}
    run = instance.start(Dataflow("d", steps), {})
    with pytest.raises(ActionError, match="declined"):
        run.result(WAIT_LIMIT)
    assert statuses(run.snapshot()) == {"charge": "failure", "alert": "skipped", "a": "success", "b": "success"}


def test_productions_are_published_once_with_where_they_came_from(instance):
    heard = Heard(instance, "tutela.run.*")
    steps = {"a": gives(1), "b": gives(2), "sum": Step(inline(lambda a, b: a + b), after=["a", "b"]), "c": gives(4)}
    snapshot = instance.start(Dataflow("d", steps), {}).wait(WAIT_LIMIT)
    instance.close()
    made = [signal.data for signal in heard.so_far() if signal.type == "tutela.run.production"]
    assert sorted((each["step"], each["output"]) for each in made) == [("c", 4), ("sum", 3)]
    assert snapshot.productions == 2
    assert snapshot.steps["sum"].sources == (snapshot.steps["a"].id, snapshot.steps["b"].id)
    assert snapshot.steps["a"].sources == (made[0]["input"],)


def test_a_join_waits_for_a_signal_and_a_person_who_hold_no_slot(instance):
    ship = Step(sees, after=["paid", "gate", "pack"], on={"gate": "approved"})
    steps = {"paid": Await("payment"), "gate": Human("Ship?"), "pack": gives("box"), "ship": ship}
    run = instance.start(Dataflow("d", steps, max_concurrency=1), {})
    run.respond(run.wait(WAIT_LIMIT).requests[0].id, "approved")
    snapshot = run.wait(WAIT_LIMIT)
    assert (snapshot.status, snapshot.waiting) == ("waiting", {"paid": ("payment",), "ship": ("paid",)})
    run.send(Signal("payment", {"cents": 5}))
    expected = {"paid": {"cents": 5}, "gate": {"response": "approved", "data": None}, "pack": "box"}
    assert run.result(WAIT_LIMIT) == {"ship": expected}


def test_the_input_is_checked_and_ambient_keys_stay_out_of_sight(instance):
    @inline
    def use(ctx: Context, cents):
        return cents, ctx.ambient["token"].upper()

    workflow = Dataflow("d", {"use": use, "look": sees}, schema=Price, ambient=["token"])
    snapshot = instance.start(workflow, {"cents": "5", "token": "secret"}).wait(WAIT_LIMIT)
    assert snapshot.result == {"use": (5, "SECRET"), "look": {"cents": 5}}
    assert "secret" not in repr(snapshot)
    with pytest.raises(InvalidInputError, match="cents"):
        instance.start(workflow, {"cents": "many"})


def test_a_chain_of_skips_does_not_deepen_the_stack(instance):
    node, depth = gives(), 2 * sys.getrecursionlimit()
    steps = {f"s{n + 1}": Step(node, after=[f"s{n}"]) for n in range(depth)}
    assert instance.run(Dataflow("d", {"s0": Step(node, when=lambda _: False), **steps, "x": gives(1)})) == {"x": 1}


def test_advancing_by_hand_leaves_the_earlier_state_as_it_was():
    workflow = Dataflow("d", {"a": gives(), "b": Step(sees, after=["a"])})
    state, (task,) = workflow.begin({"x": 1})
    for value in (1, 2):
        later, (following,) = workflow.advance(state, Signal(task.reply, {"result": value}))
        assert following.instruction.params == {"x": 1, "a": value}
    assert statuses(workflow.snapshot(state)) == {"a": "running", "b": "pending"}
    assert workflow.advance(later, Signal(task.reply, {"result": 3}))[1] == []


@pytest.mark.parametrize("replacement", ["other", Human("?")])
def test_by_hand_only_a_dataflow_itself_can_replace_one(replacement):
    with pytest.raises(ConfigurationError, match="needs the dataflow itself"):
        ByHand(Dataflow("d", {"a": gives()})).send("run.replace", {"workflow": replacement})
