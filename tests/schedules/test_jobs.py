import threading
from datetime import UTC, datetime, timedelta

import pytest

from tests.schedules.recorder import do, heard, jobs, recorder, times
from tests.waiting import WAIT_LIMIT, Heard, until
from tutela import (
    Actor,
    Agent,
    ConfigurationError,
    Context,
    Cron,
    CronCancel,
    Every,
    Plugin,
    Result,
    Schedule,
    Signal,
    Stop,
)


def timers(shop):
    return [node for node in shop.tree().walk() if node.kind == "timer"]


def test_a_schedule_fires_once(ref, clock):
    do(
        ref,
        Schedule(timedelta(minutes=1), "late"),
        Schedule(10, "early", durable=True),
        Schedule(float("inf"), "never"),
    )
    clock.advance(59.9)
    assert heard(ref) == ["early"]
    clock.advance(86_400)
    assert heard(ref) == ["early", "late"]


def test_a_plain_actor_schedules_any_message(shop, clock):
    got = []

    class Reminder(Actor):
        def on_start(self):
            self.schedule(5, {"any": object})

        def on_receive(self, message):
            got.append((clock.monotonic(), message))

    shop.spawn(Reminder)
    clock.advance(60)
    assert got == [(5, {"any": object})]


def test_each_tick_is_a_fresh_signal_with_its_planned_time(shop, clock):
    got = []
    agent = Agent("a", schedules=[Cron("*/5 * * * *", Signal("tick", {"list": []}, subject="s"))], dedupe=10)

    @agent.on("tick", timeout=0)
    def tick(ctx: Context):
        ctx.signal.data["list"].append(1)
        got.append(ctx.signal)

    shop.agent(agent)
    fired = Heard(shop, "tutela.timer.fired")
    clock.advance(600)
    assert [(each.time.minute, each.data, each.subject) for each in got] == [(n, {"list": [1]}, "s") for n in (5, 10)]
    assert got[0].id != got[1].id
    assert [(each.data["job_id"], each.data["time"]) for each in fired.so_far()] == [("tick", s.time) for s in got]


def test_jobs_are_listed_with_their_next_tick(ref, clock):
    do(ref, Cron("0 6 * * *", "a", timezone="America/New_York"), Every(90, "b", job_id="often"))
    clock.advance(100)
    assert {job.job_id: job.next_at for job in ref.jobs()} == {
        "a": datetime(2030, 1, 1, 11, tzinfo=UTC),
        "often": datetime(2030, 1, 1, 0, 3, tzinfo=UTC),
    }


@pytest.mark.parametrize("interval", [0.001, 0.1, 0.7, 1 / 3])
def test_every_does_not_drift(shop, clock, interval):
    rung = []
    agent = Agent("a", schedules=[Every(interval, "tick")])
    agent.on("tick", lambda: rung.append(clock.monotonic()), timeout=0)
    shop.agent(agent)
    clock.advance(interval * 100)
    assert rung == pytest.approx([interval * n for n in range(1, 101)], abs=1e-9)


def test_ticks_queue_while_the_agent_is_busy(instance):
    release, agent = threading.Event(), recorder(schedules=[Every(0.01, "tick")])
    agent.on("block", lambda: release.wait(WAIT_LIMIT) and None, timeout=0)
    ref = instance.agent(agent)
    ref.tell(Signal("block"))
    fired = Heard(instance, "tutela.timer.fired")
    planned = [fired.next().data["time"] for _ in range(3)]
    release.set()
    until(lambda: {("tick", moment) for moment in planned} <= set(ref.state().get("heard", [])))


def test_registering_an_id_again_replaces_the_job(shop, ref, clock):
    do(ref, Every(10, "old", job_id="j"))
    do(ref, Every(20, "passing", job_id="j"), Cron("* * * * *", "new", job_id="j"))
    clock.advance(60)
    assert (heard(ref), [timer.name for timer in timers(shop)]) == (["new"], ["j"])


def test_a_bad_replacement_leaves_the_old_job_and_the_agent(shop, clock):
    agent = recorder()
    agent.on("set", lambda expression: Result(None, Cron(expression, "tick")), timeout=0)
    ref = shop.agent(agent)
    ref.ask(Signal("set", {"expression": "* * * * *"}))
    with pytest.raises(ConfigurationError, match="minute"):
        ref.ask(Signal("set", {"expression": "99 * * * *"}))
    ref.tell(Signal("set", {"expression": "nonsense"}))
    clock.advance(60)
    assert heard(ref) == ["set", "tick"]


