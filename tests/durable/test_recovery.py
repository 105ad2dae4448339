"""Jobs, timers, tasks and children go on in the next instance, without being asked."""

from datetime import timedelta, timezone

import pytest
from dateutil import tz

from tests.schedules.recorder import do, heard, jobs, recorder, times
from tests.schedules.test_dialect import HomeMade
from tests.waiting import Heard
from tutela import (
    ConfigurationError,
    Cron,
    CronCancel,
    Emit,
    Every,
    InvalidOutputError,
    Plugin,
    Schedule,
    Signal,
    SpawnAgent,
    Stop,
    StopChild,
)

HOUR = 3600


class SummersAhead(HomeMade):
    def utcoffset(self, moment):
        return self.dst(moment)

    def dst(self, moment):
        return timedelta(hours=4 <= moment.month <= 9)


def test_jobs_tick_before_anyone_asks_for_their_agent(reopen, clock):
    do(
        reopen().agent(recorder()),
        Cron("0 6 * * *", Signal("named", {"n": (1, 2)}), timezone="Asia/Kolkata"),
        Cron("0 2 * * *", "fixed", timezone=timezone(timedelta(hours=1))),
        Every(50 * 60, "every"),
    )
    shop = reopen(recorder(), down=600)
    fired = Heard(shop, "tutela.timer.fired")
    clock.advance(HOUR)
    assert [each.data["job_id"] for each in fired.so_far()] == ["named", "every", "fixed"]
    ref = shop.agent("recorder")
    assert times(ref) == ["06:00", "00:50", "02:00"]
    assert {job.job_id: job.spec.signal.data for job in ref.jobs()}["named"] == {"n": (1, 2)}


def test_replaced_and_cancelled_jobs_stay_so(reopen, clock):
    ref = reopen().agent(recorder())
    do(ref, Every(10, "old", job_id="j"), Every(10, "cancelled"))
    do(ref, Every(10, "new", job_id="j"), CronCancel("cancelled"))
    shop = reopen(recorder())
    clock.advance(10)
    assert heard(shop.agent("recorder")) == ["new"]


def test_declared_and_plugin_jobs_come_from_todays_code(reopen):
    plugin = Plugin("audit", schedules=[Every(10, "sweep")])
    ref = reopen().agent(recorder(schedules=[Every(10, "kept"), Every(10, "dropped")]).include(plugin))
    do(ref, CronCancel("kept", scope="declared"), CronCancel("sweep", scope="audit"))
    assert jobs(ref) == ["dropped"]
    [ref] = reopen(recorder(schedules=[Every(10, "kept"), Every(10, "added")]).include(plugin)).agents()
    assert jobs(ref) == ["added", "kept", "sweep"]


@pytest.mark.parametrize("declared", [False, True])
@pytest.mark.parametrize(("catch_up", "expected"), [(False, ["06:00"]), (True, ["05:00", "06:00"])])
def test_ticks_missed_while_down(reopen, clock, declared, catch_up, expected):
    job = Cron("@hourly", "tick", catch_up=catch_up)
    agent = recorder(schedules=[job] * declared)
    ref = reopen().agent(agent)
    if not declared:
        do(ref, job)
    reopen(agent, down=5.5 * HOUR)
    shop = reopen(agent)
    clock.advance(HOUR)
    assert times(shop.agent(agent)) == expected


def test_a_restart_under_a_clock_set_back_repeats_no_tick(reopen, clock):
    do(reopen().agent(recorder()), Cron("@hourly", "tick"))
    clock.advance(1.5 * HOUR)
    reopen.close()
    clock.jump(-HOUR)
    shop = reopen(recorder())
    clock.advance(2 * HOUR)
    assert times(shop.agent("recorder")) == ["01:00", "02:00"]


