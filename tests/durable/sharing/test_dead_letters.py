"""A forwarded signal that was set aside, and that its sender sent again, is applied once."""

from tests.durable.sharing.peer import counter, item
from tutela.durable import deliveries


def test_a_retry_is_subject_to_dedupe(peer, shop, monkeypatch):
    ref = shop.agent(counter)
    ref.ask(item("first"))
    send = "shop.agent(counter).ask(item('once').replace(id='1'), block=False).wait(30)"
    with monkeypatch.context() as patch:
        patch.setattr(deliveries, "must_count", lambda entity, part: True)
        patch.setattr(deliveries, "MAX_DELIVERIES", 0)
        peer(send)
    peer(send)
    [letter] = shop.dead_letters()
    assert letter.retry()
    assert ref.ask(item("last"))["items"] == ["first", "once", "last"]
