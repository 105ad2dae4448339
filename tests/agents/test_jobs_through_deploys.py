import threading
from datetime import UTC, datetime

import pytest

from tests.waiting import WAIT_LIMIT, Heard, until
from tutela import ActionError, Agent, ConfigurationError, Context, Cron, Every, Instance, Result, Signal, StorageError
from tutela.storage.database import Database

HOUR = 3600


def digest(job, **options):
    agent = Agent("digest", schedules=[job], **options)

    @agent.on("send", timeout=0)
    def send(ctx: Context):
        return {"sent": [*ctx.state.get("sent", []), f"{ctx.signal.time.astimezone(UTC):%d %H:%M}"]}

    return agent


@pytest.mark.parametrize(
    ("edited", "sent"),
    [
        (Cron("0 10 * * *", "send", catch_up=True), ["01 09:00", "02 10:00"]),
        (Cron("0 9 * * *", "send", catch_up=True, timezone="America/Sao_Paulo"), ["01 09:00", "02 12:00"]),
    ],
)
def test_editing_a_job_makes_up_no_tick(reopen, clock, edited, sent):
    reopen().agent(digest(Cron("0 9 * * *", "send", catch_up=True)))
    clock.advance(15 * HOUR)
    shop = reopen(digest(edited))
    clock.advance(24 * HOUR)
    assert shop.agent("digest").state() == {"sent": sent}


def test_respelling_a_job_is_no_edit(reopen):
    reopen().agent(digest(Cron("@daily", "send", catch_up=True)))
    shop = reopen(digest(Cron("0  0 * * *", "send", catch_up=True)), down=25 * HOUR)
    assert shop.agent("digest").state() == {"sent": ["02 00:00"]}


@pytest.mark.parametrize(("catch_up", "sent"), [(True, ["01 02:00", "01 03:00"]), (False, ["01 03:00"])])
def test_ticks_in_an_outage_of_the_store_are_made_up_once(tmp_path, clock, monkeypatch, catch_up, sent):
    def fail(*_):
        raise StorageError("the store is down")

    monkeypatch.setattr("tutela.durable.actor.RETRY_STORE_AFTER", 0.02)
    with Instance("shop", storage=tmp_path / "shop.db", clock=clock) as shop:
        ref = shop.agent(digest(Cron("@hourly", "send", catch_up=catch_up)))
        clock.advance(0)
        with monkeypatch.context() as outage:
            outage.setattr(Database, "commit", fail)
            clock.advance(2 * HOUR)
        if catch_up:
            until(ref.state)
        clock.advance(HOUR)
        assert ref.state() == {"sent": sent}


@pytest.mark.parametrize(("overlap", "turns"), [("skip", 1), ("queue", 3)])
def test_overlap_decides_on_ticks_while_the_last_is_running(clock, overlap, turns):
    agent, release = Agent("slow", schedules=[Every(10, "work", overlap=overlap)]), threading.Event()

    @agent.on("work", timeout=0)
    def work(ctx: Context):
        release.wait(WAIT_LIMIT)
        return {"turns": ctx.state.get("turns", 0) + 1}

    with Instance("shop", clock=clock) as shop:
        ref, heard = shop.agent(agent), Heard(shop, "tutela.timer.*")
        for number in range(3):
            planned = ref.jobs()[0].next_at
            clock.advance(10, wait=False)
            assert heard.next().type == ("tutela.timer.fired" if number < turns else "tutela.timer.skipped")
            until(lambda planned=planned: ref.jobs()[0].next_at > planned)
        release.set()
        clock.advance(0)
        assert ref.state() == {"turns": turns}
        clock.advance(10)
        assert ref.state() == {"turns": turns + 1}


def test_a_dynamic_job_keeps_its_overlap_and_a_bad_one_is_refused(reopen):
    agent = Agent("a")
    agent.on("set", lambda: Result(None, Cron("@daily", "tick", overlap="skip")), timeout=0)
    reopen(agent).agent(agent).ask(Signal("set"))
    assert reopen(agent).agent(agent).jobs()[0].spec.overlap == "skip"
    with pytest.raises(ConfigurationError, match="overlap"):
        Every(1, "tick", overlap="drop")


def test_a_job_records_its_last_tick_and_how_that_turn_ended(reopen, clock):
    agent = Agent("a", schedules=[Cron("@hourly", "tick")])

    @agent.on("tick", timeout=0)
    def tick(ctx: Context):
        if ctx.signal.time.hour == 2:
            raise ActionError("no paper", retry=False)

    def last(shop):
        (job,) = shop.agent(agent).jobs()
        return job.last_at, job.last_status, job.last_error

    shop = reopen(agent)
    assert last(shop) == (None, None, None)
    clock.advance(HOUR)
    assert last(shop) == (datetime(2030, 1, 1, 1, tzinfo=UTC), "success", None)
    clock.advance(HOUR)
    failed = datetime(2030, 1, 1, 2, tzinfo=UTC), "failure", {"type": "ActionError", "message": "no paper"}
    assert last(shop) == last(reopen(agent)) == failed


@pytest.mark.parametrize("storage", [None, "shop.db"])
@pytest.mark.parametrize(("autostart", "state"), [(True, {"sent": ["01 01:00"]}), (False, {})])
def test_autostart_makes_jobs_tick_unasked(tmp_path, clock, storage, autostart, state):
    agent = digest(Cron("@hourly", "send"), autostart=autostart)
    with Instance("shop", agents=[agent], storage=storage and tmp_path / storage, clock=clock) as shop:
        clock.advance(HOUR)
        assert shop.agent(agent).state() == state