def test_only_durable_timers_survive_and_each_fires_once(reopen, clock):
    ref = reopen().agent(recorder())
    do(ref, Schedule(70, "fleeting"), Schedule(20, "overdue", durable=True), Schedule(100, "ahead", durable=True))
    assert heard(reopen(recorder(), down=60).agent("recorder")) == ["overdue"]
    ref = reopen(recorder()).agent("recorder")
    clock.advance(39)
    assert heard(ref) == ["overdue"]
    clock.advance(1)
    assert heard(ref) == ["overdue", "ahead"]


def test_overdue_timers_fire_in_the_order_they_came_due(reopen):
    do(reopen().agent(recorder()), *[Schedule(delay, f"t{delay}", durable=True) for delay in (3, 1, 2)])
    assert heard(reopen(recorder(), down=60).agent("recorder")) == ["t1", "t2", "t3"]


def test_a_timer_whose_turn_failed_does_not_come_again(reopen, clock):
    calls, agent = [], recorder()
    agent.on("fail", lambda: calls.append(1) or 1 / 0, timeout=0, retries=0)
    do(reopen().agent(agent), Schedule(1, "fail", durable=True))
    clock.advance(1)
    reopen(agent)
    assert calls == [1]


@pytest.mark.parametrize(
    ("directive", "error"),
    [
        (Cron("@daily", "new", job_id="j", timezone=SummersAhead()), ConfigurationError),
        (Every(5, Signal("new", {"code": print}), job_id="j"), InvalidOutputError),
    ],
)
def test_a_job_that_cannot_be_stored_leaves_the_old_one(reopen, clock, directive, error):
    ref = reopen().agent(recorder())
    do(ref, Every(10, "old", job_id="j"))
    with pytest.raises(error, match="cannot be stored"):
        do(ref, directive)
    clock.advance(10)
    assert heard(ref) == ["old"]


def test_children_come_back_under_their_parent(reopen, clock):
    parent, child = recorder(), recorder("child")
    ref = reopen().agent(parent)
    do(ref, SpawnAgent(child, "kept"), SpawnAgent(child, "stopped"), Emit("hello", to="kept"))
    do(ref, StopChild("stopped"))
    [kept] = [each for each in reopen(parent, child).agents() if each.agent is child]
    do(kept, Emit("reply", to="parent"))
    clock.advance(0)
    assert heard(kept) == ["hello"]
    assert heard(reopen().agent(parent))[-1] == "reply"


def test_a_stopped_agent_keeps_its_state_and_is_not_resumed(reopen):
    agent = recorder(schedules=[Every(10, "declared")])
    ref = reopen().agent(agent, state={"kept": 1})
    do(ref, Every(10, "dynamic"), Schedule(10, "timer", durable=True))
    do(ref, Stop())
    shop = reopen(agent, down=60)
    assert shop.agents() == []
    assert (shop.agent(agent).state(), jobs(shop.agent(agent))) == ({"kept": 1}, ["declared"])


@pytest.mark.parametrize(
    ("zone", "hour"),
    [(HomeMade(), "06:00 -0130"), (tz.tzutc(), "06:00 +0000"), (tz.gettz("Europe/Paris"), "06:00 +0200")],
)
def test_a_job_keeps_a_zone_from_another_library(reopen, zone, hour):
    do(reopen().agent(recorder()), Cron("0 6 1 7 *", "summer", timezone=zone))
    (job,) = reopen(recorder()).agent("recorder").jobs()
    assert job.next_at.strftime("%H:%M %z") == hour


@pytest.mark.parametrize("durable", [False, True])
def test_a_timer_sends_a_fresh_signal_with_its_planned_time(reopen, clock, durable):
    agent, ids, began = recorder(), set(), clock.now()
    agent.on("ring", lambda: None, when=lambda signal: ids.add(signal.id), timeout=0)
    ref, later = reopen().agent(agent), Schedule(90, "ring", durable=durable)
    do(ref, later, later, Schedule(float("inf"), "never", durable=durable))
    clock.advance(HOUR)
    assert ref.state()["heard"] == [("ring", began + timedelta(seconds=90))] * 2
    assert len(ids) == 2
