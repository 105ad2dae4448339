"""A close answers every caller of an agent that another process serves, wherever its signal has got to."""

import threading

import pytest

from tests.durable.sharing.peer import counter, item
from tests.waiting import WAIT_LIMIT
from tutela import ActorDeadError
from tutela.durable import forwarding, turn


@pytest.fixture(autouse=True)
def _owned_by_the_peer(peer, shop):
    peer("shop.agent(counter).ask(item(1))")
    shop.agent(counter).ask(item(2))


def test_a_signal_that_is_stored_during_the_close(shop, monkeypatch):
    committing, closed = threading.Event(), threading.Event()
    store = shop._services.store

    def hold_the_writer(_):
        committing.set()
        closed.wait(WAIT_LIMIT)

    store.read(hold_the_writer)
    assert committing.wait(WAIT_LIMIT)
    reply = shop.agent(counter).ask(item(3), block=False)
    monkeypatch.setattr(store, "close", lambda real=store.close: (closed.set(), real()))
    shop.close(0.2)
    with pytest.raises(ActorDeadError):
        reply.get(timeout=2)


def test_signals_that_wait_for_their_turn_to_be_passed_on(shop, monkeypatch):
    waiting, ref = threading.Event(), shop.agent(counter)
    monkeypatch.setattr(turn, "_PAUSE_BEFORE_RETRY", 3600)
    monkeypatch.setattr(forwarding.Forwarder, "is_full", lambda self, entity: waiting.set() or True)
    replies = [ref.ask(item(3), block=False) for _ in range(3)]
    assert waiting.wait(WAIT_LIMIT)
    shop.close(0)
    for reply in replies:
        with pytest.raises(ActorDeadError):
            reply.get(timeout=2)