def test_a_cancelled_job_stops_and_an_unknown_id_does_nothing(shop, ref, clock):
    do(ref, Every(10, "a"), Every(10, "b"))
    do(ref, CronCancel("a"), CronCancel("unknown"), CronCancel("b", scope="unknown"))
    clock.advance(10)
    assert heard(ref) == jobs(ref) == [timer.name for timer in timers(shop)] == ["b"]


@pytest.mark.parametrize("scope", ["dynamic", "declared", "audit"])
def test_each_scope_has_its_own_ids(shop, clock, scope):
    agent = recorder(schedules=[Every(10, "declared", job_id="j")])
    ref = shop.agent(agent.include(Plugin("audit", schedules=[Every(10, "audit", job_id="j")])))
    do(ref, Every(10, "dynamic", job_id="j"))
    do(ref, CronCancel("j", scope=scope))
    clock.advance(10)
    assert sorted(heard(ref)) == sorted({"dynamic", "declared", "audit"} - {scope})
    assert sorted(job.scope for job in ref.jobs()) == sorted(heard(ref))


@pytest.mark.parametrize("schedules", [[Every(1, "a"), Every(2, "a")], [Schedule(1, "a")], Every(1, "a"), ["@daily"]])
def test_declared_jobs_are_checked_at_definition(schedules):
    with pytest.raises(ConfigurationError):
        Agent("a", schedules=schedules)


def test_a_restarted_agent_keeps_its_jobs_and_durable_timers(shop, clock):
    agent = recorder(schedules=[Every(60, "declared")], on_error="restart")
    agent.on("fail", lambda: 1 / 0, timeout=0, retries=0)
    ref = shop.agent(agent)
    do(ref, Every(50, "dynamic"), Schedule(40, "durable", durable=True), Schedule(40, "fleeting"))
    do(ref, CronCancel("declared", scope="declared"), Every(45, "cancelled"), CronCancel("cancelled"))
    clock.advance(20)
    ref.tell(Signal("fail"))
    clock.advance(60)
    assert heard(ref) == ["durable", "dynamic", "declared"]


def test_timers_end_with_their_agent(shop, ref, clock):
    fired, lost = Heard(shop, "tutela.timer.fired"), Heard(shop, "tutela.dead_letter")
    do(ref, Every(1, "a"), Cron("* * * * *", "b"), Schedule(5, "c"))
    assert len(timers(shop)) == 3
    do(ref, Stop())
    clock.advance(120)
    assert timers(shop) == ref.jobs() == fired.so_far() == lost.so_far() == []


def test_jobs_cost_no_thread(shop):
    agent, before = recorder(schedules=[Cron("@daily", "tick")]), threading.active_count()
    for number in range(200):
        shop.agent(agent, str(number))
    assert len(timers(shop)) == 200
    assert threading.active_count() < before + 20


def test_a_crashed_timer_comes_back_with_capped_backoff(shop, ref, clock):
    do(ref, Cron("@hourly", "tick"))
    restarting, timer = Heard(shop, "tutela.timer.restarting"), shop.find("agents/recorder/default/tick")
    for wait in [0.5, 1, 2, 4, 8, 16, 30, 30, 30, 30]:
        timer.tell("something that crashes it")
        clock.advance(wait - 0.25)
        assert (restarting.next().data["delay"], ref.jobs()[0].next_at) == (wait, None)
        clock.advance(0.25)
        assert ref.jobs()[0].next_at == datetime(2030, 1, 1, 1, tzinfo=UTC)
    clock.advance(3600)
    assert times(ref) == ["01:00"]
    timer.tell("once more, after it has stayed up")
    assert restarting.next().data["delay"] == 0.5


def test_a_timer_that_was_stopped_stays_stopped(shop, ref, clock):
    do(ref, Every(1, "tick"))
    shop.find("agents/recorder/default/tick").stop()
    clock.advance(60)
    assert heard(ref) == timers(shop) == []
    assert ref.jobs()[0].next_at is None
    do(ref, Every(1, "tick"))
    clock.advance(1)
    assert heard(ref) == ["tick"]


def test_an_agent_that_dedupes_can_schedule_the_signal_it_is_handling(shop, clock):
    agent = Agent("a", dedupe=10)

    @agent.on("poll", timeout=0)
    def poll(ctx: Context):
        return Result({"polls": ctx.state.get("polls", 0) + 1}, Schedule(10, ctx.signal))

    ref = shop.agent(agent)
    ref.ask(Signal("poll"))
    clock.advance(20)
    assert ref.state() == {"polls": 3}
