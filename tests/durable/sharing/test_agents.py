import os
import threading

import pytest

from tests.durable.sharing.peer import counter, helper, item
from tests.waiting import WAIT_LIMIT, until
from tutela import ActionError, ActorDeadError, InvalidInputError, NoRouteError, Signal
from tutela.durable import forwarding


def items(ref):
    return ref.state().get("items", [])


def test_a_ref_to_another_processs_agent_does_all_that_any_ref_does(peer, shop):
    peer("shop.agent(counter).ask(item(1))")
    ref = shop.agent(counter)
    assert ref.ask(item((2, 2**64))) == ref.state() == {"items": [1, (2, 2**64)], "pid": peer.pid}
    assert shop.agents() == []

    with pytest.raises(ActionError, match="ValueError: no"):
        ref.ask(Signal("fail"))
    with pytest.raises(NoRouteError):
        ref.ask(Signal("unknown"))
    with pytest.raises(InvalidInputError, match="item"):
        ref.ask(item(threading.Lock()))

    repeated = item("once")
    assert ref.ask(repeated) == ref.ask(repeated)
    for number in range(300):
        ref.tell(item(number))
    assert ref.ask(item("last"))["items"][2:] == ["once", *range(300), "last"]

    stopping, following = ref.ask(Signal("stop"), block=False), ref.ask(item("after"), block=False)
    assert (stopping.get()["items"][-1], following.get(timeout=WAIT_LIMIT)["items"][-1]) == ("last", "after")

    shop.agent(counter, "local").ask(Signal("pass", {"to": ["counter", "default"], "item": "emitted"}))
    until(lambda: items(ref)[-1] == "emitted")

    ref.ask(Signal("begin"))
    assert [(job.job_id, job.spec.interval) for job in ref.jobs()] == [("tick", 0.02)]
    ref.delete()
    with pytest.raises(ActorDeadError):
        ref.ask(item(0))
    assert shop.agent(counter).ask(item("new")) == {"items": ["new"], "pid": os.getpid()}


def test_eight_processes_open_a_new_store_and_lose_no_update(new_peer, journal):
    peers = [new_peer() for _ in range(8)]
    for number, peer in enumerate(peers):
        peer.begin(f"len([shop.agent(counter, str(n % 3)).ask(item([{number}, n])) for n in range(15)])")
    assert [peer.end() for peer in peers] == [15] * 8
    for agent_id in range(3):
        stored = peers[0](f"shop.agent(counter, '{agent_id}').state()")["items"]
        assert len(stored) == 40
        for number in range(8):
            assert [n for sender, n in stored if sender == number] == list(range(agent_id, 15, 3))


def test_jobs_and_children_move_when_their_owner_ends_and_no_tick_fires_twice(new_peer, journal):
    peers = [new_peer() for _ in range(4)]
    assert [peer("1") for peer in peers] == [1] * 4
    peers[0]("shop.agent(counter).ask(Signal('begin'))")
    living = {peer.pid: peer for peer in peers}
    for how in ("kill", "close", "kill"):
        until(lambda: journal("tick") and int(journal("tick")[-1][1]) in living)
        owner = living.pop(int(journal("tick")[-1][1]))
        owner.kill() if how == "kill" else owner.process.communicate()
    [last] = living.values()
    until(lambda: int(journal("tick")[-1][1]) == last.pid)
    planned = [moment for moment, _ in journal("tick")]
    assert len(set(planned)) == len(planned)
    last("shop.agent(counter).ask(Signal('pass', {'to': 'h', 'item': 1}))")
    until(lambda: last("shop.agent(helper, 'counter/default/h').state()") == {"items": [1], "pid": last.pid})


def test_signals_that_were_passed_to_a_process_that_dies_are_applied_once_and_in_order(peer, shop, journal):
    peer("shop.agent(counter).ask(item(0))")
    ref = shop.agent(counter)
    replies = [ref.ask(Signal("hold", {"item": 1}), block=False)]
    replies += [ref.ask(item(number), block=False) for number in range(2, 400)]
    until(lambda: journal("holding"))
    peer.kill()
    assert [len(reply.get(timeout=WAIT_LIMIT)["items"]) for reply in replies] == list(range(2, 401))
    assert ref.state() == {"items": list(range(400)), "pid": os.getpid()}


@pytest.mark.capped
def test_a_paused_owner_is_replaced_and_its_stale_turn_is_refused(peer, shop, journal):
    peer("shop.agent(counter, 'ticking').ask(Signal('begin'))")
    peer("shop.agent(counter).ask(item(0))")
    peer("(held := shop.agent(counter).ask(Signal('hold', {'item': 'stale'}), block=False)) and 1")
    until(lambda: journal("holding"))
    peer.pause()
    ticks_before = len(journal("tick"))
    assert shop.agent(counter).ask(item(1), timeout=WAIT_LIMIT) == {"items": [0, 1], "pid": os.getpid()}
    until(lambda: len(journal("tick")) > ticks_before)

    peer.resume()
    assert peer("gate.set() or held.get()") == "StorageError"
    assert peer("shop.agent(counter).ask(item(2))") == {"items": [0, 1, 2], "pid": os.getpid()}
    assert peer("shop.agent(counter, 'its own').ask(item(3))") == {"items": [3], "pid": peer.pid}
    until(lambda: peer("[ref.id for ref in shop.agents()]") == ["its own"])
    planned = [moment for moment, _ in journal("tick")]
    assert len(set(planned)) == len(planned)
    assert shop.agent(helper, "counter/ticking/h") in shop.agents()


@pytest.mark.parametrize("storage_url", ["postgres"], indirect=True)
def test_work_goes_on_in_both_processes_after_the_server_restarts(peer, shop, postgres):
    peer("shop.agent(counter).ask(item(0))")
    ref = shop.agent(counter)
    postgres.stop()
    assert peer("shop.agent(counter).ask(item('lost'))") == "StorageError"
    postgres.start()
    assert ref.ask(item(1), timeout=WAIT_LIMIT)["items"] == [0, 1]


@pytest.mark.capped
def test_signals_beyond_the_unanswered_limit_wait_in_the_mailbox(peer, shop, journal, monkeypatch):
    monkeypatch.setattr(forwarding, "MAX_UNANSWERED", 5)
    peer("shop.agent(counter).tell(Signal('hold', {'item': 'held'}))")
    until(lambda: journal("holding"))
    ref = shop.agent(counter)
    replies = [ref.ask(item(number), block=False) for number in range(40)]
    until(lambda: shop._services.entities.core.forwarder.is_full(ref._entity))
    assert len(shop._services.entities.core.forwarder._signals) == 5
    peer("gate.set()")
    assert replies[-1].get(timeout=WAIT_LIMIT)["items"] == ["held", *range(40)]
