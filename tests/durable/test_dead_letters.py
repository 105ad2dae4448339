import asyncio

import pytest

from tests.durable import releases
from tests.waiting import Heard
from tutela import ActionError, Agent, ConfigurationError, Emit, Instance, Result, Schedule, Signal
from tutela.testing import ManualClock


def send(shop, clock, *types):
    shop.agent("sender").ask(Signal("send", {"types": types}))
    clock.advance(0)


def test_a_signal_with_no_route_is_kept_until_a_later_release_takes_it(reopen, clock):
    shop = reopen(*releases.agents("old"))
    heard = Heard(shop, "tutela.agent.set_aside")
    send(shop, clock, "note", "reward", "value", "note")
    assert shop.agent("account", "a").state() == {"log": ["note by old", "note by old"]}
    assert heard.next().data["signal"] == "reward"
    shop = reopen(*releases.agents("new"))
    unrouted, misfit = shop.dead_letters()
    assert (unrouted.agent, unrouted.agent_id, unrouted.signal.type) == ("account", "a", "reward")
    assert ("no route" in unrouted.reason, "bad input" in misfit.reason, unrouted.time) == (True, True, clock.now())
    same = shop.dead_letters()[0]
    assert (unrouted.retry(), same.retry(), same.delete()) == (True, False, False)
    clock.advance(0)
    assert shop.agent("account", "a").state()["log"][2:] == ["reward by new"]
    assert (shop.dead_letters(), misfit.delete(), misfit.retry(), shop.dead_letters()) == ([misfit], True, False, [])


def test_a_retry_that_still_has_no_route_is_set_aside_again(reopen, clock):
    shop = reopen(*releases.agents("old"))
    send(shop, clock, "reward")

    async def retry():
        (letter,) = await shop.dead_letters(block=False)
        return letter.signal, await letter.retry(block=False)

    signal, retried = asyncio.run(retry())
    clock.advance(0)
    assert (retried, [each.signal for each in shop.dead_letters()]) == (True, [signal])


def test_a_timer_whose_route_a_deploy_removed_is_set_aside(reopen):
    before = Agent("a", routes={"ring": lambda: None})
    before.on("set", lambda: Result(None, Schedule(60, "ring", durable=True)), timeout=0)
    reopen(before).agent(before).ask(Signal("set"))
    assert [each.signal.type for each in reopen(Agent("a"), down=61).dead_letters()] == ["ring"]
    assert len(reopen(Agent("a")).dead_letters()) == 1


def test_a_signal_whose_action_raised_has_had_its_turn(reopen, clock):
    def refuse():
        raise ActionError("no", retry=False)

    agent = Agent("a")
    agent.on("go", lambda: Result(None, Emit("bad", to="self")), timeout=0)
    agent.on("bad", refuse, timeout=0)
    shop = reopen(agent)
    shop.agent(agent).ask(Signal("go"))
    clock.advance(0)
    assert reopen(agent).dead_letters() == []


def test_a_damaged_inbox_row_is_set_aside_and_its_agent_goes_on(reopen, clock, sql):
    send(reopen(*releases.agents("old")), clock, "reward")
    reopen.close()
    sql("UPDATE tutela_parts SET kind = 'inbox' WHERE kind = 'dead'")
    shop = reopen(*releases.agents("old"))
    assert shop.agent("account", "a").ask(Signal("note")) == {"log": ["note by old"]}
    (letter,) = shop.dead_letters()
    assert (letter.signal, "cannot be read" in letter.reason) == (None, True)


def test_an_instance_with_no_storage_has_none(instance):
    assert instance.dead_letters() == []


def test_a_retry_needs_the_agents_definition(reopen, clock, sql):
    send(reopen(*releases.agents("old")), clock, "reward")
    sql("UPDATE tutela_parts SET agent = 'retired' WHERE kind = 'dead'")
    (letter,) = reopen().dead_letters()
    with pytest.raises(ConfigurationError, match="retired"):
        letter.retry()
    assert letter.delete()


@pytest.mark.parametrize(
    "way", ["emit", *(pytest.param(way, marks=pytest.mark.system) for way in ("timer", "reply", "tick"))]
)
def test_a_signal_that_kills_its_host_three_times_is_set_aside(tmp_path, monkeypatch, way):
    (tmp_path / "fatal").touch()
    assert [releases.start_once(tmp_path, way, day) for day in (1, 3, 3, 3)] == [137, 137, 137, 0]
    (tmp_path / "fatal").unlink()
    monkeypatch.chdir(tmp_path)
    clock = ManualClock("2030-01-03T12:00:00Z")
    with Instance("shop", storage="shop.db", agents=[releases.killer(way)], clock=clock) as shop:
        (letter,) = shop.dead_letters()
        assert (letter.signal.type, "died 3 times" in letter.reason, letter.retry()) == ("fatal", True, True)
        clock.advance(0)
        assert shop.agent("killer", letter.agent_id).state() == {"handled": True}


@pytest.mark.system
def test_a_signal_gets_its_third_delivery(tmp_path):
    (tmp_path / "fatal").touch()
    assert [releases.start_once(tmp_path, "emit", day) for day in (1, 3)] == [137, 137]
    (tmp_path / "fatal").unlink()
    assert releases.start_once(tmp_path, "emit", 3) == 0
    with Instance("shop", storage=tmp_path / "shop.db", agents=[releases.killer("emit")]) as shop:
        assert (shop.dead_letters(), shop.agent("killer", "other").state()) == ([], {"handled": True})


def hang(started: str):
    import pathlib
    import time

    pathlib.Path(started).touch()
    time.sleep(60)


def test_orderly_closes_during_its_turn_do_not_count(tmp_path):
    from tests.waiting import until

    agent, started = Agent("a", routes={"hang": hang}), tmp_path / "started"
    agent.on("go", lambda: Result(None, Emit(Signal("hang", {"started": str(started)}), to="self")), timeout=0)
    for number in range(4):
        with Instance("shop", storage=tmp_path / "shop.db", agents=[agent]) as shop:
            if number == 0:
                shop.agent(agent).ask(Signal("go"))
            until(started.exists)
            started.unlink()
            assert shop.dead_letters() == []
            shop.close(0.05)
