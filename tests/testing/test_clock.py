import os
import threading
from datetime import UTC, datetime, timedelta

import pytest

from tests.schedules.recorder import do, heard, recorder
from tutela import (
    ActionTimeoutError,
    Agent,
    ConfigurationError,
    Context,
    DeadlockError,
    Emit,
    Every,
    Human,
    Instance,
    Result,
    Schedule,
    Signal,
    Workflow,
)
from tutela.testing import ManualClock

NOON = datetime(2031, 5, 4, 12, tzinfo=UTC)


@pytest.fixture
def clock():
    return ManualClock(NOON)


@pytest.fixture
def shop(clock):
    with Instance("clocked", clock=clock) as opened:
        yield opened


@pytest.mark.parametrize("start", [NOON, NOON.replace(tzinfo=None), "2031-05-04T14:00+02:00", NOON.timestamp()])
def test_the_ways_to_give_a_start(start):
    assert ManualClock(start).now() == NOON


@pytest.mark.parametrize("start", ["noon", None, True, float("nan"), float("inf"), 1e18])
def test_a_bad_start_is_refused(start):
    with pytest.raises(ConfigurationError, match="start"):
        ManualClock(start)


@pytest.mark.parametrize(
    ("move", "amount"),
    [("advance", -1), ("advance", float("inf")), ("jump", "1h"), ("jump", float("nan")), ("jump", 1e18)],
)
def test_a_bad_move_is_refused_and_moves_nothing(clock, move, amount):
    with pytest.raises(ConfigurationError, match=move):
        getattr(clock, move)(amount)
    assert clock.now() == NOON


def test_a_jump_moves_the_wall_clock_alone(clock):
    clock.advance(timedelta(minutes=1))
    clock.jump(timedelta(hours=-1))
    assert (clock.now(), clock.monotonic()) == (NOON - timedelta(minutes=59), 60)


def test_what_one_timer_sets_off_fires_within_the_same_advance(shop, clock):
    agent = recorder()
    agent.on("first", lambda: Result(None, Schedule(1, "second")), timeout=0)
    ref = shop.agent(agent)
    do(ref, Schedule(3, "third", durable=True), Schedule(1, "first"), Schedule(3.5, "not yet"))
    clock.advance(3)
    assert heard(ref) == ["first", "second", "third"]


def test_advance_waits_for_workers_and_for_other_agents(shop, clock):
    source, sink = Agent("source", schedules=[Every(10, "tick")]), recorder()
    source.on("tick", lambda: Result({"pid": os.getpid()}, Emit("passed.on", to=("recorder", "default"))))
    first, second = shop.agent(source), shop.agent(sink)
    clock.advance(30)
    assert heard(second) == ["passed.on"] * 3
    assert first.state()["pid"] != os.getpid()

    with pytest.raises(ActionTimeoutError):  # though the clock stands still
        shop.run(lambda: threading.Event().wait(60), timeout=0.05, retries=0)


def test_it_drives_the_waits_between_attempts(shop, clock):
    attempts, agent = [], Agent("flaky")

    @agent.on("try", timeout=0, retries=3, backoff=10)
    def attempt(ctx: Context):
        attempts.append(clock.monotonic())
        assert ctx.attempt == 4

    reply = shop.agent(agent).ask(Signal("try"), block=False)
    clock.advance(100)
    assert (reply.done(), attempts) == (True, [0, 10, 30, 60])


def test_it_drives_approval_timeouts_and_run_deadlines(shop, clock):
    gate = Workflow("gate", initial="ask", nodes={"ask": Human("Go?", timeout=300)}, transitions={("ask", "*"): "done"})
    patient, hurried = shop.start(gate), shop.start(gate, deadline=100)
    clock.advance(299)
    assert (patient.snapshot().status, hurried.snapshot().status) == ("suspended", "timed_out")
    clock.advance(1)
    assert patient.snapshot().status == "success"


def test_one_clock_drives_several_instances(shop, clock):
    agent = recorder(schedules=[Every(10, "tick")])
    with Instance("second", clock=clock) as second:
        refs = [shop.agent(agent), second.agent(agent)]
        clock.advance(10)
        assert [heard(ref) for ref in refs] == [["tick"], ["tick"]]
    clock.advance(10)
    assert heard(refs[0]) == ["tick", "tick"]


def test_a_turn_cannot_move_the_clock_that_would_wait_for_it(shop, clock):
    agent = Agent("impatient")
    agent.on("hurry", lambda: clock.advance(1), timeout=0, retries=0)
    with pytest.raises(DeadlockError, match="wait for itself"):
        shop.agent(agent).ask(Signal("hurry"), timeout=20)
