"""Deadlines and sagas over a graph."""

import pytest

from tests.waiting import WAIT_LIMIT, Heard, is_running, until
from tests.workflows.definitions.dataflow.stage import ByHand, fails, gives
from tests.workflows.parts import hangs, pid_in, statuses
from tutela import ActionError, Await, Dataflow, DeadlineError, Human, Step


def order(stage, charge=None, reserve=None, **options):
    steps = {
        "validate": stage.step("validate"),
        "charge": Step(stage.step("charge", **charge or {}), after=["validate"]),
        "reserve": Step(stage.step("reserve", **reserve or {}), after=["validate"]),
        "notify": Step(stage.step("notify"), after=["charge", "reserve"]),
        "alert": Step(stage.step("alert"), after=["charge"], on="error"),
    }
    return Dataflow("order", steps, **{"saga": True, **options})


@pytest.fixture
def pass_deadline(clock):
    """Move the clock and give the run a turn. `advance` would wait for the steps that the test is holding."""

    def pass_deadline(run, seconds):
        now = clock.time() + seconds
        clock.time = lambda: now
        run.snapshot()

    return pass_deadline


def test_a_saga_that_succeeds_undoes_nothing(instance, stage):
    assert instance.run(order(stage)) == {"notify": "notify"}
    assert stage.undone == []


def test_error_steps_run_and_running_steps_finish_before_the_unwind(instance, stage):
    run = instance.start(order(stage, {"error": "declined"}, {"held": True}), {})
    until(lambda: statuses(run.snapshot())["alert"] == "success")
    assert stage.undone == []
    stage.release()
    with pytest.raises(ActionError, match="declined"):
        run.result(WAIT_LIMIT)
    assert stage.undone == ["reserve", "alert", "validate"]
    assert statuses(run.snapshot())["notify"] == "skipped"


def test_an_undo_that_fails_is_recorded_and_the_rest_still_run(instance, stage):
    snapshot = instance.start(order(stage, {"error": "declined"}, {"undo_error": "stuck"}), {}).wait(WAIT_LIMIT)
    assert (snapshot.steps["reserve"].status, snapshot.steps["reserve"].error.message) == (
        "compensation_failed",
        "stuck",
    )
    assert (snapshot.steps["validate"].status, snapshot.error.message) == ("compensated", "declined")


def test_a_failed_saga_starts_only_what_follows_from_an_error_step_that_ran(instance, stage):
    steps = {
        "bad": fails(),
        "charge": stage.step("charge", held=True),
        "queued": stage.step("queued"),
        "alert": Step(stage.step("alert"), after=["bad"], on="error"),
        "page": Step(stage.step("page"), after=["alert"]),
        "fallback": Step(stage.step("fallback"), after=["charge"], on="error"),
        "ship": Step(stage.step("ship"), after=["charge", "fallback"], join="any"),
    }
    run = instance.start(Dataflow("d", steps, saga=True, max_concurrency=2), {})
    stage.wait_for("page")
    stage.release()
    assert (run.wait(WAIT_LIMIT).status, sorted(stage.ran)) == ("failure", ["alert", "charge", "page"])


@pytest.mark.parametrize("waiter", [Human("Ship?"), Await("payment"), Dataflow("inner", {"gate": Human("Ship?")})])
def test_a_failed_saga_does_not_wait_for_the_outside(instance, stage, waiter):
    steps = {"a": stage.step("a"), "waiter": waiter, "bad": Step(fails(), after=["a"])}
    snapshot = instance.start(Dataflow("d", steps, saga=True), {}).wait(WAIT_LIMIT)
    assert (snapshot.status, snapshot.error.message, snapshot.requests) == ("failure", "declined", [])
    assert (snapshot.steps["waiter"].status, stage.undone) == ("cancelled", ["a"])


@pytest.mark.parametrize("order", [1, -1])
def test_a_failed_saga_does_not_wait_for_an_action_that_suspends(order):
    hand = ByHand(Dataflow("d", {"bad": gives(), "ask": gives()}, saga=True), {})
    for task, reply in list(zip(hand.tasks, [{"error": "declined"}, {"outcome": "suspend"}], strict=True))[::order]:
        hand.answer(task, **reply)
    assert (hand.snapshot.status, hand.snapshot.requests) == ("failure", [])


@pytest.mark.parametrize("saga", [True, False])
def test_at_the_deadline_running_steps_finish_and_no_other_starts(timed, stage, pass_deadline, caplog, saga):
    heard = Heard(timed, "tutela.run.timed_out")
    run = timed.start(order(stage, {"held": True}, saga=saga, deadline=5, max_concurrency=1), {})
    stage.wait_for("charge")
    pass_deadline(run, 5)
    assert (run.status, stage.undone) == ("running", [])
    stage.release()
    with pytest.raises(DeadlineError):
        run.result(WAIT_LIMIT)
    snapshot, done = run.snapshot(), "compensated" if saga else "success"
    unstarted = dict.fromkeys(["reserve", "notify", "alert"], "timed_out")
    assert statuses(snapshot) == {"validate": done, "charge": done, **unstarted}
    assert (stage.ran, stage.undone) == (["validate", "charge"], ["charge", "validate"] * saga)
    timed.close()
    (event,) = heard.so_far()
    assert (event.data["run_id"], event.data["deadline"], event.data["elapsed"]) == (run.id, 5, 5)
    assert caplog.text.count(snapshot.trace_id) == 1


def test_with_kill_the_unwind_does_not_wait_for_a_running_step(timed, stage, pass_deadline, tmp_path):
    steps = {"a": stage.step("a"), "hang": Step(hangs, after=["a"])}
    workflow = Dataflow("d", steps, saga=True, deadline=5, on_deadline="kill")
    run = timed.start(workflow, {"pid_file": str(tmp_path / "pid")})
    pid = pid_in(tmp_path / "pid")
    pass_deadline(run, 5)
    assert statuses(run.wait(WAIT_LIMIT)) == {"a": "compensated", "hang": "timed_out"}
    assert not is_running(pid)


def test_each_input_has_a_deadline_and_an_unwind_of_its_own(timed, clock, stage):
    steps = {"a": stage.step("a"), "gate": Step(Human("Go?"), after=["a"])}
    run = timed.start(Dataflow("d", steps, saga=True, deadline=10))
    for _ in range(2):
        clock.advance(6)
        run.feed({})
    clock.advance(6)
    (request,) = run.wait(WAIT_LIMIT).requests
    run.respond(request.id, "approved")
    assert (run.wait(WAIT_LIMIT).status, stage.ran, stage.undone) == ("success", ["a", "a"], ["a"])
