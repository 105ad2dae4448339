import pytest

from tests.waiting import WAIT_LIMIT
from tests.workflows.definitions.dataflow.stage import as_dataflow, as_machine, fails, gives, inline
from tests.workflows.parts import statuses
from tutela import Agent, ConfigurationError, Dataflow, Every, FanOut, Instance, Signal, Step


@pytest.fixture(params=[as_machine, as_dataflow])
def line(request):
    """Makes a definition of either shape, whose steps run one after another."""
    return request.param


def test_each_step_is_held_until_it_is_released(instance, stage, line):
    run = instance.start(line({name: stage.step(name) for name in "abc"}), {}, mode="step")
    for position, name in enumerate("abc"):
        snapshot = run.wait(WAIT_LIMIT)
        assert (snapshot.status, snapshot.mode, snapshot.held, snapshot.current) == ("paused", "step", 1, name)
        assert stage.ran == [entry.name for entry in snapshot.history] == list("abc"[:position])
        run.step()
    assert run.result(WAIT_LIMIT)["c"] == "c"


def test_resume_goes_back_to_auto(instance, stage, line):
    run = instance.start(line({name: stage.step(name) for name in "abc"}), {}, mode="step")
    run.resume()
    snapshot = run.wait(WAIT_LIMIT)
    assert (snapshot.status, snapshot.mode, stage.ran) == ("success", "auto", ["a", "b", "c"])


def test_a_run_under_way_pauses_before_its_next_step(instance, stage, line):
    run = instance.start(line({"a": stage.step("a", held=True), "b": stage.step("b")}), {})
    run.set_mode("step")
    run.step()  # nothing is held, and a release is not saved up
    assert run.status == "running"
    stage.release()
    assert (run.wait(WAIT_LIMIT).status, stage.ran) == ("paused", ["a"])
    run.set_mode("auto")
    assert run.wait(WAIT_LIMIT).status == "success"


def test_an_unknown_mode_is_refused(instance, line):
    with pytest.raises(ConfigurationError, match="did you mean 'step'"):
        instance.start(line({"a": gives()}), {}, mode="steps")
    run = instance.start(line({"a": gives()}), {}, mode="step")
    with pytest.raises(ConfigurationError, match="mode"):
        run.set_mode("fast")
    assert run.status == "paused"


def test_history_has_what_went_in_and_came_out(instance, line):
    @inline
    def double(n):
        return 2 * n

    first, second = instance.start(line({"a": double, "b": fails()}), {"n": 4}).wait(WAIT_LIMIT).history
    assert (first.name, first.action, first.input, first.output, first.status) == (
        "a",
        "double",
        {"n": 4},
        8,
        "success",
    )
    assert (second.name, second.status, second.error.message) == ("b", "failure", "declined")
    assert first.started_at <= first.finished_at <= second.started_at <= second.finished_at


def test_a_step_with_steps_of_its_own_is_released_whole(instance, stage, line):
    inner = FanOut({"x": stage.step("x"), "y": line({"p": stage.step("p"), "q": stage.step("q")})})
    run = instance.start(line({"inner": inner, "z": stage.step("z")}), {}, mode="step")
    run.step()
    assert (run.wait(WAIT_LIMIT).current, sorted(stage.ran)) == ("z", ["p", "q", "x"])


def test_cancelling_a_paused_saga_unwinds_without_further_releases(instance, stage, line):
    run = instance.start(line({name: stage.step(name) for name in "abc"}, saga=True), {}, mode="step")
    for _ in range(2):
        run.step()
        run.wait(WAIT_LIMIT)
    run.cancel()
    snapshot = run.wait(WAIT_LIMIT)
    assert (snapshot.status, snapshot.held, stage.undone) == ("cancelled", 0, ["b", "a"])


def test_the_deadline_passes_while_a_run_is_paused(timed, clock, stage, line):
    run = timed.start(line({"a": stage.step("a")}), {}, mode="step", deadline=5)
    clock.advance(5)
    run.step()
    assert (run.status, statuses(run.snapshot()), stage.ran) == ("timed_out", {"a": "timed_out"}, [])


def test_a_paused_run_is_still_paused_after_a_restart(tmp_path, stage, line):
    workflow = line({name: stage.step(name) for name in "abc"})
    with Instance("shop", storage=tmp_path / "db") as shop:
        (run := shop.start(workflow, {}, id="r", mode="step")).step()
        run.wait(WAIT_LIMIT)
    with Instance("shop", storage=tmp_path / "db", agents=[workflow]) as shop:
        (run,) = shop.runs(status="paused")
        assert (run.snapshot().held, run.snapshot().current, stage.ran) == (1, "b", ["a"])
        run.resume()
        assert (run.wait(WAIT_LIMIT).status, stage.ran) == ("success", ["a", "b", "c"])


def test_a_timer_steps_an_agent(timed, clock, stage, line):
    workflow = line({name: stage.step(name) for name in "ab"})
    ref = timed.agent(Agent("slow", strategy=workflow, schedules=[Every(60, "run.step")]))
    ref.ask(Signal("run.set_mode", {"mode": "step"}))
    ref.ask(Signal("begin"))
    for ran in (["a"], ["a", "b"]):
        clock.advance(60)
        assert stage.ran == ran
    assert ref.snapshot().status == "success"


def test_a_generation_is_all_that_is_ready_within_the_limit(instance, stage):
    steps = {name: stage.step(name, held=True) for name in "abc"}
    workflow = Dataflow("d", {**steps, "d": Step(stage.step("d"), after=["a"])}, max_concurrency=2)
    run = instance.start(workflow, {}, mode="step")
    assert run.snapshot().held == 3
    run.step()
    assert (run.snapshot().running, run.snapshot().queued, run.snapshot().held) == (2, 1, 0)
    stage.release()
    assert (run.wait(WAIT_LIMIT).held, sorted(stage.ran)) == (1, ["a", "b", "c"])
