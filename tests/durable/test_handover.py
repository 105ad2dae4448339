"""Two releases run side by side, as in a rolling deploy. The other release is in a process of its own."""

import pytest

from tests.durable import releases
from tests.waiting import WAIT_LIMIT, until
from tutela import Instance, NoRouteError, Signal, StorageError
from tutela.core.codec import PLAIN
from tutela.durable import serialization
from tutela.durable.parts import INBOX, TASK, ordered_name
from tutela.exec.action import DEFINED
from tutela.storage.batch import WriteBatch


@pytest.fixture
def url(tmp_path):
    return f"sqlite:///{tmp_path / 'shop.db'}"


def opened(release, url):
    return Instance("shop", storage=url, agents=releases.agents(release))


def log_of(shop, agent="account", agent_id="a"):
    return shop.agent(agent, agent_id).state().get("log", [])


def test_an_agent_moves_to_the_process_that_understands_its_signal(storage_url):
    with releases.serving("old", storage_url) as old, opened("new", storage_url) as shop:
        assert old("note") == "ok"
        shop.agent("sender").ask(Signal("send", {"types": ["note", "reward", "note"]}))
        until(lambda: len(log_of(shop)) == 4)
        assert log_of(shop) == ["note by old", "note by old", "reward by new", "note by new"]
        assert (old("note"), shop.dead_letters()) == ("ok", [])


@pytest.mark.system
@pytest.mark.parametrize("signal", [Signal("reward"), Signal("value", {"value": "text"})])
def test_an_ask_is_answered_by_the_process_that_understands_it(url, signal):
    with releases.serving("old", url) as old, opened("new", url) as shop:
        assert old("note") == "ok"
        assert shop.agent("account", "a").ask(signal, timeout=WAIT_LIMIT)["log"][-1] == f"{signal.type} by new"


@pytest.mark.system
def test_a_timer_and_a_childs_signal_move_too(url):
    with releases.serving("new", url), opened("old", url) as shop:
        shop.agent("account", "a").ask(Signal("remind"))
        until(lambda: log_of(shop) == ["reward by new"])
        shop.agent("account", "b").ask(Signal("adopt"))
        child = ("child", "account/b/c")
        shop.agent("sender").ask(Signal("send", {"types": ["reward"], "to": child}))
        row = lambda: shop._services.store.read(lambda database: database.state_row(child)).get()  # noqa: E731
        until(lambda: PLAIN.decode(row().state) == {"log": ["reward by new"]})
        assert shop.dead_letters() == []


def test_what_no_process_understands_is_set_aside_unless_its_asker_is_told(url):
    with releases.serving("old", url) as old, opened("new", url) as shop:
        assert old("note") == "ok"
        with pytest.raises(NoRouteError):
            shop.agent("account", "a").ask(Signal("asked"), timeout=WAIT_LIMIT)
        shop.agent("account", "a").tell(Signal("told"))
        until(shop.dead_letters)
        assert [each.signal.type for each in shop.dead_letters()] == ["told"]


def test_a_process_keeps_no_agent_that_it_cannot_read(url):
    with opened("migrated", url) as shop:
        shop.agent("account", "a").ask(Signal("note"))
    with releases.serving("old", url) as old:
        assert "it has version 2" in old("note")
        with opened("migrated", url) as shop:
            assert len(shop.agent("account", "a").ask(Signal("note"), timeout=WAIT_LIMIT)["log"]) == 2
            assert old("note").startswith("the signal was applied to agent 'account/a', but")
            assert len(log_of(shop)) == 3


def test_signals_for_an_unreadable_agent_wait_in_order_for_code_that_can_read_it(reopen, clock):
    reopen(*releases.agents("migrated")).agent("account", "a").ask(Signal("note"))
    shop = reopen(*releases.agents("old"))
    for _ in range(2):
        shop.agent("sender").ask(Signal("send", {"types": ["note", "note"]}))
        clock.advance(0)
        with pytest.raises(StorageError, match="it has version 2"):
            shop.agent("account", "a")
    assert log_of(reopen(*releases.agents("migrated"))) == ["note by migrated"] * 5


def test_an_emit_does_not_overtake_one_whose_sender_died_before_it_woke_the_receiver(reopen, clock):
    send = Signal("send", {"types": ["note"]})
    reopen(*releases.agents("new")).agent("sender").ask(send)
    shop = reopen(*releases.agents("new"))
    assert log_of(shop) == ["note by new"]
    store = shop._services.store
    unannounced = WriteBatch(store.membership.fence)
    row = serialization.write_inbox_row(Signal("reward"))
    unannounced.parts["account", "a", INBOX, ordered_name()] = PLAIN.encode(row)
    store.commit(unannounced).get()
    shop.agent("sender").ask(send)
    clock.advance(0)
    assert log_of(shop) == ["note by new", "reward by new", "note by new"]


@pytest.mark.system
def test_a_task_moves_to_the_process_that_has_its_action(url):
    with releases.serving("new", url), opened("old", url) as shop:
        task = {"target": {"action": "only_in_new"}, "reply": "note", "attempts": 0, "traceparent": None}
        store = shop._services.store
        batch = WriteBatch(store.membership.fence)
        batch.parts["account", "b", TASK, ordered_name()] = PLAIN.encode(task)
        store.commit(batch).get()
        DEFINED.pop("only_in_new", None)  # Another test may have defined the new release in this process.
        assert until(lambda: log_of(shop, "account", "b")) == ["note by new"]
